"""Decide which columns hold assets, in wide tables and in long ones."""

import re
from collections import Counter
from collections.abc import Sequence
from difflib import get_close_matches

import numpy as np
import pandas as pd

from jaxquad._core.dates.periods import date_text
from jaxquad._core.dates.spellings import MONTH_NAME
from jaxquad._io.header import CLOSES, Header, quote_field
from jaxquad._io.numbers import MISSING_WORDS, is_number
from jaxquad._io.source import require_shape

ASSET_HEADING = re.compile(
    r"(?:asset|ticker|symbol|security|stock|fund|portfolio|instrument|factor|series"
    r"|variable|name|permno|gvkey|isin|cusip|sedol|ric|id)(?:[ _]?(?:id|name|code))?",
    re.IGNORECASE,
)
# These name an asset only if they change from row to row: a currency may be a unit.
_KIND_HEADING = re.compile(
    r"(?:currency|coin|token|company|issuer|pair|contract|index|code|slug)"
    r"(?:[ _]?(?:id|name|code))?",
    re.IGNORECASE,
)
_BLANKS = " \t\xa0\u2007\u202f\u200b\u3000"
_RETURNS = ("return", "returns", "ret", "totalreturn")
_MONTH = re.compile(rf"(?:{MONTH_NAME}|Q[1-4]|M?(?:0?[1-9]|1[0-2]))", re.IGNORECASE)


def is_price_heading(name: str) -> bool:
    asset, field = quote_field(name)
    return field in CLOSES and not asset


def is_value_heading(name: str) -> bool:
    return is_price_heading(name) or _key(name) in (*_RETURNS, "value", "nav", "px")


def refuse_grid(names: list[str], dates: pd.Index) -> None:
    """Fund reports put the years down and the months across."""
    months = [name for name in names if _MONTH.fullmatch(name)]
    is_grid = len(months) == 12 or sum(not name.isdigit() for name in months) >= 4
    if (
        is_grid
        and 2 * len(months) > len(names)
        and str(dates.dtype).startswith("period[Y")
    ):
        raise ValueError(
            f"it is a grid of years by months or quarters ({listed(months, 3)}), not of "
            "dates by assets; save it with a row for each date"
        )


def changes_asset(name: str, labels: pd.Series, values: np.ndarray) -> bool:
    """Whether a column of words names assets that follow one another in time."""
    if labels.isna().any() or (labels == "").any():
        return False
    changes = (labels.to_numpy()[1:] != labels.to_numpy()[:-1]).astype(bool)
    if not changes.any() or _KIND_HEADING.fullmatch(name):
        return bool(changes.any())
    if (
        changes.sum() >= labels.nunique()
        or 2 * changes.sum() > len(changes)
        or not (values > 0).all()
    ):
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
    return next((keys[key] for key in preferred if key in keys), None)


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
        pd.Index([str(label).strip(_BLANKS) for label in labels])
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
