"""An accelerator's route for the data, taken on a CPU."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxquad as jq
from benchmarks import gpu
from jaxquad._core import arrays
from jaxquad._execute import devices, shapes
from jaxquad._regression.inputs import Data

RNG = np.random.default_rng(0)
X = RNG.normal(size=(1100, 2))
Y = X @ RNG.normal(size=(2, 150)) + RNG.standard_t(5, (1100, 150))


@pytest.fixture(autouse=True)
def accelerator(monkeypatch):
    """With room for 64 responses, so that the last of three parts overlaps another."""
    monkeypatch.setattr(devices, "accelerators", lambda: 1)
    monkeypatch.setattr(shapes, "_ACCELERATOR_CHUNK", (2**27, 64))


def least_squares(x, y, weights):
    used = ~np.isnan(y)
    root = np.sqrt(weights[used])
    design = np.c_[np.ones(len(x)), x][used] * root[:, None]
    return np.linalg.lstsq(design, y[used] * root)[0][1:]


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("kind", ["complete", "gaps", "own weights"])
def test_each_response_gets_its_own_fit(kind, order):
    y, weights = Y[:, :149].copy(order), np.linspace(1, 2, len(Y))
    if kind != "complete":
        y[:300, 7], y[5, 100:] = np.nan, np.nan
    if kind == "own weights":
        weights = np.random.default_rng(1).integers(3, size=y.shape) * 1.0
    by_response = np.broadcast_to(weights.T, y.T.shape)
    expected = [least_squares(X, *pair) for pair in zip(y.T, by_response, strict=True)]
    model = jq.fit_factor_model(jq.Mean(), y, X, weights=weights)
    np.testing.assert_allclose(model.loadings, expected, atol=1e-10)


@pytest.mark.parametrize("dtype", [">f8", np.longdouble])
def test_floats_that_jax_lacks_are_converted(dtype):
    expected = [least_squares(X, y, np.ones(len(X))) for y in Y.T]
    fit = jq.regress(jq.Mean(), X, Y.astype(dtype))
    np.testing.assert_allclose(fit.coef, expected, atol=1e-10)


def test_responses_cross_once_for_all_levels(monkeypatch):
    crossed, put = [], jax.device_put

    def watched(array, *arguments):
        crossed.append(array.size)
        return put(array, *arguments)

    monkeypatch.setattr(jax, "device_put", watched)
    assert jq.regress([jq.Mean(), jq.Mean(2)], X, Y).converged.all()
    assert sum(crossed) == Y.size


def test_responses_on_a_device_are_not_read_by_the_host(monkeypatch, x64):
    monkeypatch.setattr(arrays, "is_on_host", lambda *_: False)
    monkeypatch.delattr(Data, "as_numpy")
    fit = jq.regress(jq.Mean(), jnp.asarray(X), jnp.asarray(Y))
    assert isinstance(fit.coef, jax.Array)
    expected = [least_squares(X, y, np.ones(len(X))) for y in Y.T]
    np.testing.assert_allclose(fit.coef, expected, atol=1e-10)


def test_the_benchmark_notices_a_wrong_answer():
    fit = jq.regress(jq.Mean(), X, Y)
    gpu.require_agreement(fit, fit)
    wrong = dataclasses.replace(fit, objective=fit.objective * (1 + 1e-6))
    with pytest.raises(AssertionError, match="from the CPU's"):
        gpu.require_agreement(wrong, fit)


def test_the_benchmark_runs_without_a_card():
    rows = list(gpu.gpu(assets=[70], constrained=[70], draws=[70], portfolios=[2]))
    assert len(rows) == 17
    assert all(row.ours > 0 and row.theirs > 0 for row in rows)
