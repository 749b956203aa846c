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
    violation: float  # of the worst constraint, relative to its terms
    size: float  # of the objective's terms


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
        """Each constraint as (terms, limit, size), for positions w / s."""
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
                yield (
                    risk(each.q, each.of, -returns @ w, p),
                    each.limit,
                    abs(returns).mean(),
                )
            else:
                centre = self.current * isinstance(each, portfolio.Turnover) * ones
                yield absolute(w - s * centre) @ ones, each.limit, 1
        for matrix, *sides in rows:
            matrix = np.atleast_2d(matrix)
            for sign, side in zip((-1, 1), sides, strict=True):
                side = np.broadcast_to(np.inf if side is None else side, len(matrix))
                if (used := np.isfinite(side)).any():
                    size = abs(matrix[used]).max(axis=1) + 1e-300
                    yield sign * matrix[used] @ w, sign * side[used], size

    def judge(self, w):
        """By the quadrangles' own members, and with no solver."""

        def risk(q, of, loss, weights):
            return float(getattr(q, of)(loss, weights))

        gross, limits = abs(w).sum(), self._limits(w, 1, risk, abs)
        violation = max(
            np.max((a - b) / (abs(b) + size * gross)) for a, b, size in limits
        )
        own = risk(self.q, self.of, self.benchmark - self.returns @ w, self.weights)
        mean, cost = self.expected @ w, np.sum(self.costs * abs(w - self.current))
        penalty, typical = (
            cost + self.l2 * w @ w / 2,
            abs(self.returns).mean(axis=0) @ abs(w),
        )
        if self.goal == "min_risk":
            objective = own - self.reward * mean + penalty
            return Judgement(objective, violation, abs(own) + penalty + typical)
        if self.goal == "max_return":
            return Judgement(
                mean - penalty, violation, abs(self.expected) @ abs(w) + penalty
            )
        if self.goal == "max_ratio":
            return Judgement((mean - cost) / own, violation, abs(mean / own))
        objective = own / np.exp(np.average(np.log(w), weights=self.budgets))
        return Judgement(objective, violation, objective)

    def solve(self):
        """The positions, or None if cvxpy has no form for the problem or fails on it."""
        cones, unit = [], abs(self.returns).mean() * self.budget
        is_ratio, is_parity = self.goal == "max_ratio", self.goal == "risk_parity"
        w = self.budget * cp.Variable(self.returns.shape[1])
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
            objective = (
                own(loss) - unit * budgets @ cp.log(w / self.budget) / budgets.sum()
            )
        elif is_ratio:
            objective = own(loss)
            cones.append((mean - cost) / (abs(self.expected).max() * self.budget) >= 1)
        else:
            objective = (
                -mean if self.goal == "max_return" else own(loss) - self.reward * mean
            )
            objective += cost + (self.l2 * cp.sum_squares(w) / 2 if self.l2 else 0)
        for terms, limit, size in () if is_parity else self._limits(w, s, risk, cp.abs):
            cones.append((terms - s * limit) / (size * self.budget) <= 0)
        for settings in (_SETTINGS, {}):
            try:
                cp.Problem(cp.Minimize(objective / unit), cones).solve(
                    "CLARABEL", **settings
                )
            except cp.SolverError:
                continue
            if w.value is not None and w.value.sum() > 0:
                return w.value * self.budget / w.value.sum()
        return None
