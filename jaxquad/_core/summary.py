"""A report that reads well in a terminal and in a notebook."""

import dataclasses
import html
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, eq=False)
class Summary:
    """A title, facts about the fit, and `table`, a DataFrame with every digit."""

    title: str
    facts: Mapping[str, str]
    table: "pd.DataFrame"
    formats: Mapping[Any, str] = dataclasses.field(default_factory=dict)
    notes: tuple[str, ...] = ()
    missing: str = "nan"  # what is shown for NaN

    def _shown(self) -> "pd.DataFrame":
        shown: Any = self.table.astype(object)
        for position, (name, column) in enumerate(self.table.items()):
            if column.dtype.kind == "f":
                pattern = self.formats.get(name) or _pattern_for(column.to_numpy())
                text = column.map(pattern.format).where(column.notna(), self.missing)
                shown.isetitem(position, text)
        return shown

    def text(self, most_rows: int | None = None) -> str:
        table = self._shown().to_string(max_rows=most_rows)
        pad = max(map(len, self.facts), default=0) + 2
        facts = [f"{name + ':':<{pad}}{value}" for name, value in self.facts.items()]
        width = max(map(len, [self.title, *facts, *table.splitlines()]))
        heading = [*facts, "-" * width] if facts else []
        parts = self.title, "=" * width, *heading, table, "=" * width
        return "\n".join([*parts, *self.notes])

    def __repr__(self) -> str:
        return self.text(most_rows=200)

    def _repr_html_(self) -> str:
        facts = "".join(
            f"<tr><th>{html.escape(name)}</th><td>{html.escape(value)}</td></tr>"
            for name, value in self.facts.items()
        )
        return (
            # The classes keep MathJax from typesetting a name with dollar signs.
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<table><caption>{html.escape(self.title)}</caption>{facts}</table>"
            + self._shown().to_html(max_rows=200, escape=True)
            + "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
            + "</div>"
        )


def _pattern_for(values: np.ndarray) -> str:
    """Four decimals, unless that would hide the digits or stretch the column."""
    largest = np.max(np.abs(values[np.isfinite(values)]), initial=0)
    return "{:.4f}" if largest == 0 or 1e-3 <= largest < 1e6 else "{:.3e}"
