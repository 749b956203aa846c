"""A portfolio's risk in figures: how much, from where, and how far to trust them."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from jaxquad._core.atomic import replacing
from jaxquad._core.checks import confidence_level
from jaxquad._core.dates import halts
from jaxquad._core.dates.periods import date_text, horizon_of, on_weekends
from jaxquad._core.dates.returns import held_together
from jaxquad._core.frames import as_tables
from jaxquad._core.labels import listing
from jaxquad._core.messages import options_of
from jaxquad._core.panel import Panel
from jaxquad._core.summary import Summary
from jaxquad._core.types import Numbers, Portfolio
from jaxquad._core.warnings import Caution, DataWarning, cautions_to, warn
from jaxquad._core.wealth import are_amounts
from jaxquad._desk import sections, sources
from jaxquad._desk.backtest import backtest
from jaxquad._desk.drawdowns import deepest, falls
from jaxquad._desk.forecast import (
    forecast_of,
    least_rows,
    warn_of_doubtful_prices,
)
from jaxquad._factor.common_dates import common_dates
from jaxquad._factor.portfolios import match_one
from jaxquad._quadrangles.divergences import EVaR
from jaxquad._quadrangles.quantile import Quantile

_WINDOW, _WORST = 500, 10


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RiskReport:
    """What `risk_report` returns. It prints, displays in a notebook, and has `to_html`.

    Losses are positive, for one row's period, and in the units of the positions. A
    column such as `"CVaR 95%"` holds parts that sum to that figure in `risk`.

    Attributes:
        risk: `VaR`, `CVaR` and `EVaR` on all the dates, by level.
        forecast: `VaR` and `ES` for the period after the last, by level.
        contributions: each asset's position and its parts in the risks.
        marginal: the risks' derivatives in each position.
        groups: the same as `contributions` by group, or `None`.
        factors: the exposure to each factor and its parts, or `None`.
        exposures: the long, short, net and gross sums of the positions.
        worst_days: the largest losses, and the asset that lost most in each.
        drawdowns: the deepest falls from a peak.
        backtest: the tests of `jaxquad.backtest` on the past forecasts, by level.
        history: each date's return, drawdown, and forecasts.
        data: each asset's first and last return, and the dates that it lacks.
        notes: what a reader must know, such as a total that is not 1.

    Example:
        >>> report = jq.risk_report(jq.load_example()[0], {"Utils": 0.6, "BusEq": 0.4})
        >>> isinstance(report, jq.RiskReport), report.contributions["CVaR 95%"].round(3).tolist()
        (True, [0.047, 0.039])
    """

    risk: pd.DataFrame
    forecast: pd.DataFrame
    contributions: pd.DataFrame
    marginal: pd.DataFrame
    groups: pd.DataFrame | None
    factors: pd.DataFrame | None
    exposures: pd.DataFrame
    worst_days: pd.DataFrame
    drawdowns: pd.DataFrame
    backtest: pd.DataFrame
    history: pd.DataFrame
    data: pd.DataFrame
    notes: tuple[str, ...]
    _facts: dict[str, str]
    _in_amounts: bool
    _compounds: bool

    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table, by the name of its attribute."""
        return {n: a for n, a in vars(self).items() if isinstance(a, pd.DataFrame)}

    def to_html(
        self, path: str | Path | None = None, *, title: str = "Risk report"
    ) -> str:
        """The report as one page, with charts, that opens offline. `path` also writes it."""
        from jaxquad._desk.page import page

        text = page(title, self._sections(), self.history, self.notes)
        if path is not None:
            with replacing(path) as stream:
                stream.write(text.encode())
        return text

    def _sections(self) -> dict[str, Summary]:
        return sections.of(
            self.tables(), self._facts, self.notes, self._in_amounts, self._compounds
        )

    def __repr__(self) -> str:
        return "\n\n".join(
            each.text(most_rows=60) for each in self._sections().values()
        )

    def _repr_html_(self) -> str:
        return "".join(each._repr_html_() for each in self._sections().values())


def risk_report(
    returns: Numbers,
    positions: Portfolio,
    *,
    factors: "Numbers | None" = None,
    groups: "Mapping | pd.Series | None" = None,
    levels: float | Sequence[float] = (0.95, 0.99),
    missing: str | None = None,
    amounts: bool | None = None,
) -> RiskReport:
    """The risk that today's positions would have run on each past date, and its sources.

    Args:
        positions: weights or amounts by asset, or a goal's result. They are never
            rescaled; a total that is not 1 is stated.
        factors: their returns. Exposures are the portfolio's least-squares loadings.
        groups: each asset's group, or each group's list of assets.
        levels: confidence levels: 0.99 is the worst 1%.
        missing: as in `contributions`.
        amounts: whether the positions are money, so that losses are shown as money and
            drawdowns are summed. By default they are if they sum to more than 5, or their
            sizes to more than 100. Sizes that could be either are refused.

    Example:
        >>> returns, factors = jq.load_example()
        >>> report = jq.risk_report(returns, {"Utils": 0.6, "BusEq": 0.4}, factors=factors)
        >>> print(report.risk.round(3))
                 VaR   CVaR   EVaR
        level
        0.95   0.057  0.086  0.108
        0.99   0.108  0.126  0.134
    """
    cautions: list[Caution] = []
    with cautions_to(cautions.append):
        report = _report(returns, positions, factors, groups, levels, missing, amounts)
    for caution in dict.fromkeys(cautions):
        warn(*caution)
    # Whoever receives the report must see them too. Those that only ask for an option
    # to be chosen are among its notes already.
    said = (
        _sentence(a.message)
        for a in dict.fromkeys(cautions)
        if not options_of(a.message)
    )
    return dataclasses.replace(report, notes=(*report.notes, *said))


def _report(
    returns: Numbers,
    positions: Portfolio,
    factors: "Numbers | None",
    groups: "Mapping | pd.Series | None",
    levels: float | Sequence[float],
    missing: str | None,
    amounts: bool | None,
) -> RiskReport:
    levels = [
        confidence_level(a, "each level") for a in np.ravel(np.array(levels, object))
    ]
    if not levels:
        raise ValueError("levels is empty; give one or more, such as (0.95, 0.99)")
    returns, factors = as_tables(
        {"returns": returns, "factors": factors}, are_returns=True
    )
    levels, history = sorted(set(levels)), Panel.in_time_order(returns)
    given, held = _holdings(history, getattr(positions, "positions", positions))
    is_halted = halts.during(history.frame())[:, given]
    frame = halts.at_last_price(history.frame()).loc[:, given]
    in_amounts = are_amounts(held.to_numpy()) if amounts is None else bool(amounts)

    is_held, every = held.to_numpy() != 0, np.ones(len(frame), bool)
    if history.is_labelled:
        Panel.of(frame, "returns").warn_of_units()
    warn_of_doubtful_prices(Panel.of(frame.mask(is_halted).loc[:, is_held], "returns"))
    values, is_used = common_dates(frame, is_held, every, missing)
    is_shut = on_weekends(frame.index) & np.isnan(values[:, is_held]).all(axis=1)
    # The marginal risk of an asset that is not held includes its weekends too.
    for i in np.flatnonzero(~is_held & frame[is_shut].notna().any().to_numpy()):
        with_it = is_held | (np.arange(len(held)) == i)
        own = held_together(frame, with_it).to_numpy()[:, i]
        values[:, i] = np.where(np.isnan(own), values[:, i], own)
    values, dates = values[is_used], frame.index[is_used]
    gains = np.where(is_held, values, 0) * held.to_numpy()
    profit = pd.Series(gains.sum(axis=1), dates, name="portfolio")

    risk, masses = _risks(profit, levels)
    by_factor = None
    if factors is not None:
        is_stale = halts.spanning(frame) | is_halted
        in_halt = pd.Series(is_stale[is_used][:, is_held].any(axis=1), dates)
        by_factor = sources.by_factor(profit, factors, masses, history, in_halt)
    forecast, tests, past = _forecasts(profit, levels)

    marginal = _marginal(values, masses).set_axis(held.index)
    parts = pd.concat([held, marginal.fillna(0).mul(held, axis=0) + 0], axis=1)
    compounds = not in_amounts and profit.min() > -1
    fall = pd.Series(falls(profit.to_numpy(), compounds), dates)
    long, short = held[held > 0].sum(), held[held < 0].sum()
    sums = {"long": long, "short": short, "net": long + short, "gross": long - short}
    notes = _notes(held, in_amounts, frame, is_used, is_shut, missing)
    if (was_halted := is_halted[is_used].any(axis=0) & is_held).any():
        notes.append(
            f"During a halt, {listing(held.index[was_halted])} is valued at its last price, "
            "and its whole move counts on the date that it trades again."
        )
    span = f"{date_text(dates[0])} to {date_text(dates[-1])}"
    facts = {
        "Dates": f"{span}, {len(dates):,} of the {len(frame):,} given",
        "Horizon": horizon_of(frame.index),
        "Positions": f"{is_held.sum():,}, summing to {held.sum():,.10g}",
    }
    return RiskReport(
        risk=risk,
        forecast=forecast,
        contributions=parts,
        marginal=marginal,
        groups=None if groups is None else sources.by_group(parts, groups),
        factors=by_factor,
        exposures=pd.Series(sums).to_frame("position"),
        worst_days=_worst_days(pd.DataFrame(gains, dates, held.index)),
        drawdowns=deepest(fall),
        backtest=tests,
        history=pd.DataFrame({"return": profit, "drawdown": fall} | past),
        data=_data(frame.set_axis(held.index, axis=1)),
        notes=tuple(notes),
        _facts=facts,
        _in_amounts=in_amounts,
        _compounds=compounds,
    )


def _holdings(history: Panel, positions: Portfolio) -> tuple[np.ndarray, pd.Series]:
    """Which assets the positions name, if only with a 0, and their positions."""
    assets = history.assets
    if isinstance(positions, pd.DataFrame) and positions.shape[1] == 1:
        positions = positions.iloc[:, 0]
    values = np.asarray(match_one(positions, assets, len(assets)))
    if not values.any():
        raise ValueError("positions are all 0, so there is no risk to report")
    given = values != 0
    if isinstance(positions, Mapping | pd.Series):
        given |= assets.isin(list(positions.keys()))
    labels = assets[given].to_flat_index().rename("asset")
    return given, pd.Series(values[given], labels, name="position")


def _risks(profit: pd.Series, levels: list[float]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The figures, and the probabilities of the dates under which each is the mean loss."""
    losses, figures, masses = -profit.to_numpy(), {}, {}
    figures["VaR"] = [Quantile(alpha).statistic(losses) for alpha in levels]
    for name, family in ("CVaR", Quantile), ("EVaR", EVaR):
        figures[name] = [family(alpha).risk(losses) for alpha in levels]
        for alpha in levels:
            identifier = family(alpha).identifier(losses)
            masses[sections.named(name, alpha)] = identifier / len(losses)
    if thin := [f"{alpha:g}" for alpha in levels if len(losses) < least_rows(alpha)]:
        warn(
            f"{len(losses):,} dates are too few for the level {listing(thin)}: its figures "
            "are the worst loss so far, and too low. Use more dates or a lower level",
            DataWarning,
        )
    risk = pd.DataFrame(figures, pd.Index(levels, name="level"))
    return risk, pd.DataFrame(masses, profit.index)


def _marginal(returns: np.ndarray, masses: pd.DataFrame) -> pd.DataFrame:
    """An asset that is not held may lack a return on a date that counts."""
    slopes = -np.nan_to_num(returns).T @ masses.to_numpy()
    is_unknown = np.isnan(returns).T @ (masses.to_numpy() != 0)
    return pd.DataFrame(slopes, columns=masses.columns).mask(is_unknown)


def _worst_days(gains: pd.DataFrame) -> pd.DataFrame:
    losses = 0 - gains.loc[gains.sum(axis=1).nsmallest(_WORST).index]
    columns = {
        "loss": losses.sum(axis=1),
        "worst asset": losses.idxmax(axis=1),
        "its loss": losses.max(axis=1),
    }
    return pd.DataFrame(columns).rename_axis("date")


def _forecasts(
    profit: pd.Series, levels: list[float]
) -> tuple[pd.DataFrame, pd.DataFrame, dict[str, np.ndarray]]:
    """The next forecasts, their backtest, and the past ones. A level may have too few dates."""
    following, tests, values = {}, {}, profit.to_numpy()
    past: dict[str, np.ndarray] = {}
    for alpha in levels:
        window = max(min(_WINDOW, len(values) // 2), least_rows(alpha), 20)
        if window >= len(values):
            continue
        found = forecast_of(Panel.in_time_order(values), None, alpha, window)
        following[alpha] = [*found.next(), window]
        tests[alpha] = backtest(values, found.var, found.es, alpha=alpha)
        past |= {
            sections.named("VaR", alpha): found.var,
            sections.named("ES", alpha): found.es,
        }
    index = pd.Index(list(tests), name="level", dtype=float)
    forecast = pd.DataFrame(list(following.values()), index, ["VaR", "ES", "window"])
    return forecast, pd.concat(tests.values() or [pd.DataFrame()]).set_axis(index), past


def _data(returns: pd.DataFrame) -> pd.DataFrame:
    is_known, dates = returns.notna().to_numpy(), returns.index.astype(object)
    has_any = is_known.any(axis=0)
    columns = {
        "first": dates[is_known.argmax(axis=0)].where(has_any, None),
        "last": dates[::-1][is_known[::-1].argmax(axis=0)].where(has_any, None),
        "returns": is_known.sum(axis=0),
        "missing": np.sum(~is_known, axis=0),
    }
    return pd.DataFrame(columns, returns.columns)


def _notes(
    held: pd.Series,
    in_amounts: bool,
    frame: pd.DataFrame,
    is_used: np.ndarray,
    is_shut: np.ndarray,
    missing: str | None,
) -> list[str]:
    notes, total = [], held.sum()
    if abs(total - 1) > 1e-9:
        reading = (
            "amounts, and losses are in the same unit"
            if in_amounts
            else "shares of wealth, with the rest in cash"
        )
        notes.append(
            f"The positions sum to {total:,.10g}, not 1, and are not rescaled. They are "
            f"read as {reading}."
        )
    elif in_amounts:
        notes.append(
            "The positions are read as amounts, and losses are in the same unit."
        )
    if (traded := (frame[is_shut].notna() & (held.to_numpy() != 0)).any()).any():
        notes.append(
            f"The weekend returns of {listing(traded.index[traded])} are compounded into "
            "the next weekday's."
        )
    gaps, is_lost = frame.isna() & (held.to_numpy() != 0), ~is_used & ~is_shut
    if missing == "zero" and (filled := gaps[is_used].any()).any():
        notes.append(
            f"Missing returns of {listing(filled.index[filled])} count as 0, which "
            "understates their risk."
        )
    if missing != "zero" and (dropped := gaps[is_lost].any()).any():
        notes.append(
            f"{is_lost.sum():,} dates are left out for the missing returns of "
            f"{listing(dropped.index[dropped])}."
        )
    return notes


def _sentence(message: object) -> str:
    return f"{str(message)[:1].upper()}{str(message)[1:]}."
