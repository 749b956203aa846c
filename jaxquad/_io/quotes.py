"""Find the closing prices in a table of quotes, by its headings."""

import re
from collections import defaultdict
from itertools import permutations

import numpy as np
import pandas as pd

from jaxquad._core.messages import option
from jaxquad._io.cells import Cells
from jaxquad._io.header import CLOSES, adjusted_column, quote_field
from jaxquad._io.shapes import listed

# A table of one asset's quotes has no more columns.
MOST_QUOTES = 20
_VOLUME = re.compile(
    r"volum|volym|umsatz|turnover|\bquantit[yéà]|stück|obrót|wolumen|объ[её]м|成交|出来高|거래량",
    re.IGNORECASE,
)
_REMEDY = (
    "pass "
    + option("prices", True)
    + ", and name the column of closing prices, adjusted if there is one, with "
    + option("columns")
)


def headed_closes(cells: Cells, positions: list[int]) -> dict[int, str]:
    """Each asset's best closing price and its name; nothing for other tables."""

    def is_signed(position: int) -> bool:
        column = cells.frame[position].iloc[:1000]
        return column.dtype.kind == "f" and bool(((column < 0) & (column > -9)).any())

    header = cells.header
    assets: dict[str, dict[str, int]] = defaultdict(dict)
    for position in positions:
        asset, field = quote_field(header.names[position])
        if field:
            asset = header.tickers[position] if header.tickers else asset
            if assets[asset].setdefault(field, position) != position:
                raise ValueError(f"duplicate column name {header.names[position]!r}")
    closes = {
        asset: next(fields[field] for field in CLOSES if field in fields)
        for asset, fields in assets.items()
        if fields.keys() & set(CLOSES)
    }
    if header.tickers:
        return {position: asset for asset, position in closes.items()}
    quoted = {
        a: p for a, p in closes.items() if len(assets[a]) > 1 and not is_signed(p)
    }
    # LOW is also a ticker, and Vol a factor.
    plain = assets[""].keys()
    if "" in closes and 2 * len(plain) > len(positions):
        quoted[""] = closes[""]
    elif len(plain) < 4 and "volume" not in plain:
        quoted.pop("", None)
    if not quoted:
        return {}
    if "" in quoted:
        if len(quoted) == 1:
            quoted[""] = adjusted_column(header.names, positions) or quoted[""]
        return {p: a if a.isalpha() else header.names[p] for a, p in quoted.items()}
    # Beside the quotes of named assets, any other column is an asset too.
    others = {
        p: header.names[p]
        for p in positions
        if not any(
            asset in re.split(r"[ _]|\.(?=\w+$)", header.names[p])
            or quote_field(header.names[p])[0] == asset
            for asset in closes
        )
    }
    return dict(sorted(({p: a for a, p in closes.items()} | others).items()))


def refuse_bars(frame: pd.DataFrame) -> None:
    """Stop at one asset's open, high, low and close, under headings that are not known."""
    recent = frame.iloc[-500:] if frame.shape[1] <= MOST_QUOTES else frame.iloc[:0, :0]
    recent = recent.loc[:, (recent > 0).any()].dropna()
    logs = np.log(recent.loc[:, (recent > 0).all()].to_numpy())
    if len(logs) < 2:
        return
    has_volume = (recent % 1 == 0).all().any()
    for low, high in permutations(logs.T, 2):
        inside = np.mean((low <= logs.T) & (high >= logs.T), axis=1) >= 0.98
        width = np.median(high - low)
        if inside.sum() < 3 + (len(logs) < 30) or not 0 < width < min(
            0.25, 6 * _move(low)
        ):
            continue
        # A fund's share classes also move together, but keep their distances.
        if has_volume or (len(logs) >= 10 and _move(high - low) > 0.15 * width):
            names = listed(list(recent.columns[(recent > 0).all()][inside]))
            raise ValueError(
                f"{names} look like one asset's open, high, low and close; " + _REMEDY
            )


def refuse_volumes(frame: pd.DataFrame, heading: str) -> None:
    """Stop at a column of supposed prices that is headed, or jumps, as a volume does."""
    if _VOLUME.search(heading):
        raise ValueError(f"column {heading!r} looks like a volume, not a price")
    if frame.shape[1] > MOST_QUOTES:
        return
    columns = [column[column > 0] for column in frame.to_numpy()[-500:].T]
    least_move = min(_move(np.log(sizes)) for sizes in columns)
    for name, sizes in zip(frame.columns, columns, strict=True):
        jumps = False
        if len(sizes) > 1 and len(columns) > 1:
            steps = np.diff(np.log(sizes))
            is_count = (sizes % 1 == 0).all() and np.median(sizes) >= 500
            reverts = len(steps) >= 24 and steps[1:] @ steps[:-1] < -0.3 * steps @ steps
            is_wild = _move(np.log(sizes)) > max(0.1, 4 * least_move)
            jumps = is_wild and (is_count or reverts)
        if jumps or _VOLUME.search(name):
            raise ValueError(
                f"column {name!r} looks like a volume, not a price; " + _REMEDY
            )


def _move(logs: np.ndarray) -> float:
    return float(np.median(np.abs(np.diff(logs)))) if len(logs) > 1 else np.inf
