"""Residuals, covariances, draws and tests, against R's quantreg and plain refits."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxquad as jq
from jaxquad._inference import bootstrap, findings
from tests.inference.test_inference import FOOD, INCOME, Q, X, Y, picks, quantile_line

pytestmark = pytest.mark.filterwarnings("ignore:near the median")

LEVELS = [jq.Quantile(alpha) for alpha in (0.25, 0.5, 0.75)]
# In R: summary(rq(foodexp ~ income, 0.75), se, covariance = TRUE)$cov, and anova's F.
QUANTREG = {
    "nid": ([265.865306159657, -0.363089783527, 0.000540058935466], 15.5567007939),
    "ker": ([847.9019522618, -1.0203391507, 0.00131160338984], 9.88008492586),
}
RNG = np.random.default_rng(0)
ABC = pd.DataFrame(RNG.normal(size=(100, 3)), columns=["a", "a-b", "f(c, d=1)"])
TARGET = ABC @ [0.7, 0.4, -0.1] + RNG.normal(size=100)


def test_residuals_are_quantregs_with_gaps_where_rows_are_unused():
    y = pd.DataFrame({"all": FOOD, "late": FOOD.mask(FOOD.index < FOOD.index[5])})
    resid = jq.regress(LEVELS, INCOME, y).resid
    expected = [-77.1446288418, -100.1147128180, -157.0747152391]
    np.testing.assert_allclose(resid[0.75, "all"].iloc[:3], expected)
    assert resid.index.equals(FOOD.index)
    assert resid.isna().sum().tolist() == [0, 5] * 3

    resid = jq.regress(Q, X, Y, weights=np.arange(len(Y)) > 0).resid
    assert resid.shape == Y.shape and np.isnan(resid).nonzero()[0].tolist() == [0]


@pytest.mark.parametrize("method", QUANTREG)
def test_covariances_and_equal_slopes_match_quantreg(method):
    (a, b, c), f = QUANTREG[method]
    result = jq.regress(LEVELS, INCOME, FOOD).inference(method)
    np.testing.assert_allclose(result.cov.loc[0.75], [[a, b], [b, c]], 1e-7)
    assert list(result.cov.loc[0.75].index) == ["intercept", "income"]
    test = pickle.loads(pickle.dumps(result)).equal_slopes_test()
    assert tuple(test) == pytest.approx((2 * f, 2, stats.chi2.sf(2 * f, 2)), 1e-6)
    assert result.draws is None


@pytest.mark.filterwarnings("ignore:few rows")
def test_tests_with_several_factors_match_quantreg():
    x = INCOME.assign(log=np.log(X), root=np.sqrt(X))
    test = jq.regress(jq.Median(), x, FOOD).inference("nid").wald_test(["log", "root"])
    assert test[:2] == pytest.approx((2 * 3.28065315112, 2), 1e-6)
    test = jq.regress(LEVELS, x.iloc[:, :2], FOOD).inference("nid").equal_slopes_test()
    assert test[:2] == pytest.approx((4 * 8.0628664418, 4), 1e-6)


def test_a_factor_models_draws_are_refits_of_the_same_rows_at_every_level(monkeypatch):
    x, y = X / 1e5 - 0.01, Y / 1e5 - 0.005
    lines = -np.array(
        [
            [quantile_line(x[i], -y[i], np.ones(len(i)), alpha) for i in rows]
            for alpha in (0.25, 0.75)
            for rows in [[np.arange(len(y)), *map(picks, range(20))]]
        ]
    )
    model = jq.fit_factor_model(LEVELS[::2], np.c_[y, y], x)
    result = model.inference(draws=20)
    np.testing.assert_allclose(result.draws[:, 1], lines[:, 1:], 1e-5)
    np.testing.assert_allclose(result.cov[0, 1], np.cov(lines[0, 1:].T), 1e-5)
    np.testing.assert_allclose(
        model.resid[0, :, 1], y - np.c_[x**0, x] @ lines[0, 0], atol=1e-9
    )
    slope = (lines[:, 0, 1] - 0.5) ** 2 / lines[:, 1:, 1].var(axis=1, ddof=1)
    np.testing.assert_allclose(
        result.wald_test("x0 = 0.5").statistic[:, 1], slope, 1e-5
    )

    monkeypatch.setattr(findings, "_MOST_KEPT", 100)
    monkeypatch.setattr(bootstrap, "_FITS_IN_A_BATCH", 20)
    large = model.inference(draws=20)
    rise = lines[1, :, 1] - lines[0, :, 1]
    for test in result.equal_slopes_test(), large.equal_slopes_test():
        np.testing.assert_allclose(
            test.statistic, rise[0] ** 2 / rise[1:].var(ddof=1), 1e-5
        )
    with pytest.raises(ValueError, match="too many to keep"):
        _ = large.draws


@pytest.fixture(scope="module")
def result():
    return jq.regress(jq.Mean(), ABC, TARGET).inference(draws=40)


@pytest.mark.parametrize(
    "restrictions",
    [
        ["a = a-b", "2 * f(c, d=1) + intercept = -0.5"],
        "a - a-b, 0.5 + intercept = -2*f(c, d=1), a-b = a",
        ([[0, 1, -1, 0], [1, 0, 0, 2]], [0, -0.5]),
        (
            pd.DataFrame(
                [[2, 0, 0, 1], [0, 1, -1, 0]], columns=[*ABC.columns[::-1], "intercept"]
            ),
            [-0.5, 0],
        ),
    ],
)
def test_every_spelling_of_a_hypothesis(result, restrictions):
    matrix = np.array([[0, 1, -1, 0], [1, 0, 0, 2]])
    miss = matrix @ result.params + [0, 0.5]
    statistic = miss @ np.linalg.solve(np.cov(matrix @ result.draws.to_numpy().T), miss)
    expected = statistic, 2, stats.chi2.sf(statistic, 2)
    assert tuple(result.wald_test(restrictions)) == pytest.approx(expected)


@pytest.mark.parametrize(
    "restrictions",
    [
        "b",
        "",
        "a =",
        "a a",
        "1 = 1",
        "a +",
        [],
        [0, 1],
        [0] * 4,
        ([[0, 1, 0, 0]], [1, 2]),
        pd.Series({"b": 1}),
    ],
)
def test_bad_restrictions(result, restrictions):
    with pytest.raises(ValueError, match=r"restriction|no term b"):
        result.wald_test(restrictions)


def test_an_equality_costs_a_degree_of_freedom_and_cannot_be_tested():
    fit = jq.regress(jq.Mean(), ABC, TARGET, constraints=jq.Linear(1, 1, 1))
    result, slopes = fit.inference(draws=40), np.eye(4)[1:]
    two = result.wald_test((slopes[:2], [0.6, 0.4]))
    assert tuple(result.wald_test((slopes, [0.6, 0.4, 0]))) == pytest.approx(two)
    for restrictions in slopes, ([0, 1, 1, 1], 1):
        with pytest.warns(jq.DataWarning, match="a constraint fixes"):
            assert np.isnan(result.wald_test(restrictions).pvalue)


def test_a_withheld_term_spoils_only_its_own_results():
    fit = jq.regress([jq.Mean(), Q], ABC, TARGET, bounds=(0, None))
    with pytest.warns(jq.DataWarning, match="near a limit"):
        result = fit.inference(draws=40)
    assert result.draws.isna().all().tolist() == [False, False, False, True]
    assert result.cov.iloc[:3, :3].notna().all(axis=None)
    assert result.wald_test("a").pvalue.lt(0.01).all()
    with pytest.warns(jq.DataWarning, match="no interval"):
        assert np.isnan(result.equal_slopes_test().statistic)


def test_refusals_and_too_few_draws(result):
    with pytest.raises(ValueError, match="two or more levels"):
        result.equal_slopes_test()
    with pytest.raises(ValueError, match="only standard errors"):
        jq.Inference(result.params, result.bse, "given", ()).wald_test("a")
    test = jq.regress(jq.Mean(), ABC, TARGET).inference(draws=20).wald_test(ABC.columns)
    assert test.pvalue == pytest.approx(
        stats.f.sf(test.statistic * 17 / (19 * 3), 3, 17)
    )


@pytest.mark.parametrize("method", ["nid", "pairs"])
def test_equal_slopes_do_not_depend_on_how_the_model_is_written(method):
    rng = np.random.default_rng(1)
    year, is_large = rng.integers(1990, 2021, 400) * 1.0, rng.random(400) < 0.5
    y, powers = rng.normal(size=400), np.arange(1, 4)
    centred = (year[:, None] - 2005) ** powers

    def test(x, **options):
        fit = jq.regress(LEVELS, x, y, **options)
        return fit.inference(method, draws=100).equal_slopes_test()

    expected = test(np.c_[centred, is_large])
    assert expected.df == 8
    for found in (
        test(np.c_[year[:, None] ** powers, is_large]),
        test(np.c_[centred, is_large, ~is_large], intercept=None),
        test(np.c_[centred, is_large, np.ones(400)], intercept=None),
    ):
        assert found.df == 8
        # With dummies a draw's optimum need not be unique.
        slack = 0.03 if method == "pairs" else 0.01
        assert found.statistic == pytest.approx(expected.statistic, rel=slack)


def test_a_restriction_that_rounding_hides_draws_a_warning():
    rng = np.random.default_rng(1)
    x = rng.integers(1990, 2021, (1000, 1)) ** np.arange(1.0, 4)
    result = jq.regress(jq.Median(), x, rng.normal(size=1000)).inference("nid")
    with pytest.warns(jq.DataWarning, match="centre nearly collinear"):
        result.wald_test("intercept, x0, x1, x2")


def test_labelled_values_are_matched_to_their_restrictions():
    result = jq.regress(jq.Median(), ABC["a"], TARGET).inference("nid")
    terms = ["intercept", "a"]
    pair = pd.DataFrame(np.eye(2), terms, terms), pd.Series({"a": 1, "intercept": 0})
    assert result.wald_test(pair) == result.wald_test("intercept = 0, a = 1")
    with pytest.raises(ValueError, match="write equations"):
        result.wald_test({"a": 1})
