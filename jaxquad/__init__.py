"""Risk quadrangles on JAX: exact risk measures and certified tail regression."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from jaxquad import _moved  # noqa: F401

__version__ = "0.1.0"

if _TYPE_CHECKING:
    from jaxquad._api import *  # noqa: F403
else:
    # Names load on first use, so that `jaxquad --help` does not wait for JAX.
    def __getattr__(name: str) -> object:
        if name in ("plot", "portfolio", "sklearn", "training"):
            return _import_module(f"jaxquad.{name}")
        if name == "__all__" or not name.startswith("_"):
            api = _import_module("jaxquad._api")
            if name == "__all__" or name in api.__all__:
                return getattr(api, name)
        raise AttributeError(f"module 'jaxquad' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*_import_module("jaxquad._api").__all__, "__version__"]
