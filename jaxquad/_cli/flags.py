"""Each command's flags."""

import argparse
from typing import Any

METHODS = ("auto", "pairs", "block", "nid", "ker")
_FORMATS = ".csv, .tsv, .xlsx or .parquet"
_SWITCHES = {
    "prices": "the values are prices, not returns",
    "percent": "the returns are in percent",
    "basis-points": "the returns are in basis points",
    "log-returns": "the returns are logarithmic",
    "dayfirst": "01/02/2024 is the first of February",
}


def _add_common(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "--quadrangle",
        default="quantile:0.95",
        metavar="NAME:PARAMETERS",
        help="see below; default quantile:0.95",
    )
    add("--half-life", type=float, metavar="ROWS", help="let weights decay with age")
    add("--out", metavar="FILE", help=f"write the results: {_FORMATS}")
    _add_data(command, has_rate=True)


def _add_data(command: argparse.ArgumentParser, has_rate: bool = False) -> None:
    """The flags that `tables.py` reads."""
    add = command.add_argument
    add("--example", action="store_true", help="use the French data in the package")
    add("--columns", metavar="A,B", help="the assets to use; default all")

    add = command.add_argument_group("dates").add_argument
    add(
        "--from",
        dest="first",
        metavar="DATE",
        help="such as 2015, 2015-06 or 2015-06-30",
    )
    add("--to", dest="last", metavar="DATE", help="the last year, month or day to use")
    add(
        "--frequency",
        choices=["weekly", "monthly", "quarterly", "annual"],
        help="compound every file to whole periods",
    )

    add = _add_reading(command, "reading files, where they do not say", "--")
    add(
        "--missing",
        action="append",
        default=[],
        metavar="A,B",
        help="more words or numbers that mean missing",
    )
    command.set_defaults(yearly_rate=False)
    if has_rate:
        add("--yearly-rate", action="store_true", help="the rate is yearly, in percent")


def _add_reading(command: argparse.ArgumentParser, title: str, prefix: str) -> Any:
    add = command.add_argument_group(title).add_argument
    for name, meaning in _SWITCHES.items():
        add(prefix + name, action=argparse.BooleanOptionalAction, help=meaning)
    add(f"{prefix}decimal", choices=".,", metavar="MARK", help="the decimal mark")
    add(f"{prefix}table", metavar="WHICH", help="a table or sheet, by number or title")
    return add


def _add_factor_files(command: argparse.ArgumentParser, rate: str) -> None:
    add = _add_reading(
        command, "factors, whose files may differ from RETURNS", "--factor-"
    )
    add(
        "--factor-file",
        dest="factor_files",
        action="append",
        default=[],
        metavar="FILE",
        help="a table of dates by factors (FACTORS); may be repeated",
    )
    add("--factors", metavar="A,B", help=f"those to use; default all but {rate}")


def _add_positions(command: argparse.ArgumentParser, *flags: str, **how: Any) -> Any:
    """The flags that `holdings.py` reads."""
    group = command.add_argument_group("positions held")
    add = group.add_argument
    add(
        *flags,
        metavar="PAIRS",
        help="such as A=0.6,B=0.4, or a file or a broker's statement",
        **how,
    )
    add("--position-column", metavar="HEADING", help="if several hold numbers")
    add("--position-table", metavar="WHICH", help="as --table, or all")
    add("--skip-unknown", action="store_true", help="leave out those without returns")
    either = group.add_mutually_exclusive_group().add_argument
    for kind, meaning in ("weights", "shares of wealth"), ("amounts", "money"):
        either(f"--{kind}", dest="kind", action="store_const", const=kind, help=meaning)
    return add


def _add_limits(command: argparse.ArgumentParser, what: str) -> argparse._ArgumentGroup:
    """The flags that `limits.py` reads."""
    group = command.add_argument_group(f"limits on the {what}")
    repeated: dict[str, Any] = {"action": "append", "default": []}
    for side in "lower", "upper":
        group.add_argument(
            f"--{side}",
            metavar="BOUNDS",
            help="a number for all, A=0,B=0.5 for some, or 0,B=0.5 for both; none lifts it",
            **repeated,
        )
    group.add_argument(
        "--limit",
        metavar="RULE",
        help="such as 'A + B <= 0.5', '0 <= A - 2*B <= 1' or 'A = B'; may be repeated",
        **repeated,
    )
    return group


def add_fit(command: argparse.ArgumentParser) -> None:
    _add_common(command)
    add = command.add_argument
    add(
        "returns",
        nargs="*",
        default=[],
        metavar="FILE",
        help="one or more tables of dates by assets (RETURNS), then one of factors unless "
        "there is --factor-file",
    )
    add(
        "--risk-free",
        metavar="RATE",
        help="a column, a file or a number to subtract from the returns",
    )
    add("--levels", metavar="A,B", help="fit the quadrangle at each of these levels")
    add(
        "--intercept",
        choices=["statistic", "unbiased", "risk_acceptable", "none"],
        default="statistic",
        help="default %(default)s",
    )
    add("--two-sided", action="store_true", help="fit both tails, for short positions")
    add("--l1", type=float, default=0.0, help="a lasso penalty on the loadings")
    add("--l2", type=float, default=0.0, help="a ridge penalty on the loadings")
    add("--tol", type=float, help="the relative gap that counts as converged")
    add("--max-steps", type=int, metavar="N", help="a limit on the solver's steps")
    add("--float32", action="store_true", help="solve in single precision")
    add("--plot", metavar="FILE", help="draw the loadings; needs the plot extra")

    add = _add_limits(command, "loadings").add_argument
    add("--sum", metavar="NUMBER", help="what each asset's loadings add up to")

    add = command.add_argument_group("standard errors").add_argument
    add(
        "--se",
        nargs="?",
        choices=METHODS,
        help="bootstrap runs of rows as long as the data need (auto, the default), single "
        "rows (pairs) or always runs (block); or for quantiles use a sandwich estimate (nid, ker)",
    )
    add("--draws", type=int, metavar="N", help="of the bootstrap; default 1000")
    add("--seed", type=int, metavar="N", help="of the bootstrap; default 0")
    add("--block-length", type=int, metavar="ROWS", help="default from the data")

    add = command.add_argument_group("windows").add_argument
    add("--window", type=int, metavar="ROWS", help="fit on rolling windows")
    add("--expanding", action="store_true", help="fit on expanding windows")
    add("--step", type=int, metavar="ROWS", help="between fits; default 1")
    add("--min-obs", type=int, metavar="ROWS", help="that an asset needs in a window")
    add(
        "--lag",
        type=int,
        metavar="ROWS",
        help="use the factors of so many rows before, which makes the line a forecast",
    )
    _add_factor_files(command, "--risk-free")


def _add_returns(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "returns",
        nargs="*",
        default=[],
        metavar="RETURNS",
        help="one or more tables of dates by assets",
    )


def add_risk(command: argparse.ArgumentParser) -> None:
    _add_common(command)
    _add_returns(command)
    _add_gaps(_add_positions(command, "--portfolio", "--positions"))


def add_optimize(command: argparse.ArgumentParser) -> None:
    _add_common(command)
    _add_returns(command)
    command.set_defaults(quadrangle=None)  # so that a goal without one can refuse it
    repeated: dict[str, Any] = {"action": "append", "default": []}
    add = command.add_argument
    add("--risk-free", metavar="RATE", help="a column, a file or a number to subtract")
    add("--tol", type=float, help="the relative gap that counts as converged")
    add("--max-steps", type=int, metavar="N", help="a limit on the solver's steps")
    add("--plot", metavar="FILE", help="draw the positions; needs the plot extra")

    add = command.add_argument_group(
        "the goal",
        "Returns and risks are for one row's period, and a percentage is of the budget.\n"
        "PAIRS is A=0.6,B=0.4, or a file of asset and number.",
    ).add_argument
    add(
        "--goal",
        choices=["min-risk", "max-return", "max-ratio", "risk-parity"],
        default="min-risk",
        help="default %(default)s",
    )
    add("--of", choices=["risk", "deviation"], help="of the quadrangle; default risk")
    add(
        "--benchmark",
        metavar="COLUMN",
        help="or a number, or A=0.6,B=0.4: the loss is against it",
    )
    add("--reward", metavar="NUMBER", help="the risk that a unit of return is worth")
    add("--l2", metavar="NUMBER", help="a ridge penalty on the positions")
    add("--expected-returns", metavar="PAIRS", help="default the means")
    add("--risk-budgets", metavar="PAIRS", help="for risk-parity; default equal")

    add = _add_limits(command, "positions, which are long by default").add_argument
    add(
        "--budget",
        metavar="NUMBER",
        help="their sum, or none; default 1, or all of --current",
    )
    add(
        "--leverage",
        metavar="NUMBER",
        help="the most that their sizes add up to; shorts need --lower",
    )
    add("--min-return", metavar="NUMBER", help="the least expected return")
    for of, example in ("risk", "evar:0.99=0.08"), ("deviation", "mean=0.01"):
        text = f"the most {of}, such as {example}; may be repeated"
        add(f"--{of}-limit", metavar="QUADRANGLE=MOST", help=text, **repeated)

    add(
        "--limits-on",
        choices=["difference", "total"],
        help="whether those two limit the difference from --benchmark",
    )

    add = _add_positions(command, "--current")
    add("--turnover", metavar="NUMBER", help="the most that is bought plus sold")
    add("--costs", help="for each unit traded, written like BOUNDS", **repeated)


def add_report(command: argparse.ArgumentParser) -> None:
    _add_returns(command)
    command.set_defaults(risk_free=None)
    add = command.add_argument
    add("--out", default="report.html", metavar="FILE", help="default %(default)s")
    add("--title", default="Risk report", metavar="TEXT", help="of the page")
    add("--levels", default="0.95,0.99", metavar="A,B", help="default %(default)s")

    add = _add_positions(command, "--positions", "--portfolio", dest="portfolio")
    add(
        "--groups",
        metavar="COLUMN",
        help="of the positions, or a file of asset and group",
    )
    _add_gaps(add)
    _add_data(command)
    _add_factor_files(command, "RF")


def add_forecast(command: argparse.ArgumentParser) -> None:
    _add_forecasting(command, "every past date's forecasts")


def add_backtest(command: argparse.ArgumentParser) -> None:
    _add_forecasting(command, "the tests")
    add = command.add_argument_group(
        "forecasts from files, in place of that method",
        "Each is a positive loss, dated like the return that it forecasts. The flags\n"
        "for the units of RETURNS do not apply to them. They need --level, unless\n"
        "--var has a column of that name.",
    ).add_argument
    add("--var", metavar="FILE", help="dates by assets, or the --out of forecast")
    add("--es", metavar="FILE", help="likewise; default any column es of --var")
    add("--forecast-percent", action="store_true", help="they are in percent")
    add("--negate", action="store_true", help="they are returns, so negative")


def _add_forecasting(command: argparse.ArgumentParser, written: str) -> None:
    _add_returns(command)
    add = command.add_argument
    add("--level", metavar="NUMBER", help="of confidence; default 0.99, the worst 1%%")
    add("--out", metavar="FILE", help=f"write {written}: {_FORMATS}")
    add("--plot", metavar="FILE", help="draw the exceedances; needs the plot extra")
    _add_data(command)

    add = command.add_argument_group(
        "the method", "Filtered historical simulation, or with --predictors regression."
    ).add_argument
    add("--window", type=int, metavar="ROWS", help="in a fit; default 500")
    add("--step", type=int, metavar="ROWS", help="between fits; default 20")
    add("--min-obs", type=int, metavar="ROWS", help="default half a window")
    add(
        "--predictors",
        metavar="FILE",
        help="dated when they became known, and used as written; each forecasts the next row",
    )
    add("--predictor-columns", metavar="A,B", help="those to use; default all")


def _add_gaps(add: Any) -> None:
    add(
        "--gaps",
        choices=["drop", "zero"],
        help="where a held asset has no return, drop the date or count that position "
        "as cash; the default drops it, and warns",
    )
