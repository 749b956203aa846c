"""Aligning labelled arguments, and naming places in messages."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from jaxquad._core.arrays import is_labelled
from jaxquad._core.types import Labels, SameKind

if TYPE_CHECKING:
    import pandas as pd


def listing(labels: Iterable[object], most: int = 8) -> str:
    names = [str(label) for label in labels]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def require_unique(labels: "pd.Index", name: str) -> None:
    if labels.has_duplicates:
        repeated = listing(labels[labels.duplicated()].unique())
        raise ValueError(f"{name} has duplicate labels: {repeated}")


def column_labels(value: SameKind, name: str) -> Labels:
    if not is_labelled(value):
        return None
    if value.ndim == 1:
        return value.to_frame().columns
    require_unique(value.columns, f"the header of {name}")
    return value.columns


def aligned(value: SameKind, labels: Labels, name: str, axis: int = 0) -> SameKind:
    """A labelled `value` in the order of `labels`, all of which it must have."""
    if labels is None or not is_labelled(value) or value.axes[axis].equals(labels):
        return value
    require_unique(value.axes[axis], name)
    positions = value.axes[axis].get_indexer(labels)
    if (positions < 0).any():
        raise ValueError(f"{name} has no entry for {listing(labels[positions < 0])}")
    return value.take(positions, axis=axis).set_axis(labels, axis=axis)


def with_comparable_rows(frames: dict[str, SameKind]) -> dict[str, SameKind]:
    """The labelled values among `frames`, indexed by labels that compare equal."""
    indexes = {name: v.index for name, v in frames.items() if is_labelled(v)}
    if len(indexes) < 2:
        return frames
    from jaxquad._core.dates import comparable

    indexes = comparable(indexes)
    return frames | {
        name: frames[name].set_axis(index) for name, index in indexes.items()
    }


def place(mask: np.ndarray, axes: "Iterable[Labels | range] | None" = None) -> str:
    """Words for the first true entry of `mask`, by label where there are labels."""
    position = [int(i) for i in np.unravel_index(np.argmax(mask), mask.shape)]
    if mask.ndim > 2:
        return f"position {tuple(position)}"
    names = [
        index if labels is None else labels[index]
        for index, labels in zip(position, axes or (None, None), strict=False)
    ]
    row = f"row {names[0]}"
    return row if mask.ndim == 1 else f"column {names[1]}, {row}"


def check_weights(
    weights: np.ndarray, axes: "Iterable[Labels | range] | None" = None
) -> None:
    for bad, fault in (
        (weights < 0, "negative"),
        (~np.isfinite(weights), "missing or infinite"),
    ):
        if bad.any():
            raise ValueError(f"weights must not be {fault}: see {place(bad, axes)}")
