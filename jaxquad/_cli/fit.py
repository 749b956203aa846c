"""`jaxquad fit`."""

import argparse
from typing import Any

import numpy as np
import pandas as pd

from jaxquad._cli import limits, values
from jaxquad._cli.excess import excess_returns_and_factors
from jaxquad._cli.outputs import check_outputs
from jaxquad._core.constraints import Variables
from jaxquad._core.dates.periods import date_text
from jaxquad._core.labels import listing
from jaxquad._core.messages import Message
from jaxquad._core.summary import Summary
from jaxquad._core.warnings import DataWarning, warn
from jaxquad._factor import report
from jaxquad._factor.fit import fit_factor_model
from jaxquad._factor.rolling import RollingFactorModel, fit_rolling
from jaxquad._inference.inference import Inference, check_request
from jaxquad._io import write_table
from jaxquad._quadrangles.base import Quadrangle
from jaxquad._report.regression import facts


def run(arguments: argparse.Namespace) -> None:
    check_outputs(arguments)
    q: Quadrangle | list[Quadrangle] = (
        values.quadrangle(arguments.quadrangle)
        if arguments.levels is None
        else values.at_levels(arguments.quadrangle, arguments.levels)
    )
    windows = _windows(arguments)
    request = _inference_request(arguments, bool(windows))
    returns, factors = excess_returns_and_factors(arguments)
    variables = Variables(factors.shape[1], factors.columns, "factor")
    model: Any = (fit_rolling if windows else fit_factor_model)(
        q,
        returns,
        factors,
        intercept=None if arguments.intercept == "none" else arguments.intercept,
        two_sided=arguments.two_sided,
        half_life=arguments.half_life,
        tol=arguments.tol,
        max_steps=arguments.max_steps,
        l1=arguments.l1,
        l2=arguments.l2,
        bounds=limits.bounds(arguments, variables),
        constraints=limits.constraints(arguments, variables),
        dtype="float32" if arguments.float32 else None,
        **windows,
    )
    table = report.table(model._layout, model._coefficients(), model, model._source[0])
    inference = model.inference(**request) if request else None
    summary = (
        _latest(model, table, arguments.window) if windows else model.summary(inference)
    )
    if arguments.plot is not None:
        from jaxquad import plot

        plot._write(model, arguments.plot, inference)
    if arguments.out:
        write_table(
            _with_errors(table, inference) if inference else table, arguments.out
        )
    print(summary.text(most_rows=60 if arguments.out else None))


def _windows(arguments: argparse.Namespace) -> dict[str, Any]:
    rolls = arguments.window is not None
    if rolls and arguments.expanding:
        raise ValueError("give --window or --expanding, not both")
    if rolls or arguments.expanding:
        step = 1 if arguments.step is None else arguments.step
        given = {"window": arguments.window, "min_obs": arguments.min_obs}
        return given | {"step": step, "lag": arguments.lag or 0}
    if arguments.lag:
        raise ValueError("--lag needs --window or --expanding")
    if arguments.step is not None or arguments.min_obs is not None:
        raise ValueError("--step and --min-obs need --window or --expanding")
    return {}


def _inference_request(arguments: argparse.Namespace, rolls: bool) -> dict[str, Any]:
    options = {
        name: getattr(arguments, name)
        for name in ("draws", "block_length", "seed")
        if getattr(arguments, name) is not None
    }
    if options and arguments.se not in ("auto", "pairs", "block"):
        raise ValueError(
            "--draws, --seed and --block-length need the bootstrap of --se"
        )
    if arguments.se is None:
        return {}
    if rolls:
        raise ValueError(
            "--se is for one fit to all dates, not --window or --expanding"
        )
    method = None if arguments.se == "auto" else arguments.se
    check_request(method, **options)
    return {"method": method, **options}


def _with_errors(table: pd.DataFrame, inference: Inference) -> pd.DataFrame:
    names = [f"{term}_se" for term in inference.bse.columns]
    clashes = [name for name in names if name in table]
    if clashes:
        raise ValueError(
            f"rename the factor {listing(clashes)}: the table has such a column"
        )
    return table.assign(**dict(zip(names, np.asarray(inference.bse).T, strict=True)))


def _last_window(dates: pd.Index, end: int, window: int | None) -> str:
    own = dates[: end + 1][-(window or 0) :]
    later = f"; the data run on to {date_text(dates[-1])}" * bool(end < len(dates) - 1)
    return f"{len(own):,}, {date_text(own[0])} to {date_text(own[-1])}{later}"


def _latest(
    model: RollingFactorModel, table: pd.DataFrame, window: int | None
) -> Summary:
    """The last window, and how often returns fell below the lines of all."""
    data, options = model._fitted_to()
    dates = table.index.get_level_values("date")
    shown = table[dates == dates[-1]].droplevel("date").drop(columns="status")
    tests = model.backtest().rename(columns={"rate": "below"})
    sample = (
        ", out of sample."
        if model.lag
        else " of the window before.\nIt is conditional on each date's own factors, so no "
        "forecast: that needs --lag 1."
    )
    names, notes = (
        ["below"],
        [f"below: the observed share of returns below the line{sample}"],
    )
    if tests["nominal"].notna().any():
        names += ["kupiec_p", "christoffersen_p"]
        notes += [
            "kupiec_p, christoffersen_p: tests of that share, and of it and clustering."
        ]
    for name in names:
        place = list(shown.columns).index("objective")
        shown.insert(place, name, tests[name].to_numpy(), allow_duplicates=True)
    if model.lag:
        try:
            shown.insert(0, "next", model.next().to_numpy(), allow_duplicates=True)
            notes += [
                f"next: the line for the period after {date_text(data.row_labels()[-1])}."
            ]
        except ValueError as error:
            warn(Message.of(error), DataWarning)
    about = facts(options, data, table["converged"].to_numpy(), model.lag)
    return Summary(
        f"{report.TITLE}: the last of {dates.nunique():,} windows",
        about | {"Rows": _last_window(data.row_labels(), model._ends[-1], window)},
        shown,
        dict.fromkeys(names, "{:.3f}") | {"below": "{:.1%}", "gap": "{:.0e}"},
        (*notes, "--out writes every window."),
    )
