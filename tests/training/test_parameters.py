"""What an optimiser may change in a model, and advice for code that is not JAX's."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxquad as jq
from jaxquad import portfolio, training
from tests.datasets import ROOT


class Model(eqx.Module):
    line: eqx.nn.Linear
    q: jq.Quadrangle


def trained(q):
    x, y = jnp.linspace(-1, 1, 8)[:, None], jnp.array([0.0, 1, 0, 2, 1, 3, 2, 9])
    model = Model(eqx.nn.Linear(1, "scalar", key=jax.random.key(0)), q)
    optimizer = optax.adam(0.01)

    @eqx.filter_jit
    def step(model, moments):
        def loss(model):
            return training.risk(model.q, (jax.vmap(model.line)(x) - y) ** 2)

        updates, moments = optimizer.update(eqx.filter_grad(loss)(model), moments)
        return eqx.apply_updates(model, updates), moments

    moments = optimizer.init(eqx.filter(model, eqx.is_inexact_array))
    for _ in range(3):
        model, moments = step(model, moments)
    return model.q


def test_only_a_jax_array_is_trained():
    assert trained(jq.Quantile(0.6)).alpha == 0.6
    assert trained(jq.Quantile(jnp.array(0.6))).alpha == pytest.approx(0.57, abs=1e-3)


def test_no_module_makes_an_array_of_a_number():
    released = (ROOT / "tests/data/release_1/quadrangles.pickle").read_bytes()
    own = "from_error", "phi_indicator"  # whose modules hold arrays by choice
    modules = [
        jq.smooth(jq.mix([jq.EVaR(np.float64(0.9)), jq.Huber(1)], np.ones(2)), 0.1),
        jq.MixedQuantile(np.array([0.5, 0.9]), [1, 2]),
        portfolio.RiskLimit(jq.scale(jq.Mean(), 2), np.float32(0.5)),
        [qs for name, qs in pickle.loads(released).items() if name not in own],
    ]
    assert len(jax.tree.leaves(modules)) > 20
    assert not jax.tree.leaves(eqx.filter(modules, eqx.is_inexact_array))


def test_a_new_level_compiles_nothing(compilations):
    losses = np.arange(10.0)
    jq.Quantile(0.5).risk(losses)
    compilations.clear()
    risks = [jq.Quantile(alpha).risk(losses) for alpha in (0.8, jnp.array(0.75))]
    assert risks == pytest.approx([8.5, 8.2])
    assert not [name for name in compilations if "_apply" in name]


@pytest.mark.parametrize(
    "f", [lambda x, p: p @ np.abs(x), lambda x, p: p @ x if x[0] > 0 else -p @ x]
)
@pytest.mark.parametrize("kind", [np.array, jnp.array])
def test_numpy_in_a_users_function_gets_the_right_advice(f, kind):
    with pytest.raises(ValueError, match=r"Use jax\.numpy"):
        jq.from_error(f).risk(kind([1.0, 2, 4]))


class Tensor:
    """Stands in for PyTorch's."""

    requires_grad = True

    def __array__(self, *_, **__):
        raise RuntimeError("Use tensor.detach().numpy() instead.")


def test_a_tensor_that_needs_gradients_gets_a_recipe():
    for call in jq.Median().risk, lambda losses: training.risk(jq.Median(), losses):
        with pytest.raises(ValueError, match="example_weights"):
            call(Tensor())


def test_a_conjugate_that_falls_is_not_monotone():
    pearson = jq.PhiDivergence(lambda z: z + z * z / 4, 4)
    assert not pearson.monotone and jq.PhiDivergence(jnp.expm1, 4).monotone
    with pytest.raises(ValueError, match="monotone"):
        jq.worst_case(pearson, np.eye(3), [1, 0, 0])


@pytest.mark.parametrize(
    "phi",
    [
        lambda t: (t - 1) ** 2,
        lambda t: t * jnp.log(t) - t + 1,
        lambda t: jnp.abs(t - 1) / 2,
        lambda t: jnp.exp(t) + 1,
        lambda z: z / (1 - z),
        lambda z: jnp.maximum(z, -1),
    ],
)
def test_what_is_no_conjugate_is_refused(phi):
    with pytest.raises(ValueError, match="not the conjugate"):
        jq.PhiDivergence(phi, 0.5)
