"""Data parallelism, in a child process: devices are fixed at start-up."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from numpy.testing import assert_allclose

import jaxquad as jq
from jaxquad import training

DEVICES = 4
CVAR, EVAR = jq.Quantile(0.7), jq.EVaR(0.5)
# Sorted, so that the tail sits on one device. The first device holds only padding.
X = np.linspace(1, 4, 16, dtype=np.float32) ** 2
DATA = X, np.arange(16) % 3, np.arange(16) > 4


def losses(slope, x, groups, where, axis_name=None):
    batch = {"where": where, "axis_name": axis_name}
    x = jnp.sin(slope) * x
    levels = jax.vmap(jq.Quantile)(jnp.array([0.5, 0.8]))
    state = {"threshold": jnp.array([5.0]), "log_temperature": jnp.array(1.0)}
    return jnp.stack(
        [
            training.risk(CVAR, x, **batch),
            training.risk(EVAR, x, **batch),
            training.group_risk(CVAR, x, groups, 4, **batch),
            training.unbiased_risk(EVAR, state, x, **batch),
            training.error(jq.Mean(), x, 0 * x, **batch),
            training.risk(levels, jnp.stack([x, -x], 1), axis=0, **batch)[1],
        ]
    )


def results(slope, *data, axis_name=None):
    values, pull_back = jax.vjp(lambda s: losses(s, *data, axis_name), slope)
    (gradient,) = pull_back(jnp.arange(1.0, 7))
    if axis_name is not None:
        gradient = jax.lax.pmean(gradient, axis_name)
    shares = training.example_weights(CVAR, data[0], where=data[2], axis_name=axis_name)
    return values, gradient, shares


def on_each_device(slope, *data):
    return results(slope, *data, axis_name="batch")


def with_sharded_arrays(axis_type):
    mesh = jax.make_mesh((DEVICES,), ("batch",), (axis_type,))
    with jax.set_mesh(mesh):
        data = jax.device_put(DATA, NamedSharding(mesh, jax.P("batch")))
        return jax.jit(results)(1.0, *data)


def with_shard_map():
    mesh = jax.make_mesh((DEVICES,), ("batch",), (AxisType.Auto,))
    whole, split = jax.P(), jax.P("batch")
    mapped = jax.shard_map(
        on_each_device,
        mesh=mesh,
        in_specs=(whole, split, split, split),
        out_specs=(whole, whole, split),
    )
    return jax.jit(mapped)(1.0, *DATA)


def with_pmap():
    shards = [array.reshape(DEVICES, -1) for array in DATA]
    mapped = jax.pmap(on_each_device, "batch", in_axes=(None, 0, 0, 0))
    values, gradient, shares = jax.device_get(mapped(1.0, *shards))
    return values[0], gradient[0], shares.ravel()


def main():
    assert jax.device_count() == DEVICES
    expected = jax.jit(results)(1.0, *DATA)
    tail = (X[-3:].sum() + 0.3 * X[-4]) / 3.3
    assert_allclose(expected[0][0], np.sin(1) * tail, rtol=1e-5)
    routes = {
        "shard_map": with_shard_map,
        "pmap": with_pmap,
        "automatic": lambda: with_sharded_arrays(AxisType.Auto),
        "explicit": lambda: with_sharded_arrays(AxisType.Explicit),
    }
    for name, route in routes.items():
        for actual, desired in zip(route(), expected, strict=True):
            assert_allclose(actual, desired, rtol=1e-5, atol=1e-7, err_msg=name)


def test_devices_agree_on_the_risk_of_the_whole_batch():
    settings = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(DEVICES)}
    child = subprocess.run(
        [sys.executable, __file__],
        env=os.environ | settings,
        capture_output=True,
        text=True,
    )
    assert child.returncode == 0, child.stderr


if __name__ == "__main__":
    main()
