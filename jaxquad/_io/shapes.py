"""Decide which columns hold assets, in wide tables and in long ones."""

import re
from collections import Counter
from collections.abc import Sequence
from difflib import get_close_matches
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

from jaxquad._io.cells import Cells
from jaxquad._io.header import (
    ASSET_HEADING,
    CLOSES,
    Header,
    adjusted_column,
    quote_field,
)
from jaxquad._io.numbers import MISSING_WORDS, Column, is_number

# These name an asset only if they change from row to row: a currency may be a unit.
_KIND_HEADING = re.compile(
    r"(?:currency|coin|token|company|issuer|pair|contract|slug)"
    r"(?:[ _]?(?:id|name|code))?",
    re.IGNORECASE,
)
_RETURNS = ("return", "returns", "ret", "totalreturn")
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
    return is_price_heading(name) or _key(name) in (
        *_RETURNS,
        "logreturn",
        "value",
        "nav",
        "px",
    )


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


def asset_column(cells: Cells, rows: np.ndarray, others: list[int]) -> int | None:
    """The column that names each row's asset, if the table is long. `rows` are its dates."""
    names, dates_repeat = cells.header.names, rows.max() + 1 < len(rows)

    def is_headed(position: int) -> bool:
        is_kind = _KIND_HEADING.fullmatch(names[position])
        return bool(
            ASSET_HEADING.fullmatch(names[position])
            or (is_kind and cells.frame[position].nunique() > 1)
        )

    def has_labels(position: int) -> bool:
        column = cells.frame[position]
        if column.dtype.kind in "fM" or column.isna().all():
            return False
        labels = set(map(str, column.dropna().unique()[:1000]))
        if column.dtype.kind in "iu" and position not in headed:
            return False
        if 2 * sum(is_number(a) and not a.isdigit() for a in labels) > len(
            labels - MISSING_WORDS
        ):
            return False
        if dates_repeat or _key(names[position]) in ("ticker", "symbol"):
            return True
        # With one row for each date, a column headed Fund may well be its returns.
        labels -= MISSING_WORDS
        are_codes = all(re.fullmatch(r"\d{4,}", label) for label in labels)
        return not all(map(is_number, labels)) or (
            are_codes and 0 < 2 * len(labels) <= len(rows) + 1
        )

    headed = list(filter(is_headed, others))
    candidates = list(filter(has_labels, headed or (others if dates_repeat else [])))
    for position in candidates if len(candidates) > 1 else ():
        if pd.MultiIndex.from_arrays([rows, cells.frame[position]]).is_unique:
            return position
    return candidates[0] if candidates else None


def refuse_successive_assets(
    cells: Cells, dates: list[int], columns: dict[int, Column]
) -> None:
    """One column of prices that jumps just where a column of words changes."""
    values = next(iter(columns.values())).values
    if len(columns) > 1 or not (values > 0).all():
        return
    jumps = np.abs(np.diff(np.log(values)))
    for position, name in enumerate(cells.header.names):
        words = cells.frame[position]
        if position in dates or words.dtype.kind in "fiu" or position in columns:
            continue
        steps = np.diff(pd.factorize(words)[0])
        is_in_runs = (steps >= 0).all() and 0 < 2 * steps.sum() <= len(steps)
        if is_in_runs and jumps[steps > 0].max() > max(
            0.2, 2 * jumps[steps == 0].max()
        ):
            raise ValueError(
                f"the values jump where column {name!r} changes; if it names assets, head "
                "it 'ticker', and otherwise delete it"
            )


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
