"""The one checked table: numbers by date and asset, and their labels."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxquad._core import arrays, units
from jaxquad._core.ages import in_time_order
from jaxquad._core.frames import as_tables
from jaxquad._core.labels import column_labels, listing, place, require_unique
from jaxquad._core.types import Labels, Numbers, SameKind, Talls

if TYPE_CHECKING:
    import pandas as pd


class Panel(NamedTuple):
    """Fits, portfolios, forecasts and reports all take their numbers from one of these."""

    name: str  # of the argument, for messages
    values: Talls
    rows: Labels
    columns: Labels
    given: SameKind  # the frame, Series or array that holds the values
    order: np.ndarray | slice = slice(None)  # of the given rows

    @classmethod
    def of(cls, table: SameKind, name: str) -> "Panel":
        """From an array or a wide frame. A vector is one column, and nothing is copied."""
        columns, values = column_labels(table, name), arrays.as_array(table, name)
        if values.ndim not in (1, 2) or len(values) == 0:
            raise ValueError(
                f"{name} needs a row for each date or observation, and one or more "
                f"columns; it has shape {values.shape}"
            )
        rows, given = (None, values) if columns is None else (table.index, table)
        # Reshaping a JAX array would compile a program for each shape.
        values = arrays.fetched(values) if arrays.is_on_host(values) else values
        return cls(
            name, values[:, None] if values.ndim == 1 else values, rows, columns, given
        )

    @classmethod
    def in_time_order(cls, table: Numbers, name: str = "returns") -> "Panel":
        """From a table of any kind, as finite or missing float64 with the oldest row first."""
        if arrays.is_traced(table):
            raise ValueError(
                f"{name} is traced; make this call outside jit, vmap and grad"
            )
        panel = cls.of(as_tables({name: table}, are_returns=True)[0], name)
        if panel.values.size == 0:
            raise ValueError(f"{name} has no columns")
        values, order = (
            np.asarray(panel.values, np.float64),
            np.arange(len(panel.values)),
        )
        if panel.rows is not None:
            require_unique(panel.rows, f"the index of {name}")
            order = in_time_order(panel.rows)
            values, panel = values[order], panel._replace(rows=panel.rows[order])
        panel = panel._replace(values=values, order=order)
        panel.require_finite()
        return panel

    @property
    def is_labelled(self) -> bool:
        return self.columns is not None

    @property
    def dates(self) -> "pd.Index":
        """The labels of the rows, or their numbers."""
        return _or_numbers(self.rows, len(self.values))

    @property
    def assets(self) -> "pd.Index":
        """The labels of the columns, or their numbers."""
        return _or_numbers(self.columns, self.values.shape[1])

    def require_finite(self, is_used: np.ndarray | bool = True) -> None:
        if (is_infinite := np.isinf(self.values) & is_used).any():
            where = place(is_infinite, (self.rows, self.columns))
            raise ValueError(f"{self.name} has an infinite value at {where}")

    def warn_of_units(self) -> None:
        units.warn_of_units(self.values, self.rows, self.columns, self.name)

    def gaps_in_words(self, is_gap: np.ndarray) -> tuple[str, str]:
        """The span of the rows that have a gap, and the columns with their counts of gaps."""
        from jaxquad._core.dates.periods import date_text

        rows, counts = np.flatnonzero(is_gap.any(axis=1)), is_gap.sum(axis=0)
        first, last = (
            f"row {i}" if self.rows is None else date_text(self.rows[i])
            for i in rows[[0, -1]]
        )
        worst = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        names = (
            [f"asset {i}" for i in worst]
            if self.columns is None
            else self.columns[worst]
        )
        causes = listing(
            f"{n} ({counts[i]:,})" for n, i in zip(names, worst, strict=True)
        )
        return first if len(rows) == 1 else f"between {first} and {last}", causes

    def frame(self) -> "pd.DataFrame":
        """With the `attrs` of the given table, which record its holidays and halts."""
        import pandas as pd

        frame = pd.DataFrame(self.values, self.dates, self.assets, copy=False)
        frame.attrs = getattr(self.given, "attrs", {})
        return frame

    def like(self, values: np.ndarray) -> SameKind:
        """`values` with the shape, the order and any labels of the given table."""
        values = self.in_given_order(values).reshape(np.shape(self.given))
        if not self.is_labelled:
            return values
        import pandas as pd

        if values.ndim == 1:
            return pd.Series(values, self.given.index, name=self.given.name)
        return pd.DataFrame(values, *self.given.axes)

    def in_given_order(self, values: np.ndarray) -> np.ndarray:
        return values[np.argsort(np.arange(len(values))[self.order])]

    def by_position(self, returns: "Panel") -> "pd.DataFrame":
        """This table on the dates of the returns, when either has no dates of its own."""
        import pandas as pd

        if len(self.values) != len(returns.values):
            raise ValueError(
                f"{self.name} has {len(self.values):,} rows and returns "
                f"{len(returns.values):,}; give both their dates, or the same rows"
            )
        if self.is_labelled and not (
            returns.is_labelled or self.dates.equals(self.given.index)
        ):
            raise ValueError(
                f"{self.name} is not oldest first, as returns without dates are taken to "
                "be; give both their dates, or sort both"
            )
        values = self.in_given_order(self.values)[returns.order]
        return pd.DataFrame(values, returns.dates, self.assets)


def _or_numbers(labels: Labels, count: int) -> "pd.Index":
    import pandas as pd

    return pd.RangeIndex(count) if labels is None else labels
