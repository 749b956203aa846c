"""The command line. Nothing heavy is imported until the arguments are understood."""

import argparse
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from jaxquad._cli import interrupts
from jaxquad._cli.arguments import parse
from jaxquad._cli.wording import in_flags
from jaxquad._core.warnings import Caution, cautions_to

_BAD_INPUT, _NO_OPTIMUM, _UNPROVEN = 1, 3, 4


def main(argv: Sequence[str] | None = None) -> int:
    with interrupts.handled(is_whole_process=argv is None):
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="backslashreplace")
        return _run(parse(argv))


def _run(arguments: argparse.Namespace) -> int:
    from jaxquad._optimize.status import Infeasible, Unbounded

    said = set[Caution]()

    def say(kind: str, message: str | Exception) -> None:
        text = in_flags(message, arguments)
        print(f"jaxquad: {kind}: {text}", file=sys.stderr, flush=True)

    def caution(new: Caution) -> None:
        if new not in said:
            said.add(new)
            say("warning", new.message)

    try:
        with cautions_to(caution):
            command = import_module(f"jaxquad._cli.{arguments.command}")
            is_proven = command.run(arguments) is not False
        if arguments.example:
            print("Data: Kenneth R. French Data Library, monthly returns.")
        sys.stdout.flush()
    except BrokenPipeError:
        # A reader such as `head` has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except MemoryError as error:
        say(
            "error",
            str(error) or "there is not enough memory; take fewer assets or dates",
        )
        return _BAD_INPUT
    except (ValueError, OSError, ImportError) as error:
        say("error", error)
        return _NO_OPTIMUM if isinstance(error, Infeasible | Unbounded) else _BAD_INPUT
    if not is_proven:
        say("error", "the positions are not proven, so no file is written")
    return 0 if is_proven else _UNPROVEN
