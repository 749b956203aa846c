"""A quadrangle as the public call that makes it, for saving it and for varying it."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx

from jaxquad._quadrangles import combinators, mixture, smoothing, user_defined
from jaxquad._quadrangles.base import Quadrangle
from jaxquad._quadrangles.families import FAMILIES
from jaxquad._quadrangles.phi_divergence import PhiDivergence
from jaxquad._quadrangles.spectral import Spectral

_COMBINATORS: dict[type, Callable[..., Quadrangle]] = {
    combinators._Reflected: combinators.reflect,
    combinators._Scaled: combinators.scale,
    combinators._SymmetricMax: combinators.symmetric_max,
    mixture._Mixture: mixture.mix,
    smoothing._Smoothed: smoothing.smooth,
    user_defined._FromDeviation: user_defined.from_deviation,
    user_defined._FromError: user_defined.from_error,
    user_defined._FromRegret: user_defined.from_regret,
}
_FIELDS = {"homogeneous": "is_homogeneous", "monotone": "is_monotone"}


class Recipe(NamedTuple):
    """`make(**arguments)` is the quadrangle, with its parameters checked anew."""

    make: Callable[..., Quadrangle]
    arguments: dict[str, object]


def constructors() -> dict[str, Callable[..., Quadrangle]]:
    """Every public way to make a quadrangle, by name."""
    makers: list[Callable[..., Quadrangle]] = [
        *FAMILIES,
        PhiDivergence,
        Spectral,
        *_COMBINATORS.values(),
    ]
    makers.append(mixture.symmetrize)
    return {make.__name__: make for make in makers}


def recipe(q: Any) -> Recipe | None:
    """How `q` is made, or `None` if it is of no class of this package."""
    make: Any = _COMBINATORS.get(type(q), type(q))
    if make not in constructors().values():
        return None
    if make is mixture.mix and eqx.tree_equal(q, mixture.symmetrize(q.quadrangles[0])):
        return Recipe(mixture.symmetrize, {"q": q.quadrangles[0]})
    signature = inspect.signature(make.__init__ if inspect.isclass(make) else make)
    names = [name for name in signature.parameters if name != "self"]
    return Recipe(make, {name: getattr(q, _FIELDS.get(name, name)) for name in names})


def is_built_in(value: object) -> bool:
    """Whether a quadrangle, or one of its arguments, holds no code of the user's."""
    if isinstance(value, tuple | list):
        return all(map(is_built_in, value))
    if isinstance(value, Quadrangle):
        made = recipe(value)
        return made is not None and is_built_in(list(made.arguments.values()))
    return not callable(value)
