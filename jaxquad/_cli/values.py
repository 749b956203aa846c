"""Quadrangles, lists and portfolios, as they are written on a command line."""

import csv
import inspect
import re
from os.path import exists
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxquad._core.history import confidence_level
from jaxquad._core.warnings import warn
from jaxquad._io.positions import Positions, from_pairs, read_positions, require_known
from jaxquad._io.reader import blaming
from jaxquad._quadrangles.base import Quadrangle
from jaxquad._quadrangles.divergences import EVaR
from jaxquad._quadrangles.families import FAMILIES
from jaxquad._quadrangles.mixed_quantile import MixedQuantile

if TYPE_CHECKING:
    import pandas as pd

_ALIASES = {"cvar": "quantile", "chi2": "chisquare"}
_BY_NAME = {family.__name__.lower(): family for family in FAMILIES}


def names(text: str) -> list[str]:
    """A list separated by commas or lines, with quotes around a name that has a comma."""
    rows = csv.reader(text.splitlines(), skipinitialspace=True)
    return [name.strip() for row in rows for name in row if name.strip()]


def number(text: str, option: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{option} needs numbers, and {text!r} is not one") from None


def quadrangle(text: str, option: str = "--quadrangle") -> Quadrangle:
    """`name:a,b` gives numbers, and `name:a,b:c,d` gives two lists."""
    q = _built(text, option)
    _warn_of_low_levels([q], f"{option} {text}")
    return q


def _built(text: str, option: str) -> Quadrangle:
    name, *groups = text.split(":")
    key = re.sub(r"[-_ ]", "", name).lower()
    family = _BY_NAME.get(_ALIASES.get(key, key))
    if family is None:
        raise ValueError(
            f"unknown quadrangle {name!r}; choose from {', '.join(_BY_NAME)}"
        )
    lists = [[number(item, option) for item in names(group)] for group in groups]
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
    levels = np.concatenate([np.ravel(_levels_of(q)) for q in chosen])
    if len(levels) and 0 < levels.max() < 0.5:
        warn(
            f"{written} is about the worst {100 * (1 - levels[0]):g}% of losses, since a "
            f"level is a confidence level; for the worst {100 * levels[0]:g}% write "
            + ",".join(f"{1 - a:g}" for a in levels),
            UserWarning,
        )


def _levels_of(q: Quadrangle) -> Any:
    if isinstance(q, MixedQuantile):
        return q.alphas
    own = q.alpha if isinstance(q, EVaR) else q._level()
    return () if own is None else own


def level(text: str, option: str) -> float:
    """A confidence level, as 0.99 or 99%."""
    value = number(text.removesuffix("%"), option) / (100 if text.endswith("%") else 1)
    return confidence_level(round(value, 12), option)


def positions(text: str, assets: "pd.Index", option: str, **reading: Any) -> Positions:
    """From `A=0.6,B=0.4` or a file, with the options of `read_positions`."""
    if exists(text):
        with blaming(f"{option} {text}"):
            found = read_positions(text, assets, **reading)
    elif "=" not in text:
        raise ValueError(
            f"{option} needs pairs, as in A=0.6,B=0.4, or a file; there is no file {text!r}"
        )
    else:
        pairs = [item.rsplit("=", 1) for item in names(text)]
        if any(len(pair) != 2 for pair in pairs):
            raise ValueError(
                f"{option} needs pairs of an asset and a weight, as in A=0.6,B=0.4, with "
                "no comma inside a number"
            )
        with blaming(option):
            found = from_pairs(pairs)
    require_known(found.numbers.index, assets, option)
    return found


def portfolio(
    text: str,
    assets: "pd.Index",
    option: str = "--portfolio",
    decimal: str | None = None,
) -> "pd.Series":
    return positions(text, assets, option, decimal=decimal).numbers
