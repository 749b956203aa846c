"""From a table of returns to scenarios: complete rows, each with a probability."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxquad._core import arrays
from jaxquad._core.ages import ages_of, decaying
from jaxquad._core.constraints import Variables, numbers
from jaxquad._core.frames import as_table, as_tables
from jaxquad._core.labels import check_weights, column_labels
from jaxquad._core.panel import Panel
from jaxquad._core.rows import Rows, on_common_rows
from jaxquad._core.types import Flags, Points, SameKind, Samples, Talls
from jaxquad._core.units import warn_of_units
from jaxquad._core.warnings import DataWarning, warn
from jaxquad._core.wealth import MONEY
from jaxquad._numerics.linalg import dot
from jaxquad._optimize.losses import Loss
from jaxquad._optimize.problem import Function
from jaxquad._quadrangles.base import Quadrangle, with_arrays
from jaxquad._quadrangles.levels import confidence_levels
from jaxquad._quadrangles.parameters import Parameter
from jaxquad.portfolio._markets import in_walk_forward

# From this budget on, a benchmark's returns on 1 cannot pass for those on the budget.
_PERCENT = 50
_ASSETS_FOR_A_ROW = 5


class Scenarios(NamedTuple):
    returns: Talls
    benchmark: Samples
    p: Samples
    means: Points
    choices: int = 0  # how many assets may be held, if the input is to be checked

    def risk(self, q: Quadrangle, of: str) -> Function:
        """The risk or deviation of the loss against the benchmark, by the positions."""
        if of not in ("risk", "deviation"):
            raise ValueError(f"of must be 'risk' or 'deviation', not {of!r}")
        q = with_arrays(q)
        loss = Loss.of(q, self.returns, self.benchmark, self.p)
        self._warn_of_a_thin_tail(q)
        mean = Function(-self.means, (self.p * self.benchmark).sum(), (loss,))
        return mean if of == "risk" else Function.of(0 * self.means, loss)

    def _warn_of_a_thin_tail(self, q: Quadrangle) -> None:
        """With many assets for each row that counts, some portfolio is lucky on them all."""
        if self.choices < 2 * _ASSETS_FOR_A_ROW:
            return
        rows = (1 - max(confidence_levels(q), default=0)) / (self.p @ self.p)
        if self.choices >= _ASSETS_FOR_A_ROW * rows:
            warn(
                f"about {max(rows, 1):,.0f} rows decide the risk under {q}, too few to choose "
                f"among {self.choices:,} assets: that tail flatters the portfolio, whose "
                "true risk may be twice as large. Use more rows, a lower level or fewer assets",
                DataWarning,
            )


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
                f"{self.name} has nothing for {assets.named(absent)}; fill in the "
                "returns of a like asset, such as its sector's index, or give it an upper "
                "bound of 0"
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
        if not is_positions:
            return None
        positions = assets.finite(benchmark, "benchmark", 0)
        if (
            in_walk_forward.get()
            and (is_gone := self.is_empty() & (positions != 0)).any()
        ):
            # An index gives a member's weight to the others while it has no price.
            others = np.where(is_gone, 0, positions)
            if others.sum() * positions.sum() > 0:
                return others * (positions.sum() / others.sum())
        return positions

    def scenarios(self, assets: Variables, may_hold: Flags, in_jax: bool) -> Scenarios:
        """On the dates when the benchmark and all the assets that may be held have returns."""
        sample = self
        if arrays.is_labelled(self.returns):
            from jaxquad._core.dates import halts

            sample = self._replace(returns=halts.at_last_price(self.returns))
        values, weights, rows = _joined(sample, assets, may_hold)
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
                own = (
                    [f"asset {i}" for i in range(assets.count)]
                    if assets.labels is None
                    else assets.labels
                )
                names: SameKind = np.array([*own, "the benchmark"], object)
                _check(Panel(self.name, values, rows.labels, names, values), is_used)
            weights = weights * ~(xp.isnan(values) & is_used).any(axis=1)
            is_needed = is_used & (weights != 0)[:, None]
            values = xp.where(is_needed | xp.isfinite(values), values, 0)
        if xp is np and weights.any() and not weights.all():
            values, weights = values[weights != 0], weights[weights != 0]
        weights = weights / abs(weights).max()
        benchmark = values[:, assets.count :].sum(axis=1)
        returns, p = values[:, : assets.count], weights / abs(weights).sum()
        return Scenarios(
            returns, benchmark, p, dot(p, returns), 0 if in_jax else int(may_hold.sum())
        )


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
            "out, since benchmark lacks them or the day before",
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
        if xp is np:
            _require_on_the_budget(last, values, sample.wealth)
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


def _require_on_the_budget(
    benchmark: np.ndarray, returns: np.ndarray, wealth: float
) -> None:
    """A benchmark's returns on 1 are no match for positions in money."""
    if wealth < (MONEY if np.ptp(benchmark) == 0 else _PERCENT):
        return
    if 0 < np.nanmean(abs(benchmark)) <= 3 * np.nanmean(abs(returns)):
        raise ValueError(
            f"the budget is {wealth:,.10g}, but the benchmark looks like the returns on 1, "
            "and both must be in one unit; multiply the benchmark by the budget, or use a "
            "budget of 1"
        )


def _check(panel: Panel, is_used: np.ndarray) -> None:
    """Refuse infinities, and say what missing returns cost. A blank row costs nothing."""
    panel.require_finite(is_used)
    is_missing = np.isnan(panel.values) & is_used
    is_known = (is_used & ~is_missing).any(axis=1)
    if not is_missing.any():
        return
    remedy = "drop the assets with short histories, or give them an upper bound of 0"
    if not (is_known & ~is_missing.any(axis=1)).any():
        causes = panel.gaps_in_words(is_missing)[1]
        raise ValueError(
            f"no row of {panel.name} is complete. Missing: {causes}; {remedy}"
        )
    if (is_gap := is_missing & is_known[:, None]).any():
        when, causes = panel.gaps_in_words(is_gap)
        warn(
            f"{is_gap.any(axis=1).sum():,} of the {len(is_gap):,} rows of {panel.name}, "
            f"{when}, are left out for missing returns: {causes}. To keep them, {remedy}",
            DataWarning,
        )
