"""What users stored with the second release gives the numbers that it gave then."""

import json
import pickle
import re

import numpy as np
import pytest

import jaxquad as jq
from jaxquad import portfolio
from tests.data.release_2.readings import frames, read
from tests.datasets import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::jaxquad.DataWarning")

STORED = ROOT / "tests/data/release_2"
EXPECTED = dict(np.load(STORED / "expected.npz"))
OBJECTS = sorted({key.partition("/")[0] for key in EXPECTED if "/" in key})
MODELS = [name for name in OBJECTS if name.startswith(("fit", "factor", "rolling"))]
FACTORS, RETURNS = frames(EXPECTED)
# How a summary states the limits of each kind of constrained fit.
LIMITS = {
    "bounds": "0 <= each slope <= 0.7",
    "matrix": "<= 0.7, the sum of the slopes = 1, factor 0 - factor 1 <= 0.1",
    "labels": "<= 0.7, the sum of the slopes = 1, market - size <= 0.1",
}


def unpickled(name):
    return pickle.loads((STORED / f"{name}.pickle").read_bytes())


def loaded(name):
    return jq.load_model(STORED / f"{name}.npz")


def lines(text):
    """Without the rules and the padding, so that a summary may gain lines."""
    found = (line.split() for line in str(text).splitlines() if re.search(r"\w", line))
    return {" ".join(words) for words in found}


def assert_reads_as_it_did(value, name):
    found = dict(read(value, EXPECTED, name))
    keys = [key for key in EXPECTED if key.startswith(f"{name}/")]
    assert keys
    for key in keys:
        expected = EXPECTED[key]
        if key.endswith("/text"):
            assert lines(expected) - lines(found[key]) == set(), key
        elif expected.dtype.kind == "f":
            # A gap is stored, and is too small for any absolute tolerance.
            atol = 0 if "/gap" in key else 1e-12
            np.testing.assert_allclose(
                found[key], expected, 1e-8, atol, err_msg=key, strict=True
            )
        else:
            np.testing.assert_array_equal(found[key], expected, err_msg=key)


@pytest.mark.parametrize("name", OBJECTS)
def test_pickles(name):
    value = unpickled(name)
    assert_reads_as_it_did(value, name)
    assert_reads_as_it_did(pickle.loads(pickle.dumps(value)), name)


@pytest.mark.parametrize("name", MODELS)
def test_saved_models(name):
    version = json.loads(np.load(STORED / f"{name}.npz")["model.json"])["version"]
    assert version == (2 if name.endswith(tuple(LIMITS)) else 1)
    assert_reads_as_it_did(loaded(name), name)


@pytest.mark.parametrize("opened", [unpickled, loaded])
@pytest.mark.parametrize("name", MODELS)
def test_models_are_saved_again_with_their_limits(name, opened, tmp_path):
    jq.save_model(opened(name), tmp_path / "again.npz")
    assert_reads_as_it_did(jq.load_model(tmp_path / "again.npz"), name)
    again, stored = np.load(tmp_path / "again.npz"), np.load(STORED / f"{name}.npz")
    for key in set(stored) - {"model.json"}:
        np.testing.assert_array_equal(again[key], stored[key], err_msg=key)


@pytest.mark.parametrize("opened", [unpickled, loaded])
@pytest.mark.parametrize("kind", LIMITS)
def test_summaries_name_the_constraints(kind, opened):
    assert LIMITS[kind] in opened(f"fit_{kind}").summary().text()


@pytest.mark.parametrize(
    "name, opened",
    [(name, unpickled) for name in OBJECTS if f"draws of {name}" in EXPECTED]
    + [(name, loaded) for name in MODELS if f"draws of {name}" in EXPECTED],
)
def test_inference_stays_within_the_constraints(name, opened):
    draws = np.asarray(opened(name).inference(draws=20).draws)
    np.testing.assert_allclose(draws, EXPECTED[f"draws of {name}"], atol=1e-5)
    # A slope that a limit holds has no standard error, and its draws are NaN.
    slopes = draws.reshape(-1, 4)[:, 1:]
    assert np.nanmin(slopes) >= -1e-8 and np.nanmax(slopes) <= 0.7 + 1e-8


def test_estimators_fit_again():
    for name, x, y in (
        ("estimator", EXPECTED["x"], EXPECTED["y"]),
        ("estimator_labels", FACTORS, RETURNS["A"]),
    ):
        coef = unpickled(name).fit(x, y).coef_
        np.testing.assert_allclose(coef, EXPECTED[f"{name}/coef_"], atol=1e-5)


def test_stored_constraints_give_the_same_answers():
    q, (total, _, by_label) = jq.Quantile(0.73), unpickled("linear")
    fit = jq.regress(
        q, FACTORS, RETURNS["A"], bounds=(0, 0.7), constraints=[total, by_label]
    )
    coef = EXPECTED["fit_labels/coef/values"][:, 0]
    np.testing.assert_allclose(fit.coef, coef, atol=1e-5)
    best = portfolio.min_risk(
        q,
        RETURNS,
        bounds=(-0.2, 0.8),
        current={"A": 0.5, "B": 0.3, "C": 0.2},
        constraints=unpickled("mandate"),
    )
    positions = EXPECTED["min_risk/positions/values"][:, 0]
    np.testing.assert_allclose(best.positions, positions, atol=1e-5)
    prices = dict(read(best.shadow_prices, EXPECTED, "min_risk/shadow_prices"))
    assert set(prices) == {key for key in EXPECTED if "min_risk/shadow_prices" in key}
    for key, price in prices.items():
        if price.dtype.kind == "f":
            np.testing.assert_allclose(price, EXPECTED[key], atol=1e-6, err_msg=key)


def test_a_stored_solver_fits_again():
    x, y = EXPECTED["x"], EXPECTED["y"][:, 0]
    fit = jq.regress(jq.Mean(), x, y, solver=unpickled("first_order"))
    assert fit.solver == "first order"
    assert fit.objective == pytest.approx(EXPECTED["fit_first_order/objective"], 1e-3)
