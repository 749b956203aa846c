import pickle
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression, QuantileRegressor, Ridge
from sklearn.metrics import mean_pinball_loss
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import jaxquad as jq
from jaxquad.sklearn import QuadrangleRegressor, error_scorer

close = np.testing.assert_allclose


def sample(rows=201, seed=0):
    random = np.random.default_rng(seed)
    x = random.normal(size=(rows, 3))
    return x, x @ [1, -2, 0] + random.normal(size=rows), random.uniform(0.2, 2, rows)


@pytest.mark.parametrize("q", [None, jq.Quantile(0.9)], ids=str)
def test_passes_the_checks_of_scikit_learn(q):
    results = check_estimator(QuadrangleRegressor(q), on_skip=None)
    passed = {
        result["check_name"] for result in results if result["status"] == "passed"
    }
    assert "check_sample_weight_equivalence_on_dense_data" in passed
    assert "check_regressor_multioutput" in passed


@pytest.mark.parametrize("l1", [0, 0.3])
def test_agrees_with_the_quantile_regressor(l1):
    x, y, w = sample()
    # The error is the pinball loss over 1 - alpha.
    peer = QuantileRegressor(quantile=0.8, alpha=0.2 * l1).fit(x, y, w)
    ours = QuadrangleRegressor(jq.Quantile(0.8), l1=l1).fit(x, y, w)
    close(ours.predict(x), peer.predict(x), atol=1e-6)
    assert ours.converged_ and ours.gap_ <= 1e-8 * ours.objective_


def test_agrees_with_ridge_on_many_targets():
    x, y, w = sample()
    y = np.c_[y, y**2]
    # Expectile(0.5) is half the mean square.
    ours = QuadrangleRegressor(jq.Expectile(0.5), l2=0.4).fit(x, y, w)
    peer = Ridge(0.4 * w.sum()).fit(x, y, w)
    close(ours.coef_, peer.coef_, atol=1e-6)
    close(ours.intercept_, peer.intercept_, atol=1e-6)


def test_intercept_modes():
    x, y, _ = sample(200)

    def residual(mode):
        estimator = QuadrangleRegressor(jq.Quantile(0.9), intercept=mode)
        return np.sort(y - estimator.fit(x, y).predict(x))

    close(residual("unbiased").mean(), 0, atol=1e-9)
    close(residual("risk_acceptable")[-20:].mean(), 0, atol=1e-9)
    close(residual("statistic")[179], 0, atol=1e-7)
    peer = QuantileRegressor(quantile=0.9, alpha=0, fit_intercept=False).fit(x, y)
    close(residual(None), np.sort(y - peer.predict(x)), atol=1e-6)


def test_too_few_rows_give_the_least_norm_in_any_units():
    random = np.random.default_rng(1)
    x, new = random.normal(size=(2, 4, 9)) * np.logspace(-12, 12, 9)
    y = random.normal(size=4)
    peer = make_pipeline(StandardScaler(), LinearRegression())
    unit = np.logspace(-12, 12, 9)
    expected = peer.fit(x / unit, y).predict(new / unit)
    close(QuadrangleRegressor().fit(x, y).predict(new), expected, atol=1e-7)


def test_collinear_features_share_and_constant_ones_get_nothing():
    x, y, _ = sample()
    expected = QuantileRegressor(alpha=0).fit(x, y)
    ours = QuadrangleRegressor().fit(np.c_[x, x[:, 0], np.full(len(x), 0.1)], y)
    a, b, c = expected.coef_
    close(ours.coef_, [a / 2, b, c, a / 2, 0], atol=1e-6)
    close(ours.intercept_, expected.intercept_, atol=1e-6)


def test_constant_features_alone_leave_the_statistic():
    fitted = QuadrangleRegressor().fit(np.ones((5, 2)), [1, 2, 3, 4, 50])
    close(fitted.predict([[7, 7]]), 3)


def test_a_function_that_ignores_weights_meets_no_padding():
    x, y, _ = sample(40)
    q = jq.from_error(lambda z, p: jnp.mean(jnp.abs(z)))
    peer = LinearRegression().fit(x, y)
    close(error_scorer(q)(peer, x, y), -np.abs(y - peer.predict(x)).mean())


@pytest.mark.parametrize(
    "grid",
    [
        {"quadrangleregressor__quadrangle__alpha": [0.1, 0.5, 0.9]},
        {"quadrangleregressor__quadrangle": [jq.Quantile(a) for a in (0.1, 0.5, 0.9)]},
    ],
)
def test_a_search_in_a_pipeline_finds_the_level_that_is_scored(grid):
    x, y, _ = sample()
    pipeline = make_pipeline(StandardScaler(), QuadrangleRegressor())
    scoring = error_scorer(jq.Quantile(0.9))
    search = GridSearchCV(pipeline, grid, scoring=scoring, error_score="raise")
    search = pickle.loads(pickle.dumps(search.fit(x, y)))
    assert search.best_estimator_[-1].quadrangle.alpha == 0.9
    close(np.mean(y < search.predict(x)), 0.9, atol=0.025)


def test_the_scorer_is_the_scaled_pinball_loss():
    x, y, w = sample()
    y = np.c_[y, y**2]
    peer = LinearRegression().fit(x, y)
    loss = mean_pinball_loss(y, peer.predict(x), alpha=0.8, sample_weight=w)
    scorer = error_scorer(jq.Quantile(0.8))
    close(scorer(peer, x, y, sample_weight=w), -loss / 0.2)
    with pytest.raises(ValueError, match="1 target"):
        scorer(peer, x, y[:, 0])


def test_nested_parameters_make_a_new_checked_quadrangle():
    q = jq.smooth(jq.symmetrize(jq.Quantile(0.9)), 0.1)
    estimator = QuadrangleRegressor(q)
    assert estimator.get_params()["quadrangle__q__q__alpha"] == 0.9
    estimator.set_params(quadrangle__q__q__alpha=0.7, quadrangle__epsilon=0.5)
    expected = jq.smooth(jq.symmetrize(jq.Quantile(0.7)), 0.5)
    assert repr(clone(estimator).quadrangle) == repr(expected) != repr(q)
    estimator.set_params(quadrangle=jq.KL(1), quadrangle__beta=2)
    assert repr(estimator) == "QuadrangleRegressor(quadrangle=KL(beta=2))"
    with pytest.raises(ValueError, match="beta must lie in"):
        estimator.set_params(quadrangle__beta=-1)
    with pytest.raises(ValueError, match="no parameter alpha; it has beta"):
        estimator.set_params(quadrangle__alpha=0.5)


def test_feature_names_are_kept_and_checked():
    x, y, _ = sample()
    frame = pd.DataFrame(x, columns=list("abc"))
    fitted = QuadrangleRegressor().fit(frame, pd.Series(y))
    assert list(fitted.feature_names_in_) == list("abc")
    with pytest.raises(ValueError, match="same order"):
        fitted.predict(frame[list("cba")])


def test_an_unfinished_fit_warns():
    x, y, _ = sample()
    with pytest.warns(ConvergenceWarning, match="max_steps"):
        assert not QuadrangleRegressor(max_steps=0).fit(x, y).converged_


@pytest.mark.parametrize(
    ("params", "weight", "cause"),
    [
        ({"quadrangle": 0.9}, 1, "expected a quadrangle"),
        ({"quadrangle": [jq.Median()]}, 1, "expected a quadrangle"),
        ({"l1": [0, 1]}, 1, "single numbers"),
        ({"l2": -1}, 1, "l2 must lie"),
        ({"intercept": True}, 1, "intercept must be"),
        ({}, -1, "negative"),
        ({}, np.nan, "missing"),
    ],
)
def test_bad_input_is_refused(params, weight, cause):
    x, y, w = sample()
    with pytest.raises(ValueError, match=cause):
        QuadrangleRegressor(**params).fit(x, y, weight * w)


def test_the_missing_extra_is_named():
    code = "import sys; sys.modules['sklearn'] = None; import jaxquad.sklearn"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "jaxquad[sklearn]" in run.stderr.splitlines()[-1]


def test_bounds_and_constraints_follow_the_names_of_features():
    x, y, weights = sample()
    frame = pd.DataFrame(x, columns=list("abc"))
    limits = {"bounds": ({"b": -1}, None), "constraints": [jq.Linear({"c": 2}, 1, 1)]}
    model = clone(QuadrangleRegressor(jq.Mean(), **limits))
    model = pickle.loads(pickle.dumps(model)).fit(frame.iloc[:, ::-1], y, weights)
    rest = LinearRegression().fit(x[:, :1], y + x[:, 1] - x[:, 2] / 2, weights)
    close(model.coef_, [0.5, -1, *rest.coef_], atol=1e-7)
    close(model.intercept_, rest.intercept_, atol=1e-7)
    with pytest.raises(jq.Infeasible):
        model.set_params(bounds=(None, 0)).fit(frame, y)
    with pytest.raises(ValueError, match="add a small l2"):
        QuadrangleRegressor(bounds=(0, 1)).fit(x[:2], y[:2])
