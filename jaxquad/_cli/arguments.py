"""The commands' arguments and help."""

import argparse
import sys
from collections.abc import Sequence
from typing import Any

from jaxquad import __version__

_QUADRANGLES = """
quadrangles (levels are confidence levels of the loss: 0.95 is the worst 5%):
  quantile:ALPHA   median   evar:ALPHA   superquantile:ALPHA   cvar_norm:ALPHA
  mean[:SCALE]   range   expectile:Q   huber:DELTA   log_exp:SCALE   biased_mean:BIAS
  kl:BETA   chi_square:BETA   hellinger:BETA   burg:BETA   total_variation:BETA
  cressie_read:K,BETA   asymmetric_lp:A,B,P   mixed_quantile:ALPHA,ALPHA:WEIGHT,WEIGHT
"""
_FIT_EXAMPLES = """\
  jaxquad fit --example
  jaxquad fit returns.csv factors.csv --factors MktRF,SMB,HML --risk-free RF --out fit.csv
  jaxquad fit returns.csv factors.csv --quadrangle evar:0.99 --half-life 60
  jaxquad fit returns.csv factors.csv --levels 0.9,0.95,0.99 --window 252 --step 21
  jaxquad fit returns.csv factors.csv --se block --out fit.csv --plot fit.png
"""
_RISK_EXAMPLES = """\
  jaxquad risk returns.csv --quadrangle evar:0.99
  jaxquad risk --example --portfolio Utils=0.6,BusEq=0.4
"""
_SWITCH = argparse.BooleanOptionalAction
_METHODS = ("pairs", "block", "nid", "ker")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    style: dict[str, Any] = {
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        # An abbreviation that works today would break when a flag is added.
        "allow_abbrev": False,
    }
    parser = argparse.ArgumentParser(
        "jaxquad",
        description="Tail-risk factor models and risk measures, from files of returns.",
        epilog=f"examples:\n{_FIT_EXAMPLES}{_RISK_EXAMPLES}",
        **style,
    )
    parser.add_argument("--version", action="version", version=f"jaxquad {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, purpose, examples, add in (
        (
            "fit",
            "fit every asset's factor loadings, with a proof",
            _FIT_EXAMPLES,
            _add_fit,
        ),
        (
            "risk",
            "measure each asset's risk, or a portfolio's",
            _RISK_EXAMPLES,
            _add_risk,
        ),
    ):
        epilog = f"examples:\n{examples}{_QUADRANGLES}"
        command = commands.add_parser(
            name, help=purpose, description=purpose, epilog=epilog, **style
        )
        _add_common(command)
        add(command)

    words = _with_named_method(sys.argv[1:] if argv is None else argv)
    arguments, extra = parser.parse_known_args(words)
    # Before Python 3.12, argparse overlooks a second file that follows an option.
    if extra and extra[0][:1] != "-" and vars(arguments).get("factor_file", 0) is None:
        arguments.factor_file = extra.pop(0)
    if extra:
        hint = f"; --se takes {', '.join(_METHODS)}" if "--se=pairs" in words else ""
        parser.error(f"unrecognized arguments: {' '.join(extra)}{hint}")
    files = [v for k, v in vars(arguments).items() if k in ("returns", "factor_file")]
    if any(files) if arguments.example else not all(files):
        needed = " and ".join(["RETURNS", "FACTORS"][: len(files)])
        commands.choices[arguments.command].error(f"give either {needed}, or --example")
    return arguments


def _with_named_method(words: Sequence[str]) -> list[str]:
    """Spell out a bare --se, which would take the next file for its method."""
    return [
        "--se=pairs" if word == "--se" and following not in _METHODS else word
        for word, following in zip(words, [*words[1:], None], strict=False)
    ]


def _add_common(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("returns", nargs="?", metavar="RETURNS", help="a table of dates by assets")
    add("--example", action="store_true", help="use the French data in the package")
    add(
        "--quadrangle",
        default="quantile:0.95",
        metavar="NAME:PARAMETERS",
        help="see below; default %(default)s",
    )
    add("--columns", metavar="A,B", help="the assets to use; default all")
    add("--half-life", type=float, metavar="ROWS", help="let weights decay with age")
    add("--out", metavar="FILE.csv", help="write the results with every digit")

    add = command.add_argument_group(
        "reading files, where they do not say"
    ).add_argument
    add("--prices", action=_SWITCH, help="the values are prices, not returns")
    add("--percent", action=_SWITCH, help="the returns are in percent")
    add("--dayfirst", action=_SWITCH, help="01/02/2024 is the first of February")
    add(
        "--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or ,"
    )
    add("--missing", metavar="A,B", help="more words or numbers that mean missing")
    add(
        "--table",
        metavar="WHICH",
        help="the table or sheet of RETURNS, by number or title",
    )


def _add_fit(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("factor_file", nargs="?", metavar="FACTORS", help="a table of dates by factors")
    add(
        "--factors",
        metavar="A,B",
        help="the factors to use; default all but --risk-free",
    )
    add("--risk-free", metavar="COLUMN", help="subtract this column from the returns")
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

    add = command.add_argument_group("standard errors").add_argument
    add(
        "--se",
        nargs="?",
        choices=_METHODS,
        help="bootstrap rows (pairs, the default) or runs of rows (block), or for "
        "quantiles use a sandwich estimate (nid, ker)",
    )
    add("--draws", type=int, metavar="N", help="of the bootstrap; default 1000")
    add("--seed", type=int, metavar="N", help="of the bootstrap; default 0")
    add("--block-length", type=int, metavar="ROWS", help="default the rows' cube root")

    add = command.add_argument_group("windows").add_argument
    add("--window", type=int, metavar="ROWS", help="fit on rolling windows")
    add("--expanding", action="store_true", help="fit on expanding windows")
    add("--step", type=int, metavar="ROWS", help="between fits; default 1")
    add("--min-obs", type=int, metavar="ROWS", help="that an asset needs in a window")

    add = command.add_argument_group(
        "reading FACTORS, if it differs from RETURNS"
    ).add_argument
    add("--factor-prices", action=_SWITCH, help="as --prices")
    add("--factor-percent", action=_SWITCH, help="as --percent")
    add("--factor-dayfirst", action=_SWITCH, help="as --dayfirst")
    add("--factor-decimal", choices=[".", ","], metavar="MARK", help="as --decimal")
    add("--factor-table", metavar="WHICH", help="as --table")


def _add_risk(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--portfolio",
        metavar="A=0.6,B=0.4",
        help="weights, or a CSV file of asset and weight: print where the risk comes from",
    )
