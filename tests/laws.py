"""The laws that every quadrangle obeys. Test classes inherit them and name rows."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.families import (
    CASES,
    MEMBERS,
    OUTCOMES,
    TRIALS,
    parameters,
    probe_program,
    stacked_members,
)

SHAPE = TRIALS, OUTCOMES
_each_sample = jax.jit(jax.vmap(stacked_members, (None, 0, 0)))


def samples(seed):
    """Outcomes in general position, and probabilities."""
    random = np.random.default_rng(seed)
    x = random.normal(size=SHAPE) + random.normal(size=(TRIALS, 1))
    weights = random.uniform(1, 4, SHAPE)
    return x, weights / weights.sum(axis=1, keepdims=True)


def awkward(seed):
    """The same with ties, equal weights, one sign, constants and zeros among them."""
    x, p = samples(seed)
    x[:12], p[6:14] = x[:12].round(), 1 / OUTCOMES
    x[0], x[1], x[2], x[3] = 0, 1.5, -np.abs(x[3]), np.minimum(x[3], np.median(x[3]))
    x[14], x[15] = -np.abs(x[14]), np.abs(x[15])
    return x, p


def mean(x, p):
    return np.sum(p * x, axis=1)


def assert_close(actual, expected, tolerance=1e-9, name=""):
    assert_allclose(actual, expected, tolerance, tolerance, False, name)


def assert_at_most(actual, bound):
    np.testing.assert_array_less(actual - bound, 1e-9 * (1 + np.abs(bound)))


class Subject:
    """A row of the table, evaluated on many samples at once."""

    def __init__(self, case):
        self.case, self.program = case, probe_program(case.q)
        self.theta = np.tile(parameters(case.q), (TRIALS, 1))

    def probe(self, x, p, theta=None, direction=None, member="risk"):
        point = self.theta if theta is None else theta, x, p
        direction = direction or tuple(np.zeros_like(part) for part in point)
        cotangent = np.tile(np.array(MEMBERS) == member, (TRIALS, 1)).astype(float)
        with jax.enable_x64(True):
            return jax.tree.map(np.array, self.program(point, direction, cotangent))

    def __call__(self, x, p, theta=None):
        values = self.probe(x, p, theta).values
        return np.rec.fromarrays(values.T, names=MEMBERS)

    def gradient(self, x, p, member="risk"):
        return self.probe(x, p, member=member).gradient[1]


def twin_values(case, x, p):
    with jax.enable_x64(True):
        return np.array(_each_sample(case.twin, x, p))


def rows(names):
    """The fixture that gives the laws their subjects."""

    @pytest.fixture(scope="module", params=list(names))
    def q(request):
        return Subject(CASES[request.param])

    return q


class Laws:
    def test_it_says_what_it_is(self, q):
        assert q.case.q.homogeneous is q.case.homogeneous
        assert q.case.q.monotone is q.case.monotone

    def test_the_axioms(self, q):
        x, p = awkward(0)
        at = q(x, p)
        assert_at_most(0, at.deviation)
        assert_at_most(at.deviation, at.error)
        assert_close([at.error[0], at.deviation[1], at.lower[1]], [0, 0, 1.5], 1e-14)

    def test_the_error_projects_onto_the_deviation_at_the_statistic(self, q):
        x, p = awkward(1)
        at = q(x, p)
        assert_at_most(at.lower, at.upper)
        for shift in at.lower, at.upper:
            assert_close(q(x - shift[:, None], p).error, at.deviation)
        for shift in at.lower - 0.01, at.upper + 0.01:
            assert np.all(q(x - shift[:, None], p).error > at.deviation + 1e-9)

    def test_translation(self, q):
        x, p = awkward(2)
        at, moved = q(x, p), q(x + 8, p)
        assert_close(moved.deviation, at.deviation)
        for member in "risk", "lower", "upper":
            assert_close(moved[member], at[member] + 8, name=member)
            assert_close(q.gradient(x, p, member).sum(axis=1), 1, name=member)

    def test_homogeneity_where_claimed(self, q):
        x, p = awkward(3)
        at, scaled = q.probe(x, p).values, q.probe(3 * x, p).values
        if q.case.homogeneous:
            assert_close(scaled, 3 * at)
            assert_close(np.sum(q.gradient(x, p) * x, axis=1), at[:, 0])

    def test_convexity(self, q):
        (x, p), (y, _) = awkward(4), samples(5)
        at_x, at_y, between = q(x, p), q(y, p), q(0.3 * x + 0.7 * y, p)
        for member in "risk", "error":
            assert_at_most(between[member], 0.3 * at_x[member] + 0.7 * at_y[member])

    def test_monotonicity_where_claimed(self, q):
        (x, p), (y, _) = awkward(6), samples(7)
        if q.case.monotone:
            assert_at_most(q(x, p).risk, q(x + np.maximum(y, 0), p).risk)
            assert q.gradient(x, p).min() > -1e-14

    @pytest.mark.parametrize("member", ["risk", "error"])
    def test_the_gradient_is_a_subgradient(self, q, member):
        x, p = awkward(8)
        value, gradient = q(x, p)[member], q.gradient(x, p, member)
        for seed, length in enumerate([1, 1, 1e-2, 1e-4, -1e-4, -1e-2]):
            step = length * samples(seed)[0]
            tangent = value + np.sum(gradient * step, axis=1)
            assert_at_most(tangent, q(x + step, p)[member])

    def test_the_identifier_has_mean_one_and_is_equal_on_ties(self, q):
        x, p = awkward(9)
        density = q.gradient(x, p) / p
        assert_close(mean(density, p), 1, 1e-12)
        tied = x[:, :, None] == x[:, None, :]
        assert_close((density[:, :, None] - density[:, None, :])[tied], 0)

    def test_integer_weights_are_repeated_rows(self, q):
        x, _ = awkward(10)
        counts = np.tile([3.0, 1, 2, 0, 1, 1, 0, 0], (TRIALS, 1))
        repeated = x[:, [0, 0, 0, 1, 2, 2, 4, 5]]
        x[:, 3], x[:, 6], x[:, 7] = np.nan, np.inf, 1e300
        weighted = q.probe(x, counts)
        assert_close(weighted.values, q.probe(repeated, np.ones(SHAPE)).values)
        assert all(np.isfinite(part).all() for part in weighted.gradient)
        assert not weighted.gradient[1][counts == 0].any()

    def test_row_order(self, q):
        x, p = awkward(11)
        order = np.random.default_rng(0).permutation(OUTCOMES)
        at, shuffled = q.probe(x, p), q.probe(x[:, order], p[:, order])
        assert_close(shuffled.values, at.values)
        assert_close(shuffled.gradient[1], at.gradient[1][:, order])

    def test_bad_jax_input_gives_nan(self, q):
        x, p = samples(12)
        x[0, 2], x[1, 2], x[2, 2] = np.nan, np.inf, -np.inf
        p[3, 2], p[4, 2], p[5, 2], p[6] = -0.01, np.nan, np.inf, 0
        values = q.probe(x, p).values
        assert np.isnan(values[:7]).all()
        assert np.isfinite(values[7:]).all()

    @pytest.mark.parametrize("argument", [0, 1, 2], ids=["parameters", "x", "weights"])
    def test_derivatives_match_finite_differences(self, q, argument):
        x, p = samples(13)
        x[:4] *= 0.1
        point = q.theta, x, p
        direction = [np.zeros_like(part) for part in point]
        noise = np.random.default_rng(1).normal(size=point[argument].shape)
        # An exponent of 1 or infinity, like the end of a domain, is not to be varied.
        free = np.isfinite(point[argument]) & (point[argument] != 1)
        direction[argument] = np.where(free, noise * point[argument], 0)

        def values(step):
            theta, *sample = (
                a + step * d for a, d in zip(point, direction, strict=True)
            )
            return q.probe(*sample, theta).values

        expected = (values(1e-6) - values(-1e-6)) / 2e-6
        for index, member in enumerate(MEMBERS):
            at = q.probe(x, p, direction=tuple(direction), member=member)
            reverse = np.sum(at.gradient[argument] * direction[argument], axis=1)
            assert_close(at.slopes[:, index], expected[:, index], 1e-6, member)
            assert_close(reverse, at.slopes[:, index], name=member)
