"""The command line. Nothing heavy is imported until the arguments are understood."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence

from jaxquad._cli.arguments import parse

_BAD_INPUT, _NO_OPTIMUM, _UNPROVEN = 1, 3, 4


def main(argv: Sequence[str] | None = None) -> int:
    arguments, status = parse(argv), 0
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            status = _run(arguments)
            sys.stdout.flush()
    except BrokenPipeError:
        # A reader such as `head` has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, OSError, MemoryError, ImportError) as error:
        _say(f"error: {error}")
        return _BAD_INPUT
    except KeyboardInterrupt:
        _say("interrupted")
        os._exit(130)  # A plain exit would wait for any compilation under way.
    return status


def _run(arguments: argparse.Namespace) -> int:
    from jaxquad._cli import backtest, fit, forecast, optimize, report, risk
    from jaxquad._optimize.status import Infeasible, Unbounded

    commands = {
        "fit": fit.run,
        "risk": risk.run,
        "report": report.run,
        "forecast": forecast.run,
        "backtest": backtest.run,
    }
    try:
        if arguments.command != "optimize":
            commands[arguments.command](arguments)
        elif not optimize.run(arguments):
            _say("error: the positions are not proven, so no file is written")
            return _UNPROVEN
    except (Infeasible, Unbounded) as error:
        _say(f"error: {error}")
        return _NO_OPTIMUM
    return 0


def _say(message: str) -> None:
    print(f"jaxquad: {message}", file=sys.stderr, flush=True)
