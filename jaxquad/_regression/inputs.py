"""The data of a regression: aligned, shaped and, outside JAX, checked."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from jaxtyping import Float

from jaxquad._core import arrays
from jaxquad._core.ages import ages_of, decaying
from jaxquad._core.frames import as_tables
from jaxquad._core.labels import aligned, check_weights, listing, place
from jaxquad._core.panel import Panel
from jaxquad._core.rows import Rows, Unmatched, on_common_rows
from jaxquad._core.types import Either, Labels, Numbers, SameKind, Samples
from jaxquad._quadrangles.parameters import Parameter

if TYPE_CHECKING:
    import pandas as pd

# One response or several, by position.
Selection: TypeAlias = int | np.integer | slice | np.ndarray

_MOST_COPIED = 2**20


@dataclasses.dataclass(frozen=True)
class Data:
    """`y` is the user's own array, however large, and the response is `sign * y`."""

    x: Float[Either, "rows factors"]
    y: Float[Either, "rows responses"]
    weights: Float[Either, "rows *responses"]
    is_single: bool  # whether y was given as a vector
    rows: Labels = None
    factors: Labels = None
    responses: Labels = None
    sign: int = 1
    names: tuple[str, str] = ("X", "y")
    in_jax: tuple[object, ...] = ()  # those of x, y and the weights that JAX holds
    checksums: tuple[bytes, ...] | None = None  # of the arrays, when they were fitted
    unmatched: Unmatched = Unmatched()  # noqa: RUF009
    is_reordered: bool = False  # whether the rows of x had to be put in the order of y
    dates: Labels = None  # of the rows, if a formula's table has them in a column

    @property
    def is_labelled(self) -> bool:
        return self.factors is not None or self.responses is not None

    def as_numpy(self) -> "Data":
        x, y, weights = map(np.asarray, (self.x, self.y, self.weights))
        return dataclasses.replace(self, x=x, y=y, weights=weights)

    def only(self, responses: np.ndarray) -> "Data":
        """The numbers of these responses, on the host. No others leave a device."""
        y, weights = (
            np.asarray(a if a.ndim == 1 else a[:, responses])
            for a in (self.y, self.weights)
        )
        return dataclasses.replace(self, y=y, weights=weights, responses=None)

    def sealed(self) -> "Data":
        """For a result to keep: small arrays are copied, and edits to large ones will show."""
        x, y, weights = (
            a.copy("K") if isinstance(a, np.ndarray) and a.size <= _MOST_COPIED else a
            for a in (self.x, self.y, self.weights)
        )
        kept = dataclasses.replace(self, x=x, y=y, weights=weights)
        return dataclasses.replace(kept, checksums=kept._checksums())

    def sealing(self) -> Callable[[], "Data"]:
        """`sealed`, begun now in another thread if it must read a large panel."""
        if self.is_single or self.y.size <= _MOST_COPIED:
            return self.sealed
        thread = ThreadPoolExecutor(1)
        sealed = thread.submit(self.sealed)
        thread.shutdown(wait=False)
        return sealed.result

    def require_unedited(self) -> None:
        names = *self.names, "weights"
        sums = zip(names, self.checksums or (), self._checksums(), strict=False)
        for name, then, now in sums:
            if then and then != now:
                raise ValueError(
                    f"{name} has been changed in place since it was fitted, and was too "
                    f"large for the fit to copy; fit again, to {name}.copy() if it will change"
                )

    def _checksums(self) -> tuple[bytes, ...]:
        return tuple(
            arrays.checksum(a)
            if isinstance(a, np.ndarray) and a.size > _MOST_COPIED
            else b""
            for a in (self.x, self.y, self.weights)
        )

    def row_labels(self) -> "pd.Index":
        import pandas as pd

        return pd.RangeIndex(len(self.y)) if self.rows is None else self.rows

    def factor_names(self) -> "range | pd.Index":
        return range(self.x.shape[1]) if self.factors is None else self.factors

    def response_names(self) -> "range | pd.Index":
        return range(self.y.shape[1]) if self.responses is None else self.responses

    def responses_at(
        self,
        numbers: np.ndarray,
        copy: Callable[[np.ndarray], np.ndarray] = np.array,
        rows: np.ndarray | slice = slice(None),
    ) -> np.ndarray:
        """These responses, as the rows of the new array that `copy` makes."""
        if (np.diff(numbers) == 1).all():
            y = copy(self.y[rows, numbers[0] : numbers[-1] + 1].T)
        else:
            y = copy(self.y[rows].T[numbers])
        return y if self.sign > 0 else np.negative(y, out=y)

    def weights_of(self, responses: Selection) -> Samples:
        """One row for each of these responses, or one vector that serves them all."""
        return self.weights if self.weights.ndim == 1 else self.weights.T[responses]

    def used(self, responses: Selection) -> np.ndarray:
        """Which rows each of these responses uses."""
        complete = ~np.isnan(self.x).any(axis=1) & (self.weights_of(responses) != 0)
        return ~np.isnan(self.y.T[responses]) & complete

    def blocks(self) -> list[slice]:
        """Ranges of responses small enough to copy."""
        rows, count = self.y.shape
        width = max(1, 2**19 // rows)
        return [slice(start, start + width) for start in range(0, count, width)]


def gather(
    given_x: Numbers,
    given_y: Numbers,
    given_weights: "Numbers | None",
    half_life: Parameter | None,
    are_returns: bool = False,
) -> tuple[Data, Rows]:
    x_name, y_name = names = ("factors", "returns") if are_returns else ("X", "y")
    given = _whole_periods(given_x, given_y, given_weights, names, are_returns)
    x, y, weights, rows = on_common_rows(*given, names, are_returns)
    _refuse_categories(x, x_name)
    factors, responses = Panel.of(x, x_name), Panel.of(y, y_name)
    x, y, is_single = factors.values, responses.values, responses.given.ndim == 1
    if len(x) != len(y) or y.size == 0:
        raise ValueError(
            f"{x_name} must have shape (n, k) and {y_name} shape (n,) or (n, m), with the "
            f"same rows; they have shapes {x.shape} and {responses.given.shape}"
        )
    if arrays.is_labelled(weights) and weights.ndim == 2:
        weights = aligned(weights, responses.columns, "weights", axis=1)
    in_jax = tuple(
        a if arrays.stays_in_jax(None, a) else None
        for a in (factors.given, responses.given, weights)
    )
    weights = arrays.fetched(weights) if arrays.is_on_host(weights) else weights
    weights = arrays.as_array(
        np.ones(len(y)) if weights is None else weights, "weights"
    )
    if weights.shape not in (responses.given.shape, y.shape[:1]):
        raise ValueError(
            f"weights has shape {weights.shape}, but needs one entry for each of the "
            f"{len(y)} rows, or the shape of {y_name}, {responses.given.shape}"
        )
    if half_life is not None:
        decay = decaying(ages_of(rows, len(y)), half_life)
        weights = weights * (decay if weights.ndim == 1 else decay[:, None])
    data = Data(
        x=x,
        y=y,
        weights=weights,
        is_single=is_single,
        rows=rows.labels,
        factors=factors.columns,
        responses=responses.columns,
        names=names,
        in_jax=in_jax,
        unmatched=rows.unmatched,
        is_reordered=rows.is_reordered,
    )
    return data, rows


def _whole_periods(
    x: SameKind,
    y: SameKind,
    weights: SameKind,
    names: tuple[str, str],
    are_returns: bool,
) -> tuple[SameKind, SameKind, SameKind]:
    """Without the returns that span a halt, which no one row of the other table explains."""
    if not any(arrays.is_labelled(table) and table.attrs for table in (x, y)):
        return x, y, weights
    from jaxquad._core.dates import halts

    given = {names[1]: y, names[0]: x, "weights": weights}
    y, x, weights = as_tables(given, are_returns=are_returns)
    return halts.left_out(x), halts.left_out(y), weights


def _refuse_categories(x: SameKind, name: str) -> None:
    if not arrays.is_labelled(x):
        return
    frame = x.to_frame(x.name) if x.ndim == 1 else x
    places = [i for i, dtype in enumerate(frame.dtypes) if dtype.name == "category"]
    coded = [frame.columns[i] for i in places if frame.iloc[:, i].nunique() > 2]
    if coded:
        raise ValueError(
            f"the categorical column {listing(coded)} of {name} would be fitted as a number. "
            "For a slope for each category, expand it with a formula's C() or "
            f"pandas.get_dummies({name}, drop_first=True); for one slope, use astype(float)"
        )


def rows_in_use(data: Data) -> tuple[np.ndarray, bool]:
    """`design_weights`, for data on the host."""
    if data.y.shape[1] == 1:
        return np.where(np.isnan(data.y[:, 0]), 0, data.weights.ravel()), True
    if data.weights.ndim == 1 and not np.isnan(data.y.min()):
        return data.weights, True
    in_all, in_any = np.ones(len(data.y), bool), np.zeros(len(data.y), bool)
    for block in data.blocks():
        missing = np.isnan(data.y[:, block])
        if data.weights.ndim == 2:
            missing |= data.weights[:, block] == 0
        if missing.any():
            in_all &= ~missing.any(axis=1)
            in_any |= ~missing.all(axis=1)
        else:
            in_any[:] = True
    return design_weights(data, in_all, in_any)


def design_weights(
    data: Data, in_all: np.ndarray, in_any: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Weights for the design, and whether they are also those of every response.

    If not they only mark the rows in use: weights that suit the responses together may
    leave one of them no variation.
    """
    if data.weights.ndim == 2:
        return 1.0 * in_any, False
    if (in_all == in_any).all():
        return np.where(in_all, data.weights, 0), True
    return 1.0 * (in_any & (data.weights != 0)), False


def check_values(data: Data) -> None:
    """Refuse bad weights and infinite factors."""
    axes = data.rows, data.responses
    if data.weights.ndim == 1:
        check_weights(data.weights, axes)
    elif not (data.weights.min() >= 0 and data.weights.max() < np.inf):
        check_weights(np.where(np.isnan(data.y), 0, data.weights), axes)
    if not data.weights.any():
        raise ValueError("weights are all zero")

    infinite = np.isinf(data.x)
    if infinite.any():
        infinite &= (data.weights != 0).reshape(len(data.y), -1).any(axis=1)[:, None]
    if infinite.any():
        where = place(infinite, (data.rows, data.factors))
        raise ValueError(f"{data.names[0]} has an infinite value at {where}")


def check_responses(data: Data) -> None:
    """Refuse infinite responses. A fit finds them on its way, and then calls this."""
    for block in data.blocks():
        weighted = (data.weights_of(block).T != 0).reshape(len(data.y), -1)
        infinite = np.isinf(data.y[:, block]) & weighted
        if infinite.any():
            is_vector = data.is_single and data.responses is None
            axes = data.rows, data.response_names()[block]
            where = place(infinite[:, 0] if is_vector else infinite, axes)
            raise ValueError(f"{data.names[1]} has an infinite value at {where}")
