"""Find the closing prices in a table of quotes, by its headings or by what it holds."""

import re
from collections import defaultdict
from itertools import combinations

import numpy as np

from jaxquad._io.header import CLOSES, Header, adjusted_column, quote_field

# A table of one asset's quotes has no more columns.
MOST_QUOTES = 20
_VOLUME = re.compile(
    r"volum|volym|umsatz|turnover|\bquantit[yéà]|stück|obrót|wolumen|объ[её]м|成交|出来高|거래량",
    re.IGNORECASE,
)
_REMEDY = "name the column of closing prices, adjusted if there is one, with columns= (--columns)"


def headed_closes(
    header: Header, positions: list[int], signed: set[int]
) -> dict[int, str]:
    """Each asset's best closing price and its name; nothing for other tables.

    The `signed` columns have negative values, as returns do.
    """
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
    quoted = {a: p for a, p in closes.items() if len(assets[a]) > 1 and p not in signed}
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


def held_close(values: np.ndarray, names: list[str]) -> int | None:
    """The closing price among a high and a low, whatever the headings; rows oldest first."""
    values = values[-500:]
    values = values[~np.isnan(values[:, (values > 0).any(axis=0)]).any(axis=1)]
    positive = np.flatnonzero((values > 0).all(axis=0))
    if len(values) < 2 or len(positive) < 3:
        return None
    logs = dict(zip(positive.tolist(), np.log(values[:, positive]).T, strict=True))
    if not (bar := _bar(logs)):
        return None
    doubt = ValueError(
        f"{', '.join(repr(names[p]) for p in sorted(bar))} look like one asset's open, "
        f"high, low and close; {_REMEDY}"
    )
    # An open is nearer to the close before it than a close is to the open before it.
    a, b = bar[1], bar[-2]
    ab, ba = (np.abs(logs[i][1:] - logs[j][:-1]).mean() for i, j in ((a, b), (b, a)))
    has_volume = (np.delete(values, bar, axis=1) % 1 == 0).all(axis=0).any()
    nearer = 0.8 if has_volume else 0.6
    if len(bar) != 4 or len(values) < 10 or min(ab, ba) >= nearer * max(ab, ba):
        # A fund's share classes also move together, but keep their distances.
        width = logs[bar[-1]] - logs[bar[0]]
        if has_volume or (len(values) >= 30 and _move(width) > 0.15 * np.median(width)):
            raise doubt
        return None
    close = b if ab < ba else a
    adjusted = [
        p
        for p in logs.keys() - set(bar)
        if _move(logs[p] - logs[close]) < 0.6 * _move(logs[close])
        and abs(np.mean(logs[p] - logs[close])) < 7  # A market value is far larger.
    ]
    if len(adjusted) > 1:
        raise doubt
    return adjusted[0] if adjusted else close


def refuse_volumes(values: np.ndarray, names: list[str], heading: str) -> None:
    """Stop at a column of supposed prices that is headed, or jumps, as a volume does."""
    if _VOLUME.search(heading):
        raise ValueError(f"column {heading!r} looks like a volume, not a price")
    columns = [column[column > 0] for column in values[-500:].T]
    least_move = min(_move(np.log(sizes)) for sizes in columns)
    for name, sizes in zip(names, columns, strict=True):
        jumps = False
        if len(sizes) > 1 and len(names) > 1:
            steps = np.diff(np.log(sizes))
            is_count = (sizes % 1 == 0).all() and np.median(sizes) >= 500
            reverts = len(steps) >= 24 and steps[1:] @ steps[:-1] < -0.3 * steps @ steps
            jumps = _move(np.log(sizes)) > max(0.1, 4 * least_move) and (
                is_count or reverts
            )
        if jumps or _VOLUME.search(name):
            raise ValueError(
                f"column {name!r} looks like a volume, not a price; {_REMEDY}"
            )


def _bar(logs: dict[int, np.ndarray]) -> list[int]:
    """A low, the columns between it and a high, and that high, if they are of one asset."""
    best: list[int] = []
    for pair in combinations(logs, 2):
        low, high = sorted(pair, key=lambda p: logs[p].mean())
        inside = [
            p
            for p in logs
            if np.mean((logs[low] <= logs[p]) & (logs[p] <= logs[high])) >= 0.98
        ]
        inside = [p for p in inside if p not in pair]
        if not inside or len(inside) + 2 <= len(best):
            continue
        width = np.median(logs[high] - logs[low])
        # Different assets that keep their order stay many moves apart.
        is_narrow = width < 0.25 and width <= 6 * max(_move(logs[inside[0]]), 1e-9)
        is_fixed = width < 0.1 and _move(logs[high] - logs[low]) < 0.2 * _move(
            logs[low]
        )
        if (is_narrow or is_fixed) and (len(inside) > 1 or len(logs[low]) >= 30):
            best = [low, *inside, high]
    return best


def _move(logs: np.ndarray) -> float:
    return float(np.median(np.abs(np.diff(logs)))) if len(logs) > 1 else np.inf
