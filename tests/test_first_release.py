"""What users stored with the first release opens whole."""

import pickle

import jax
import numpy as np
import pytest

import jaxquad as jq
from tests.datasets import ROOT

STORED = ROOT / "tests/data/release_1"
RNG = np.random.default_rng(0)
X = RNG.normal(size=(40, 2))
Y = X @ RNG.normal(size=(2, 3)) + RNG.standard_t(4, (40, 3))


def unpickled(name):
    return pickle.loads((STORED / f"{name}.pickle").read_bytes())


def test_quadrangles():
    for name, (q, text, risk) in unpickled("quadrangles").items():
        assert repr(q) == text
        assert q.risk(Y[:, 0]) == pytest.approx(risk, rel=1e-9), name


def test_estimators_predict_and_fit_again():
    stored = unpickled("estimators")
    x, y = stored["x"], stored["y"]
    for estimator, predicted in stored["estimators"].values():
        np.testing.assert_allclose(estimator.predict(x), predicted)
        target = y if predicted.ndim == 2 else y[:, 0]
        assert stored["scorer"](estimator, x, target) < 0
        np.testing.assert_allclose(
            estimator.fit(x, target).predict(x), predicted, atol=1e-5
        )


def test_pickled_results():
    stored = unpickled("results")
    for name in "fit", "model", "first_order":
        result, predicted = stored[name]
        np.testing.assert_allclose(result.predict(stored["x"]), predicted)
        assert len(result.summary().table) and "objective" in repr(result)
        assert set(np.ravel(result.solver)) == {"unknown"}
        assert np.all(jax.tree.map(np.asarray, result).converged)
    assert stored["status"] is jq.Status.STALLED and stored["status"] == 2


def test_pickled_inference():
    inference = unpickled("results")["inference"]
    params, errors = (
        [-1.0017973, 0.2379097, -1.1002321],
        [0.4889137, 0.3934092, 0.534107],
    )
    np.testing.assert_allclose(inference.params[0], params, atol=1e-7)
    np.testing.assert_allclose(inference.bse[0], errors, atol=1e-7)
    lower, upper = inference.conf_int()
    np.testing.assert_allclose(
        lower[2], [-1.2660965, -0.9154929, -0.0660184], atol=1e-7
    )
    np.testing.assert_allclose(upper[2], [-0.4637585, 0.4595051, 0.8157748], atol=1e-7)
    assert inference.method == "pairs bootstrap, 20 draws, seed 0"


def test_pickled_safe_limits():
    limits = unpickled("results")["limits"]
    for positions, most in ([0.5, 0.3, 0.2], 2.939079), ([1, 0, 0], 3.464512):
        found = limits.check(positions)
        assert found["Quantile(alpha=0.8) <= 3"] == pytest.approx(most, abs=1e-6)
        assert found["safe"] == (most <= 3)


@pytest.mark.parametrize("name", ["fit", "first_order", "factor_model", "rolling"])
def test_saved_models(name, tmp_path):
    model, stored = (
        jq.load_model(STORED / f"{name}.npz"),
        np.load(STORED / f"{name}.npz"),
    )
    np.testing.assert_array_equal(model._coefficients(), stored["coefficients"])
    jq.save_model(model, tmp_path / "again.npz")
    again = np.load(tmp_path / "again.npz")
    assert set(again) == set(stored)
    for key in set(stored) - {"model.json"}:
        np.testing.assert_array_equal(again[key], stored[key])
