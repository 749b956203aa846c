"""The kinds of warning, and where they go."""

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

_PACKAGE = str(Path(__file__).parents[1])


class ConvergenceWarning(UserWarning):
    """A solver stopped before it could prove its answer optimal.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=jq.ConvergenceWarning):
        ...     fit = jq.regress(jq.Median(), [[1], [2], [3]], [1, 2, 4], max_steps=0)
        >>> print(fit.converged)
        False
    """


class DataWarning(UserWarning):
    """The data cannot give all that was asked: too few rows, say, or a redundant factor.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=jq.DataWarning):
        ...     fit = jq.regress(jq.Median(), [[1], [1], [1]], [1, 2, 4])
        >>> print(fit.coef)
        [0.]
    """


class Caution(NamedTuple):
    message: str
    category: type[UserWarning]


# Each thread has its own listener, whereas Python's filters of warnings are shared by all.
_listener: ContextVar[Callable[[Caution], None] | None] = ContextVar(
    "listener", default=None
)


def warn(message: str, category: type[UserWarning]) -> None:
    """Hand a caution to the listener, or without one warn at the user's own line."""
    if (listener := _listener.get()) is not None:
        return listener(Caution(message, category))
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def cautions_to(listener: Callable[[Caution], None]) -> Iterator[None]:
    """Pass the cautions of a block to `listener` as values, in place of warning of them."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
