"""Derivatives of a fit, under every order of JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxquad as jq
from jaxquad._optimize.fast.newton import Newton
from tests.problems import WEIGHTS, X, Y

FAMILIES = {
    "Quantile": jq.Quantile,
    "Expectile": jq.Expectile,
    "EVaR": jq.EVaR,
    "Superquantile": jq.Superquantile,
}
RNG = np.random.default_rng(0)
AT = {
    "level": np.float64(0.63),
    "x": X,
    "y": Y,
    "weights": WEIGHTS * RNG.uniform(0.8, 1.2, 60),
}
ALONG = {name: RNG.normal(size=value.shape) for name, value in AT.items()}
ALONG["weights"] *= AT["weights"]
MIX, POINTS = RNG.normal(size=5), np.array([0.0, 0.02, -0.03])


def curve(family, moved, array=jnp.asarray):
    """A number read off the fit, as the inputs that are `moved` follow a line."""

    def number(t):
        at = {k: array(v) + t * ALONG[k] if k in moved else v for k, v in AT.items()}
        fit = jq.regress(family(at["level"]), at["x"], at["y"], weights=at["weights"])
        return MIX[:3] @ fit.coef + MIX[3] * fit.intercept + MIX[4] * fit.objective

    return number


def forward(f):
    return lambda t: jax.jvp(f, (t,), (jnp.ones_like(t),))[1]


def backward(f):
    return jax.grad(lambda t: jnp.sum(f(t)))


def one_by_one(f):
    return lambda t: jnp.stack([f(each) for each in t])


jit, vmap = jax.jit, jax.vmap

# The transformations from the outside in, the order of the derivative, and what moves.
TABLE = [
    ((backward, vmap), 1, "y"),
    ((backward, vmap), 1, "x"),
    ((backward, vmap), 1, "level"),
    ((backward, vmap, jit), 1, "weights"),
    ((jit, vmap, backward), 1, "level x y weights"),
    ((forward, jit, vmap), 1, "level x y weights"),
    ((one_by_one, backward), 1, "y"),
    ((one_by_one, jit, forward, forward), 2, "level x y weights"),
    ((vmap, forward, backward, jit), 2, "x y"),
    ((jit, backward, backward, vmap), 2, "x weights"),
    ((jit, backward, vmap, forward), 2, "level x"),
]


def row_name(row):
    return f"{'('.join(t.__name__ for t in row[0])} in {row[2]}"


# Quantile takes every row. Each case compiles for long, so the others share them out.
CASES = [("Quantile", row) for row in TABLE]
CASES += [(list(FAMILIES)[1 + i % 3], row) for i, row in enumerate(TABLE)]


@pytest.mark.parametrize(
    ("name", "row"), CASES, ids=[f"{name}-{row_name(row)}" for name, row in CASES]
)
def test_transformations_compose(name, row, x64):
    transformations, order, moved = row
    f = curve(FAMILIES[name], moved.split())
    for transformation in reversed(transformations):
        f = transformation(f)

    plain, h = np.vectorize(curve(FAMILIES[name], moved.split(), np.asarray)), 1e-4
    left, middle, right = (plain(POINTS + step) for step in (-h, 0, h))
    differences = (right - left) / (2 * h), (right - 2 * middle + left) / h**2
    # Cutting planes are looked at from a little way off the optimum.
    tolerance = (1e-4 if name == "Superquantile" else 1e-5, 3e-2)[order - 1]
    np.testing.assert_allclose(f(POINTS), differences[order - 1], tolerance, tolerance)


@pytest.mark.parametrize(
    "options", [{}, {"l2": 1e-3}], ids=["simplex", "interior point"]
)
def test_a_tight_fit_in_float32_follows_its_factor(options):
    rng = np.random.default_rng(0)
    x = jnp.asarray(rng.normal(size=(1000, 5)))
    y = 100 * x.sum(axis=1, keepdims=True) + rng.normal(size=(1000, 64))

    def first_slopes(y):
        fit = jq.regress(jq.Quantile(0.9), x, y, **options)
        return fit.coef[:, 0].sum(), fit.converged

    gradient, converged = jax.grad(first_slopes, has_aux=True)(y)
    assert converged.all() and gradient.dtype == jnp.float32
    slopes = x[:, 0] @ gradient
    if options:
        # A ridge holds the slope back on the few fits that lie between vertices.
        assert np.median(slopes) == pytest.approx(1, abs=1e-3) and (slopes > 0.2).all()
    else:
        np.testing.assert_allclose(slopes, 1, atol=1e-4)


@pytest.mark.parametrize("name", ["Quantile", "Expectile", "Superquantile"])
def test_an_exact_fit_moves_as_least_squares(name, x64):
    gradient = jax.grad(lambda y: jq.regress(FAMILIES[name](0.7), X, y).coef[0])
    expected = np.linalg.pinv(np.c_[np.ones(len(X)), X])[1]
    np.testing.assert_allclose(gradient(jnp.zeros(len(X))), expected, atol=1e-7)


def test_a_fallback_that_inherits_a_closed_gap_still_gives_a_gradient(x64, monkeypatch):
    solve = Newton._solve

    def doubting(*arguments):
        return solve(*arguments)._replace(is_unique=jnp.array(False))

    def slope(y):
        fit = jq.regress(jq.Mean(), X[:31], y)
        return fit.coef[0], fit

    monkeypatch.setattr(Newton, "_solve", doubting)
    gradient, fit = jax.grad(slope, has_aux=True)(jnp.asarray(Y[:31]))
    jax.clear_caches()
    assert fit.solver == "interior point"
    expected = np.linalg.pinv(np.c_[np.ones(31), X[:31]])[1]
    np.testing.assert_allclose(gradient, expected, atol=1e-5)


def test_a_norm_below_two_has_a_gradient_at_a_zero_residual(x64):
    q, x = jq.AsymmetricLp(2, 1, 1.5), jnp.array([0.0, 1.0, -2.0])
    norm = ((2**1.5 + 2**1.5) / 3) ** (1 / 1.5)
    expected = np.array([0, 2, -1]) * np.sqrt(2 / norm) / 3
    np.testing.assert_allclose(jax.grad(q.error)(x), expected, atol=1e-12)

    # A factor that marks one row leaves that row no residual.
    marked = np.c_[X[:, :2], np.arange(len(X)) == 0]
    gradient = jax.grad(lambda y: jq.regress(q, marked, y).coef[2])(jnp.asarray(Y))
    assert np.isfinite(gradient).all()
    assert jq.regress(q, marked, Y).solver == "newton"
    assert gradient[0] == pytest.approx(1)
