"""Smoothed quadrangles obey the laws, stay near their originals, and have no kinks."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxquad as jq
from tests.families import EPSILON, LIGHTEST, SMOOTHED
from tests.laws import (
    Laws,
    assert_at_most,
    assert_close,
    awkward,
    rows,
    samples,
    twin_values,
)

q = rows(SMOOTHED)


def with_epsilon(q, epsilon):
    assert np.all(q.theta[:, -1] == EPSILON)
    return np.column_stack([q.theta[:, :-1], np.full(len(q.theta), epsilon)])


class TestSmoothed(Laws):
    @pytest.mark.parametrize("epsilon", [10, 0.1, 1e-5])
    def test_the_distance_is_linear_in_epsilon(self, q, epsilon):
        x, p = awkward(20)
        assert p.min() >= LIGHTEST
        risk, exact = q(x, p, with_epsilon(q, epsilon)).risk, twin_values(q.case, x, p)
        assert_at_most(risk, exact[:, 0])
        assert_at_most(exact[:, 0] - q.case.shortfall * epsilon / EPSILON, risk)

    def test_every_member_tends_to_the_original(self, q):
        x, p = samples(21)
        values = q.probe(x, p, with_epsilon(q, 1e-8)).values
        assert_close(values, twin_values(q.case, x, p), 1e-5)

    def test_the_gradient_does_not_jump_at_ties_or_constants(self, q):
        (x, p), (step, _) = awkward(22), samples(23)
        assert_close(q.gradient(x + 1e-7 * step, p), q.gradient(x, p), 1e-5)
