"""Standard errors and summaries of fits with bounds and constraints."""

import numpy as np
import pandas as pd
import pytest

import jaxquad as jq

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(100, 3)), columns=list("ABC")) / 100
Y = X @ [0.7, 0.4, -0.3] + RNG.normal(size=100) / 300
Q, TOTAL = jq.Mean(), jq.Linear(1, 1, 1)


def test_an_equality_gives_the_errors_of_the_substituted_fit():
    model = jq.fit_factor_model(Q, Y, X, bounds=(-5, 5), constraints=TOTAL)
    result = model.inference("block", draws=30)
    substituted = jq.fit_factor_model(Q, Y - X["C"], X[["A", "B"]].sub(X["C"], axis=0))
    expected = substituted.inference("block", draws=30).bse
    np.testing.assert_allclose(result.bse.iloc[:, :3], expected, rtol=1e-6)
    assert result.bse["C"].item() > 0 and not result.notes


@pytest.mark.parametrize("fit", [jq.regress, jq.fit_factor_model])
def test_a_coefficient_at_or_near_its_limit_gets_no_error(fit):
    data = (X, Y) if fit is jq.regress else (Y, X)
    near = np.linalg.lstsq(X - X.mean(), Y)[0][2] - 0.01
    for lower in 0, near:
        model = fit(Q, *data, bounds=({"C": lower}, None))
        with pytest.warns(jq.DataWarning, match="for C, at or near a limit"):
            result = model.inference(draws=30)
        assert list(np.ravel(result.bse.isna())) == [False, False, False, True]
        assert "other intervals are approximate" in result.notes[-1]


def test_collinear_factors_get_no_error():
    fit = jq.regress(Q, X.assign(D=X["A"]), Y, bounds=(-5, 5))
    with pytest.warns(jq.DataWarning, match="for A, D, which collinear"):
        errors = fit.inference(draws=20).bse
    assert list(errors.index[errors.isna()]) == ["A", "D"]


@pytest.mark.parametrize("method", ["nid", "ker"])
def test_sandwiches_are_refused(method):
    with pytest.raises(ValueError, match="use 'pairs' or 'block'"):
        jq.regress(jq.Median(), X, Y, bounds=(0, None)).summary(se=method)


def test_the_summary_states_the_limits_and_what_they_cost():
    fit = jq.regress(Q, X, Y, bounds=({"C": 3}, None), constraints=TOTAL)
    facts = fit.summary().facts
    assert facts["Constraints"] == "C >= 3, the sum of the slopes = 1"
    explained = 1 - np.std(Y - X @ fit.coef) / np.std(Y)
    assert explained < 0 and facts["Explained"] == f"{explained:.1%}"
