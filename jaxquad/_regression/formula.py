"""Regression from a formula and a table, on formulaic."""

import dataclasses
import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import formulaic
import jax
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.materializers import PandasMaterializer

from jaxquad._core import arrays
from jaxquad._core.ages import ages_of, decaying
from jaxquad._core.dates import halts
from jaxquad._core.dates.periods import as_dates, is_dated
from jaxquad._core.frames import date_columns, in_pandas
from jaxquad._core.labels import aligned, listing, require_unique
from jaxquad._core.rows import Rows
from jaxquad._core.types import Numbers, SameKind, Values
from jaxquad._core.warnings import DataWarning, warn
from jaxquad._quadrangles.base import Quadrangle
from jaxquad._regression import formula_terms as terms
from jaxquad._regression.regress import regress
from jaxquad._regression.result import DIAGNOSTICS, Fit

_CONSTANT = "Intercept"
_NUMBERS = "integer", "floating", "mixed-integer-float", "decimal"
_ARITHMETIC = re.compile(r"[-+*]|power|square")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FormulaFit(Fit):
    """A `Fit` that remembers its categories, knots and other transforms."""

    _spec: Any = None
    _context: dict[str, Any] | None = None
    _pooled: tuple[str, ...] = ()  # the factors that cannot be applied to new rows

    def predict(self, X: Numbers, *, rearrange: bool = False) -> Values:
        """The fitted values at the rows of a table, or NaN where a variable is missing."""
        if self._spec is None:
            raise ValueError(
                "a formula does not pass through jit or tree maps; predict outside them"
            )
        table = _table(X)
        used = _columns(self._spec.variables_by_source.get("data", ()), table)
        if absent := used - set(table):
            raise ValueError(f"the formula needs the column {listing(sorted(absent))}")
        # formulaic would take a category that is given as a number for a quantity.
        kinds = self._spec.encoder_state.items()
        coded = used & {
            name for name, (kind, _) in kinds if kind.value == "categorical"
        }
        table = _without_overflow(table, self._spec.factor_variables)
        table = table.astype(dict.fromkeys(coded, object))
        rows = _complete(table, used)
        if not len(rows):
            x = pd.DataFrame(columns=self._spec.column_names, dtype=float)
        else:
            with _plain_errors():
                terms.require_seen(self._spec, rows, self._context)
                x = self._spec.get_model_matrix(rows, context=self._context)
                x = _among_all_rows(x, rows, table, self._context)
        x = _on_all_rows(x, table)
        if self._pooled and not np.array_equal(
            x, self._fitted_to()[0].x, equal_nan=True
        ):
            raise ValueError(
                f"{listing(self._pooled)} depends on the whole table, so on other rows it "
                "would be another quantity. Fit with center(x) or scale(x), which remember "
                "the mean and the spread, or make it a column of both tables"
            )
        return super().predict(x, rearrange=rearrange)


jax.tree_util.register_dataclass(
    FormulaFit,
    ["coef", "intercept", *DIAGNOSTICS, "identifier", "_method"],
    ["_layout"],
    ["_source", "_spec", "_context", "_pooled"],
)


def regress_formula(
    q: Quadrangle | Sequence[Quadrangle],
    formula: str,
    data: SameKind,
    *,
    weights: "Numbers | str | None" = None,
    missing: str = "drop",
    **options: Any,
) -> Fit:
    """`regress` from a formula such as `"y ~ x * C(group) + bs(age, df=4)"`.

    The formula is formulaic's, and can use the caller's functions. It runs as code, so
    take none from a stranger. `predict` takes a table of new rows, and refuses a category
    that the fit has not seen. The other options are those of `regress`.

    Args:
        formula: `"0 +"` on the right leaves out the intercept. Several responses on the
            left are joined by `+`, and share their rows.
        data: a table of pandas, polars or pyarrow, or a mapping of columns.
        weights: a column's name, or as in `regress`.
        missing: `"drop"` the rows in which a variable is missing, or `"raise"`.

    Example:
        >>> data = {"y": [1, 2, 3, 12, 13, 40], "x": [0, 1, 2] * 2, "g": list("aaabbb")}
        >>> fit = jq.regress_formula(jq.Median(), "y ~ x + g", data)
        >>> fit.coef.round(6).to_dict(), fit.predict({"x": [5], "g": ["b"]}).round(6).tolist()
        ({'x': 1.0, 'g[T.b]': 11.0}, [17.0])
    """
    if missing not in ("drop", "raise"):
        raise ValueError(f"missing must be 'drop' or 'raise', not {missing!r}")
    table, caller = _table(data), sys._getframe(1)
    context = {**caller.f_globals, **caller.f_locals}
    if table.index.has_duplicates and as_dates("data", table.index) is not None:
        raise ValueError(
            "the index of data repeats dates; for a panel give data.reset_index(), or "
            "index it by date and asset"
        )
    dates = _column_of_dates(table)
    table = halts.left_out(table if dates is None else table.set_axis(dates)).set_axis(
        table.index
    )
    if isinstance(weights, str):
        if weights not in table:
            raise ValueError(
                f"weights is {weights!r}, but data has {listing(table, 20)}"
            )
        weights = table[weights]

    with _plain_errors():
        formula = terms.as_meant(formula, table, context)
        table, variables = _surveyed(formula, table, context)
        used = _columns(variables, table) & set(table)
        named = {
            v.root for v in variables if getattr(v, "source", "") == "context"
        } - used
        outside = _outside_columns(named, context, table)
        table, used, named = (
            table.assign(**outside),
            used | {*outside},
            named - {*outside},
        )
        rows = _complete(table, used)
        if not len(rows) or (missing == "raise" and len(rows) < len(table)):
            lacking = table[sorted(used)].isna().sum()
            counts = listing(f"{name} ({n:,} rows)" for name, n in lacking.items() if n)
            raise ValueError(
                f"data has missing values in {counts}" if counts else "data has no rows"
            )
        y, x = formulaic.model_matrix(formula, rows, context=context)
        terms.require_seen(x.model_spec, rows, context)
        pooled = terms.pooled_factors(x.model_spec, rows, context)
        both = [_among_all_rows(side, rows, table, context) for side in (y, x)]
    is_kept = pd.concat(both, axis=1).reindex(rows.index).notna().all(axis=1)
    if not is_kept.all():
        lost = f"the formula's transforms give NaN on {np.sum(~is_kept):,} of {len(rows):,} rows"
        if missing == "raise" or not is_kept.any():
            raise ValueError(lost)
        warn(f"{lost}, which are left out", DataWarning)
    if any(
        kind.value == "categorical" for kind, _ in y.model_spec.encoder_state.values()
    ):
        raise ValueError(
            f"the response must be numbers, but {y.model_spec.formula} is categorical"
        )

    has_constant = any(str(term) == "1" for term in x.model_spec.formula)
    if _CONSTANT in used:
        raise ValueError(f"rename the column {_CONSTANT}, which is the constant's name")
    mode = options.setdefault("intercept", "statistic" if has_constant else None)
    if (mode is not None) != has_constant:
        raise ValueError(
            f"intercept={mode!r} contradicts the formula, in which '0 +' leaves it out"
        )
    responses, design = (_on_all_rows(side, table) for side in both)
    responses = responses.iloc[:, 0] if responses.shape[1] == 1 else responses
    if dates is not None and options.get("half_life") is not None:
        weights = _decayed(weights, options.pop("half_life"), dates, table.index)
    fit = regress(q, design, responses, weights=weights, **options)
    if dates is not None and fit._source is not None:
        fitted, chosen = fit._source
        source = dataclasses.replace(fitted, dates=dates), chosen
        fit = dataclasses.replace(fit, _source=source)
    # formulaic knows NumPy already, and a module cannot be pickled.
    kept = {n: context[n] for n in named if n != "np" or context[n] is not np}
    return FormulaFit(**vars(fit), _spec=x.model_spec, _context=kept, _pooled=pooled)


def _column_of_dates(table: pd.DataFrame) -> pd.Index | None:
    """The dates of a table whose rows follow each other in time, if its index lacks them."""
    if table.index.nlevels > 1 or is_dated(table.index):
        return None
    names = date_columns(table, False)
    if len(names) != 1 or table[names[0]].hasnans:
        return None
    dates = pd.Index(table[names[0]])
    # With fewer dates than rows on each, it is a set of cross-sections.
    is_long = dates.nunique() ** 2 >= len(dates)
    return dates if is_long and is_dated(dates.unique()) else None


def _decayed(
    weights: SameKind, half_life: SameKind, dates: pd.Index, rows: pd.Index
) -> SameKind:
    codes, distinct = pd.factorize(dates)
    ages = ages_of(Rows(distinct.rename(dates.name)), len(distinct))
    decay = decaying(ages, half_life)[codes]
    if weights is None:
        return decay
    weights = arrays.as_array(aligned(weights, rows, "weights"), "weights")
    return (weights.T * decay).T


def _surveyed(
    formula: str, table: pd.DataFrame, context: Mapping
) -> tuple[pd.DataFrame, set[Any]]:
    """The table as the formula needs it, and its variables. Refuse a design too large."""
    filled = table.reset_index(drop=True).ffill().bfill()
    parsed = formulaic.Formula(
        formula, _context=PandasMaterializer(filled).layered_context
    )
    sides = [getattr(parsed, side, None) for side in ("lhs", "rhs")]
    if not all(isinstance(side, formulaic.SimpleFormula) for side in sides):
        raise ValueError(f"write the formula as 'response ~ terms', not {formula!r}")
    every = [term for side in sides for term in side or ()]
    variables, levels = {}, {}
    for factor in {f for term in every for f in term.factors}:
        values, variables[factor] = terms.evaluated(factor, filled, context, {})
        if (categories := terms.categories_of(values)) is not None:
            levels[factor] = len(categories)
    terms.require_size(every, levels, len(table))
    return _without_overflow(table, variables), set().union(*variables.values())


def _without_overflow(
    table: pd.DataFrame, variables: Mapping[Any, set]
) -> pd.DataFrame:
    """Powers and differences of integers would wrap round. Those in C() keep their names."""
    computed, coded = set[str](), set[str]()
    for factor, own in variables.items():
        if factor.expr.startswith("C("):
            coded |= _columns(own, table)
        elif _ARITHMETIC.search(factor.expr) and factor.expr not in table:
            computed |= _columns(own, table)
    integers = [n for n in computed & set(table) if table[n].dtype.kind in "iu"]
    whole = {n for n in coded.intersection(integers) if not table[n].hasnans}
    return table.astype({n: np.int64 if n in whole else np.float64 for n in integers})


def _table(data: SameKind) -> pd.DataFrame:
    table = in_pandas(data) if arrays.is_foreign(data) else data
    if not isinstance(table, pd.DataFrame | Mapping):
        raise ValueError(
            f"a formula needs a table with named columns, not {type(data).__name__}"
        )
    if isinstance(table, Mapping):
        is_one_row = not any(map(np.ndim, table.values()))
        table = pd.DataFrame([table] if is_one_row else dict(table))
    require_unique(table.columns, "the header of data")
    return _with_plain_columns(table)


def _with_plain_columns(table: pd.DataFrame) -> pd.DataFrame:
    """formulaic takes any objects for categories, and any other text for numbers."""
    types: dict[Any, Any] = {}
    for name, dtype in table.dtypes.items():
        if dtype.kind in "OU" and dtype != "category":
            kind = pd.api.types.infer_dtype(table[name])
            is_whole = kind == "integer" and not table[name].hasnans
            types[name] = int if is_whole else float if kind in _NUMBERS else object
    return table.astype(types)


def _columns(variables: Iterable, table: pd.DataFrame) -> set[str]:
    """A dot may be part of a column's name, or begin a method's."""
    return {str(n) if n in table else getattr(n, "root", n) for n in variables}


def _outside_columns(
    names: set[str], context: Mapping, table: pd.DataFrame
) -> dict[str, SameKind]:
    """The caller's vectors with a value for each row, which formulaic pairs by position."""
    found = {}
    for name in names:
        value = context[name]
        if (
            isinstance(value, pd.Series)
            and len(value) == len(table)
            and not value.index.equals(table.index)
        ):
            raise ValueError(
                f"{name} has another index than data; make it a column of data"
            )
        if isinstance(value, pd.Series | np.ndarray) and value.shape == (len(table),):
            found[name] = value
    return found


def _complete(table: pd.DataFrame, used: set[str]) -> pd.DataFrame:
    """Numbered by position. A NaN would spoil a transform's mean, and pass for a category."""
    rows = table.reset_index(drop=True).dropna(subset=sorted(used))
    for name in rows.columns[rows.dtypes == "category"]:
        rows[name] = rows[name].cat.remove_unused_categories()
    return rows


def _among_all_rows(
    matrix: Any, rows: pd.DataFrame, table: pd.DataFrame, context: Mapping | None
) -> SameKind:
    """The complete rows' matrix again, so that a lag does not skip over the other rows."""
    if len(rows) == len(table):
        return matrix
    spec, whole = matrix.model_spec, table.reset_index(drop=True)
    for factor, variables in spec.factor_variables.items():
        # Neither a spline nor a category takes values beyond those that it has learnt.
        is_coded = "categories" in spec.encoder_state.get(factor.expr, (None, {}))[1]
        if is_coded or any(call in factor.expr for call in spec.transform_state):
            names = sorted(_columns(variables, table) & set(table))
            whole[names] = rows[names].reindex(whole.index).ffill().bfill()
    found = spec.get_model_matrix(whole, context=context, na_action="ignore")
    return pd.DataFrame(found).loc[rows.index]


def _on_all_rows(matrix: SameKind, table: pd.DataFrame) -> SameKind:
    values = pd.DataFrame(
        arrays.as_numbers(pd.DataFrame(matrix), "data"), matrix.index, matrix.columns
    )
    values = values.drop(columns=_CONSTANT, errors="ignore")
    return values.reindex(range(len(table))).set_axis(table.index)


@contextmanager
def _plain_errors() -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except (FormulaicError, SyntaxError, TypeError) as error:
        raise ValueError(f"the formula cannot be applied: {error}") from None
