"""The names of assets, as lists of positions spell them."""

import re
from collections.abc import Iterable
from difflib import get_close_matches

from jaxquad._io.numbers import tidy
from jaxquad._io.writer import inert


class Assets:
    """The assets of the returns, by the ways in which a list may spell them."""

    def __init__(self, assets: Iterable[object]) -> None:
        names = list(map(str, assets))
        self.names = set(names)
        spellings = _without_marks, tidy, inert, str
        self.by_spelling = {str(spell(n)): n for spell in spellings for n in names}
        self._by_key = {_key(spelling): n for spelling, n in self.by_spelling.items()}

    def resembled(self, cell: str) -> bool:
        return _key(_without_marks(cell)) in self._by_key or _key(cell) in self._by_key

    def named(self, cell: str) -> str:
        return self.by_spelling.get(cell) or self.by_spelling.get(
            _without_marks(cell), cell
        )

    def __contains__(self, cell: str) -> bool:
        return self.named(cell) in self.names

    def nearest(self, name: str) -> str | None:
        near = get_close_matches(_key(name), self._by_key, 1, 0.85)
        return self._by_key[near[0]] if near else None


def _without_marks(name: str) -> str:
    """Brokers write one share class as BRK.B, BRK-B or BRK/B, and mark footnotes with stars."""
    return re.sub(r"(?<=[A-Z])[-/ ](?=[A-Z]$)", ".", name.rstrip("*"))


def _key(name: str) -> str:
    """Spreadsheets drop the zeros of 0005."""
    return name.casefold().lstrip("0") or name
