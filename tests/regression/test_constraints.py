"""Regression with bounds and linear constraints on the slopes."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import jaxquad as jq
from benchmarks import conic, constrained_campaign
from benchmarks.batches import Batch
from jaxquad._numerics import lu
from tests.datasets import LINE_X, LINE_Y
from tests.families import COMBINATORS, USER_DEFINED
from tests.problems import BUILT_IN, each, hard_responses

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 4)) + RNG.normal(size=(60, 1)) + 0.3
Y = X @ [0.9, -0.4, 0.5, 0.2] + 0.5 * RNG.standard_t(4, 60) + 1
FACTORS = pd.DataFrame(X / 100, columns=list("ABCD"))
RETURNS = pd.DataFrame({"F": Y / 100, "G": Y[::-1] / 200 + X[:, 1] / 100})
Q = jq.Quantile(0.8)

STYLE = {"bounds": (0, None), "constraints": [jq.Linear(1, 1, 1)]}
MIXED = {
    "bounds": ([None, -0.1, None, 0], [0.7, None, None, 1]),
    "constraints": [jq.Linear(1, 1, 1), jq.Linear([0, 0, 1, -1], -0.5, 0.1)],
}


def style(b):
    return [b >= 0, cp.sum(b) == 1]


def mixed(b):
    spread = b[2] - b[3]
    bounds = [b[0] <= 0.7, b[1] >= -0.1, b[3] >= 0, b[3] <= 1]
    return [*bounds, cp.sum(b) == 1, spread >= -0.5, spread <= 0.1]


def reference(q, x, y, limits, weights=None, intercept=True, l1=0, l2=0):
    """The least objective and its slopes, by cvxpy."""
    weights = np.ones(len(y)) if weights is None else weights
    used = (weights > 0) & ~np.isnan(y) & ~np.isnan(x).any(axis=1)
    b = cp.Variable(x.shape[1])
    z = y[used] - x[used] @ b - (cp.Variable() if intercept else 0)
    objective, cones = conic.error(q, z, weights[used] / weights[used].sum())
    if l1 or l2:
        objective += l1 * cp.norm1(b) + l2 * cp.sum_squares(b) / 2
    problem = cp.Problem(cp.Minimize(objective), [*cones, *limits(b)])
    digits = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-11)
    return problem.solve("CLARABEL", **digits if problem.is_lp() else {}), b.value


def violation(limits, slopes):
    b = cp.Variable(len(slopes))
    b.value = np.asarray(slopes, float)
    return max(np.max(each.violation()) for each in limits(b))


def assert_optimal(fit, q, x, y, limits, **options):
    assert fit.converged and fit.gap <= 1.1e-8 * fit.objective + 1e-11
    assert violation(limits, fit.coef) < 1e-11
    best, _ = reference(q, x, y, limits, **options)
    assert fit.objective == pytest.approx(best, rel=2e-6, abs=1e-9)


@pytest.mark.parametrize(
    ("bounds", "slope", "error"),
    [((None, 0.5), 0.5, 7 / 3), ((1.5, None), 1.5, 11 / 6)],
)
def test_a_bounded_slope(bounds, slope, error):
    fit = jq.regress(jq.Median(), LINE_X, LINE_Y, bounds=bounds)
    assert fit.converged and fit.coef[0] == slope
    assert fit.objective == pytest.approx(error, rel=1e-12)
    assert fit.intercept == pytest.approx(np.median(LINE_Y - slope * LINE_X[:, 0]))


@each(BUILT_IN)
def test_every_family(q):
    fit = jq.regress(q, X, Y, **MIXED)
    assert_optimal(fit, q, X, Y, mixed)
    assert fit.objective == pytest.approx(q.deviation(Y - X @ fit.coef), rel=1e-9)
    assert q.error(Y - fit.predict(X)) == pytest.approx(fit.objective, rel=1e-7)


# The reference for a superquantile has its deviation, but not its error.
@each([q for q in BUILT_IN if not isinstance(q, jq.Superquantile)])
def test_every_family_without_an_intercept(q):
    fit = jq.regress(q, X, Y, intercept=None, **STYLE)
    assert_optimal(fit, q, X, Y, style, intercept=False)
    assert fit.intercept == 0


OWN = {k: a for k, a in (USER_DEFINED | COMBINATORS).items() if a.twin is not None}


@pytest.mark.parametrize("name", OWN)
def test_your_own_quadrangle(name):
    fit = jq.regress(OWN[name].q, X, Y, **MIXED)
    assert_optimal(fit, OWN[name].twin, X, Y, mixed)


@each([Q, jq.Mean(), jq.EVaR(0.9)])
@pytest.mark.parametrize(
    "penalty", [{}, {"l1": 0.05}, {"l1": 0.02, "l2": 0.5}], ids=str
)
def test_weights_penalties_and_missing_values(q, penalty):
    x, y, weights = X.copy(), Y.copy(), np.arange(60) % 4.0
    x[5, 2] = y[:3] = np.nan
    fit = jq.regress(q, x, y, weights=weights, half_life=30, **penalty, **MIXED)
    weights *= 0.5 ** (np.arange(60)[::-1] / 30)
    assert_optimal(fit, q, x, y, mixed, weights=weights, **penalty)
    assert fit.n_obs == 42


def test_the_intercepts_and_a_list_of_levels():
    levels = [jq.Median(), Q]
    for mode, member in ("unbiased", lambda q, z: z.mean()), ("risk_acceptable", None):
        fit = jq.regress(levels, X, Y, intercept=mode, l2=0.1, **STYLE)
        for q, line, objective in zip(
            levels, fit.predict(X), fit.objective, strict=True
        ):
            assert abs((member or type(q).risk)(q, Y - line)) < 1e-9
            assert objective == pytest.approx(reference(q, X, Y, style, l2=0.1)[0])


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(unit):
    best, slopes = reference(Q, X, Y, style)
    units = np.array([unit, 1, 1 / unit, 1])
    total = jq.Linear(units / unit, 1, 1)
    fit = jq.regress(Q, X * units, Y * unit, bounds=(0, None), constraints=total)
    assert fit.converged and fit.objective / unit == pytest.approx(best, rel=1e-8)
    np.testing.assert_allclose(fit.coef * units / unit, slopes, atol=1e-7)


@each([Q, jq.Mean(), jq.EVaR(0.9)])
def test_hard_responses(q):
    y = np.c_[hard_responses(X), X @ [0.5, 0, 0.25, 0.25], 1e4 * Y, 0 * Y]
    fits = jq.regress(q, X, y, **STYLE)
    assert fits.converged.all()
    for i, column in enumerate(y.T):
        best, _ = reference(q, X, column, style)
        assert fits.objective[i] == pytest.approx(best, rel=1e-5, abs=1e-7)


@each([Q, jq.Mean(), jq.EVaR(0.9), jq.Superquantile(0.8)])
def test_collinear_and_constant_columns_count_when_a_constraint_needs_them(q):
    dummies = np.eye(3)[np.arange(60) % 3]
    for x, given, limits in (
        (X[:, [0, 0, 2]], {"bounds": (0, 0.4)}, lambda b: [b >= 0, b <= 0.4]),
        (np.c_[X[:, :3], np.ones(60)], STYLE, style),
        # The optimal slopes of these two have no upper limit.
        (np.c_[X[:, :2], -X[:, 1]], {"bounds": (0, None)}, lambda b: [b >= 0]),
        (np.c_[X[:, 0], dummies], {"bounds": (0, None)}, lambda b: [b >= 0]),
    ):
        fit = jq.regress(q, x, Y / 1.5, **given)
        assert_optimal(fit, q, x, Y / 1.5, limits)
    assert fit.coef[1:].min() < 1e-6


def test_a_column_that_no_constraint_needs_is_redundant():
    x = np.c_[X[:, [0, 1, 1]], np.ones(60)]
    with pytest.warns(jq.DataWarning, match="redundant column 2, 3.*bound nearest"):
        fit = jq.regress(Q, x, Y, bounds=({3: 2}, {0: 0.5}))
    assert_optimal(fit, Q, x, Y, lambda b: [b[0] <= 0.5, b[3] >= 2])
    assert list(fit.coef[2:]) == [0, 2]


@each([Q, jq.Hellinger(0.1), jq.CVaRNorm(0.5), jq.Huber(1)])
def test_constraints_that_others_imply(q):
    halves = np.array([[1, 1, 0, 0], [0, 0, 1, 1]])
    implied = jq.Linear(1, 1, 1), jq.Linear(3, 3, 3), jq.Linear(-1, upper=-1)
    given = {
        "bounds": ({0: 0.5}, {0: 0.5}),
        "constraints": [jq.Linear(halves, [0.7, 0.3], [0.7, 0.3]), *implied],
    }
    given["constraints"].append(jq.Linear({1: 1}, 0.2, 0.2))
    fit = jq.regress(q, X, Y, **given)
    assert_optimal(fit, q, X, Y, lambda b: [b[:2] == [0.5, 0.2], b[2] + b[3] == 0.3])
    given["constraints"].append(jq.Linear(2, 2.001, 2.001))
    with pytest.raises(jq.Infeasible):
        jq.regress(q, X, Y, **given)


def test_limits_hold_beside_a_response_that_dwarfs_them():
    rows = np.array([[1, -1, 0], [0, 1, -1]])
    limits = [jq.Linear(1, 1, 1), jq.Linear(rows, 0.1, 0.2)]
    y = np.outer(Y, 10.0 ** np.arange(0, 24, 3))
    fits = jq.regress(jq.Mean(), X[:, :3], y, constraints=limits)
    assert fits.converged.all()
    np.testing.assert_allclose(fits.coef.sum(axis=1), 1, rtol=1e-10)
    assert abs(fits.coef @ rows.T - 0.15).max() <= 0.05 + 1e-10


@pytest.mark.filterwarnings("ignore:.*did not converge")
@pytest.mark.parametrize(
    "traits", [("fixed",), ("positive", "caps"), ("positive", "twice")]
)
def test_limits_on_slopes_of_very_different_sizes_are_never_missed_or_refused(traits):
    rng, converged = np.random.default_rng(1), 0
    for _ in range(60):
        units = 2.0 ** rng.integers(-12, 27, 4)
        x, y = X / units, Y * 10 ** rng.uniform(0, 15)
        options, _ = constrained_campaign._limits(
            rng, ("sum", "groups", *traits), units
        )
        fit = jq.regress(jq.Mean(), x, y, **options)
        problem = constrained_campaign.Problem.of(jq.Mean(), x, y, None, **options)
        assert not fit.converged or problem.violation(fit.coef) < 1e-10
        converged += fit.converged
    assert converged > 50


def test_a_pair_of_bounds_for_each_factor_is_refused():
    for bounds in [(0, 1), (0, 1)], [[0, 1], [0, 1]]:
        with pytest.raises(ValueError, match=r"one tuple \(lower, upper\)"):
            jq.regress(Q, X[:, :2], Y, bounds=bounds)


def test_limits_that_do_not_bind_change_nothing():
    free = jq.regress(Q, X, Y)
    for size in 10, 1e12:
        fit = jq.regress(Q, X, Y, bounds=(-size, size), constraints=jq.Linear(1, -size))
        assert fit.converged
        np.testing.assert_allclose(fit.coef, free.coef, atol=1e-8)
    assert jq.regress(Q, X, Y, bounds=(None, np.inf)).solver == free.solver


def test_the_gap_covers_the_excess_of_a_fit_stopped_early():
    best, _ = reference(Q, X, Y, style)
    for steps in 0, 2, 5:
        with pytest.warns(jq.ConvergenceWarning):
            fit = jq.regress(Q, X, Y, max_steps=steps, **STYLE)
        assert fit.status == jq.Status.MAX_STEPS and violation(style, fit.coef) < 1e-9
        assert fit.objective - fit.gap <= best <= fit.objective


@each([Q, jq.EVaR(0.9), jq.Superquantile(0.8)])
def test_the_identifier_proves_the_objective(q):
    fit = jq.regress(q, X, Y, identifier=True, **STYLE)
    excess = (fit.identifier - 1) / len(Y)
    assert abs(excess.sum()) < 1e-9 and fit.identifier.min() > -1e-9
    # Over the simplex, a linear function is least at a vertex.
    assert excess @ Y - (excess @ X).max() == pytest.approx(fit.objective, rel=1e-6)


def test_labels_are_matched():
    constraints = [jq.Linear(1, 1, 1), jq.Linear({"D": -1, "C": 1}, -0.5, 0.1)]
    bounds = {"D": 0, "B": -0.1}, pd.Series({"D": 1, "A": 0.7})
    given = {"bounds": bounds, "constraints": constraints}
    fit = jq.regress(Q, FACTORS.iloc[:, ::-1], RETURNS["F"], **given)
    np.testing.assert_allclose(fit.coef[::-1], reference(Q, X, Y, mixed)[1], atol=1e-8)
    with pytest.raises(ValueError, match="unknown factors: E"):
        jq.regress(Q, FACTORS, RETURNS, bounds=({"E": 0}, None))
    with pytest.raises(ValueError, match="has no labels"):
        jq.regress(Q, X, Y, **given)


def test_a_factor_models_limits_are_on_its_loadings():
    model = jq.fit_factor_model(Q, RETURNS, FACTORS, **MIXED)
    for name, returns in RETURNS.items():
        best, loadings = reference(Q, -X, -100 * returns.to_numpy(), mixed)
        assert model.objective[name] == pytest.approx(best / 100, rel=1e-8)
        np.testing.assert_allclose(model.loadings.loc[name], loadings, atol=1e-8)
    assert "-0.5 <= C - D <= 0.1" in model.summary().text()
    bounds = model.bounds({"F": 0.5, "G": 0.5})
    assert bounds["risk_lower"] <= bounds["true_risk"] <= bounds["risk_upper"]


@pytest.mark.parametrize("window", [30, None])
def test_rolling_windows(window):
    options = {"window": window, "step": 15, "min_obs": 30}
    model = jq.fit_rolling(Q, RETURNS, FACTORS, **options, **MIXED)
    assert model.converged.all() and len(model.loadings) == 6
    for (end, name), loadings in model.loadings.iterrows():
        rows = slice(end + 1 - (window or end + 1), end + 1)
        _, expected = reference(Q, -X[rows], -100 * RETURNS[name].values[rows], mixed)
        np.testing.assert_allclose(loadings, expected, atol=1e-7)


def test_infeasible_constraints_are_named():
    limits = [jq.Linear(1, 1, 1, name="total"), jq.Linear({"A": 1}, 0, name="harmless")]
    given = {"bounds": (0, 0.2), "constraints": limits}
    for fit in (
        lambda: jq.regress(Q, FACTORS, RETURNS, **given),
        lambda: jq.fit_factor_model(Q, RETURNS, FACTORS, **given),
        lambda: jq.fit_rolling(Q, RETURNS, FACTORS, window=30, **given),
    ):
        with pytest.raises(jq.Infeasible, match=r"total, bounds\..*from 1 to 0\.8\b"):
            fit()
    with pytest.raises(jq.Infeasible, match="for B"):
        jq.regress(Q, FACTORS, RETURNS, bounds=({"B": 1}, 0.5))
    with pytest.raises(jq.Infeasible, match="'empty' has a row"):
        jq.regress(Q, X, Y, constraints=jq.Linear({0: 0}, 1, 1, name="empty"))
    for bounds in (0, 0.2), (0.3, 0.2):
        fit = jq.regress(Q, jnp.array(X), Y, bounds=bounds, constraints=limits[:1])
        assert fit.status == jq.Status.INFEASIBLE and jnp.isnan(fit.coef).all()


def test_a_solver_that_cannot_keep_to_them_is_refused():
    with pytest.raises(ValueError, match="leave solver=None"):
        jq.regress(Q, X, Y, solver=jq.FirstOrder(), **STYLE)


def test_a_short_response_affects_no_other():
    y = np.c_[Y, np.where(np.arange(60) < 3, Y, np.nan)]
    with pytest.warns(jq.DataWarning, match="too few rows"):
        fit = jq.regress(Q, X, y, **STYLE)
    assert list(fit.status) == [jq.Status.CONVERGED, jq.Status.TOO_FEW_ROWS]
    assert np.isnan(fit.coef[1]).all()


def test_float32_and_a_warm_start():
    best, slopes = reference(Q, X, Y, style)
    fit = jq.regress(Q, X, Y, dtype="float32", **STYLE)
    assert fit.converged and fit.coef.dtype == np.float32
    assert abs(fit.objective - best) <= fit.gap < 1e-4
    again = jq.regress(Q, X, Y, warm_start=jq.regress(Q, X, -Y), **STYLE)
    np.testing.assert_allclose(again.coef, slopes, atol=1e-8)


def test_a_few_fits_compile_nothing_for_a_new_size(compilations):
    jq.regress(Q, X, Y, **STYLE)
    compilations.clear()
    for rows, columns in (41, 3), (52, 2), (57, 4):
        assert jq.regress(Q, X[:rows, :columns], Y[:rows], **STYLE).converged
    assert not compilations


@each([Q, jq.EVaR(0.9), jq.Superquantile(0.8)])
def test_a_batch(q, compilations):
    rng = np.random.default_rng(1)
    y = X @ rng.normal(0.25, 0.3, (4, 300)) + rng.standard_t(3, (60, 300))
    y[:20, 7] = np.nan
    fits = jq.regress(q, X, y, **STYLE)
    assert fits.converged.all() and fits.coef.min() >= 0
    np.testing.assert_allclose(fits.coef.sum(axis=1), 1, rtol=1e-12)
    for i in 0, 7, 299:
        assert fits.objective[i] == pytest.approx(reference(q, X, y[:, i], style)[0])
    compilations.clear()
    assert jq.regress(q, X[:58], y[:58, :295], **STYLE).converged.all()
    assert not compilations


@pytest.mark.parametrize("options", [{}, {"intercept": None, "l1": 0.01}], ids=str)
def test_a_batch_of_long_quantile_fits(options):
    rng = np.random.default_rng(3)
    x, weights = rng.standard_t(3, (600, 4)), rng.lognormal(size=600)
    y = x @ rng.normal(0.25, 0.3, (4, 256)) + rng.standard_t(2, (600, 256))
    y[:550, 1], y[::2, 2] = np.nan, np.nan
    y[:, 3], y[:, 4], y[:, 5] = y[:, 3].round(), 0, x @ [0.5, 0, 0.3, 0.2]
    fits = jq.regress(Q, x, y, weights=weights, **options, **MIXED)
    assert fits.converged.all() and fits.gap.max() < 1e-9
    own = weights, "intercept" not in options, options.get("l1", 0)
    for i in range(8):
        best, _ = reference(Q, x, y[:, i], mixed, *own)
        assert fits.objective[i] == pytest.approx(best, rel=1e-8, abs=1e-9)
        assert violation(mixed, fits.coef[i]) < 1e-11


def test_jit_and_vmap_in_float32():
    def fit(cap):
        total = jq.Linear(1, 1, 1)
        return jq.regress(Q, jnp.array(X), Y, bounds=(0, cap), constraints=total)

    fits = jax.jit(jax.vmap(fit))(jnp.array([0.2, 0.4, jnp.nan]))
    status = jq.Status
    assert list(fits.status) == [status.INFEASIBLE, status.CONVERGED, status.BAD_INPUT]
    assert jnp.isnan(fits.coef[::2]).all()
    best, _ = reference(Q, X, Y, lambda b: [*style(b), b <= 0.4])
    assert abs(fits.objective[1] - best) <= fits.gap[1] < 2e-4


@each([Q, jq.Mean(), jq.EVaR(0.9), jq.Superquantile(0.8)])
def test_derivatives_match_finite_differences(q, x64):
    def outputs(x, y, weights, cap, total, l2):
        limits = {"bounds": (0, cap), "constraints": jq.Linear(1, total, total)}
        fit = jq.regress(q, x, y, weights=weights, l2=l2, tol=1e-11, **limits)
        return jnp.hstack([fit.coef, fit.intercept, fit.objective])

    rng = np.random.default_rng(2)
    at = X, Y, rng.uniform(1, 2, 60), np.array(0.5), np.array(1.0), np.array(0.1)
    along = tuple(rng.normal(size=a.shape) for a in at)
    ends = [
        outputs(*(a + h * d for a, d in zip(at, along, strict=True)))
        for h in (1e-5, -1e-5)
    ]
    _, slopes = jax.jvp(outputs, at, along)
    np.testing.assert_allclose(slopes, (ends[0] - ends[1]) / 2e-5, atol=2e-3)


def test_a_response_without_a_fit_spoils_no_gradient(x64):
    y = np.c_[Y, np.full(60, np.nan)]

    def objective(x):
        return jq.regress(jq.Mean(), x, y, **STYLE).objective[0]

    slopes = reference(jq.Mean(), X, Y, style)[1]
    residual = Y - X @ slopes - np.mean(Y - X @ slopes)
    expected = -np.outer(residual, slopes) / residual.std() / 60
    np.testing.assert_allclose(jax.grad(objective)(X), expected, atol=1e-5)


def test_a_slice_of_the_campaign():
    cases = constrained_campaign.plan(10, ["Range", "Median"])
    outcomes = [each for case in cases for each in constrained_campaign.check(case)]
    assert not any(outcome.failure() for outcome in outcomes)
    assert sum(outcome.compared for outcome in outcomes) > 10


def test_the_campaign_catches_a_wrong_fit(monkeypatch):
    case = constrained_campaign.Case(Batch("Median", "float64", (40, 2)), ("sum",))
    regress = jq.regress
    for change, complaint in (
        ({"constraints": ()}, "violates"),
        ({"bounds": ({0: 50}, None)}, "excess"),
        ({"l2": 1}, "reports"),
    ):
        monkeypatch.setattr(
            jq, "regress", lambda *a, c=change, **k: regress(*a, **k | c)
        )
        assert complaint in constrained_campaign.check(case)[0].wrong


def test_a_batch_of_many_factors():
    rng = np.random.default_rng(3)
    x, y = rng.normal(size=(128, 80)), rng.normal(size=(128, 256))
    fits = jq.regress(jq.Expectile(0.5), x, y, bounds=(0, None), intercept=None)
    assert fits.converged.all()
    expected = [scipy.optimize.nnls(x, column)[0] for column in y.T]
    np.testing.assert_allclose(fits.coef, expected, atol=1e-5)


def test_a_cpu_gets_no_batch_of_lapack_calls():
    """Two at once can deadlock, and a test of that would hang."""
    rng = np.random.default_rng(4)
    roots, sides = rng.normal(size=(3, 4, 4)), rng.normal(size=(3, 4))
    matrices = roots @ roots.mT + np.eye(4)
    solve = jax.jit(jax.vmap(lambda matrix, side: lu.solver(matrix)(side)))
    expected = np.linalg.solve(matrices, sides[..., None])[..., 0]
    np.testing.assert_allclose(solve(matrices, sides), expected, atol=1e-5)
    code = solve.trace(matrices, sides).lower(lowering_platforms=("cpu",)).as_text()
    calls = [line for line in code.splitlines() if "@lapack_" in line]
    assert calls and not any("3x4x4" in line for line in calls)


@pytest.mark.parametrize("level", [0, 1, 1e4])
@pytest.mark.parametrize(("l1", "l2"), [(0, 1), (0.5, 0)])
def test_a_constant_factor_on_its_bound_is_charged(level, l1, l2):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(50, 1)), rng.normal(size=50)
    both = np.column_stack([x, np.full(50, level), np.full(50, level)])
    bounds = {1: 2}, {2: -3}
    fit = jq.regress(jq.Median(), both, y, bounds=bounds, l1=l1, l2=l2)
    without = jq.regress(jq.Median(), x, y, l1=l1, l2=l2)
    assert fit.converged and fit.coef[1:] == pytest.approx([2, -3])
    assert fit.objective == pytest.approx(without.objective + 5 * l1 + 6.5 * l2)
