"""The commands' arguments and help."""

import argparse
import re
import sys
from collections.abc import Sequence
from pathlib import Path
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
  jaxquad fit AAPL.csv KO.csv french.csv --prices --frequency monthly --risk-free RF
  jaxquad fit returns.csv factors.csv --risk-free TB3MS.csv --yearly-rate --from 2010
  jaxquad fit returns.csv factors.csv --quadrangle evar:0.99 --half-life 60
  jaxquad fit returns.csv factors.csv --levels 0.9,0.95,0.99 --window 252 --step 21
  jaxquad fit funds.csv indices.csv --lower 0 --sum 1 --limit 'Bonds + Cash <= 0.4'
  jaxquad fit returns.csv factors.csv --se block --out fit.csv --plot fit.png
"""
_RISK_EXAMPLES = """\
  jaxquad risk returns.csv --quadrangle evar:0.99
  jaxquad risk --example --portfolio Utils=0.6,BusEq=0.4
"""
_OPTIMIZE_EXAMPLES = """\
  jaxquad optimize --example --upper 0.2
  jaxquad optimize prices.csv --prices --upper 0.1 --limit 'XOM + CVX <= 0.15' --out new.csv
  jaxquad optimize returns.csv --goal max-return --risk-limit evar:0.99=0.08
  jaxquad optimize returns.csv --current old.csv --turnover 0.2 --costs 0.01%
"""
_SWITCH = argparse.BooleanOptionalAction
_METHODS = ("pairs", "block", "nid", "ker")
_SIGNED = (
    *("--lower", "--upper", "--limit", "--sum"),
    *("--budget", "--min-return", "--reward"),
)


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    style: dict[str, Any] = {
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        # An abbreviation that works today would break when a flag is added.
        "allow_abbrev": False,
    }
    parser = argparse.ArgumentParser(
        "jaxquad",
        description="Tail-risk factor models, risk measures and portfolios, from files of returns.",
        epilog=f"examples:\n{_FIT_EXAMPLES}{_RISK_EXAMPLES}{_OPTIMIZE_EXAMPLES}",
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
        (
            "optimize",
            "find the best positions within limits, with a proof",
            _OPTIMIZE_EXAMPLES,
            _add_optimize,
        ),
    ):
        epilog = f"examples:\n{examples}{_QUADRANGLES}"
        command = commands.add_parser(
            name, help=purpose, description=purpose, epilog=epilog, **style
        )
        _add_common(command)
        add(command)

    words = _with_named_method(sys.argv[1:] if argv is None else argv)
    arguments, extra = parser.parse_known_args(_with_joined_values(words))
    # argparse overlooks files that follow an option.
    while extra and extra[0][:1] != "-":
        arguments.returns.append(extra.pop(0))
    if extra:
        parser.error(f"unrecognized arguments: {' '.join(extra)}")
    files = [arguments.returns]
    if arguments.command == "fit":
        if len(arguments.returns) > 1 and not arguments.factor_files:
            arguments.factor_files = [arguments.returns.pop()]
        files.append(arguments.factor_files)
    if any(files) if arguments.example else not all(files):
        needed = " and ".join(["RETURNS", "FACTORS"][: len(files)])
        commands.choices[arguments.command].error(f"give either {needed}, or --example")
    return arguments


def _with_named_method(words: Sequence[str]) -> list[str]:
    """Spell out a bare --se, which would take the next file for its method."""

    def is_bare(following: str) -> bool:
        is_file = not following.isalpha() or Path(following).exists()
        return following not in _METHODS and is_file

    return [
        "--se=pairs" if word == "--se" and is_bare(following) else word
        for word, following in zip(words, [*words[1:], ""], strict=False)
    ]


def _with_joined_values(words: Sequence[str]) -> list[str]:
    """argparse takes -5%, -inf and -A+B<=0 for flags, unless they follow an equals sign."""
    joined: list[str] = []
    for word in words:
        if joined and joined[-1] in _SIGNED and re.match("-(?!-|h$)", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _add_common(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--example", action="store_true", help="use the French data in the package")
    add(
        "--quadrangle",
        default="quantile:0.95",
        metavar="NAME:PARAMETERS",
        help="see below; default quantile:0.95",
    )
    add("--columns", metavar="A,B", help="the assets to use; default all")
    add("--half-life", type=float, metavar="ROWS", help="let weights decay with age")
    add(
        "--out", metavar="FILE", help="write the results: .csv, .tsv, .xlsx or .parquet"
    )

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

    add = command.add_argument_group(
        "reading files, where they do not say"
    ).add_argument
    add("--prices", action=_SWITCH, help="the values are prices, not returns")
    add("--percent", action=_SWITCH, help="the returns are in percent")
    add("--basis-points", action="store_true", help="the returns are in basis points")
    add("--yearly-rate", action="store_true", help="the rate is yearly, and in percent")
    add("--dayfirst", action=_SWITCH, help="01/02/2024 is the first of February")
    add(
        "--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or ,"
    )
    add(
        "--missing",
        action="append",
        default=[],
        metavar="A,B",
        help="more words or numbers that mean missing",
    )
    add(
        "--table",
        metavar="WHICH",
        help="the table or sheet of RETURNS, by number or title",
    )


def _add_limits(command: argparse.ArgumentParser, what: str) -> argparse._ArgumentGroup:
    """The flags that `limits.py` reads."""
    group = command.add_argument_group(f"limits on the {what}")
    repeated: dict[str, Any] = {"action": "append", "default": []}
    for side in "lower", "upper":
        group.add_argument(
            f"--{side}",
            metavar="BOUNDS",
            help="a number for all, A=0,B=0.5 for some, or 0,B=0.5 for both",
            **repeated,
        )
    group.add_argument(
        "--limit",
        metavar="RULE",
        help="such as 'A + B <= 0.5', '0 <= A - 2*B <= 1' or 'A = B'; may be repeated",
        **repeated,
    )
    return group


def _add_fit(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "returns",
        nargs="*",
        default=[],
        metavar="FILE",
        help="one or more tables of dates by assets (RETURNS), then one of factors (FACTORS)",
    )
    add(
        "--factor-file",
        dest="factor_files",
        action="append",
        default=[],
        metavar="FILE",
        help="once for each of several tables of factors; every other file is then of assets",
    )
    add(
        "--factors",
        metavar="A,B",
        help="the factors to use; default all but --risk-free",
    )
    add(
        "--risk-free",
        metavar="RATE",
        help="a column or a file to subtract from the returns",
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
    add(
        "--factor-basis-points",
        action="store_const",
        const=True,
        help="as --basis-points",
    )
    add("--factor-dayfirst", action=_SWITCH, help="as --dayfirst")
    add("--factor-decimal", choices=[".", ","], metavar="MARK", help="as --decimal")
    add("--factor-table", metavar="WHICH", help="as --table")


def _add_returns(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "returns",
        nargs="*",
        default=[],
        metavar="RETURNS",
        help="one or more tables of dates by assets",
    )


def _add_risk(command: argparse.ArgumentParser) -> None:
    _add_returns(command)
    command.add_argument(
        "--portfolio",
        metavar="A=0.6,B=0.4",
        help="weights, or a CSV file of asset and weight: print where the risk comes from",
    )


def _add_optimize(command: argparse.ArgumentParser) -> None:
    _add_returns(command)
    command.set_defaults(quadrangle=None)  # so that a goal without one can refuse it
    repeated: dict[str, Any] = {"action": "append", "default": []}
    add = command.add_argument
    add("--risk-free", metavar="RATE", help="a column or a file to subtract")
    add("--tol", type=float, help="the relative gap that counts as converged")
    add("--max-steps", type=int, metavar="N", help="a limit on the solver's steps")
    add("--plot", metavar="FILE", help="draw the positions; needs the plot extra")

    add = command.add_argument_group(
        "the goal",
        "Returns and risks are for one row's period, as 0.005 or 0.5%. PAIRS is "
        "A=0.6,B=0.4,\nor a CSV file of asset and number.",
    ).add_argument
    add(
        "--goal",
        choices=["min-risk", "max-return", "max-ratio", "risk-parity"],
        default="min-risk",
        help="default %(default)s",
    )
    add("--of", choices=["risk", "deviation"], help="of the quadrangle; default risk")
    add("--benchmark", metavar="COLUMN", help="or A=0.6,B=0.4: the loss is against it")
    add("--reward", metavar="NUMBER", help="the risk that a unit of return is worth")
    add("--l2", metavar="NUMBER", help="a ridge penalty on the positions")
    add("--expected-returns", metavar="PAIRS", help="default the means")
    add("--risk-budgets", metavar="PAIRS", help="for risk-parity; default equal")

    add = _add_limits(command, "positions, which are long by default").add_argument
    add("--budget", metavar="NUMBER", help="their sum, or none; default 1")
    add("--leverage", metavar="NUMBER", help="the most that their sizes add up to")
    add("--min-return", metavar="NUMBER", help="the least expected return")
    for of, example in ("risk", "evar:0.99=0.08"), ("deviation", "mean=0.01"):
        text = f"the most {of}, such as {example}; may be repeated"
        add(f"--{of}-limit", metavar="QUADRANGLE=MOST", help=text, **repeated)

    add = command.add_argument_group("trading").add_argument
    add("--current", metavar="PAIRS", help="the positions held now; an --out will do")
    add("--turnover", metavar="NUMBER", help="the most that is bought plus sold")
    add("--costs", help="for each unit traded, written like BOUNDS", **repeated)
