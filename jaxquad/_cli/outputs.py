"""The files that a command writes."""

import argparse
from os.path import isfile
from pathlib import Path

from jaxquad._io.writer import format_of

_INPUTS = (
    *("portfolio", "groups", "risk_free", "current", "expected_returns"),
    *("risk_budgets", "predictors", "var", "es"),
)


def check_outputs(arguments: argparse.Namespace, is_table: bool = True) -> None:
    """Refuse, before any work, a file that cannot be written or must not be."""
    given = vars(arguments)
    others = (given[k] for k in _INPUTS if given.get(k))
    inputs = [
        Path(p) for p in (*arguments.returns, *given.get("factor_files", ()), *others)
    ]
    for option in ("out", "plot"):
        if given.get(option) is None:
            continue
        path = Path(given[option])
        if path.is_dir() or not path.parent.is_dir():
            raise ValueError(
                f"--{option} {path} must name a file in a folder that exists"
            )
        # A long list of pairs is no file, and Path.is_file raises at its length.
        if path.is_file() and any(isfile(i) and path.samefile(i) for i in inputs):
            raise ValueError(f"--{option} {path} would overwrite an input file")
    out, plot = given.get("out"), given.get("plot")
    if out and plot and Path(out).resolve() == Path(plot).resolve():
        raise ValueError("--out and --plot name the same file")
    if out and is_table:
        format_of(out)
    elif out and Path(out).suffix.lower() not in ("", ".html", ".htm"):
        raise ValueError(f"--out {out} is a web page; end its name in .html")
    if plot is not None:
        from jaxquad.plot import _format_of  # A missing extra is refused now too.

        _format_of(plot)
