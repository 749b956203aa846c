"""What a family can tell a solver about its shape. Solvers know nothing else of it."""

import dataclasses
import math
from collections.abc import Callable

import equinox as eqx
from jax import Array

from jaxquad._quadrangles.parameters import Parameter


class Pinball(eqx.Module):
    """The least E[up (Z - C)+ + down (Z - C)-] over the knot C.

    One slope may be infinite, which makes the knot an extreme of Z. With a `pin` the
    knot is not free but EZ + pin, and the term is lowered to be zero on constants.
    """

    up: Parameter
    down: Parameter
    pin: Parameter | None = None

    def scaled(self, factor: Parameter) -> "Pinball":
        # A constant infinity stays one, and so can be recognised under jit.
        up, down = (
            slope if isinstance(slope, float) and math.isinf(slope) else factor * slope
            for slope in (self.up, self.down)
        )
        return Pinball(up, down, self.pin)

    def reflected(self) -> "Pinball":
        return Pinball(self.down, self.up, None if self.pin is None else -self.pin)


class PiecewiseLinear(eqx.Module):
    """The deviation is a sum of pinball terms.

    If `is_error`, there is one term, and with its knot at zero it is the error.
    """

    terms: tuple[Pinball, ...]
    is_error: bool = eqx.field(static=True, default=False)

    def scaled(self, factor: Parameter) -> "PiecewiseLinear":
        terms = tuple(term.scaled(factor) for term in self.terms)
        return PiecewiseLinear(terms, self.is_error)

    def reflected(self) -> "PiecewiseLinear":
        terms = tuple(term.reflected() for term in self.terms)
        return PiecewiseLinear(terms, self.is_error)


class Perspective(eqx.Module):
    """The error is `factor` times t (budget + E[loss(sign Z / t)]), for a smooth loss.

    The temperature t is given, or else the one that minimises. `conjugate` is the
    convex conjugate of `loss`, is zero at zero, and is finite between -`down` and `up`.
    Both act elementwise. `start` takes a sample, its probabilities and whether it may
    be shifted, and gives a shift and a temperature from which Newton's method can begin.
    """

    loss: Callable[[Array], Array]
    conjugate: Callable[[Array], Array]
    start: Callable[[Array, Array, bool], tuple[Array, Array]] | None = None
    budget: Parameter = 0.0
    temperature: Parameter | None = None
    factor: Parameter = 1.0
    up: Parameter = math.inf
    down: Parameter = math.inf
    # If given, t is free and the loss is exp(v - tilt) - (1 - tilt) - v.
    tilt: int | None = eqx.field(static=True, default=None)
    # Whether the error is `factor` times max(sign Z) - E[sign Z] as t falls to zero.
    is_divergence: bool = eqx.field(static=True, default=False)
    sign: int = eqx.field(static=True, default=1)

    def scaled(self, factor: Parameter) -> "Perspective":
        return dataclasses.replace(self, factor=factor * self.factor)

    def reflected(self) -> "Perspective":
        return dataclasses.replace(self, sign=-self.sign)


Structure = PiecewiseLinear | Perspective


def term_count(structure: Structure | None) -> int:
    return len(structure.terms) if isinstance(structure, PiecewiseLinear) else 1
