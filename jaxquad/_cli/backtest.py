"""`jaxquad backtest`."""

import argparse
import re
from os.path import samefile

import numpy as np
import pandas as pd

from jaxquad._cli import forecast, tables, values
from jaxquad._cli.outputs import check_outputs
from jaxquad._core.labels import listing
from jaxquad._desk.backtest import backtest, summary_of
from jaxquad._io import write_table
from jaxquad._io.tickers import Assets
from jaxquad._report.measures import horizon_and_sign

_HEADINGS = {
    "var": r"[\W\d_]*(var|value.at.risk)([\W\d_]|(?<=\d)d(ay)?)*",
    "es": r"[\W\d_]*(es|cvar|expected.shortfall)([\W\d_]|(?<=\d)d(ay)?)*",
    "level": "level",
}


def run(arguments: argparse.Namespace) -> None:
    check_outputs(arguments)
    _check_flags(arguments)
    every = _returns(arguments)
    returns = tables.in_range(every, arguments)
    if arguments.var is None:
        # Dates before --from are not tested, but forecasts learn from them.
        own = forecast.forecast_of(every.loc[: returns.index[-1]], arguments)
        var, es, alpha, source = own.var, own.es, own.alpha, own._facts["Method"]
    else:
        var, es, alpha = _from_files(arguments, returns.columns)
        source = listing(filter(None, (arguments.var, arguments.es)))
    table = backtest(returns, var, es, alpha=alpha)
    forecast.draw(returns.loc[:, table["n_obs"] > 0], var, es, alpha, arguments.plot)
    if arguments.out:
        write_table(table, arguments.out)
    facts = {
        "Level": f"{100 * alpha:g}%",
        "Horizon": horizon_and_sign(every.index),
        "Forecasts": source,
    }
    title = "Backtest of VaR" + " and ES" * (es is not None)
    print(summary_of(table, title, facts).text(60 if arguments.out else None))


def _check_flags(arguments: argparse.Namespace) -> None:
    has_file = arguments.var is not None
    idle = forecast.METHOD_FLAGS if has_file else ("es", "forecast_percent", "negate")
    if given := [f"--{n.replace('_', '-')}" for n in idle if vars(arguments)[n]]:
        raise ValueError(
            f"{listing(given)} cannot be used {'with' if has_file else 'without'} --var"
        )


def _returns(arguments: argparse.Namespace) -> pd.DataFrame:
    """One file may have the returns beside their forecasts, which are then no assets."""
    paths = arguments.returns
    if (
        arguments.var
        and not arguments.columns
        and len(paths) == 1
        and samefile(paths[0], arguments.var)
    ):
        named = _named_columns(arguments.var, pd.Index([]), arguments)
        if "var" not in named:
            raise ValueError(
                f"{arguments.var} is given as the returns and as --var; head the forecasts VaR"
            )
        written = tables.read_as_written(arguments.var, arguments).frame
        others = [name for name in written.columns if name not in named.values()]
        arguments.columns = ",".join(f'"{name}"' for name in others)
    return tables.read_assets(arguments)


def _from_files(
    arguments: argparse.Namespace, assets: pd.Index
) -> tuple[pd.DataFrame, pd.DataFrame | None, float]:
    named = _named_columns(arguments.var, assets, arguments)
    if "es" in named and "var" not in named:
        raise ValueError(f"--var {arguments.var} has a column of ES, but none of VaR")
    var, es = _read(arguments.var, named.get("var"), assets, arguments), None
    if arguments.es is not None:
        column = _named_columns(arguments.es, assets, arguments).get("es")
        es = _read(arguments.es, column, assets, arguments)
    elif "es" in named:
        es = _read(arguments.var, named["es"], assets, arguments)
    return var, es, _level(arguments, named)


def _named_columns(
    path: str, assets: pd.Index, arguments: argparse.Namespace
) -> dict[str, str]:
    """The headings that name a measure. VAR and ES are also tickers."""
    headings = tables.opened(path, arguments).headings(tables.settings_of(arguments))
    if headings[1:] == ["asset", *_HEADINGS]:  # as `jaxquad forecast` writes
        return {name: name for name in _HEADINGS}
    found: dict[str, str] = {}
    for name, form in _HEADINGS.items():
        own = [h for h in headings if re.fullmatch(form, h, re.I) and h not in assets]
        if len(own) > 1:
            raise ValueError(f"{path} has the columns {listing(own)}; keep one of them")
        found |= {name: own[0]} if own else {}
    return found


def _read(
    path: str, column: str | None, assets: pd.Index, arguments: argparse.Namespace
) -> pd.DataFrame:
    reading = tables.read_as_written(
        path, arguments, columns=column and [column], percent=arguments.forecast_percent
    )
    frame = tables.announce(reading).rename(columns=Assets(assets).by_spelling)
    if list(frame) == [column] and len(assets) == 1:
        frame = frame.set_axis(assets, axis=1)
    return -frame if arguments.negate else frame


def _level(arguments: argparse.Namespace, named: dict[str, str]) -> float:
    """A test at another level than the forecasts' own means nothing, so none is assumed."""
    written = _levels_in(named.get("var", ""))
    if "level" in named:
        own = tables.read_as_written(
            arguments.var, arguments, columns=[named["level"]]
        ).frame
        written += np.unique(own.to_numpy()[own.notna()]).tolist()
    levels = [values.level(str(a), f"the level in {arguments.var}") for a in written]
    levels += [values.level(arguments.level, "--level")] if arguments.level else []
    if not levels:
        raise ValueError("give the confidence level of --var, as in --level 0.99")
    if len(set(levels)) > 1:
        raise ValueError(
            f"{arguments.var} has forecasts at the level {listing(written)}; a backtest "
            "needs one level, and any --level must be the same"
        )
    return levels[0]


def _levels_in(heading: str) -> list[float]:
    """As in var_99, VaR975, VaR 0.99 or VaR (1%). Other numbers may count days."""
    found = []
    for digits, sign in re.findall(r"(\d+(?:[._]\d+)?) ?(%?)", heading):
        number = float(digits.replace("_", "."))
        if digits.startswith("9") and number >= 90:
            found.append(float("0." + re.sub(r"\D", "", digits)))
        elif sign or number < 1:
            share = number / 100 if sign else number
            found.append(round(max(share, 1 - share), 12))
    return found
