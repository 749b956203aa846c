"""Decide which columns hold assets, in wide tables and in long ones."""

import re
from collections import Counter
from collections.abc import Sequence
from difflib import get_close_matches
from functools import partial
from itertools import product
from unicodedata import normalize

import numpy as np
import pandas as pd

from jaxquad._core.dates.periods import date_text
from jaxquad._io.header import CLOSES, Header, adjusted_column, quote_field
from jaxquad._io.numbers import MISSING_WORDS, is_number
from jaxquad._io.source import require_shape

ASSET_HEADING = re.compile(
    r"(?:asset|ticker|symbol|security|stock|fund|portfolio|instrument|factor|series"
    r"|variable|name|permno|gvkey|isin|cusip|sedol|ric|id)(?:[ _]?(?:id|name|code))?",
    re.IGNORECASE,
)
# These name an asset only if they change from row to row: a currency may be a unit.
_KIND_HEADING = re.compile(
    r"(?:currency|coin|token|company|issuer|pair|contract|slug)"
    r"(?:[ _]?(?:id|name|code))?",
    re.IGNORECASE,
)
_BLANKS = " \t\xa0\u2007\u202f\u200b\u3000"
_CODE_HEADINGS = ("permno", "gvkey", "cusip", "sedol", "id")
_RETURNS = ("return", "returns", "ret", "totalreturn")
_REMARK_HEADING = re.compile(
    r"source|status|flag|note|remark|comment|type|regime|sample", re.IGNORECASE
)
# Across a grid, in several languages.
_CALENDARS = (
    [r"jan|ene|gen", r"f[eé][bv]", r"m[aäá]r|mrz"],
    [r"Q1\b", r"Q2\b", r"Q3\b"],
    [rf"M?0?{month}$" for month in range(1, 13)],
)


def is_price_heading(name: str) -> bool:
    asset, field = quote_field(name)
    return field in CLOSES and (not asset or field == "adjclose")


def is_value_heading(name: str) -> bool:
    return is_price_heading(name) or _key(name) in (*_RETURNS, "value", "nav", "px")


def refuse_grid(names: list[str], dates: pd.Index) -> None:
    """Fund reports put the years down and the months across."""
    if not str(dates.dtype).startswith("period[Y"):
        return
    for start, starts in product(range(3), _CALENDARS):
        headings = names[start : start + len(starts)]
        matches = map(partial(re.match, flags=re.IGNORECASE), starts, headings)
        if len(headings) == len(starts) and all(matches):
            raise ValueError(
                f"it is a grid of years by months or quarters ({listed(headings, 3)}), "
                "not of dates by assets; save it with a row for each date"
            )


def are_labels(name: str, cells: pd.Series) -> bool:
    """Whether a column holds words, or codes under a heading such as PERMNO."""
    if cells.dtype.kind in "fiu":
        return False
    texts = (
        set(cells.iloc[:: len(cells) // 1000 + 1].dropna().astype(str)) - MISSING_WORDS
    )
    if ASSET_HEADING.fullmatch(name) and all(re.fullmatch(r"\d{4,}", t) for t in texts):
        return 0 < 2 * len(texts) <= len(cells) and _key(name) in _CODE_HEADINGS
    return bool(texts) and not any(map(is_number, texts))


def changes_asset(name: str, labels: pd.Series, values: np.ndarray) -> bool:
    """Whether a column of labels names assets that follow one another in time."""
    known = labels.notna().to_numpy() & (labels != "").to_numpy()
    codes, values = pd.factorize(labels[known])[0], values[known]
    changes = np.diff(codes) != 0
    if (
        not changes.any()
        or _KIND_HEADING.fullmatch(name)
        or ASSET_HEADING.fullmatch(name)
    ):
        return bool(changes.any())
    comes_back = (np.diff(codes) < 0).any() or 2 * changes.sum() > len(changes)
    if comes_back or _REMARK_HEADING.search(name) or not (values > 0).all():
        return False
    jumps = np.abs(np.diff(np.log(values)))
    return bool(jumps[changes].max() > max(0.2, 2 * jumps[~changes].max(initial=0)))


def asset_column(
    names: list[str],
    cells: pd.DataFrame,
    rows: np.ndarray,
    others: list[int],
    dates_repeat: bool,
) -> int | None:
    """Return the column that names each row's asset, if the table is long."""
    headed = [p for p in others if ASSET_HEADING.fullmatch(names[p])]
    if not headed and not dates_repeat:
        return None

    def has_labels(position: int) -> bool:
        column = cells[position]
        if column.dtype.kind in "fiu" or column.isna().all():
            return False
        labels = pd.Series(column.dropna().unique()).astype(str)
        if labels.str.fullmatch(r"[-+(]?[$€£]?\d*[.,]\d+.*|[-+$€£].*").any():
            return False
        if dates_repeat or _key(names[position]) in ("ticker", "symbol"):
            return True
        # With one row for each date, a column headed Fund may well be its returns.
        present = [label for label in labels if label not in MISSING_WORDS]
        code = len(present) == 1 and re.fullmatch(r"\d{4,}", present[0]) is not None
        return code or not all(map(is_number, present))

    candidates = list(filter(has_labels, headed or others))
    for position in candidates:
        if (
            len(candidates) == 1
            or pd.MultiIndex.from_arrays([rows, cells[position]]).is_unique
        ):
            return position
    return candidates[0] if candidates else None


def value_column(
    header: Header, positions: list[int], prices: bool | None
) -> int | None:
    """Pick the values of a long table from its columns of numbers."""
    if len(positions) == 1:
        return positions[0]
    names = {position: header.names[position] for position in positions}
    keys = {_key(name): position for position, name in names.items()}
    keys |= {quote_field(n)[1]: p for p, n in names.items() if is_price_heading(n)}
    preferred = CLOSES if prices else _RETURNS + (() if "value" in keys else CLOSES)
    key = next((key for key in preferred if key in keys), None)
    adjusted = adjusted_column(header.names, positions) if key in CLOSES else None
    return keys.get(key or "") if adjusted is None else adjusted


def pivot(
    values: np.ndarray,
    rows: np.ndarray,
    assets: pd.Series,
    dates: pd.Index,
    lines: np.ndarray,
) -> tuple[np.ndarray, list[str]]:
    """Spread a long table into one column for each asset, in order of appearance."""
    codes, labels = pd.factorize(assets)
    if (codes < 0).any():
        raise ValueError(f"line {lines[np.argmax(codes < 0)]}: the asset has no name")
    merged, names = pd.factorize(
        pd.Index([normalize("NFC", str(label)).strip(_BLANKS) for label in labels])
    )
    require_shape(len(dates), len(names))
    places = rows * len(names) + merged[codes]
    filled = np.zeros(len(dates) * len(names), bool)
    filled[places] = True
    if np.count_nonzero(filled) < len(places):
        again = int(np.argmax(pd.Index(places).duplicated()))
        raise ValueError(
            f"line {lines[again]}: duplicate date {date_text(dates[rows[again]])} "
            f"for {names[merged[codes[again]]]!r}"
        )
    table = np.full(len(filled), np.nan)
    table[places] = values
    return table.reshape(len(dates), len(names)), list(names)


def select(names: list[str], wanted: Sequence[str] | None) -> list[int]:
    """Return the positions of the wanted names, which must each be there once."""
    counts = Counter(names)
    for name in names if wanted is None else wanted:
        if counts[name] > 1:
            raise ValueError(f"duplicate column name {name!r}")
        if counts[name] == 0:
            near = [n for n in names if _key(n) == _key(name)]
            near = near or get_close_matches(name, names)
            raise ValueError(
                f"there is no column {name!r}; "
                + (f"did you mean {near[0]!r}?" if near else f"it has {listed(names)}")
            )
    positions = {name: position for position, name in enumerate(names)}
    return [positions[name] for name in (names if wanted is None else wanted)]


def listed(names: Sequence[str], most: int = 8) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", name).casefold()
