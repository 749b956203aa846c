"""Bounds and linear limits on loadings or positions, as they are written on a command line."""

import argparse
import contextlib
import math
import re

from jaxquad._cli import values
from jaxquad._core.constraints import Linear, Variables
from jaxquad._core.labels import listing

Side = dict[object, float] | None

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


def bounds(arguments: argparse.Namespace, variables: Variables) -> tuple[Side, Side]:
    """From --lower and --upper. A side holds only the labels that were given a bound."""
    return (
        by_label(arguments.lower, "--lower", variables, "-inf"),
        by_label(arguments.upper, "--upper", variables, "inf"),
    )


def constraints(arguments: argparse.Namespace, variables: Variables) -> list[Linear]:
    """From --sum, if the command has it, and each --limit."""
    found = [
        _linear(text, variables)
        for text in dict.fromkeys(map(str.strip, arguments.limit))
    ]
    if getattr(arguments, "sum", None) is None:
        return found
    total = finite(arguments.sum, "--sum")
    return [Linear(1, total, total, name="--sum"), *found]


def _number(text: str, option: str) -> float:
    text = text.strip()
    number = values.number(text.removesuffix("%"), option)
    if math.isnan(number):
        raise ValueError(f"{option} needs numbers, and {text!r} is not one")
    return number / 100 if text.endswith("%") else number


def finite(text: str, option: str) -> float:
    """A number, or a percentage."""
    if math.isinf(number := _number(text, option)):
        raise ValueError(f"{option} must be finite, not {text}")
    return number


def _by_text(variables: Variables) -> dict[str, object]:
    return {str(label): label for label in variables.labels}  # type: ignore[union-attr]


def by_label(
    texts: list[str], option: str, variables: Variables, none: str = "none"
) -> Side:
    """`0` is for all, `A=0,B=-1` for those named, and `0,B=-1` all with an exception.

    The word none stands for the number `none`.
    """
    labels, given = _by_text(variables), dict[str, float]()
    for item in (item for text in texts for item in values.names(text)):
        name, _, number = (part.strip() for part in item.rpartition("="))
        if name and name not in labels:
            raise ValueError(
                f"{option} has the unknown {variables.kind} {name!r}; the "
                f"{variables.kind}s are {listing(labels)}"
            )
        if name in given:
            raise ValueError(
                f"{option} has two numbers for {name or f'every {variables.kind}'}; write "
                "one number for all, or NAME=NUMBER for each, with a decimal point"
            )
        given[name] = _number(none if number.lower() == "none" else number, option)
    every = dict.fromkeys(labels, given.pop("")) if "" in given else {}
    return {labels[name]: bound for name, bound in (every | given).items()} or None


def _linear(text: str, variables: Variables) -> Linear:
    """Such as `A + B <= 0.5`, `0 <= A - 2*B <= 1` or `A >= B`."""
    parts = re.split(r"(<=|>=|==?)", text)
    sides, signs = parts[::2], {sign[0] for sign in parts[1::2]}
    if len(signs) != 1 or len(sides) > (2 if "=" in signs else 3):
        raise ValueError(
            f"cannot read --limit {text!r}; write it like 'A + B <= 0.5', "
            "'0 <= A - 2*B <= 1' or 'A = B', in quotes"
        )
    limits: tuple[float | None, float | None]
    # An asset may be known by a number, as those of Tokyo are.
    is_name = [side.strip() in _by_text(variables) for side in sides]
    are_numbers = [is_number(side) for side in sides]
    if len(sides) == 3:
        terms = _terms(sides[1], text, variables)
        limits = _number(sides[0], "--limit"), _number(sides[2], "--limit")
    elif are_numbers[1] and not is_name[1]:
        terms = _terms(sides[0], text, variables)
        limits = None, _number(sides[1], "--limit")
    elif are_numbers[0] and not is_name[0]:
        terms = _terms(sides[1], text, variables)
        limits = _number(sides[0], "--limit"), None
    elif any(are_numbers):
        name = sides[are_numbers.index(True)].strip()
        raise ValueError(
            f"in --limit {text!r}, {name} is both a number and a name; write 1*{name} for "
            f"the {variables.kind}, or {float(name)} for the number"
        )
    else:
        terms, right = (_terms(side, text, variables) for side in sides)
        terms |= {label: terms.get(label, 0) - c for label, c in right.items()}
        limits = None, 0.0
    if "=" in signs:
        (value,) = set(limits) - {None}
        limits = value, value
    return Linear(terms, *limits[:: -1 if ">" in signs else 1], name=repr(text))


def is_number(text: str) -> bool:
    with contextlib.suppress(ValueError):
        return math.isfinite(_number(text, ""))
    return False


def _terms(side: str, text: str, variables: Variables) -> dict[object, float]:
    """A name may hold a sign, as Mkt-RF does, so the longest known one is taken."""
    labels, rest = _by_text(variables), side.strip()
    names = "|".join(map(re.escape, sorted(labels, key=len, reverse=True)))
    term = re.compile(rf"([-+]?)\s*(?:({_NUMBER})\s*\*\s*)?({names})\s*(?=[-+]|$)")
    terms: dict[object, float] = {}
    while rest or not terms:
        if not (found := term.match(rest)):
            raise ValueError(
                f"cannot read {rest!r} in --limit {text!r}; it needs a sum of terms like "
                f"A or 2*A, and the {variables.kind}s are {listing(labels)}"
            )
        sign, number, name = found.groups()
        label, rest = labels[name], rest[found.end() :]
        terms[label] = terms.get(label, 0) + float(sign + (number or "1"))
    return terms
