"""The library's messages, with flags in place of Python's arguments."""

import contextlib
import re
import warnings
from collections.abc import Iterator

_FLAGS = {
    r"^a portfolio: (tol|l2)": r"--\1",
    r"^risk_parity: budget": "--budget",
    r"^budgets": "--risk-budgets",
    r"^costs": "--costs",
    r"\bhalf_life\b": "--half-life",
    r"\bmax_steps\b": "--max-steps",
    r"raise tol, use float64,": "raise --tol,",
    r"use min_risk": "use --goal min-risk",
    r"of='deviation'": "--of deviation",
    r"a MinReturn": "--min-return",
    r"a Leverage": "--leverage",
    r"a RiskLimit": "--risk-limit",
    r"(?<=add )bounds": "--lower, --upper",
    r"(?<=[:,] )bounds(?=[.,]|$)": "--lower/--upper",
    r"(?<= )budget(?=[.,]|$| from )": "--budget",
    r"missing='(zero|drop)'": r"--gaps \1",
    r"\bmin_obs[= ]": "--min-obs ",
    r"^(window|step|lag)(?= must)": r"--\1",
    r"lower alpha": "lower --level",
    r"give -var and -es": "pass --negate",
    r"^var is over ten times .*": r"\g<0>, as with --forecast-percent",
    r"; if your own is, .*": "",
}


def _translated(message: object) -> str:
    text = str(message)
    for words, flag in _FLAGS.items():
        text = re.sub(words, flag, text)
    return text


@contextlib.contextmanager
def in_flags() -> Iterator[None]:
    """Reword errors and warnings."""
    show = warnings.showwarning
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *rest: show(_translated(text), *rest)
            yield
    except ValueError as error:
        error.args = (_translated(error),)
        raise
