"""Each solver with no other behind it, since a fallback would hide a broken fast path."""

import numpy as np
import pytest
from scipy.optimize import linprog

import jaxquad as jq
from benchmarks import conic
from jaxquad._optimize import cascade
from jaxquad._optimize.cutting_planes import CuttingPlanes
from jaxquad._optimize.fast.dinkelbach import Dinkelbach
from jaxquad._optimize.fast.minimax import Minimax
from jaxquad._optimize.fast.newton import Newton
from jaxquad._optimize.fast.penalised_simplex import PenalisedSimplex
from jaxquad._optimize.fast.several_knots import SeveralKnots
from jaxquad._optimize.fast.simplex import PinnedKnot, Simplex
from jaxquad._optimize.interior_point.solvers import Band, InteriorPoint
from jaxquad._optimize.least_norm import LeastNorm
from jaxquad._optimize.plan import Backend, Plan, Stage
from jaxquad._regression import job
from tests.problems import X

RNG = np.random.default_rng(0)
Y = X @ RNG.normal(size=(3, 8)) + RNG.standard_t(5, (60, 8))
WEIGHTS = RNG.uniform(0.5, 2, 60)


@pytest.fixture
def only(monkeypatch):
    """Give every problem to one solver, on one backend."""

    def use(solver, backend=Backend.COMPILED):
        for module in job, cascade:
            alone = Plan((Stage(solver, backend),))
            monkeypatch.setattr(module, "plan_for", lambda *_, alone=alone, **__: alone)

    return use


CASES = [
    (Simplex, jq.Quantile(0.8), {}),
    (Simplex, jq.Quantile(0.3), {"intercept": None}),
    (PenalisedSimplex, jq.Quantile(0.8), {"l1": 0.05}),
    (PinnedKnot, jq.BiasedMean(0.3), {}),
    (InteriorPoint, jq.Quantile(0.8), {}),
    (InteriorPoint, jq.TotalVariation(0.4), {}),
    (InteriorPoint, jq.Median(), {"l1": 0.05, "l2": 0.1}),
    (SeveralKnots, jq.Range(), {}),
    (SeveralKnots, jq.TotalVariation(0.4), {}),
    (Dinkelbach, jq.EVaR(0.5), {}),
    (Minimax, jq.EVaR(0.999), {}),
    (Minimax, jq.Hellinger(1.9), {}),
    (Newton, jq.EVaR(0.5), {}),
    (Newton, jq.Huber(0.5), {"l2": 0.05}),
    (InteriorPoint, jq.Huber(0.5), {"l1": 0.05}),
    (InteriorPoint, jq.EVaR(0.999), {}),
    (CuttingPlanes, jq.Quantile(0.8), {}),
    (CuttingPlanes, jq.Expectile(0.8), {}),
]


@pytest.mark.parametrize(
    ("solver", "q", "options"), CASES, ids=lambda v: getattr(v, "__name__", str(v))
)
def test_it_reaches_the_conic_optimum(solver, q, options, only):
    only(solver())
    fit = jq.regress(q, X, Y, weights=WEIGHTS, **options)
    assert fit.converged.all()
    assert set(fit.solver) == {solver.method.name.lower().replace("_", " ")}
    options = options | {"intercept": "intercept" not in options}
    for column in (0, 7):
        least, _ = conic.regress(q, X, Y[:, column], WEIGHTS, **options)
        assert fit.objective[column] == pytest.approx(least, rel=1e-6)


def least_bounded_pinball(level, x, y, lower, upper):
    """The linear programme in the intercept, the slopes and both parts of the residual."""
    rows, eye = len(y), np.eye(len(y))
    costs = (
        [0] * (1 + x.shape[1]) + [level / (1 - level) / rows] * rows + [1 / rows] * rows
    )
    bounds = [(None, None)] + [(lower, upper)] * x.shape[1] + [(0, None)] * 2 * rows
    matrix = np.column_stack([np.ones(rows), x, eye, -eye])
    return linprog(costs, A_eq=matrix, b_eq=y, bounds=bounds).fun


@pytest.mark.parametrize(
    ("solver", "backend"),
    [
        (InteriorPoint, Backend.HOST),
        (InteriorPoint, Backend.COMPILED),
        (PenalisedSimplex, Backend.COMPILED),
        (Band, Backend.HOST),
        (Band, Backend.COMPILED),
        (LeastNorm, Backend.HOST),
        (CuttingPlanes, Backend.HOST),
    ],
    ids=lambda v: getattr(v, "__name__", None) or v.name,
)
def test_it_reaches_the_optimum_within_bounds(solver, backend, only):
    only(solver(), backend)
    rng = np.random.default_rng(1)
    x = rng.normal(size=(600, 3))
    y = x @ [[1, 0.2], [-1, 0.3], [0.2, 2]] + rng.standard_t(5, (600, 2))
    fit = jq.regress(jq.Quantile(0.8), x, y, bounds=(0, 0.5))
    assert fit.converged.all()
    for column in 0, 1:
        least = least_bounded_pinball(0.8, x, y[:, column], 0, 0.5)
        assert fit.objective[column] == pytest.approx(least, rel=1e-7)


@pytest.mark.parametrize("solver", [InteriorPoint, CuttingPlanes])
def test_a_general_solver_finds_the_portfolio_of_least_variance(solver, only):
    only(solver(), Backend.HOST)
    returns = np.random.default_rng(2).normal(size=(200, 4)) * [1, 2, 3, 4]
    expected = np.linalg.solve(np.cov(returns.T), np.ones(4))
    best = jq.portfolio.min_risk(jq.Mean(), returns, of="deviation", bounds=(-1, 2))
    assert best.converged
    assert best.positions == pytest.approx(expected / expected.sum(), abs=1e-4)


@pytest.mark.parametrize(
    ("q", "name"),
    [
        (jq.Quantile(0.8), "simplex"),
        (jq.Range(), "interior point"),
        (jq.EVaR(0.5), "dinkelbach"),
        (jq.EVaR(0.999), "minimax"),
        (jq.Expectile(0.8), "newton"),
        (jq.Superquantile(0.8), "cutting planes"),
    ],
    ids=str,
)
def test_a_fit_names_the_fastest_solver_that_suits_it(q, name):
    y = np.c_[Y[:, :6], X[:, 0], np.full(60, np.nan)]
    with pytest.warns(jq.DataWarning):
        fit = jq.regress(q, X, y, weights=WEIGHTS)
    assert list(fit.solver) == [name] * 6 + ["least squares", "none"]


@pytest.mark.parametrize(
    ("first", "q"),
    [
        (Simplex, jq.Quantile(0.8)),
        (Dinkelbach, jq.EVaR(0.5)),
        (InteriorPoint, jq.Range()),
    ],
    ids=["simplex", "dinkelbach", "interior point"],
)
def test_the_cascade_does_not_believe_a_solver(first, q, only):
    class Astray(first):
        def _solve(self, problem, request):
            found = super()._solve(problem, request)
            return found._replace(point=found.point + 0.01)

    least = jq.regress(q, X, Y[:, 0]).objective
    only(Astray())
    with pytest.warns(jq.ConvergenceWarning):
        fit = jq.regress(q, X, Y[:, 0])
    assert fit.gap >= fit.objective - least > 1e-6


@pytest.mark.parametrize(
    "q", [jq.TotalVariation(0.2), jq.MixedQuantile([0.1, 0.9], [1, 2])], ids=str
)
def test_several_knots_in_a_large_job_are_found_among_the_near_rows(q):
    rng = np.random.default_rng(2)
    x = rng.normal(size=(600, 3))
    y = x @ rng.normal(size=(3, 80)) + rng.standard_t(4, (600, 80))
    y[:200, 1], y[:, 2] = np.nan, np.round(y[:, 2])
    weights = 0.99 ** np.arange(600)
    fit = jq.regress(q, x, y, weights=weights)
    assert fit.converged.all()
    assert np.mean(fit.solver == "simplex") > 0.8
    for column, rows in enumerate([slice(None), slice(200, None), slice(None)]):
        least, _ = conic.regress(q, x[rows], y[rows, column], weights[rows])
        assert fit.objective[column] == pytest.approx(least, rel=1e-6)


def test_a_limit_on_steps_is_not_spent_on_pivots_among_ties():
    rng = np.random.default_rng(0)
    x, y = rng.integers(-1, 2, (600, 3)), rng.integers(-2, 3, (600, 80))
    assert jq.regress(jq.TotalVariation(0.2), x, y, max_steps=20).converged.all()


@pytest.mark.parametrize("kind", ["binary", "clipped"])
def test_tied_worst_losses_need_no_general_solver(kind):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(1000, 3))
    y = x @ rng.normal(0, 0.3, (3, 16)) + rng.normal(size=(1000, 16))
    y = 1.0 * (y > 0) if kind == "binary" else np.clip(y, -1, 1)
    fit = jq.regress(jq.EVaR(0.95), x, y)
    assert fit.converged.all() and set(fit.solver) == {"minimax"}
    # No slope can lower a worst loss that so many rows share.
    np.testing.assert_allclose(fit.objective, y.max(axis=0) - y.mean(axis=0))
