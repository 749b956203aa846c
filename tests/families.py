"""The case table: a row for each family and combinator, and a program to probe one."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxquad as jq
from jaxquad._quadrangles.base import with_arrays


class Pinball(eqx.Module):
    """A user's error with kinks and a parameter: that of `Quantile(alpha)`."""

    alpha: Any

    def __call__(self, x, p):
        return p @ jnp.maximum(self.alpha / (1 - self.alpha) * x, -x)


class Indicator(eqx.Module):
    """The conjugate that gives `Quantile(alpha)`."""

    alpha: Any

    def __call__(self, z):
        return jnp.maximum(z, 0) / (1 - self.alpha)


class Power(eqx.Module):
    """A distortion with a parameter, and with no slope at 0."""

    exponent: Any

    def __call__(self, s):
        return s**self.exponent


def exponential_regret(x, p):
    return 2 * p @ jnp.expm1(x / 2)


def standard_deviation(x, p):
    return jnp.sqrt(p @ (x - p @ x) ** 2)


class Case(NamedTuple):
    q: jq.Quadrangle
    homogeneous: bool
    monotone: bool
    twin: jq.Quadrangle | None = None  # a built-in family with the same members
    shortfall: float | None = None  # the most that smoothing takes off the risk


def coherent(q, twin=None):
    return Case(q, True, True, twin)


def homogeneous(q):
    return Case(q, True, False)


FAMILIES = {
    "mean": homogeneous(jq.Mean(1.5)),
    "range": homogeneous(jq.Range()),
    "quantile": coherent(jq.Quantile(0.7)),
    "mixed_quantile": coherent(jq.MixedQuantile([0.3, 0.6, 0.8], [0.2, 0.5, 0.3])),
    "l1": coherent(jq.AsymmetricLp(2, 0.7, 1)),
    "lp": homogeneous(jq.AsymmetricLp(2, 0.7, 2.5)),
    "l_infinity": homogeneous(jq.AsymmetricLp(2, 0.7, np.inf)),
    "evar": coherent(jq.EVaR(0.6)),
    "kl": coherent(jq.KL(0.4)),
    "total_variation": coherent(jq.TotalVariation(0.62)),
    "chi_square": coherent(jq.ChiSquare(1.3)),
    "hellinger": coherent(jq.Hellinger(0.3)),
    "burg": coherent(jq.Burg(0.3)),
    "cressie_read": coherent(jq.CressieRead(-0.7, 0.3)),
    "expectile": Case(jq.Expectile(0.8), False, False),
    "coherent_expectile": coherent(jq.CoherentExpectile(0.8)),
    "log_exp": Case(jq.LogExp(1.5), False, True),
    "huber": Case(jq.Huber(0.6), False, True),
    "superquantile": coherent(jq.Superquantile(0.43)),
    "biased_mean": Case(jq.BiasedMean(0.27), False, True),
    "cvar_norm": coherent(jq.CVaRNorm(0.37)),
}

_THREE = [jq.Quantile(0.3), jq.Quantile(0.6), jq.Quantile(0.8)]
COMBINATORS = {
    "mix_of_two": Case(jq.mix([jq.Quantile(0.7), jq.LogExp(2)], [1, 2]), False, True),
    "mix_of_three": coherent(
        jq.mix(_THREE, [0.2, 0.5, 0.3]), FAMILIES["mixed_quantile"].q
    ),
    "symmetrize": homogeneous(jq.symmetrize(jq.Quantile(0.7))),
    "symmetric_max": homogeneous(jq.symmetric_max(jq.Quantile(0.7))),
    "scale_of_reflect": Case(
        jq.scale(jq.reflect(jq.Quantile(0.3)), 7 / 3), True, False, jq.Quantile(0.7)
    ),
}

USER_DEFINED = {
    "from_error": coherent(
        jq.from_error(Pinball(np.float64(0.7)), homogeneous=True, monotone=True),
        jq.Quantile(0.7),
    ),
    "from_regret": Case(jq.from_regret(exponential_regret), False, False, jq.LogExp(2)),
    "from_deviation": Case(jq.from_deviation(standard_deviation), False, False),
    "spectral": coherent(jq.Spectral(Power(np.float64(0.6)))),
    "phi_kl": coherent(jq.PhiDivergence(jnp.expm1, 0.4), jq.KL(0.4)),
    "phi_indicator": coherent(
        jq.PhiDivergence(Indicator(np.float64(0.7)), 0.3), jq.Quantile(0.7)
    ),
    "phi_total_variation": coherent(
        jq.PhiDivergence(lambda z: jnp.maximum(z, -1), 0.62, upper=1),
        jq.TotalVariation(0.62),
    ),
}

EPSILON = 0.45
LIGHTEST = 1 / 32  # No probability in the tests' samples is smaller.


def _smoothed(name, multiple):
    case = (FAMILIES | COMBINATORS)[name]
    q = jq.smooth(case.q, EPSILON)
    return Case(q, False, case.monotone, case.q, multiple * EPSILON)


# The multiples of epsilon are those that docs/catalogue.md gives.
SMOOTHED = {
    f"smooth_{name}": _smoothed(name, multiple)
    for name, multiple in {
        "mean": 1 / 2,
        "quantile": 0.7 / 0.3 / 2,
        "evar": -np.log(0.4),
        "total_variation": 0.62 / 4 * (1 + 0.62 / (2 * LIGHTEST)),
        "burg": 0.3,
        "superquantile": 1.43 / 0.57 / 2,
        "biased_mean": 1 / 2,
        "symmetric_max": 0.7 / 0.3 / 2 + 1 / 4,
    }.items()
}

CASES = FAMILIES | COMBINATORS | USER_DEFINED | SMOOTHED
MEMBERS = "risk", "deviation", "regret", "error", "lower", "upper"
TRIALS, OUTCOMES = 24, 8


def members(q, x, weights):
    functionals = q.risk, q.deviation, q.regret, q.error
    return [*(f(x, weights) for f in functionals), *q.statistic_interval(x, weights)]


def stacked_members(q, x, weights):
    """The same from three searches: the reference values test the other two."""
    mean = jnp.where(weights > 0, x, 0) @ weights / weights.sum()
    risk, error = q.risk(x, weights), q.error(x, weights)
    interval = q.statistic_interval(x, weights)
    return jnp.stack([risk, risk - mean, mean + error, error, *interval])


class Probe(NamedTuple):
    """By trial: the members, their slopes along a direction, and one's gradient."""

    values: Any
    slopes: Any
    gradient: Any  # in the parameters, the outcomes and the weights


def _numbers(q):
    return eqx.partition(with_arrays(q), eqx.is_inexact_array)


def parameters(q):
    return np.array(jax.tree.leaves(_numbers(q)[0]), float)


def probe_program(q):
    """One program for all that the laws ask of `q`, since compiling takes the time."""
    numbers, rest = _numbers(q)
    layout = jax.tree.structure(numbers)

    def stacked(theta, x, weights):
        varied = eqx.combine(jax.tree.unflatten(layout, list(theta)), rest)
        return stacked_members(varied, x, weights)

    def probe(point, direction, cotangent):
        values, linear = jax.linearize(stacked, *point)
        gradient = jax.linear_transpose(linear, *point)(cotangent)
        return Probe(values, linear(*direction), gradient)

    return jax.jit(jax.vmap(probe))
