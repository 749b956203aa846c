"""What a formula's text and terms mean, where formulaic would differ from R or statsmodels."""

import ast
import contextlib
import copy
import keyword
import math
import re
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers import PandasMaterializer
from formulaic.parser.algos import tokenize
from formulaic.parser.types import Factor
from formulaic.utils.stateful_transforms import stateful_eval

from jaxquad._core.checks import require_cells
from jaxquad._core.labels import listing

MOST_TERMS = 5_000
# R's functions that formulaic lacks, and what to write for each.
_SPELLINGS = {
    "factor": "C(x)",
    "as.factor": "C(x)",
    "relevel": "C(x, Treatment('level'))",
    "ns": "cr(x, df=4)",
    "ifelse": "np.where(condition, a, b)",
    "sqrt": "np.sqrt(x)",
    "offset": "I(y - x) on the left",
    "cbind": "a + b",
}
_QUOTED = r"""('[^']*'|"[^"]*"|`[^`]*`)"""
_Q = re.compile(r"""\bQ\((["'])(.*?)\1\)""")
_LEARNS = re.compile(r"\b(center|scale|standardize|poly|bs|cc|cr|cs)\(")


def as_meant(formula: str, table: pd.DataFrame, context: Mapping) -> str:
    """The formula in formulaic's spelling. Refuse one that it would silently misread."""
    tokens = list(tokenize(formula))
    words = [token.token if token.kind.value == "operator" else "" for token in tokens]
    left = words[: next((i for i, word in enumerate(words) if "~" in word), 0)]
    if set(left) - {"", "+"}:
        raise ValueError(
            "on the left of a formula only + is an operator, which joins responses; for "
            f"arithmetic write I({formula.partition('~')[0].strip()})"
        )
    for (first, _), (sign, last) in zip(
        pairwise(tokens), pairwise(tokens[1:]), strict=False
    ):
        kinds = {first.kind.value, last.kind.value}
        if (
            sign.token in ("^", "**", "*", "/")
            and "value" in kinds
            and "context" not in kinds
        ):
            raise ValueError(
                f"in a formula {sign.token} combines terms, and does no arithmetic; write "
                f"I({first.token} {sign.token.replace('^', '**')} {last.token})"
            )
    for code in {token.token for token in tokens if token.kind.value == "python"}:
        python = _as_python(code, context)
        _check_arithmetic(python, table, context)
        formula = formula.replace(code, python)
    return formula


def _as_python(code: str, context: Mapping) -> str:
    for name in re.findall(r"(?<![\w.])([\w.]+)\(", code):
        if name in _SPELLINGS and name not in context:
            raise ValueError(
                f"{name}() is R's; in a formula here write {_SPELLINGS[name]}"
            )
    if reserved := list(filter(keyword.iskeyword, re.findall(r"`([^`]*)`", code))):
        raise ValueError(
            f"the column {listing(reserved)} is named like a Python keyword, and cannot "
            f"stand in {code}; rename it"
        )
    if _LEARNS.search(code):  # These transforms cannot evaluate Q() in their argument.
        code = _Q.sub(r"`\2`", code)
    # The caret is R's power. In Python it would be an exclusive or.
    parts = re.split(_QUOTED, code)
    parts[::2] = [part.replace("^", "**") for part in parts[::2]]
    # NumPy refuses a negative whole power of integers.
    parts[::2] = [
        re.sub(r"(\*\*[\s(]*-\d+)(?![\d.e])", r"\1.0", part) for part in parts[::2]
    ]
    return "".join(parts)


def _check_arithmetic(code: str, table: pd.DataFrame, context: Mapping) -> None:
    """Refuse what Python reads otherwise than R, and a basis beyond the limit."""

    def is_logical(node: ast.AST) -> bool:
        match node:
            case ast.Name(name):
                return name in table and table[name].dtype.kind == "b"
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr() | ast.Mult(), right):
                return is_logical(left) and is_logical(right)
            case ast.UnaryOp(ast.Invert(), operand):
                return is_logical(operand)
        return isinstance(node, ast.Compare)

    try:
        tree = ast.parse(re.sub(r"`[^`]*`", "_", code).strip())
    except SyntaxError:
        return  # formulaic will say so.
    for node in ast.walk(tree):
        match node:
            case ast.BinOp(a, ast.Add() | ast.Sub(), b) if is_logical(a) and is_logical(
                b
            ):
                raise ValueError(
                    f"in {code}, conditions are not counted as 0 and 1, and their sum is a "
                    f"logical or; write 1*({ast.unparse(a)}) to count them, or join them with |"
                )
            case ast.Compare(_, [_, _, *_]):
                raise ValueError(
                    f"in {code}, put each comparison in brackets, as in (x > 0) & (z > 0)"
                )
            case ast.Name("TRUE" | "FALSE" as name) if not (
                name in table or name in context
            ):
                raise ValueError(
                    f"{name} is R's; in a formula here write {name.title()}"
                )
            case ast.Call(ast.Name("poly" | "bs" | "cc" | "cr" | "cs"), given, named):
                for size in (
                    *given[1:2],
                    *(k.value for k in named if k.arg in ("df", "degree")),
                ):
                    if (count := _value(size, context)) > MOST_TERMS:
                        raise ValueError(
                            f"{code} has {count:,.0f} columns; the limit is {MOST_TERMS:,}"
                        )


def _value(node: ast.expr, context: Mapping) -> float:
    """0 unless it is a number that needs no column."""
    with contextlib.suppress(Exception):  # It is the user's own code.
        return float(eval(ast.unparse(node), dict(context)))
    return 0


def evaluated(
    factor: Factor, table: pd.DataFrame, context: Mapping | None, state: Mapping
) -> tuple[Any, set[Any]]:
    """A factor's values before any coding, and its variables. `state` is what it has learnt."""
    scope = PandasMaterializer(table, context).layered_context
    code = factor.expr if factor.eval_method.value != "lookup" else f"`{factor.expr}`"
    if factor.expr in table:
        return table[factor.expr], {factor.expr}
    variables: set[Any] = {found[2] for found in _Q.finditer(code)}
    try:
        learnt = copy.deepcopy(dict(state))
        return stateful_eval(code, scope, None, learnt, None, variables), variables
    except Exception as error:  # It is the user's own code.
        raise ValueError(
            f"the formula's {factor.expr} cannot be evaluated: {error}. The columns are "
            f"{listing(table, 20)}"
        ) from None


def categories_of(values: Any) -> pd.Index | None:
    """Those that occur, or None if the values are quantities."""
    kind = getattr(getattr(values, "__formulaic_metadata__", None), "kind", None)
    values = getattr(values, "__wrapped__", values)
    is_text = getattr(getattr(values, "dtype", None), "kind", "") in ("O", "U")
    if np.ndim(values) == 1 and (
        is_text or getattr(kind, "value", "") == "categorical"
    ):
        return pd.Index(pd.Series(values).dropna().unique().tolist())
    return None


def require_size(terms: Any, levels: Mapping[Factor, int], rows: int) -> None:
    """Refuse a design beyond the limits, before it is built."""
    count = sum(math.prod(levels.get(f, 1) for f in term.factors) for term in terms)
    if count > MOST_TERMS:
        largest = max(levels, key=levels.__getitem__)
        raise ValueError(
            f"the formula has {count:,} columns, since {largest.expr} has "
            f"{levels[largest]:,} categories; the limit is {MOST_TERMS:,}. Merge the rare "
            "ones, or convert it if it holds numbers"
        )
    require_cells(rows, count, "the formula's design")


def require_seen(spec: Any, rows: pd.DataFrame, context: Mapping | None) -> None:
    """formulaic only warns of a new category, and codes it as the reference."""
    for factor in spec.factors:
        known = spec.encoder_state.get(factor.expr, (None, {}))[1].get("categories")
        if known is None:
            continue
        values, _ = evaluated(factor, rows, context, spec.transform_state)
        found = pd.Series(getattr(values, "__wrapped__", values)).dropna().unique()
        if unseen := set(found.tolist()) - set(known):
            raise ValueError(
                f"the fit has not seen the category {listing(map(repr, unseen))}; leave "
                "those rows out, or fit again with them"
            )


def pooled_factors(spec: Any, rows: pd.DataFrame, context: Mapping) -> tuple[str, ...]:
    """The factors whose value on one row depends on the table as a whole, as x - x.mean() does.

    On new rows such a factor would be another quantity. A lag is none of them, since it
    is either missing or the same on any run of rows.
    """

    def values_on(factor: Factor, part: slice) -> pd.DataFrame:
        values, _ = evaluated(factor, rows[part], context, spec.transform_state)
        values = getattr(values, "__wrapped__", values)
        return pd.DataFrame(values).set_axis(rows.index[part])

    def is_pooled(factor: Factor) -> bool:
        half, whole = len(rows) // 2, values_on(factor, slice(None))
        for part in slice(half), slice(half, None):
            own, wanted = values_on(factor, part).to_numpy(), whole[part].to_numpy()
            is_known = ~(pd.isna(own) | pd.isna(wanted))
            own, wanted = own[is_known], wanted[is_known]
            if own.dtype.kind == "f":
                own = np.where(np.isclose(own, wanted, 1e-9, 1e-12), wanted, own)
            if (own != wanted).any():
                return True
        return False

    found = []
    for factor in spec.factors:
        try:
            is_so = factor.eval_method.value == "python" and is_pooled(factor)
        except (ValueError, IndexError):  # It does not even apply to other rows.
            is_so = True
        if is_so:
            found.append(factor.expr)
    return tuple(sorted(found))
