"""Warnings about intervals that cannot be trusted."""

import numpy as np
import pandas as pd
import pytest

import jaxquad as jq

METHODS = "pairs", "block", "nid", "ker"
KIND = pd.Series(np.repeat(list("ABCD"), [3, 130, 130, 130])).sample(
    frac=1, random_state=0, ignore_index=True
)
DUMMIES = pd.get_dummies(KIND, dtype=float)
RNG = np.random.default_rng(0)
Z, Y = RNG.normal(size=(2, len(KIND)))


def remarks(fit, method):
    with pytest.warns(jq.DataWarning) as caught:
        result = fit.inference(method, draws=200)
    return result, str(caught[0].message)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("x", "intercept", "flagged"),
    [
        (DUMMIES[list("BCD")], "statistic", "the intercept, B, C, D"),
        (DUMMIES[list("ACD")], "statistic", "A"),
        (DUMMIES, None, "A"),
        (
            DUMMIES[list("BCD")].sub(DUMMIES["A"], axis=0),
            "statistic",
            "the intercept, B, C, D",
        ),
    ],
    ids=["rare reference", "common reference", "no reference", "sum coding"],
)
def test_a_rare_category_is_flagged_in_any_coding(x, intercept, flagged, method):
    fit = jq.regress(jq.Quantile(0.7), x.assign(z=Z), Y, intercept=intercept)
    result, message = remarks(fit, method)
    if method in ("nid", "ker"):
        assert f"few rows determine {flagged} (" in message
    else:
        assert f"for {flagged}, which too few rows determine" in message
    assert result.bse["z"] > 0


@pytest.mark.parametrize("method", ["pairs", "ker"])
@pytest.mark.parametrize("rows", [1, 3, 6, 12])
def test_small_dummies_are_flagged(rows, method):
    x = pd.DataFrame({"z": Z, "small": 1.0 * (np.arange(len(Z)) < rows)})
    _, message = remarks(jq.regress(jq.Quantile(0.9), x, Y), method)
    assert "determine small (" in message or "for small, which" in message


def test_a_confidence_level_given_as_alpha():
    result = jq.Inference(np.zeros(1), np.ones(1), "given", ())
    with pytest.warns(UserWarning, match=r"a 5% interval; .* use alpha=0\.05$"):
        assert result.conf_int(0.95)[1] == pytest.approx(0.0627068)
    assert result.conf_int(0.5)[1] == pytest.approx(0.6744898)


@pytest.mark.parametrize(
    ("q", "method", "message"),
    [
        (jq.Quantile(0.99), "nid", "decide the fit"),
        (jq.Quantile(0.95), "ker", "understates"),
        (jq.Median(), "ker", "overstates"),
        (jq.Range(), "pairs", "decide the fit"),
        (jq.EVaR(0.95), "pairs", "decide the fit"),
        (jq.reflect(jq.EVaR(0.95)), "pairs", "decide the fit"),
    ],
    ids=str,
)
def test_intervals_known_to_cover_badly_warn(q, method, message):
    fit = jq.regress(q, np.c_[Z, np.roll(Z, 1)], Y)
    with pytest.warns(jq.DataWarning, match=message):
        fit.inference(method, draws=20)
