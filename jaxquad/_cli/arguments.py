"""The commands, their examples, and the parsing of a line."""

import argparse
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxquad import __version__
from jaxquad._cli import flags

_QUADRANGLES = """
quadrangles (levels are confidence levels of the loss: 0.95 is the worst 5%):
  quantile:ALPHA   median   evar:ALPHA   superquantile:ALPHA   cvar_norm:ALPHA
  mean[:SCALE]   range   expectile:Q   huber:DELTA   log_exp:SCALE   biased_mean:BIAS
  kl:BETA   chi_square:BETA   hellinger:BETA   burg:BETA   total_variation:BETA
  cressie_read:K,BETA   asymmetric_lp:A,B,P   mixed_quantile:ALPHA,ALPHA:WEIGHT,WEIGHT
  coherent_expectile:Q
"""
_FIT_EXAMPLES = """\
  jaxquad fit --example
  jaxquad fit returns.csv factors.csv --factors MktRF,SMB,HML --risk-free RF --out fit.csv
  jaxquad fit AAPL.csv KO.csv french.csv --prices --frequency monthly --risk-free RF
  jaxquad fit returns.csv factors.csv --risk-free TB3MS.csv --yearly-rate --from 2010
  jaxquad fit returns.csv factors.csv --quadrangle evar:0.99 --half-life 60
  jaxquad fit returns.csv factors.csv --levels 0.9,0.95,0.99 --window 252 --step 21
  jaxquad fit returns.csv factors.csv --window 500 --step 21 --lag 1
  jaxquad fit funds.csv indices.csv --lower 0 --sum 1 --limit 'Bonds + Cash <= 0.4'
  jaxquad fit returns.csv factors.csv --se --out fit.csv --plot fit.png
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
_REPORT_EXAMPLES = """\
  jaxquad report --example
  jaxquad report prices.csv --prices --positions held.xlsx --groups Sector --out risk.html
  jaxquad report returns.csv --positions A=0.6,B=0.4 --factor-file factors.csv
"""
_FORECAST_EXAMPLES = """\
  jaxquad forecast prices.csv --prices --level 0.975 --out forecasts.csv --plot var.png
  jaxquad forecast returns.csv --predictors vix.csv
"""
_BACKTEST_EXAMPLES = """\
  jaxquad backtest prices.csv --prices --from 2020
  jaxquad backtest prices.csv --prices --var forecasts.csv
  jaxquad backtest returns.csv --var var.csv --es es.csv --level 0.975
"""
_COMMANDS = {
    "fit": (
        "fit every asset's factor loadings, with a proof",
        _FIT_EXAMPLES,
        flags.add_fit,
    ),
    "risk": (
        "measure each asset's risk, or a portfolio's",
        _RISK_EXAMPLES,
        flags.add_risk,
    ),
    "optimize": (
        "find the best positions within limits, with a proof",
        _OPTIMIZE_EXAMPLES,
        flags.add_optimize,
    ),
    "report": (
        "write a portfolio's risk report as one web page",
        _REPORT_EXAMPLES,
        flags.add_report,
    ),
    "forecast": (
        "forecast each asset's VaR and ES for the next period",
        _FORECAST_EXAMPLES,
        flags.add_forecast,
    ),
    "backtest": (
        "test forecasts of VaR and ES against the returns that came",
        _BACKTEST_EXAMPLES,
        flags.add_backtest,
    ),
}
_SIGNED = (
    *("--lower", "--upper", "--limit", "--sum"),
    *("--budget", "--min-return", "--reward", "--risk-free", "--benchmark"),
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
        epilog="examples:\n" + "".join(each[1] for each in _COMMANDS.values()),
        **style,
    )
    parser.add_argument("--version", action="version", version=f"jaxquad {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (purpose, examples, add) in _COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose, **style)
        add(command)
        has_quadrangle = name in ("fit", "risk", "optimize")
        command.epilog = f"examples:\n{examples}{_QUADRANGLES * has_quadrangle}"

    words = _with_joined_values(
        _with_named_method(sys.argv[1:] if argv is None else argv)
    )
    if not words or words[0] not in _COMMANDS:
        parser.parse_args(words)  # This prints the help, the version or the error.
    command = commands.choices[words[0]]
    arguments = command.parse_intermixed_args(
        words[1:], argparse.Namespace(command=words[0])
    )
    files = [arguments.returns]
    if arguments.command == "fit":
        if len(arguments.returns) > 1 and not arguments.factor_files:
            arguments.factor_files = [arguments.returns.pop()]
        files.append(arguments.factor_files)
    if any(files) if arguments.example else not all(files):
        needed = " and ".join(["RETURNS", "FACTORS"][: len(files)])
        command.error(f"give either {needed}, or --example")
    if arguments.command == "report" and not (arguments.portfolio or arguments.example):
        command.error("give --positions: a file, or A=0.6,B=0.4")
    return arguments


def _with_named_method(words: Sequence[str]) -> list[str]:
    """Spell out a bare --se, which would take the next file for its method."""

    def is_bare(following: str) -> bool:
        is_file = not following.isalpha() or Path(following).exists()
        return following not in flags.METHODS and is_file

    return [
        "--se=auto" if word == "--se" and is_bare(following) else word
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
