"""Several outputs and levels in one call."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import mean_pinball_loss

import jaxquad as jq
from jaxquad import training

ALPHAS = np.array([0.5, 0.75, 0.875], np.float32)
LIST = [jq.Quantile(alpha) for alpha in ALPHAS]
HALF = LIST[0]
# Examples, outputs and levels.
X = np.random.default_rng(0).standard_t(4, (16, 2, 3)).astype(np.float32)
Y = np.random.default_rng(1).normal(size=(16, 2)).astype(np.float32)
ON, GROUPS = np.arange(32).reshape(16, 2) % 5 > 0, np.arange(16) % 5


def stack(family=jq.Quantile, alphas=ALPHAS):
    return jax.vmap(family)(alphas)


def unbiased(q, x, y, **options):
    state = training.init_state(q, x / 2, **options)
    return training.unbiased_risk(q, state, x, **options)


LOSSES = {
    "risk": lambda q, x, y, **options: training.risk(q, x, **options),
    "groups": lambda q, x, y, **options: training.group_risk(
        q, x, GROUPS, 5, **options
    ),
    "error": training.error,
    "unbiased": unbiased,
}


@pytest.mark.parametrize(
    ("name", "family"),
    [*((name, jq.Quantile) for name in LOSSES), ("unbiased", jq.EVaR)],
)
def test_values_and_gradients_match_a_loop(name, family):
    loss = LOSSES[name]

    @jax.jit
    def together(alphas, x):
        values, pull_back = jax.vjp(
            lambda x: loss(stack(family, alphas), x, Y, axis=0, where=ON), x
        )
        return values, *pull_back(jnp.ones_like(values))

    @jax.jit
    def alone(alpha, x, y, on):
        return jax.value_and_grad(lambda x: loss(family(alpha), x, y, where=on))(x)

    values, gradient = together(ALPHAS, X)
    assert values.shape == (2, 3)
    for i, j in np.ndindex(2, 3):
        value, slopes = alone(ALPHAS[j], X[:, i, j], Y[:, i], ON[:, i])
        assert_allclose(values[i, j], value, rtol=1e-5)
        assert_allclose(gradient[:, i, j], slopes, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("name", LOSSES)
def test_without_an_axis_outputs_are_pooled_and_levels_averaged(name):
    loss = jax.jit(LOSSES[name])
    expected = np.mean([loss(q, X[..., j], Y) for j, q in enumerate(LIST)])
    assert_allclose([loss(stack(), X, Y), loss(LIST, X, Y)], expected, rtol=1e-5)


def test_a_quantile_head_has_the_pinball_losses_of_scikit_learn():
    weights = np.linspace(1, 3, 16)
    head = stack(lambda alpha: jq.scale(jq.Quantile(alpha), 1 - alpha))
    expected = [
        mean_pinball_loss(
            Y, X[..., j], alpha=alpha, sample_weight=weights, multioutput="raw_values"
        )
        for j, alpha in enumerate(ALPHAS)
    ]
    errors = training.error(head, X, Y, axis=0, weights=weights)
    assert_allclose(errors.T, expected, rtol=1e-5)


def test_shared_losses_match_sorting():
    ranked = np.sort(Y, axis=0)
    expected = [ranked[-count:].mean(axis=0) for count in (8, 4, 2)]
    for levels in (stack(), LIST):
        assert_allclose(training.risk(levels, Y[..., None], axis=0).T, expected, 1e-5)
    column = Y[..., None]
    shares = training.example_weights(
        stack(), column, axis=0, where=np.isfinite(column)
    )
    assert_allclose(np.einsum("nk,nkl->lk", Y, shares), expected, 1e-5)


@pytest.mark.parametrize("axis", [0, 1, (2, 0), (-1, 0, 1)])
def test_any_axes_match_sorting_and_the_shares_are_the_gradient(axis):
    axes = np.atleast_1d(axis)
    rows = np.moveaxis(X, axes, range(len(axes)))
    rows = np.sort(rows.reshape(-1, *rows.shape[len(axes) :]), axis=0)

    @jax.jit
    def results(x):
        values, pull_back = jax.vjp(lambda x: training.risk(HALF, x, axis=axis), x)
        shares = training.example_weights(HALF, x, axis=axis)
        return values, *pull_back(jnp.ones_like(values)), shares

    values, gradient, shares = results(X)
    assert_allclose(values, rows[len(rows) // 2 :].mean(axis=0), rtol=1e-5)
    assert_allclose(shares, gradient, atol=1e-6)


def test_vmap_maps_over_heads_or_splits_the_batch():
    def results(levels, x, **options):
        functions = training.risk, training.example_weights
        return [function(levels, x, axis=0, **options) for function in functions]

    values, shares = jax.jit(results)(stack(), X)
    mapped = jax.jit(jax.vmap(results, (None, 1), [0, 1]))(stack(), X)
    split = jax.vmap(lambda x: results(stack(), x, axis_name="i"), axis_name="i")
    parts = jax.jit(split)(X.reshape(4, 4, 2, 3))
    for actual in (mapped, (parts[0][3], parts[1].reshape(X.shape))):
        assert_allclose(actual[0], values, rtol=1e-5)
        assert_allclose(actual[1], shares, atol=1e-6)


def test_the_levels_have_derivatives():
    def total(alphas):
        return training.error(stack(alphas=alphas), X[:, 0], Y[:, 0], axis=0).sum()

    expected = np.maximum(Y[:, :1] - X[:, 0], 0).mean(axis=0) / (1 - ALPHAS) ** 2
    assert_allclose(jax.jit(jax.grad(total))(ALPHAS), expected, rtol=1e-5)


def test_trouble_stays_in_its_own_output_or_level():
    x = np.array([[1, np.nan, np.nan], [3, 1, 1]], np.float32)
    on = np.array([[True, False, True]] * 2)
    assert_array_equal(training.risk(HALF, x, axis=0, where=on), [3, 0, np.nan])
    levels = stack(alphas=np.array([0.5, 95]))
    assert_array_equal(training.risk(levels, x[:, :1], axis=0), [3, np.nan])
    weights = np.array([[1e-60, 1e60]] * 2)
    assert_array_equal(training.risk(HALF, x[:, [0, 0]], axis=0, weights=weights), 3)


def test_the_state_has_an_entry_for_each_level():
    shapes = jax.tree.map(jnp.shape, training.init_state(stack(jq.EVaR)))
    assert shapes == {"threshold": (3, 1), "log_temperature": (3,)}


SQUARE, ROW = np.ones((3, 3)), np.ones(3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: training.error(HALF, ROW[:, None], ROW, axis=0), r"needs \(3,\)"),
        (lambda: training.error(HALF, ROW, ROW[:, None], axis=0), r"needs \(3, 1\)"),
        (lambda: training.error(stack(), ROW, ROW), "3 quadrangles"),
        (lambda: training.error(stack(), ROW[:, None], ROW), r"needs \(3, 3\)"),
        (lambda: training.error(stack(), SQUARE, ROW[:, None]), r"needs \(3, 1, 3\)"),
        (lambda: training.error(stack(), SQUARE, ROW, axis=-1), "holds the levels"),
        (lambda: training.risk(stack(), ROW), r"losses\[..., None\]"),
        (lambda: training.risk(stack(), Y), "last axis of 3"),
        (lambda: training.risk(HALF, SQUARE, axis=1, where=ROW), "stops before"),
        (lambda: training.risk(HALF, SQUARE, axis=0, where=ROW[:, None]), "has shape"),
        (lambda: training.risk(HALF, SQUARE, axis=2), "out of bounds"),
        (lambda: training.risk(HALF, SQUARE, axis=()), "must name"),
        (lambda: training.risk([], SQUARE), "list of single"),
        (lambda: training.risk([stack()], SQUARE), "list of single"),
        (lambda: training.risk([0.5, 0.9], SQUARE), "expected a quadrangle"),
        (lambda: training.risk(stack(jax.vmap(jq.EVaR), SQUARE / 2), X), "one axis"),
        (lambda: training.init_state(HALF, axis=0), "needs a sample"),
        (lambda: training.init_state([HALF, jq.EVaR(0.5)]), "different shapes"),
        (
            lambda: training.unbiased_risk(HALF, training.init_state(HALF), Y, axis=0),
            "same axis",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


class Pinball(eqx.Module):
    slopes: jax.Array  # as many as there are levels and rows, so that no shape tells

    def __call__(self, x, p):
        return p @ jnp.maximum(self.slopes.mean() * x, -x)


@pytest.mark.parametrize(
    "make",
    [
        lambda a: jq.Spectral(jax.tree_util.Partial(lambda a, s: s**a, a)),
        lambda a: jq.from_error(Pinball(jnp.full(3, 3 * a))),
    ],
)
def test_a_stack_of_the_users_modules_has_a_risk_for_each(make):
    values, losses = jnp.array([0.3, 0.6, 0.8]), jnp.array([1.0, 2, 7])
    stack = jax.vmap(make)(values)
    found = training.risk(stack, losses[:, None], axis=0)
    assert np.asarray(found) == pytest.approx(
        [make(a).risk(np.asarray(losses)) for a in values], 1e-4
    )
    with pytest.raises(ValueError, match="single quadrangles"):
        training.risk([stack], losses)


@pytest.mark.parametrize("size", [1e38, 1e300])
@pytest.mark.parametrize("kind", [list, np.array, jnp.array])
def test_a_masked_weight_of_any_size_has_no_effect(size, kind):
    def risk(where):
        weights = np.array([1, 1, 1, size])
        return training.risk(
            jq.Median(), jnp.arange(1.0, 5), weights=weights, where=where
        )

    where = kind([True, True, True, False])
    assert [risk(where), jax.jit(risk)(where)] == pytest.approx([8 / 3] * 2)
