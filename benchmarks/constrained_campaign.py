"""Seeded, awkward regressions within feasible limits: are they solved, and to their gaps?

The data are those of `batches`. A fit that fails prints its `Case(...)`. Give that to
`check` to run it again, or call its `arguments()` to get the arrays and the options.
"""

import argparse
import contextlib
import sys
import warnings
import zlib
from typing import NamedTuple

import jax
import numpy as np

import jaxquad as jq
from benchmarks import batches, peers, portfolio_campaign
from benchmarks.batches import FAMILIES, Batch
from benchmarks.campaign import SAMPLE, TOLERANCE
from benchmarks.harness import HEADER, campaign_line
from benchmarks.mandates import ALMOST_ZERO
from benchmarks.portfolio_campaign import Outcome

CASES = 250
BOUNDS = "positive", "caps", "fixed", "loose"
ROWS = "sum", "groups", "twice"
IDLE = "idle_bounds", "idle_rows"  # 10 to 1e15 times as wide as the other limits
NARROW = "neutral", "tiny_row", "thin_row"
OTHERS = "tight", "far", "copies", "constant", "dummies", "no_intercept", "l1", "l2"
# Each of these routes compiles a program, so it has one shape and few families.
_COMPILED = (
    Batch("Quantile", "float64", (600, 5)),
    Batch("EVaR", "float64", (40, 2)),
    Batch("Mean", "float64", (250, 3)),
    Batch("Quantile", "float64", (250, 3), jit=True),
    Batch("Quantile", "float32", (250, 3), jit=True),
)
_EMPTY = 240  # responses, which cost nothing and make a job large enough to be compiled
_VIOLATION = {"float64": 1e-11, "float32": 1e-4}  # of a limit's own terms at the answer


class Case(NamedTuple):
    """One call of `regress`. Every limit is set so that known slopes, the witness, meet it."""

    batch: Batch
    traits: tuple[str, ...]
    is_large: bool = False

    def arguments(self):
        """The factors, the responses, the options, and the witness."""
        rng = np.random.default_rng(zlib.crc32(repr(self).encode()))
        (x, y, weights), traits = self.batch.data(), self.traits
        if "copies" in traits:
            x[:, -1] = x[:, 0]
        if "constant" in traits:
            x[:, -1] = np.nanmax(x[:, -1])
        if "dummies" in traits:
            x[:, -2:] = np.eye(2)[rng.integers(2, size=len(x))]
        # The limits suit the first response, and under "scales" no other.
        size = np.nanmean(abs(y[:, 0])) or 1
        units = size / np.nanmean(abs(x), axis=0)
        units = 2 ** np.round(np.log2(units * (100 if "far" in traits else 1)))
        options, witness = _limits(rng, traits, units)
        options |= {"weights": weights}
        if "no_intercept" in traits:
            options["intercept"] = None
        for name, power in ("l1", 1), ("l2", 2):
            if name in traits:
                options[name] = 10 ** rng.uniform(-3, 0) * size / units.max() ** power
        empty = np.full((len(y), _EMPTY), np.nan)
        return x, np.c_[y, empty] if self.is_large else y[:, :SAMPLE], options, witness


def _limits(rng, traits, units):
    """Sixty-fourths times powers of two, so that a limit is met exactly in float32 too."""
    count = len(units)

    def slack(size):
        return 0 if "tight" in traits else rng.integers(0, 16, size) / 64

    def shares():
        return rng.multinomial(64, rng.dirichlet(np.full(count, 0.5))) / 64

    def far(size):
        return 10 ** rng.uniform(1, 15, size)

    witness = shares() - shares() if "neutral" in traits else shares()
    lower, upper = np.full((2, count), [[-np.inf], [np.inf]])
    if "loose" in traits:
        lower[:], upper[:] = -1e9, 1e9
    if "positive" in traits:
        lower = np.minimum(witness, 0)
    if "caps" in traits:
        upper = witness + slack(count)
    if "fixed" in traits:
        lower[0] = upper[0] = witness[0]
    if "idle_bounds" in traits:
        lower, upper = np.maximum(lower, -far(count)), np.minimum(upper, far(count))
    constraints = []
    if {"sum", "neutral"} & set(traits):
        constraints.append(jq.Linear(1 / units, witness.sum(), witness.sum()))
    if "groups" in traits:
        rows = rng.integers(-1, 3, (2, count))
        held = rows @ witness
        constraints.append(jq.Linear(rows / units, held - 0.25, held + slack(2)))
    if "twice" in traits:  # An equality, its multiple, and a limit that it implies.
        rows = np.outer([1, 3, -1], rng.integers(1, 4, count))
        held = rows @ witness
        constraints.append(jq.Linear(rows / units, held - [0, 0, np.inf], held))
    if "tiny_row" in traits:  # The witness makes this row exactly zero.
        pair, row = rng.choice(count, 2, False), np.zeros(count)
        row[pair] = witness[pair[::-1]] * [1, -1]
        least = rng.choice([-np.inf, -ALMOST_ZERO, 0])
        constraints.append(jq.Linear(row / units, least, ALMOST_ZERO))
    if "thin_row" in traits:
        row, width = rng.integers(1, 4, count), 2.0**-23
        held = row @ witness
        constraints.append(jq.Linear(row / units, held - width, held + width))
    if "idle_rows" in traits:  # One row with two sides, and one with one.
        rows = rng.normal(size=(2, count))
        sizes = abs(rows).sum(axis=1)
        least, most = -far(2) * sizes * [1, np.inf], far(2) * sizes
        constraints.append(jq.Linear(rows / units, least, most))
    if "shuffled" in traits:
        rng.shuffle(constraints)
    options = {"bounds": (lower * units, upper * units), "constraints": constraints}
    return options, witness * units


class Problem(NamedTuple):
    """One response's fit, on the rows that it uses."""

    q: jq.Quadrangle
    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    bounds: tuple
    constraints: list
    intercept: str | None = "statistic"
    l1: float = 0
    l2: float = 0

    @classmethod
    def of(cls, q, x, y, weights, **options):
        weights = np.ones(len(y)) if weights is None else weights
        used = (weights > 0) & ~np.isnan(y) & ~np.isnan(x).any(axis=1)
        return cls(q, x[used], y[used], weights[used] / weights[used].sum(), **options)

    def _rows(self):
        """All the limits as `matrix @ slopes <= ends`."""
        rows = [(np.eye(self.x.shape[1]), *self.bounds)]
        rows += [
            (np.atleast_2d(a.coefficients), a.lower, a.upper) for a in self.constraints
        ]
        matrix = np.vstack([np.r_[-a, a] for a, _, _ in rows])
        ends = np.hstack([np.r_[-lower, upper] for _, lower, upper in rows])
        return matrix[ends < np.inf], ends[ends < np.inf]

    def objective(self, slopes, noise=0):
        """By the quadrangle's own members, and with no solver."""
        member = self.q.deviation if self.intercept else self.q.error
        penalty = self.l1 * abs(slopes).sum() + self.l2 * slopes @ slopes / 2
        return float(member(self.y - self.x @ slopes + noise, self.weights)) + penalty

    def sensitivity(self, slopes, share):
        """What an error of this share of each residual's terms may do to the objective."""
        terms = abs(self.y) + abs(self.x) @ abs(slopes)
        noise = share * terms * (-1) ** np.arange(len(terms))
        exact, still = self.objective(slopes), self._replace(y=0 * self.y)
        return share * (exact + abs(getattr(self.q, "bias", 0))) + max(
            still.objective(0 * slopes, a) + abs(self.objective(slopes, a) - exact)
            for a in (noise, -noise)
        )

    def violation(self, slopes):
        """Of the worst limit, relative to its own terms."""
        matrix, ends = self._rows()
        terms = abs(matrix) @ abs(slopes) + abs(ends) + 1e-300
        return np.max((matrix @ slopes - ends) / terms, initial=0)

    def trespass(self, slopes, witness):
        """The same, relative to the terms of slopes that each matter as much as all."""
        (matrix, ends), sizes = self._rows(), self.weights @ abs(self.x) + 1e-300
        reach = np.maximum(abs(slopes), abs(witness))
        terms = abs(matrix) @ ((sizes @ reach) / sizes) + 1e-300
        return np.max((matrix @ slopes - ends) / terms, initial=0)

    def solve(self, witness):
        """By cvxpy, as a move from the witness. None if it has no form or no answer."""
        import cvxpy as cp

        from benchmarks import conic, referee

        q, p, (matrix, ends) = self.q, self.weights, self._rows()
        # The superquantile's form is a deviation, and grows with the square of the rows.
        is_plain = self.intercept and not np.ptp(p) and len(p) <= 100
        if isinstance(q, jq.Superquantile) and not is_plain:
            return None
        columns = np.c_[self.x, self.y - self.x @ witness]
        columns = columns - bool(self.intercept) * (p @ columns)
        sizes = np.sqrt(p @ columns**2)
        is_constant = sizes <= 1e-14 * abs(np.c_[self.x, self.y]).max(axis=0)
        sizes = np.where(is_constant, abs(np.c_[self.x, self.y]).max(axis=0), sizes)
        sizes[sizes == 0] = 1
        columns, unit, steps = columns / sizes, sizes[-1], sizes[-1] / sizes[:-1]

        move = cp.Variable(len(witness))
        z = columns[:, -1] - columns[:, :-1] @ move
        z = z - cp.Variable() if self.intercept else z
        objective, cones = conic.error(referee._in_units(q, unit), z, p)
        slopes = witness + cp.multiply(steps, move)
        per = unit**2 if isinstance(q, jq.Expectile) else unit
        if self.l1:
            objective += cp.norm1(self.l1 / per * slopes)
        if self.l2:
            objective += cp.sum_squares(np.sqrt(self.l2 / per / 2) * slopes)
        norms = abs(matrix) @ steps + 1e-300
        room = (ends - matrix @ witness) / norms
        matrix = matrix * steps / norms[:, None]

        def optimum(kept):
            limits = [matrix[kept] @ move <= room[kept]] if kept.any() else []
            problem = cp.Problem(cp.Minimize(objective), cones + limits)
            for settings in referee._SETTINGS, {}:
                with contextlib.suppress(cp.SolverError):
                    problem.solve("CLARABEL", **settings)
                    if move.value is not None:
                        return move.value
            return None

        # Limits that are far off only upset the solver, so each waits until it is broken.
        kept = room < 10
        while (found := optimum(kept)) is not None:
            if not (broken := ~kept & (matrix @ found > room)).any():
                return np.clip(slopes.value, *self.bounds)
            kept |= broken
        return None


@jax.jit
def _jitted(q, x, y, weights, bounds, total, others):
    # Only in here can the trace see that the two sides of the sum are equal.
    constraints = [*others[:-1], jq.Linear(total, 1, 1), others[-1]]
    return jq.regress(q, x, y, weights=weights, bounds=bounds, constraints=constraints)


def _fit(batch, x, y, options):
    if not batch.jit:
        return jq.regress(batch.q, x, y, dtype=batch.precision, **options)
    constraints, weights = options["constraints"], options["weights"]
    (total,) = (a.coefficients for a in constraints if a.coefficients.ndim == 1)
    others = [a for a in constraints if a.coefficients.ndim == 2]
    weights = np.ones(len(x)) if weights is None else weights
    arrays = x, y, weights, options["bounds"], total, others
    with jax.enable_x64(batch.precision == "float64"):
        return jax.device_get(_jitted(batch.q, *arrays))


def _judged(problem, witness, precision, fit, column):
    status, slopes = jq.Status(fit.status[column]), np.asarray(fit.coef[column], float)
    reported, gap = float(fit.objective[column]), float(fit.gap[column])
    if status in (jq.Status.INFEASIBLE, jq.Status.UNBOUNDED):
        return Outcome(refused=status.name)
    if status != jq.Status.CONVERGED:
        return Outcome(unconverged=f"{status.name}, gap {gap:.1e} of {reported:.1e}")
    if not (violation := problem.violation(slopes)) <= _VIOLATION[precision]:
        return Outcome(wrong=f"violates a limit by {violation:.1e}")

    ours, reach = problem.objective(slopes), np.maximum(abs(slopes), abs(witness))
    rounding = problem.sensitivity(reach, 16 * float(np.finfo(precision).eps))
    allowed = TOLERANCE[precision] * ours + problem.sensitivity(reach, 1e-11) + rounding
    if not abs(ours - reported) <= allowed:
        return Outcome(wrong=f"reports {reported}, but has {ours}")
    theirs = problem.solve(witness) if column < SAMPLE else None
    # An outside solver meets limits only roughly, and gains a little by that.
    rivals = [
        (b, problem.trespass(b, witness)) for b in (witness, theirs) if b is not None
    ]
    rivals = [(b, trespass) for b, trespass in rivals if trespass <= 1e-9]
    for b, trespass in rivals:
        excess = ours - problem.objective(b)
        gained = problem.sensitivity(np.maximum(abs(b), reach), 100 * trespass)
        if excess > min(gap, allowed) + rounding + gained:
            return Outcome(wrong=f"excess {excess:.1e} of {ours:.1e}, gap {gap:.1e}")
    return Outcome(compared=len(rivals) == 2)


def check(case):
    """An outcome for each response, of which the first `SAMPLE` are solved again."""
    (x, y, options, witness), batch = case.arguments(), case.batch
    columns = range(batch.fits if case.is_large else SAMPLE)
    with warnings.catch_warnings(action="ignore"):
        try:
            fit = _fit(batch, x, y, options)
        except (jq.Infeasible, jq.Unbounded) as error:
            return [Outcome(refused=repr(error))] * len(columns)
        except Exception as error:  # One case must not end the campaign.
            return [Outcome(unconverged=repr(error))] * len(columns)
        problems = (Problem.of(batch.q, x, y[:, i], **options) for i in columns)
        return [
            _judged(a, witness, batch.precision, fit, i) for i, a in enumerate(problems)
        ]


def plan(cases=CASES, families=FAMILIES, seed=0):
    """One case in twelve takes a compiled route; the others are solved by NumPy."""
    rng, names = np.random.default_rng(seed), list(families)
    compiled = [batch for batch in _COMPILED if batch.family in names]

    def some(traits, least, most):
        return [*map(str, rng.choice(traits, rng.integers(least, most + 1), False))]

    for number in range(cases):
        kind = "+".join(sorted(some(batches.TRAITS, 0, 3))) or "clean"
        own = {"kind": kind, "seed": int(rng.integers(10**6))}
        more = *some(IDLE, 0, 2), *some(["shuffled"], 0, 1)
        if number % 12 == 11 and compiled:
            batch = compiled[number // 12 % len(compiled)]._replace(**own)
            traits = "sum", "groups", *some(BOUNDS, 0, 2), *some(OTHERS[:5], 0, 1)
            yield Case(batch, tuple(sorted(traits + more)), not batch.jit)
        else:
            precision = "float32" if rng.random() < 0.1 else "float64"
            shape = batches.SHAPES[rng.integers(len(batches.SHAPES))]
            traits = *some(BOUNDS + ROWS, 1, 4), *some(OTHERS, 0, 2)
            more += (*some(NARROW, 0, 2),)
            batch = Batch(names[number % len(names)], precision, shape, **own)
            yield Case(batch, tuple(sorted(traits + more)))


def totals(outcomes):
    """As `campaign.totals`, with the targets of portfolios."""
    for name, *rest in portfolio_campaign.totals(outcomes):
        yield name.replace("portfolios", "constrained fits"), *rest


def constrained_campaign():
    peers.require("cvxpy")
    outcomes = [outcome for case in plan() for outcome in check(case)]
    return (campaign_line(*total) for total in totals(outcomes))


def main():
    parser = argparse.ArgumentParser(
        "python -m benchmarks.constrained_campaign", description=__doc__
    )
    add = parser.add_argument
    add("--cases", type=int, default=CASES)
    add("--family", nargs="+", choices=FAMILIES, default=FAMILIES)
    add("--seed", type=int, default=0)
    options, outcomes = parser.parse_args(), []
    if options.cases < 1:
        parser.error("--cases must be 1 or more")

    for case in plan(options.cases, options.family, options.seed):
        outcomes += (found := check(case))
        if failures := {i: a.failure() for i, a in enumerate(found) if a.failure()}:
            first, why = next(iter(failures.items()))
            print(f"{case}: {len(failures)} failed (column {first}: {why})", flush=True)
    results = list(totals(outcomes))
    print("", HEADER, *(campaign_line(*total) for total in results), sep="\n")
    return 0 if all(met for *_, met, _ in results) else 1


if __name__ == "__main__":
    sys.exit(main())
