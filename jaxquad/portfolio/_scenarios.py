"""From a table of returns to scenarios: complete rows, each with a probability."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxquad._core import arrays
from jaxquad._core.ages import ages_of, decaying
from jaxquad._core.constraints import Variables, numbers
from jaxquad._core.frames import as_table, as_tables
from jaxquad._core.labels import check_weights, listing, place
from jaxquad._core.rows import Rows, column_labels, on_common_rows
from jaxquad._core.types import Flags, Labels, Points, SameKind, Samples, Talls
from jaxquad._core.units import warn_of_units
from jaxquad._core.warnings import DataWarning, warn
from jaxquad._numerics.linalg import dot
from jaxquad._optimize.losses import Loss
from jaxquad._optimize.problem import Function
from jaxquad._quadrangles.base import Quadrangle, require_quadrangle
from jaxquad._quadrangles.parameters import Parameter


class Scenarios(NamedTuple):
    returns: Talls
    benchmark: Samples
    p: Samples
    means: Points

    def risk(self, q: Quadrangle, of: str) -> Function:
        """The risk or deviation of the loss against the benchmark, by the positions."""
        if of not in ("risk", "deviation"):
            raise ValueError(f"of must be 'risk' or 'deviation', not {of!r}")
        loss = Loss.of(require_quadrangle(q), self.returns, self.benchmark, self.p)
        mean = Function(-self.means, (self.p * self.benchmark).sum(), (loss,))
        return mean if of == "risk" else Function.of(0 * self.means, loss)


class Sample(NamedTuple):
    """Returns and what goes with their rows, as users give them."""

    returns: SameKind
    weights: SameKind = None
    half_life: Parameter | None = None
    benchmark: SameKind = None
    name: str = "returns"
    wealth: float = 1  # what the benchmark's returns should be on

    def tabled(self) -> tuple["Sample", Variables]:
        """With the returns as a wide frame or a matrix, and their assets."""
        given = {self.name: self.returns, "weights": self.weights}
        returns, weights = as_tables(given, are_returns=True)
        if not arrays.is_labelled(returns):
            returns = numbers(returns, self.name)
        if returns.ndim != 2 or returns.size == 0:
            raise ValueError(
                f"{self.name} needs a row for each date or scenario and a column for each "
                f"asset; it has shape {returns.shape}"
            )
        assets = Variables(returns.shape[1], column_labels(returns, self.name), "asset")
        return self._replace(returns=returns, weights=weights), assets

    def is_empty(self) -> Flags:
        """Which assets have no return at all."""
        values = numbers(self.returns, self.name)
        if isinstance(values, np.ndarray) and not np.isnan(values[-1]).any():
            return np.zeros(values.shape[1], bool)
        return arrays.namespace(values).isnan(values).all(axis=0)

    def on(self, assets: Variables, may_hold: Flags) -> "Sample":
        """With these assets as its columns. It need not have those that cannot be held."""
        sample, own = self.tabled()
        if own.labels is not None and assets.labels is not None:
            sample = sample._replace(
                returns=sample.returns.reindex(columns=assets.labels)
            )
        elif own.count != assets.count:
            raise ValueError(
                f"{self.name} needs a column for each of the {assets.count} assets; it "
                f"has {own.count}"
            )
        absent = sample.is_empty() & may_hold
        if not arrays.is_traced(absent) and absent.any():
            raise ValueError(
                f"{self.name} has nothing for {assets.named(absent)}; fill that in, as a "
                "factor model's predict can, or give it an upper bound of 0"
            )
        return sample

    def benchmark_positions(self, assets: Variables) -> Points | None:
        """None unless the benchmark was given as positions."""
        benchmark = as_table(self.benchmark, "benchmark", True)
        is_positions = isinstance(benchmark, Mapping)
        if arrays.is_labelled(benchmark) and arrays.is_labelled(self.returns):
            labels = benchmark.index.astype(object)
            by_date, by_asset = (labels.isin(axis).sum() for axis in self.returns.axes)
            is_positions = benchmark.ndim == 1 and by_asset > by_date
        return assets.finite(benchmark, "benchmark", 0) if is_positions else None

    def scenarios(self, assets: Variables, may_hold: Flags, in_jax: bool) -> Scenarios:
        """On the dates when the benchmark and all the assets that may be held have returns."""
        values, weights, rows = _joined(self, assets, may_hold)
        count, xp = len(values), arrays.namespace(values, weights, may_hold)
        if weights.shape != (count,):
            raise ValueError(
                f"weights needs one entry for each of the {count} rows of {self.name}; "
                f"it has shape {weights.shape}"
            )
        if not in_jax:
            check_weights(weights, (rows.labels,))
            if not weights.any():
                raise ValueError("weights are all zero")
        if self.half_life is not None:
            weights = weights * decaying(ages_of(rows, count), self.half_life)
            xp = arrays.namespace(values, weights, may_hold)
        if xp is not np or not np.isfinite(values.sum()):
            more = np.ones(values.shape[1] - assets.count, bool)
            is_used = (weights != 0)[:, None] & xp.concatenate([may_hold, more])[None]
            if not in_jax:
                _check(np.where(is_used, values, 0), rows.labels, assets, self.name)
            weights = weights * ~(xp.isnan(values) & is_used).any(axis=1)
            is_needed = is_used & (weights != 0)[:, None]
            values = xp.where(is_needed | xp.isfinite(values), values, 0)
        if xp is np and weights.any() and not weights.all():
            values, weights = values[weights != 0], weights[weights != 0]
        weights = weights / abs(weights).max()
        benchmark = values[:, assets.count :].sum(axis=1)
        returns, p = values[:, : assets.count], weights / abs(weights).sum()
        return Scenarios(returns, benchmark, p, dot(p, returns))


def _joined(
    sample: Sample, assets: Variables, may_hold: Flags
) -> tuple[Talls, Samples, Rows]:
    """The returns, with any benchmark's as a last column; their weights; their rows."""
    names = "benchmark", sample.name
    benchmark, returns, weights, rows = on_common_rows(
        _as_returns(sample, assets), sample.returns, sample.weights, names, True
    )
    if lost := rows.unmatched.only_in_y:
        warn(
            f"{lost:,} of the {len(sample.returns):,} dates of {sample.name} are left "
            "out, since benchmark does not have them",
            DataWarning,
        )
    values, columns = numbers(returns, sample.name), assets.labels
    warn_of_units(values, rows.labels, columns, sample.name)
    if benchmark is not None:
        last = numbers(benchmark, "benchmark")
        if last.shape not in ((), (len(values),), (len(values), 1)):
            raise ValueError(
                f"benchmark needs a return for each of the {len(values)} rows of "
                f"{sample.name}, or positions as a mapping by asset; it has shape {last.shape}"
            )
        xp = arrays.namespace(values, last)
        last = xp.broadcast_to(last.reshape(-1, 1), (len(values), 1))
        if sample.wealth > 1 and 0 < np.nan_to_num(abs(last)).max() < 1:
            warn(
                f"the budget is {sample.wealth:g}, but the benchmark looks like the returns "
                "on 1; if so, multiply the benchmark by the budget, or use a budget of 1",
                DataWarning,
            )
        if arrays.is_labelled(benchmark):
            column: SameKind = np.array(["benchmark"])
            warn_of_units(last / sample.wealth, rows.labels, column, "benchmark")
        values = xp.concatenate([values, last], axis=1)
    if arrays.is_labelled(returns) and not arrays.is_traced((values, may_hold)):
        import pandas as pd

        from jaxquad._core.dates.returns import held_together

        frame = pd.DataFrame(values, returns.index, copy=False)
        frame.attrs = returns.attrs
        held = np.append(may_hold, True)[: values.shape[1]]
        values = held_together(frame, held).to_numpy()
    return (
        values,
        numbers(np.ones(len(values)) if weights is None else weights, "weights"),
        rows,
    )


def _as_returns(sample: Sample, assets: Variables) -> SameKind:
    """The benchmark's returns, whether it was given as those or as positions."""
    returns, positions = sample.returns, sample.benchmark_positions(assets)
    if positions is None:
        benchmark = as_table(sample.benchmark, "benchmark", True)
        is_converted = benchmark is not sample.benchmark and arrays.is_labelled(
            benchmark
        )
        if is_converted and arrays.is_labelled(returns):
            return as_tables({"returns": returns, "benchmark": sample.benchmark})[1]
        return benchmark
    values = numbers(returns, "returns")
    xp = arrays.namespace(values, positions)
    return dot(xp.where((positions != 0)[None], values, 0), positions)


def _check(values: np.ndarray, dates: Labels, assets: Variables, name: str) -> None:
    """Refuse infinities, and say what missing returns cost."""
    own = range(assets.count) if assets.labels is None else assets.labels
    names = [
        *(f"asset {a}" if assets.labels is None else a for a in own),
        "the benchmark",
    ]
    if np.isinf(values).any():
        where = place(np.isinf(values), (dates, [*own, "benchmark"]))  # type: ignore[arg-type]
        raise ValueError(f"{name} has an infinite value at {where}")
    is_missing = np.isnan(values)
    lost, counts = is_missing.any(axis=1), is_missing.sum(axis=0)
    worst = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    causes = listing(f"{names[i]} ({counts[i]:,})" for i in worst)
    remedy = "drop the assets with short histories, or give them an upper bound of 0"
    if lost.any() and not values[~lost].any():
        raise ValueError(f"no row of {name} is complete. Missing: {causes}; {remedy}")
    if lost.any():
        first, last = np.flatnonzero(lost)[[0, -1]]
        if dates is not None:
            from jaxquad._core.dates.periods import date_text

            first, last = date_text(dates[first]), date_text(dates[last])
        warn(
            f"{lost.sum():,} of the {len(lost):,} rows of {name}, between {first} and "
            f"{last}, are left out for missing returns: {causes}. To keep them, {remedy}",
            DataWarning,
        )
