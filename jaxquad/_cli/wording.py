"""The library's options, spelled as flags."""

import argparse
import shlex
from functools import partial

from jaxquad._core.messages import Option, spelled

# Those whose flags have other names, by their spelling in Python.
_FLAGS = {
    "alpha": "--level",
    "amounts=True": "--amounts",
    "amounts=False": "--weights",
    "bounds": "--lower/--upper",
    "budgets": "--risk-budgets",
    "Leverage": "--leverage",
    "max_return": "--goal max-return",
    "min_risk": "--goal min-risk",
    "MinReturn": "--min-return",
    "missing='drop'": "--gaps drop",
    "missing='zero'": "--gaps zero",
    "returns.sub(RF, axis=0)": "--risk-free RF",
    "RiskLimit": "--risk-limit",
    "-var and -es": "--negate",
}


def in_flags(message: str | Exception, arguments: argparse.Namespace) -> str:
    return spelled(message, partial(flag, arguments=arguments))


def flag(option: Option, arguments: argparse.Namespace) -> str:
    """An option that this command lacks, such as a family's parameter, keeps its name."""
    name, value = "--" + option.name.replace("_", "-"), option.value
    if str(option) in _FLAGS:
        return _FLAGS[str(option)]
    if option.name not in arguments:
        return str(option)
    if option.name == "yearly_rate" and isinstance(value, str):
        has_rate = "risk_free" in arguments and arguments.command != "report"
        return f"--risk-free {shlex.quote(value)} {name}" if has_rate else name
    if value is None or isinstance(value, bool):
        return name.replace("--", "--no-") if value is False else name
    if isinstance(value, list):
        return f"{name}={shlex.quote(','.join(map(str, value)))}"
    return f"{name} {shlex.quote(str(value))}"
