"""Numeric parameters: leaves that keep full precision and know their range."""

import math
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxquad._core.arrays import as_numbers, is_traced
from jaxquad._core.messages import option
from jaxquad._core.types import Either, SameKind

# A Python float or the user's JAX array while it is stored, and an array in a program.
Parameter: TypeAlias = Float[Either, ""]


def scalar(value: object, name: str) -> Parameter:
    """A number on its way into a program, where it neither retraces nor rounds to float32."""
    if not is_traced(value):
        value = as_numbers(value, name).astype(np.float64)[()]
    _require_scalar(value, name)
    return value


def parameter(value: object, name: str) -> Parameter:
    """A number to keep in a module.

    Equinox trains every array that a model holds, NumPy's scalars among them. So only a
    JAX array stays an array.
    """
    checked = scalar(value, name)
    is_trainable = isinstance(value, jax.Array) and value.dtype.kind not in "iub"
    return value if is_trainable or is_traced(value) else float(checked)


def parameters(
    values: SameKind, name: str, count: int | None = None
) -> tuple[Parameter, ...]:
    scalars(values, name, count)
    return tuple(parameter(value, name) for value in values)


def _require_scalar(value: Parameter, name: str) -> None:
    if np.ndim(value):
        raise ValueError(
            f"{name} must be one number, not an array of shape {np.shape(value)}; "
            "for several, use jax.vmap, or give regress a list of quadrangles"
        )


def scalars(
    values: object, name: str, count: int | None = None
) -> tuple[Parameter, ...]:
    array = jnp.asarray(values) if is_traced(values) else as_numbers(values, name)
    if array.ndim != 1 or len(array) == 0 or count not in (None, len(array)):
        raise ValueError(
            f"{name} must be a list of {count or 'one or more'} numbers, "
            f"not of shape {array.shape}"
        )
    return tuple(scalar(value, name) for value in array)


class Interval(NamedTuple):
    """The interval in which a parameter must lie; `ends` are its brackets."""

    name: str
    value: Parameter
    low: float = 0
    high: float = math.inf
    ends: str = "()"

    def holds(self) -> Bool[Either, ""]:
        _require_scalar(self.value, self.name)
        value, left, right = self.value, self.ends[0], self.ends[1]
        above = value >= self.low if left == "[" else value > self.low
        below = value <= self.high if right == "]" else value < self.high
        return np.True_ & above & below

    def check(self, owner: str) -> None:
        if is_traced(self.value) or self.holds():
            return
        left, right = self.ends[0], self.ends[1]
        percent = self.high == 1 and 1 < self.value < 100
        raise ValueError(
            f"{owner}: "
            + option(self.name)
            + f" must lie in {left}{self.low:g}, {self.high:g}{right}, not {self.value:g}"
            + (f"; for {self.value:g}% write {self.value / 100:g}" if percent else "")
        )


def level(value: Parameter, name: str = "the level alpha") -> Interval:
    return Interval(name, value, 0, 1)


def shares(weights: tuple[Parameter, ...]) -> list[Parameter]:
    total = sum(weights)
    return [weight / total for weight in weights]
