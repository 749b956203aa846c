"""The cluster bootstrap, against statsmodels and the pairs bootstrap."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jaxquad as jq

RNG = np.random.default_rng(0)
INDEX = pd.MultiIndex.from_product(
    [[f"firm {i:02}" for i in range(80)], range(5)], names=["firm", "year"]
)
FIRM = INDEX.to_frame()["firm"]
X, Y = (
    pd.Series(
        RNG.normal(size=80).repeat(5) + RNG.normal(size=400) / 2, INDEX, name=name
    )
    for name in "xy"
)


@pytest.fixture(scope="module")
def fit():
    return jq.regress(jq.Mean(), X, Y)


def test_least_squares_has_statsmodels_clustered_errors(fit):
    model = sm.OLS(Y, sm.add_constant(X))
    expected = model.fit(cov_type="cluster", cov_kwds={"groups": INDEX.codes[0]}).bse
    bse = fit.inference("cluster", groups=FIRM).bse
    np.testing.assert_allclose(bse, expected, rtol=0.07)


def test_copies_of_a_row_count_as_one_in_their_cluster():
    q, x, y = jq.Expectile(0.6), X.to_numpy()[:80], Y.to_numpy()[:80]
    copies = jq.regress(q, np.tile(x, 5), np.tile(y, 5))
    result = copies.inference("cluster", groups=np.tile(np.arange(80), 5), draws=20)
    expected = jq.regress(q, x, y).inference(draws=20).draws
    np.testing.assert_allclose(result.draws, expected, atol=1e-4)


def test_groups_are_matched_by_label(fit):
    expected = fit.inference("cluster", groups=list(FIRM), draws=20).bse
    for groups in "firm", FIRM.sample(frac=1, random_state=0).astype("category"):
        bse = fit.inference("cluster", groups=groups, draws=20).bse
        np.testing.assert_array_equal(bse, expected)


def test_a_response_resamples_the_clusters_it_has():
    late = Y.mask(FIRM < "firm 10")
    request = {"method": "cluster", "groups": FIRM, "draws": 20}
    both = jq.regress(jq.Mean(), X, pd.DataFrame({"y": Y, "late": late}))
    alone = jq.regress(jq.Mean(), X.iloc[50:], Y.iloc[50:]).inference(**request)
    np.testing.assert_allclose(
        both.inference(**request).bse.loc["late"], alone.bse, 1e-4
    )


def test_a_dummy_for_each_cluster_leaves_the_slope_its_error():
    x, y = X.iloc[:200], Y.iloc[:200]
    dummies = pd.get_dummies(FIRM.iloc[:200], drop_first=True, dtype=float)
    with pytest.warns(jq.DataWarning, match="too few rows determine"):
        result = jq.regress(jq.Mean(), dummies.assign(x=x), y).inference(
            "cluster", groups=FIRM, draws=20
        )
    within = (v - v.groupby("firm").transform("mean") for v in (x, y))
    expected = jq.regress(jq.Mean(), *within, intercept=None).inference(
        "cluster", groups=FIRM, draws=20
    )
    assert result.bse.dropna().to_dict() == pytest.approx(
        {"x": expected.bse["x"]}, 1e-3
    )


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (np.zeros(400), "two blocks or clusters"),
        (np.arange(400) // 40, "under 30 clusters"),
        (np.arange(400).clip(150), "uneven clusters"),
    ],
)
def test_few_or_uneven_clusters_warn(fit, groups, message):
    with pytest.warns(jq.DataWarning, match=message):
        fit.inference("cluster", groups=groups, draws=20)


def test_a_factor_that_varies_in_few_clusters_warns():
    treated = X.where(FIRM < "firm 07", 0)
    with pytest.warns(jq.DataWarning, match="few clusters or rows determine x"):
        jq.regress(jq.Mean(), treated, Y).inference("cluster", groups="firm", draws=20)


@pytest.mark.parametrize(
    ("method", "groups", "message"),
    [
        ("cluster", None, "go together"),
        ("pairs", FIRM, "go together"),
        ("cluster", "sector", "no level 'sector'"),
        ("cluster", [1, 2], "each of the 400 rows"),
        ("cluster", FIRM.iloc[1:], "groups has no value at"),
        ("cluster", FIRM.mask(FIRM == "firm 03"), "no value at row .'firm 03'"),
    ],
)
def test_bad_groups(fit, method, groups, message):
    with pytest.raises(ValueError, match=message):
        fit.inference(method, groups=groups)


def test_an_array_of_groups_is_refused_if_the_tables_had_different_orders(fit):
    x = X.sort_values()
    reordered, groups = jq.regress(jq.Mean(), x, Y), FIRM[x.index]
    with pytest.raises(ValueError, match="different row orders"):
        reordered.inference("cluster", groups=groups.to_numpy())
    found, expected = (
        each.inference("cluster", groups=groups, draws=20) for each in (reordered, fit)
    )
    np.testing.assert_allclose(found.bse, expected.bse)


def test_groups_may_lack_the_rows_that_are_not_used():
    fit = jq.regress(jq.Mean(), X.mask(X.index == INDEX[0]), Y)
    found, expected = (
        fit.inference("cluster", groups=groups, draws=20).bse
        for groups in (FIRM.iloc[1:], FIRM)
    )
    np.testing.assert_allclose(found, expected)


def test_few_draws_widen_the_intervals(fit):
    with pytest.warns(jq.DataWarning, match="under 20 draws"):
        result = fit.inference("pairs", draws=5)
    np.testing.assert_allclose(
        result.conf_int()[1] - result.params, 2.776445 * result.bse, 1e-6
    )


@pytest.mark.parametrize(
    ("firms", "months", "method"), [(4, 100, "block"), (100, 4, "cluster")]
)
def test_a_panel_is_resampled_along_its_longer_side(firms, months, method):
    """Every row is repeated along the shorter side, which must then add nothing."""
    x, y = np.random.default_rng(0).normal(size=(2, 100))
    index = pd.MultiIndex.from_product(
        [pd.period_range("2001-01", periods=months, freq="M"), range(firms)]
    )
    repeat = np.repeat if months == 100 else np.tile
    panel = jq.regress(jq.Mean(), *(pd.Series(repeat(a, 4), index) for a in (x, y)))
    found = panel.inference(draws=50)
    assert found.method.startswith(method)
    np.testing.assert_allclose(
        found.bse, jq.regress(jq.Mean(), x, y).inference(draws=50).bse
    )
