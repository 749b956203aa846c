"""Where the classes that released pickles name have gone."""

import sys
import types
from collections.abc import MutableSequence
from importlib import import_module

# From each module's name in a pickle to its name today.
MOVED = {
    "_regression.first_order": "_optimize.first_order",
    "_regression.inference": "_inference.inference",
    "_regression.layout": "_core.layout",
    "_regression.status": "_optimize.status",
    "_regression.summary": "_core.summary",
    "_optimize.constrained": "_optimize",
    "_optimize.solvers": "_optimize",
    "_optimize.constrained.region": "_optimize.region",
    "_optimize.solvers.first_order": "_optimize.first_order",
}


class _Moved(types.ModuleType):
    """Imports the present module when pickle asks for one of its classes."""

    __path__: MutableSequence[str] = []  # noqa: RUF012

    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):
            raise AttributeError(name)
        home = MOVED[self.__name__.removeprefix("jaxquad.")]
        return getattr(import_module(f"jaxquad.{home}"), name)


sys.modules.update({f"jaxquad.{old}": _Moved(f"jaxquad.{old}") for old in MOVED})
