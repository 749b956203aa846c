"""`jaxquad forecast`."""

import argparse

import numpy as np
import pandas as pd

from jaxquad._cli import tables, values
from jaxquad._cli.outputs import check_outputs
from jaxquad._core.dates.periods import dates_of, last_days
from jaxquad._desk.forecast import RiskForecast, forecast_risk
from jaxquad._io import write_table

METHOD_FLAGS = "window", "step", "min_obs", "predictors", "predictor_columns"


def run(arguments: argparse.Namespace) -> None:
    check_outputs(arguments)
    returns = tables.in_range(tables.read_assets(arguments), arguments)
    forecast = forecast_of(returns, arguments)
    is_tested = (forecast.var + returns).notna().any()
    if (arguments.plot or arguments.out) and not is_tested.any():
        raise ValueError(
            "no past date has a forecast to write; give a shorter --window"
        )
    draw(
        returns.loc[:, is_tested],
        forecast.var,
        forecast.es,
        forecast.alpha,
        arguments.plot,
    )
    if arguments.out:
        write_table(_history(forecast), arguments.out)
    print(forecast.summary().text())


def forecast_of(returns: pd.DataFrame, arguments: argparse.Namespace) -> RiskForecast:
    alpha, predictors = values.level(arguments.level or "0.99", "--level"), None
    if arguments.predictors is not None:
        columns = values.names(arguments.predictor_columns or "") or None
        reading = tables.read_as_written(
            arguments.predictors, arguments, columns=columns
        )
        days, dates = reading.frame.index, dates_of(returns)
        if arguments.frequency and isinstance(days, pd.DatetimeIndex):
            periods = days.tz_localize(None).to_period(dates.freqstr)
            reading.notes.append("each period's last")
            reading = reading._replace(frame=reading.frame.groupby(periods).last())
        predictors = tables.announce(reading)
    elif arguments.predictor_columns is not None:
        raise ValueError("--predictor-columns needs their file, --predictors")
    given = {name: vars(arguments)[name] for name in ("window", "step", "min_obs")}
    options = {name: value for name, value in given.items() if value is not None}
    return forecast_risk(returns, predictors, alpha=alpha, **options)


def draw(
    returns: pd.DataFrame,
    var: pd.DataFrame,
    es: pd.DataFrame | None,
    alpha: float,
    path: str | None,
) -> None:
    if path is not None:
        from jaxquad import plot

        title = f"Losses and their forecasts at {100 * alpha:g}%"
        plot._write_backtests(returns, var, es, path, title)


def _history(forecast: RiskForecast) -> pd.DataFrame:
    """A row for each date and asset that has a forecast."""
    dates, assets = forecast.var.axes
    if isinstance(dates, pd.PeriodIndex) and dates.freqstr.startswith("W"):
        dates = last_days(dates)  # pandas would write a range, which is no date.
    index = pd.MultiIndex.from_product([dates, assets], names=["date", "asset"])
    columns = {"var": np.ravel(forecast.var), "es": np.ravel(forecast.es)}
    table = pd.DataFrame(columns, index).dropna(subset="var")
    return table.assign(level=forecast.alpha)
