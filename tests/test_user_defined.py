"""Quadrangles made from others, or from a user's function."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxquad as jq
from tests.families import COMBINATORS, USER_DEFINED
from tests.laws import Laws, assert_close, awkward, rows, twin_values

q = rows(COMBINATORS | USER_DEFINED)
X0 = [0.0, 1, 2, 5]


class TestDerived(Laws):
    def test_a_rebuilt_family_gives_that_familys_numbers(self, q):
        if q.case.twin is not None:
            x, p = awkward(20)
            assert_close(q.probe(x, p).values, twin_values(q.case, x, p))
