"""Numbers, lists and quadrangles, as they are written on a command line."""

import contextlib
import csv
import inspect
import math
import re
from typing import Any

from jaxquad._core.checks import confidence_level
from jaxquad._core.warnings import warn
from jaxquad._quadrangles.base import Quadrangle
from jaxquad._quadrangles.families import FAMILIES
from jaxquad._quadrangles.levels import confidence_levels

_ALIASES = {"cvar": "quantile", "chi2": "chisquare"}
_BY_NAME = {family.__name__.lower(): family for family in FAMILIES}


def names(text: str) -> list[str]:
    """A list separated by commas or lines, with quotes around a name that has a comma."""
    rows = csv.reader(text.splitlines(), skipinitialspace=True)
    return [name.strip() for row in rows for name in row if name.strip()]


def number(text: str, flag: str) -> float:
    """A number, or a percentage."""
    text = text.strip()
    with contextlib.suppress(ValueError):
        if not math.isnan(value := float(text.removesuffix("%"))):
            return value / 100 if text.endswith("%") else value
    raise ValueError(f"{flag} needs numbers, and {text!r} is not one")


def finite(text: str, flag: str) -> float:
    if math.isinf(value := number(text, flag)):
        raise ValueError(f"{flag} must be finite, not {text}")
    return value


def is_number(text: str) -> bool:
    with contextlib.suppress(ValueError):
        return math.isfinite(number(text, ""))
    return False


def quadrangle(text: str, flag: str = "--quadrangle") -> Quadrangle:
    """`name:a,b` gives numbers, and `name:a,b:c,d` gives two lists."""
    q = _built(text, flag)
    _warn_of_low_levels([q], f"{flag} {text}")
    return q


def _built(text: str, flag: str) -> Quadrangle:
    name, *groups = text.split(":")
    key = re.sub(r"[-_ ]", "", name).lower()
    family = _BY_NAME.get(_ALIASES.get(key, key))
    if family is None:
        raise ValueError(
            f"unknown quadrangle {name!r}; choose from {', '.join(_BY_NAME)}"
        )
    lists = [[number(item, flag) for item in names(group)] for group in groups]
    takes_lists = "weights" in inspect.signature(family.__init__).parameters
    parameters: list[Any] = (
        lists if takes_lists else [x for items in lists for x in items]
    )
    signature = inspect.signature(family.__init__)
    try:
        signature.bind(None, *parameters)
    except TypeError:
        wanted = (
            (":" if takes_lists else ",").join(list(signature.parameters)[1:]).upper()
        )
        usage = f"{name}:{wanted}" if wanted else f"{name}, with no parameter"
        raise ValueError(f"write the quadrangle {text!r} as {usage}") from None
    return family(*parameters)


def at_levels(text: str, levels: str) -> list[Quadrangle]:
    chosen = [_built(f"{text.split(':')[0]}:{a}", "--levels") for a in names(levels)]
    if len(set(chosen)) < len(chosen) or not chosen:
        raise ValueError(f"--levels needs one or more different levels, not {levels!r}")
    _warn_of_low_levels(chosen, f"--levels {levels}")
    return chosen


def _warn_of_low_levels(chosen: list[Quadrangle], written: str) -> None:
    """A list that reaches 0.5 is deliberate."""
    levels = [level for q in chosen for level in confidence_levels(q)]
    if 0 < max(levels, default=0) < 0.5:
        warn(
            f"{written} is about the worst {100 * (1 - levels[0]):g}% of losses, since a "
            f"level is a confidence level; for the worst {100 * levels[0]:g}% write "
            + ",".join(f"{1 - a:g}" for a in levels),
            UserWarning,
        )


def level(text: str, flag: str) -> float:
    """A confidence level, as 0.99 or 99%."""
    return confidence_level(round(number(text, flag), 12), flag)
