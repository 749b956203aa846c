"""Why a region is empty: the constraints in conflict, and the limits that would do. NumPy only.

The proof of infeasibility gives weight only to constraints in conflict. Optimising one
of them under all the others gives its nearest attainable limit.
Source: Chinneck (2008), "Feasibility and infeasibility in optimization", for the filter.
"""

import decimal

import numpy as np

from jaxquad._core.constraints import LinearRows, Variables
from jaxquad._core.messages import joined, option
from jaxquad._optimize import cascade
from jaxquad._optimize.certificate import Solution
from jaxquad._optimize.prices import prices_of
from jaxquad._optimize.problem import Function, Problem
from jaxquad._optimize.region import Limit, Region
from jaxquad._optimize.scaling import power_of_two
from jaxquad._optimize.status import Infeasible, Status

_EFFORT = cascade.Effort.of(tol=None, max_steps=None, is_loose=False)
# A constraint is in conflict if it has this share of the largest weight in the proof.
_LEAST_WEIGHT = 1e-5
_MOST_TRIED, _MOST_NAMED = 6, 8


def require_ordered(region: Region, variables: Variables) -> None:
    """Refuse limits that cross, or that an empty row misses: these need no solver to see."""
    pairs = [(repr(a.name), a.lower, a.upper, a.rows) for a in region.linear]
    pairs.insert(0, ("the bounds", region.lower, region.upper, variables))
    for name, lower, upper, each in pairs:
        if (crossed := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
            where = "" if each is None else f" for {each.named(crossed)}"
            raise Infeasible(
                f"nothing lies between the lower limit of {name}, {lower[crossed][0]:g}, "
                f"and the upper, {upper[crossed][0]:g}{where}"
            )
    for rows in region.linear:
        if (~rows.matrix.any(axis=1) & ((rows.lower > 0) | (rows.upper < 0))).any():
            raise Infeasible(
                f"the constraint {rows.name!r} has a row whose coefficients are all 0, "
                "and whose limits exclude 0"
            )


def require_feasible(region: Region, variables: Variables) -> None:
    require_ordered(region, variables)
    region = _row_by_row(region)
    if not (names := _in_conflict(region)):
        return
    remedies = _remedies(region, names)
    advice = "Any one of these would do: "
    if not remedies:
        # No single change helps, so leave out constraints until one conflict remains.
        for name in region.names[::-1]:
            fewer = _without(region, name)
            region = fewer if name not in names or _in_conflict(fewer) else region
        names = _in_conflict(region) or names
        remedies = _remedies(region, names)
        advice = (
            "There are further conflicts, but any one of these would end this one: "
        )
    raise Infeasible(
        "the constraints are infeasible. In conflict: "
        + joined(", ", map(option, names[:_MOST_NAMED]))
        + (f" and {len(names) - _MOST_NAMED:,} more" if names[_MOST_NAMED:] else "")
        + (f". {advice}" + joined("; ", remedies) if remedies else "")
    )


def least(function: Function, region: Region) -> Solution:
    return cascade.solve(_problem(function, region), _EFFORT)


def _problem(function: Function, region: Region) -> Problem:
    """Slopes may have units many orders apart, so each is measured by its coefficients.

    A portfolio's positions share one unit, and only they have convex limits.
    """
    if not (region.limits or function.parts):
        largest = abs(region.joined("matrix") * 1.0).max(axis=0, initial=0)
        sizes = power_of_two(np.where(largest > 0, largest, 1))
        linear = (rows._replace(matrix=rows.matrix / sizes) for rows in region.linear)
        region = Region(region.lower * sizes, region.upper * sizes, tuple(linear))
        function = function._replace(linear=function.linear / sizes)
    return Problem(function, region.constraints(), unit=np.float64(0))


def _row_by_row(region: Region) -> Region:
    """With a name for each row of a matrix."""
    linear = []
    for each in region.linear:
        for i, is_row in enumerate(np.eye(len(each.matrix), dtype=bool)):
            label = "" if each.rows is None else f"[{each.rows.named(is_row)}]"
            matrix, lower, upper, is_equality = (a[i : i + 1] for a in each[:4])
            linear.append(
                LinearRows(matrix, lower, upper, is_equality, each.name + label, None)
            )
    return region._replace(linear=tuple(linear))


def _without(region: Region, name: str) -> Region:
    return region._replace(
        linear=tuple(each for each in region.linear if each.name != name),
        limits=tuple(each for each in region.limits if each.name != name),
    )


def _in_conflict(region: Region) -> list[str]:
    """The last given come first, and the bounds last. Empty unless infeasibility is proven."""
    problem = _problem(Function.of(np.zeros(len(region.lower))), region)
    found = cascade.solve(problem, _EFFORT)
    if found.status != Status.INFEASIBLE:
        return []
    # In the scaled problem every constraint has the size 1, so the weights compare.
    assert found.proof is not None
    prices, scaling = prices_of(problem, found.proof), found.proof.scaling
    prices = prices._replace(
        linear=prices.linear * scaling.rows,
        convex=prices.convex * scaling.functions[1:],
    )
    weights = {"bounds": abs(prices.bounds * scaling.units).sum()}
    weights |= {name: abs(price) for name, price in region.by_name(prices).items()}
    floor = _LEAST_WEIGHT * max(weights.values())
    return [name for name in reversed(weights) if weights[name] > floor]


def _remedies(region: Region, names: list[str]) -> list[str]:
    found = [_remedy(region, name) for name in names[:_MOST_TRIED]]
    if len(names) == 2 and names[1] == "bounds":
        found += [_wider_bounds(region, a) for a in region.linear if a.name == names[0]]
    return [remedy for remedy in found if remedy]


def _wider_bounds(region: Region, rows: LinearRows) -> str | None:
    """For one row that the bounds keep from its limit."""
    for row, limit in (
        (rows.matrix[0], rows.upper[0]),
        (-rows.matrix[0], -rows.lower[0]),
    ):
        ends = np.where(row > 0, region.lower, np.where(row < 0, region.upper, 0))
        if (shortfall := row @ ends - limit) > 0:
            side, sign, verb = (
                ("upper", 1, "raise") if row.min() < 0 else ("lower", -1, "lower")
            )
            change = _rounded_up(
                shortfall / np.maximum(-sign * row, 0).sum() * (1 - 1e-14)
            )
            wider = region._replace(**{side: getattr(region, side) + sign * change})
            if not _in_conflict(wider):
                return f"{verb} the {side} bounds by {change:g}"
    return None


def _remedy(region: Region, name: str) -> str | None:
    own = [(each, 1) for each in region.limits if each.name == name]
    for rows in (each for each in region.linear if each.name == name):
        for sign, limit in (1, rows.upper[0]), (-1, -rows.lower[0]):
            function = Function.of(sign * rows.matrix[0])
            if limit < np.inf:
                own.append((Limit(name, function, limit), sign))
    for (_, function, limit), sign in own:
        found = least(function, _without(region, name))
        if found.status == Status.CONVERGED and found.objective > limit:
            change = "raise" if sign > 0 else "lower"
            is_zero = abs(found.objective) <= 2 * found.gap
            reached = _rounded_up(found.objective - 2 * found.gap)
            nearest = sign * reached * ~is_zero + 0.0
            return (
                f"{change} " + option(name) + f" from {sign * limit:g} to {nearest:g}"
            )
    return None


def _rounded_up(value: float) -> float:
    """To six digits, so that the limit in a message can be met."""
    return float(decimal.Context(6, decimal.ROUND_CEILING).create_decimal(value))
