"""`check` passes what is sound, and shows why the rest is not."""

import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxquad as jq
from tests.families import CASES, FAMILIES

SOUND = [*FAMILIES, "from_error", "from_deviation", "symmetrize", "smooth_biased_mean"]


@pytest.mark.parametrize("name", SOUND)
def test_sound_quadrangles_pass(name):
    assert jq.check(CASES[name].q) is None


def test_a_conjugate_that_is_undefined_past_its_domain_passes():
    assert jq.check(jq.PhiDivergence(lambda z: -jnp.log1p(-z), 0.3)) is None


def absolute_deviation(x, p):
    return p @ jnp.abs(x - p @ x)


@jax.custom_jvp
def wrong_slope(x):
    return jnp.abs(x)


wrong_slope.defjvps(lambda dx, _, x: 3 * jnp.sign(x) * dx)

UNSOUND = {
    "error must be zero at zero": jq.from_error(lambda x, p: 1 + p @ x**2),
    "deviation must be a number": jq.from_deviation(lambda x, p: p @ jnp.log(x)),
    "error must be positive": jq.from_error(lambda x, p: p @ jnp.maximum(x, 0)),
    "deviation must be zero on constants": jq.from_deviation(lambda x, p: p @ x**2),
    "depend only on the distribution": jq.from_deviation(lambda x, p: x.std()),
    "homogeneous, as declared": jq.from_deviation(
        lambda x, p: p @ (x - p @ x) ** 2, homogeneous=True
    ),
    "monotone, as declared": jq.from_deviation(absolute_deviation, monotone=True),
    "must be a subgradient": jq.from_deviation(lambda x, p: p @ wrong_slope(x - p @ x)),
    "is below z": eqx.tree_at(
        lambda q: q.conjugate, jq.PhiDivergence(jnp.expm1, 1), jnp.tanh
    ),
}


@pytest.mark.parametrize("fault", UNSOUND)
def test_the_fault_is_named(fault):
    with pytest.raises(ValueError, match=fault):
        jq.check(UNSOUND[fault])


@pytest.mark.parametrize("seed", range(3))
def test_the_counter_example_can_be_retyped(seed):
    with pytest.raises(ValueError, match="error must be convex") as failure:
        jq.check(jq.from_error(capped), seed=seed)
    lines = (line.strip().split(" = ") for line in str(failure.value).splitlines()[1:])
    shown = {name: np.array(json.loads(value)) for name, value in lines}
    x, y, p = shown["x"], shown["y"], shown["p"]
    assert capped((x + y) / 2, p) > (capped(x, p) + capped(y, p)) / 2


def capped(x, p):
    return p @ (x * x).clip(max=4)


def test_only_a_concrete_quadrangle_can_be_checked():
    with pytest.raises(ValueError, match="expected a quadrangle"):
        jq.check(absolute_deviation)
    with pytest.raises(ValueError, match="concrete parameters"):
        jax.jit(lambda alpha: jq.check(jq.Quantile(alpha)))(0.5)
