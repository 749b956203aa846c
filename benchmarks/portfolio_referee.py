"""A goal's problem as a cvxpy programme, and any positions' value and violation in it."""

import functools
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import jaxquad as jq
from benchmarks import conic
from jaxquad import portfolio

_SETTINGS = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}


class Judgement(NamedTuple):
    objective: float  # as the goal reports it
    violation: float  # of the worst constraint, relative to its own terms
    trespass: float  # the same, relative to what the whole book could add to them
    size: float  # of the objective's terms


class _Limit(NamedTuple):
    """The constraint `value <= limit`, for numbers or for cvxpy's expressions."""

    value: np.ndarray
    limit: np.ndarray
    per_unit: np.ndarray  # what a position of 1 may add to the value
    magnitudes: np.ndarray  # times the absolute positions, they give the value's terms
    offset: float = 0  # the terms that do not move with the positions


class Problem(NamedTuple):
    """The arguments of a goal, for unlabelled data. `q` is a family of `conic.error`."""

    goal: str
    q: jq.Quadrangle
    returns: np.ndarray
    of: str = "risk"
    reward: float = 0
    benchmark: np.ndarray | float = 0
    l2: float = 0
    bounds: tuple = (0, np.inf)
    budget: float = 1
    constraints: tuple = ()
    expected_returns: np.ndarray | None = None
    current: np.ndarray | float = 0
    costs: np.ndarray | float = 0
    weights: np.ndarray | None = None
    budgets: np.ndarray | None = None

    @property
    def sign(self):
        """1 if the objective is minimised."""
        return -1 if self.goal.startswith("max") else 1

    @property
    def expected(self):
        means = np.average(self.returns, 0, self.weights)
        return means if self.expected_returns is None else self.expected_returns

    def _limits(self, w, s, risk, absolute):
        """Each constraint as a `_Limit`, for positions w / s."""
        ones = np.ones(self.returns.shape[1])
        rows = [(np.diag(ones), *self.bounds), (ones, self.budget, self.budget)]
        for each in self.constraints:
            if isinstance(each, jq.Linear):
                rows.append((each.coefficients, each.lower, each.upper))
            elif isinstance(each, portfolio.MinReturn):
                rows.append((self.expected, each.value, None))
            elif isinstance(each, portfolio.RiskLimit):
                own = each.returns is not None
                returns, p = (
                    (each.returns, None) if own else (self.returns, self.weights)
                )
                value = risk(each.q, each.of, -returns @ w, p)
                magnitudes = np.average(abs(returns), 0, p)
                yield _Limit(value, each.limit, abs(returns).mean(), magnitudes)
            else:
                centre = self.current * isinstance(each, portfolio.Turnover) * ones
                value = absolute(w - s * centre) @ ones
                yield _Limit(value, each.limit, 1, ones, abs(centre).sum())
        for matrix, *sides in rows:
            matrix = np.atleast_2d(matrix)
            for sign, side in zip((-1, 1), sides, strict=True):
                side = np.broadcast_to(np.inf if side is None else side, len(matrix))
                if (used := np.isfinite(side)).any():
                    signed, sizes = sign * matrix[used], abs(matrix[used])
                    per_unit = sizes.max(axis=1) + 1e-300
                    yield _Limit(signed @ w, sign * side[used], per_unit, sizes)

    def judge(self, w):
        """By the quadrangles' own members, and with no solver."""

        def risk(q, of, loss, weights):
            return float(getattr(q, of)(loss, weights))

        violation = trespass = 0
        for each in self._limits(w, 1, risk, abs):
            excess, fixed = (
                each.value - each.limit,
                abs(each.limit) + each.offset + 1e-300,
            )
            terms, reach = each.magnitudes @ abs(w), each.per_unit * abs(w).sum()
            violation = np.maximum(violation, np.max(excess / (fixed + terms)))
            trespass = np.maximum(trespass, np.max(excess / (fixed + reach)))
        own = risk(self.q, self.of, self.benchmark - self.returns @ w, self.weights)
        mean, cost = self.expected @ w, np.sum(self.costs * abs(w - self.current))
        penalty, typical = (
            cost + self.l2 * w @ w / 2,
            abs(self.returns).mean(axis=0) @ abs(w),
        )
        if self.goal == "min_risk":
            objective = own - self.reward * mean + penalty
            size = abs(own) + penalty + typical
        elif self.goal == "max_return":
            objective, size = mean - penalty, abs(self.expected) @ abs(w) + penalty
        elif self.goal == "max_ratio":
            objective, size = (mean - cost) / own, abs(mean / own)
        else:
            objective = size = own / np.exp(np.average(np.log(w), weights=self.budgets))
        return Judgement(objective, violation, trespass, size)

    def solve(self, book=1):
        """The positions, or None if cvxpy has no form for the problem or fails on it.

        cvxpy works in units of `book`, which should be of the size of the positions.
        """
        cones, unit = [], abs(self.returns).mean() * book
        is_ratio, is_parity = self.goal == "max_ratio", self.goal == "risk_parity"
        w = book * cp.Variable(self.returns.shape[1])
        s = cp.Variable(nonneg=True) if is_ratio else 1
        # The superquantile's form needs equally likely rows, and grows with their square.
        is_plain = self.weights is None and len(self.returns) <= 250
        has_no_form = isinstance(self.q, jq.Superquantile) and not is_plain
        if has_no_form or (is_ratio and not self.q.homogeneous):
            return None

        def risk(q, of, loss, weights):
            weights = np.ones(loss.size) if weights is None else weights
            p, per = weights / weights.sum(), unit if q.homogeneous else 1
            deviation, more = conic.error(q, loss / per - cp.Variable(), p)
            cones.extend(more)
            return per * deviation + (p @ loss if of == "risk" else 0)

        own = functools.partial(risk, self.q, self.of, weights=self.weights)
        loss, mean = self.benchmark - self.returns @ w, self.expected @ w
        cost = cp.sum(cp.multiply(self.costs, cp.abs(w - s * self.current)))
        if is_parity:
            budgets = np.ones(w.size) if self.budgets is None else self.budgets
            objective = own(loss) - unit * budgets @ cp.log(w / book) / budgets.sum()
        elif is_ratio:
            objective = own(loss)
            cones.append((mean - cost) / (abs(self.expected).max() * book) >= 1)
        else:
            objective = (
                -mean if self.goal == "max_return" else own(loss) - self.reward * mean
            )
            objective += cost + (self.l2 * cp.sum_squares(w) / 2 if self.l2 else 0)
        for each in () if is_parity else self._limits(w, s, risk, cp.abs):
            cones.append((each.value - s * each.limit) / (each.per_unit * book) <= 0)
        for settings in (_SETTINGS, {}):
            try:
                cp.Problem(cp.Minimize(objective / unit), cones).solve(
                    "CLARABEL", **settings
                )
            except cp.SolverError:
                continue
            if w.value is not None and not (is_ratio or is_parity):
                return w.value
            if w.value is not None and w.value.sum() > 0:
                return w.value * self.budget / w.value.sum()
        return None
