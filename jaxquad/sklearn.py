"""Quadrangle regression as a scikit-learn estimator, and a scorer to go with it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np

try:
    from sklearn import exceptions
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.metrics import make_scorer
    from sklearn.utils import Tags, check_array, check_consistent_length
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "this needs scikit-learn 1.6 or later: pip install 'jaxquad[sklearn]'",
        name="sklearn",
    ) from error

from jaxquad._core.arrays import is_foreign, is_labelled
from jaxquad._core.constraints import Bounds
from jaxquad._core.labels import check_weights, listing
from jaxquad._core.types import Numbers, SameKind
from jaxquad._core.warnings import ConvergenceWarning, warn
from jaxquad._optimize.status import EXPLANATIONS, Status
from jaxquad._quadrangles import recipes
from jaxquad._quadrangles.base import Quadrangle, require_quadrangle
from jaxquad._quadrangles.quantile import Quantile
from jaxquad._regression.fitting import fit_on_host
from jaxquad._regression.inputs import gather
from jaxquad._regression.limits import LinearConstraints
from jaxquad._regression.options import Options

__all__ = ["QuadrangleRegressor", "error_scorer"]


class QuadrangleRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """A linear model that minimises a quadrangle's error of y - prediction.

    The quadrangle's own arguments are parameters too, as in `quadrangle__alpha`.
    `score` is R squared, as for every regressor; a tail fit wants `error_scorer`.

    Args:
        quadrangle: the default is `Quantile(0.5)`.
        intercept, l1, l2, tol, max_steps: as for `jaxquad.regress`, but not lists.
        bounds, constraints: as for `jaxquad.regress`. Their labels are those of a
            frame's columns, and otherwise the columns' numbers.

    Attributes:
        coef_: of shape (features,), or (targets, features) if `y` has two axes. Where
            collinear features or too few rows leave it open, the least in norm for
            standardised features is taken, unless there are bounds or constraints.
        intercept_, objective_, gap_, converged_, n_iter_: one for each target.

    Example:
        >>> from jaxquad.sklearn import QuadrangleRegressor
        >>> x, y = np.arange(1, 10)[:, None], [2, 1, 5, 4, 9, 6, 8, 15, 10]
        >>> QuadrangleRegressor(jq.Quantile(0.75)).fit(x, y).predict([[5]]).round(9)
        array([9.])
    """

    # For estimators that were pickled without them.
    bounds: Bounds = None
    constraints: LinearConstraints = ()

    def __init__(
        self,
        quadrangle: Quadrangle | None = None,
        *,
        intercept: str | None = "statistic",
        l1: float = 0.0,
        l2: float = 0.0,
        bounds: Bounds = None,
        constraints: LinearConstraints = (),
        tol: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        self.quadrangle = quadrangle
        self.intercept = intercept
        self.l1 = l1
        self.l2 = l2
        self.bounds = bounds
        self.constraints = constraints
        self.tol = tol
        self.max_steps = max_steps

    def fit(
        self, X: Numbers, y: Numbers, sample_weight: "Numbers | None" = None
    ) -> Self:
        """Fit every column of `y`. Rows match by position, and NaN is refused."""
        q = require_quadrangle(self._quadrangle())
        options = Options(
            q,
            self.intercept,
            tol=self.tol,
            max_steps=self.max_steps,
            l1=self.l1,
            l2=self.l2,
        )
        if options.is_path:
            raise ValueError("l1 and l2 must be single numbers; search over a grid")
        x, targets = validate_data(
            self,
            _without_dates(X),
            y,
            dtype=np.float64,
            multi_output=True,
            y_numeric=True,
        )
        targets = check_array(
            targets, dtype=np.float64, ensure_2d=False, input_name="y"
        )
        weights = _weights(sample_weight, len(x))
        if not weights.all():
            x, targets, weights = (a[weights > 0] for a in (x, targets, weights))

        data = gather(x, targets, weights, None)[0]
        names = getattr(self, "feature_names_in_", None)
        named = replace(data, factors=X.columns if is_labelled(X) else names)  # type: ignore[union-attr]
        options = options.within(self.bounds, self.constraints, named)
        directions = None
        if options.region is None and not (self.l1 or self.l2):
            directions = _row_space(x, weights, self.intercept is not None)
        if directions is not None:
            named = replace(data, x=x @ directions)
        result = fit_on_host(named, options, None)
        if (result.status == Status.TOO_FEW_ROWS).any():
            raise ValueError(
                f"n_samples={len(x)} is too few for {x.shape[1]} features with bounds or "
                "constraints; add a small l2, or use fewer features"
            )
        _report(result.status[0])

        fits = 0, 0 if targets.ndim == 1 else slice(None)
        coef = result.coef[fits]
        self.coef_ = coef if directions is None else coef @ directions.T
        self.intercept_ = result.intercept[fits]
        self.objective_ = result.objective[fits]
        self.gap_ = result.gap[fits]
        self.converged_ = result.status[fits] == Status.CONVERGED
        self.n_iter_ = result.steps[fits]
        return self

    def predict(self, X: Numbers) -> np.ndarray:
        """The fitted values at the rows of `X`, with the axes that `y` had."""
        check_is_fitted(self)
        x = validate_data(self, _without_dates(X), dtype=np.float64, reset=False)
        return x @ self.coef_.T + self.intercept_

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters, and with `deep` the arguments of the quadrangle too."""
        nested = _arguments(self._quadrangle(), "quadrangle__") if deep else {}
        return super().get_params(deep) | nested

    def set_params(self, **params: object) -> Self:
        """Set parameters. One like `quadrangle__alpha` makes a new quadrangle."""
        changes = _take_nested(params, "quadrangle")
        if changes:
            q = params.get("quadrangle", self.quadrangle)
            params["quadrangle"] = _varied(_DEFAULT if q is None else q, changes)
        return super().set_params(**params)

    def _quadrangle(self) -> Quadrangle:
        return _DEFAULT if self.quadrangle is None else self.quadrangle

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        # A line through the tail is not meant to have a good R squared.
        tags.regressor_tags.poor_score = (
            self.quadrangle is not None or self.intercept == "risk_acceptable"
        )
        return tags


_DEFAULT = Quantile(0.5)


def error_scorer(quadrangle: Quadrangle) -> Callable[..., float]:
    """A `scoring` that is minus the quadrangle's error of y - prediction.

    It takes sample weights, and averages over targets. The quadrangle is fixed, and not
    each candidate's own, because errors at different levels cannot be compared.

    Example:
        >>> from sklearn.dummy import DummyRegressor
        >>> x, y = [[0], [0], [0], [0]], [0, 1, 2, 5]
        >>> jq.sklearn.error_scorer(jq.Median())(DummyRegressor().fit(x, y), x, y)
        -1.5
    """
    return make_scorer(
        _error, greater_is_better=False, quadrangle=require_quadrangle(quadrangle)
    )


def _error(
    y_true: SameKind,
    y_pred: SameKind,
    *,
    quadrangle: Quadrangle,
    sample_weight: "Numbers | None" = None,
) -> float:
    check_consistent_length(y_true, y_pred)
    true, predicted = (
        check_array(y, dtype=np.float64, ensure_2d=False).reshape(len(y), -1)
        for y in (y_true, y_pred)
    )
    if true.shape != predicted.shape:
        raise ValueError(
            f"y has {true.shape[1]} target(s), but the prediction {predicted.shape[1]}"
        )
    weights = _weights(sample_weight, len(true))
    return float(quadrangle.error(true - predicted, weights).mean())


def _without_dates(x: Any) -> Any:
    """scikit-learn would turn a column of dates into numbers."""
    frame = nw.from_native(x, pass_through=True) if is_foreign(x) else None
    if isinstance(frame, nw.DataFrame | nw.LazyFrame):
        dated = [
            name for name, kind in frame.collect_schema().items() if kind.is_temporal()
        ]
    else:
        kinds = x.dtypes.items() if is_labelled(x) and x.ndim == 2 else ()
        dated = [name for name, kind in kinds if kind.kind == "M"]
    if dated:
        raise ValueError(
            f"column {dated[0]!r} of X holds dates, and an estimator matches rows by "
            "position; leave it out, or use regress, which aligns on it"
        )
    return x


def _weights(sample_weight: "Numbers | None", rows: int) -> np.ndarray:
    weights = np.asarray(1 if sample_weight is None else sample_weight, np.float64)
    if weights.shape not in ((), (rows,)):
        raise ValueError(
            f"sample_weight must have shape {(rows,)}, not {weights.shape}"
        )
    weights = np.broadcast_to(weights, rows)
    check_weights(weights)
    if not weights.any():
        raise ValueError("the sample weights are all zero")
    return weights


def _row_space(x: np.ndarray, weights: np.ndarray, centre: bool) -> np.ndarray | None:
    """Directions that span the coefficients which the rows determine, unless all do.

    The features are standardised, so that their units decide nothing.
    """
    p = weights / weights.max()
    p /= p.sum()
    largest = np.abs(x).max(axis=0)
    x = x / np.where(largest > 0, largest, 1)
    if centre:
        x -= x[0].copy()  # A constant feature becomes exactly zero.
        x -= p @ x
    spread = np.sqrt(p @ x**2)
    varies = spread > 4 * np.finfo(float).eps
    scales = np.divide(1, spread, out=np.zeros_like(spread), where=varies)
    _, values, vectors = np.linalg.svd(np.linalg.qr(x * scales, "r"), False)
    rank = min(np.sum(values > 1e-8 * values[0]), len(x) - centre)
    if rank == x.shape[1]:
        return None
    return (vectors[:rank] * scales / np.where(varies, largest, 1)).T


class _Unconverged(ConvergenceWarning, exceptions.ConvergenceWarning):
    """A filter on either library's category catches it."""


def _report(status: np.ndarray) -> None:
    for code, reason in EXPLANATIONS.items():
        if (status == code).any():
            targets = listing(np.flatnonzero(status == code))
            message = f"the fit of target {targets} did not converge: {reason}"
            warn(message, _Unconverged)


def _arguments(q: object, prefix: str) -> dict[str, object]:
    """The arguments that make `q`, and theirs, under scikit-learn's nested names."""
    recipe = recipes.recipe(q)
    found: dict[str, object] = {}
    for name, value in recipe.arguments.items() if recipe else ():
        found |= {prefix + name: value} | _arguments(value, f"{prefix}{name}__")
    return found


def _take_nested(params: dict[str, object], name: str) -> dict[str, object]:
    keys = [key for key in params if key.startswith(f"{name}__")]
    return {key.removeprefix(f"{name}__"): params.pop(key) for key in keys}


def _varied(q: object, changes: dict[str, object]) -> Quadrangle:
    recipe = recipes.recipe(q)
    known = recipe.arguments if recipe else {}
    unknown = [key for key in changes if key.partition("__")[0] not in known]
    if recipe is None or unknown:
        raise ValueError(
            f"{q} has no parameter {listing(unknown)}; "
            f"it has {listing(known) or 'none'}"
        )
    arguments = {}
    for name, value in known.items():
        value, nested = changes.get(name, value), _take_nested(changes, name)
        arguments[name] = _varied(value, nested) if nested else value
    return recipe.make(**arguments)
