"""Bounds and linear limits on loadings or positions, as they are written on a command line."""

import argparse
import math
import re
from collections.abc import Callable
from functools import partial

from jaxquad._cli import values
from jaxquad._core.constraints import Linear, Variables
from jaxquad._core.expressions import relations
from jaxquad._core.labels import listing
from jaxquad._core.messages import blaming

Side = dict[object, float] | None
Reader = Callable[[str, str], float]  # from the text of a number and its flag


def bounds(
    arguments: argparse.Namespace, variables: Variables, read: Reader = values.number
) -> tuple[Side, Side]:
    """From --lower and --upper. A side holds only the labels that were given a bound."""
    return (
        by_label(arguments.lower, "--lower", variables, read, -math.inf),
        by_label(arguments.upper, "--upper", variables, read, math.inf),
    )


def constraints(
    arguments: argparse.Namespace, variables: Variables, read: Reader = values.number
) -> list[Linear]:
    """From --sum, if the command has it, and each --limit."""
    found = []
    if getattr(arguments, "sum", None) is not None:
        total = values.finite(arguments.sum, "--sum")
        found.append(Linear(1, total, total, name="--sum"))
    for text in dict.fromkeys(map(str.strip, arguments.limit)):
        with blaming(f"--limit {text!r}"):
            found.append(_linear(text, variables, read))
    return found


def _by_text(variables: Variables) -> dict[str, object]:
    return {str(label): label for label in variables.labels}  # type: ignore[union-attr]


def by_label(
    texts: list[str],
    flag: str,
    variables: Variables,
    read: Reader = values.number,
    none: float = 0,
) -> Side:
    """`0` is for all, `A=0,B=-1` for those named, and `0,B=-1` all with an exception."""
    labels, given = _by_text(variables), dict[str, float]()
    for item in (item for text in texts for item in values.names(text)):
        name, _, number = (part.strip() for part in item.rpartition("="))
        if name and name not in labels:
            raise ValueError(
                f"{flag} has the unknown {variables.kind} {name!r}; the "
                f"{variables.kind}s are {listing(labels)}"
            )
        if name in given:
            raise ValueError(
                f"{flag} has two numbers for {name or f'every {variables.kind}'}; write "
                "one number for all, or NAME=NUMBER for each, with a decimal point"
            )
        given[name] = none if number.lower() == "none" else read(number, flag)
    every = dict.fromkeys(labels, given.pop("")) if "" in given else {}
    return {labels[name]: bound for name, bound in (every | given).items()} or None


def _linear(text: str, variables: Variables, read: Reader) -> Linear:
    """Such as `A + B <= 0.5`, `0 <= A - 2*B <= 1` or `A >= B`."""
    names = list(_by_text(variables))
    # An asset may be known by a number, as those of Tokyo are.
    bare = [
        side
        for side in map(str.strip, re.split("[<>]?=+", text))
        if values.is_number(side)
    ]
    if bare and set(bare) <= set(names):
        raise ValueError(
            f"{bare[0]} is both a number and a name; write 1*{bare[0]} for the "
            f"{variables.kind}, or {float(bare[0])} for the number"
        )
    (sides, signs), *others = relations(text, names, partial(_constant, read))
    is_range = len(sides) == 3 and "=" not in signs and not sides[::2, :-1].any()
    if others or len(set(signs)) != 1 or not (len(sides) == 2 or is_range):
        raise ValueError(
            "write it like 'A + B <= 0.5', '0 <= A - 2*B <= 1' or 'A = B', in quotes"
        )
    # The sum is the side that has terms, so that a limit and its price are as written.
    if len(sides) == 2 and sides[0, :-1].any():
        terms, ends = sides[0] - sides[1], [None, sides[1, -1] - sides[0, -1]]
    else:
        terms, ends = sides[1], [*(sides[::2, -1] - sides[1, -1]), None][:2]
    if "=" in signs:
        ends = [end for end in ends if end is not None] * 2
    return Linear(terms[:-1], *ends[:: -1 if ">" in signs else 1], name=repr(text))


def _constant(read: Reader, text: str) -> float:
    return read(text, "a limit")
