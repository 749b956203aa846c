"""The axes and labels of a result."""

import dataclasses
from collections.abc import Hashable
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from jaxtyping import Float, Shaped

from jaxquad._core import arrays
from jaxquad._core.frames import as_table, unstacked
from jaxquad._core.labels import aligned
from jaxquad._core.types import Either, Labels, SameKind

if TYPE_CHECKING:
    import pandas as pd


# An array with an entry for every fit.
ByFit: TypeAlias = Shaped[Either, "path responses ..."]


def product(outer: "pd.Index", inner: "pd.Index") -> "pd.MultiIndex":
    """A pandas index of every pair, which keeps the levels of `outer`."""
    import pandas as pd

    pairs = pd.MultiIndex.from_product([range(len(outer)), inner.to_flat_index()])
    repeated = outer.take(pairs.codes[0])
    levels = [repeated.get_level_values(i) for i in range(outer.nlevels)]
    return pd.MultiIndex.from_arrays([*levels, pairs.get_level_values(1)])


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """Turns arrays whose leading axes are (path, response) into what users are given.

    An axis that the user did not ask for is dropped. With labels, the leading axes
    become the rows of a pandas object.
    """

    is_path: bool
    is_single: bool
    ranks: tuple[int, ...] | None = None  # of the levels, if the path has levels
    is_labelled: bool = False
    path: Labels = None
    responses: Labels = None
    factors: Labels = None

    def _key(self) -> tuple[Hashable, ...]:
        labels = self.path, self.responses, self.factors
        switches = self.is_path, self.is_single, self.ranks, self.is_labelled
        return *switches, *(None if index is None else tuple(index) for index in labels)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Layout) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _leading(self, array: ByFit) -> Shaped[Either, "..."]:
        return array[
            slice(None) if self.is_path else 0, 0 if self.is_single else slice(None)
        ]

    def table_index(self, entries: int, count: int) -> "pd.Index":
        """Labels for every fit, with the responses' level even if there is one."""
        import pandas as pd

        responses = pd.RangeIndex(count) if self.responses is None else self.responses
        if not self.is_path:
            return responses
        return product(
            pd.RangeIndex(entries) if self.path is None else self.path, responses
        )

    def _index(self, array: ByFit) -> Labels:
        import pandas as pd

        if not self.is_single:
            return self.table_index(*array.shape[:2])
        return (
            pd.RangeIndex(len(array))
            if self.is_path and self.path is None
            else self.path
        )

    def numbers(self, array: ByFit) -> SameKind:
        """One number for each fit."""
        if not self.is_labelled or self._index(array) is None:
            return self._leading(array)
        import pandas as pd

        return pd.Series(array.ravel(), self._index(array))

    def vectors(self, array: ByFit, labels: Labels) -> SameKind:
        """One vector for each fit, such as its slopes."""
        if not self.is_labelled:
            return self._leading(array)
        import pandas as pd

        index = self._index(array)
        if index is None:
            name = None if self.responses is None else self.responses[0]
            return pd.Series(array[0, 0], labels, name=name)
        return pd.DataFrame(array.reshape(len(index), array.shape[2]), index, labels)

    def by_row(self, array: ByFit, rows: Labels) -> SameKind:
        """One value for each fit and observation, shaped like y."""
        if rows is None:
            array = self._leading(array)
            return array if self.is_single else array.swapaxes(-1, -2)
        labelled = dataclasses.replace(self, is_labelled=True)
        return labelled.vectors(array, rows).T

    def restore(self, value: SameKind) -> ByFit:
        """The inverse of `numbers`."""
        if arrays.is_labelled(value):
            entries = len(self.path) if self.is_path and self.path is not None else 1
            return value.to_numpy().reshape(entries, -1)
        value = value if arrays.stays_in_jax(None, value) else np.asarray(value)
        value = value if self.is_path else value[None]
        return value[:, None] if self.is_single else value

    def matrix(
        self, x: SameKind, name: str, size: int
    ) -> tuple[Float[Either, "rows factors"], Labels]:
        """New values of the factors, matched to the fitted ones by name."""
        x = as_table(x, name, are_returns=name == "factors")
        if arrays.is_labelled(x) and x.index.nlevels == 2 and x.size == len(x):
            names = (level.isin(self.factors) for level in x.index.levels)
            is_long = self.factors is not None and any(each.any() for each in names)
            x = unstacked(x, name) if is_long else x
        if arrays.is_labelled(x):
            if x.ndim == 1:
                known = self.factors is not None and self.factors.isin(x.index).any()
                if known or size > 1:
                    x = x.to_frame().T
                elif x.name is not None:
                    x = x.to_frame()
            x = x if x.ndim == 1 else aligned(x, self.factors, name, axis=1)
        rows = x.index if arrays.is_labelled(x) else None
        x = arrays.as_array(x, name)
        x = x[:, None] if x.ndim == 1 and size == 1 else x
        if x.ndim != 2 or x.shape[1] != size:
            raise ValueError(f"{name} must have shape (rows, {size}), not {x.shape}")
        return x, rows
