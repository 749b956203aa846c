"""Risk quadrangles on JAX: exact risk measures and certified tail regression."""

import dis as _dis
import functools as _functools
from importlib import import_module as _import_module
from importlib.util import find_spec as _find_spec
from typing import TYPE_CHECKING as _TYPE_CHECKING

from jaxquad import _moved  # noqa: F401

__version__ = "0.2.0"

if _TYPE_CHECKING:
    from jaxquad._api import *  # noqa: F403
else:
    # Names load on first use, so that a program waits only for its own, and
    # `jaxquad --help` does not wait for JAX.
    @_functools.cache
    def _homes() -> dict[str, str]:
        """The module of each name that `_api` imports, read off its code."""
        loader = _find_spec("jaxquad._api").loader  # type: ignore[union-attr]
        homes, code = {}, loader.get_code("jaxquad._api")  # type: ignore[union-attr]
        for instruction in _dis.get_instructions(code):
            if instruction.opname == "IMPORT_NAME":
                module = instruction.argval
            elif instruction.opname == "IMPORT_FROM":
                homes[instruction.argval] = module
        return homes

    def __getattr__(name: str) -> object:
        if name in ("plot", "portfolio", "sklearn", "training"):
            return _import_module(f"jaxquad.{name}")
        if name == "__all__":
            return sorted(_homes())
        if name not in _homes():
            raise AttributeError(f"module 'jaxquad' has no attribute {name!r}")
        globals()[name] = getattr(_import_module(_homes()[name]), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*_homes(), "__version__"]
