"""Quadrangles, lists and portfolios, as they are written on a command line."""

import csv
import inspect
import re
from os.path import exists
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxquad._io.source import decode
from jaxquad._io.writer import _inert
from jaxquad._quadrangles.base import Quadrangle
from jaxquad._quadrangles.families import FAMILIES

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
    chosen = [quadrangle(f"{text.split(':')[0]}:{level}") for level in names(levels)]
    if len(set(chosen)) < len(chosen) or not chosen:
        raise ValueError(f"--levels needs one or more different levels, not {levels!r}")
    return chosen


def portfolio(
    text: str, assets: "pd.Index", option: str = "--portfolio"
) -> "pd.Series":
    """A Series, from `A=0.6,B=0.4`, a file with two columns, or that of `optimize`."""
    import pandas as pd

    if "=" in text:
        pairs = [item.rsplit("=", 1) for item in names(text)]
    elif not exists(text):
        raise ValueError(
            f"{option} needs pairs, as in A=0.6,B=0.4, or a file; there is no file {text!r}"
        )
    elif text.lower().endswith((".xlsx", ".parquet")):
        raise ValueError(f"{option} reads .csv and .tsv files, not {text}")
    else:
        lines = decode(Path(text).read_bytes()).strip().splitlines() or [""]
        separator = next((mark for mark in "\t;" if mark in lines[0]), ",")
        pairs = [row for row in csv.reader(lines, delimiter=separator) if any(row)]
        if pairs and pairs[0][:2] == ["asset", "position"]:
            written = {str(_inert(asset)): asset for asset in assets}
            pairs = [[written.get(row[0], row[0]), *row[1:2]] for row in pairs]
        has_header = (
            pairs
            and pairs[0][0].strip() not in assets
            and re.fullmatch(r"\D+", pairs[0][-1].strip())
        )
        pairs = pairs[1:] if has_header else pairs
    if not pairs or any(len(pair) != 2 for pair in pairs):
        raise ValueError(
            f"{option} needs pairs of an asset and a weight, as in A=0.6,B=0.4"
        )
    return pd.Series(
        [_weight(weight, option) for _, weight in pairs], [a.strip() for a, _ in pairs]
    )


def _weight(text: str, option: str) -> float:
    text = text.strip()
    if not re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", text):  # which may be thousands
        text = text.replace(",", ".")
    return number(text.removesuffix("%"), option) / (100 if text.endswith("%") else 1)
