"""The public entry to regression."""

from collections.abc import Sequence
from typing import Any

from jaxquad import _boundary as boundary
from jaxquad._quadrangles.base import Quadrangle
from jaxquad._regression import fitting
from jaxquad._regression.first_order import FirstOrder
from jaxquad._regression.inputs import Data, gather
from jaxquad._regression.options import Options
from jaxquad._regression.result import Fit, layout_of, reported
from jaxquad._regression.starts import start_from


def regress(
    q: Quadrangle | Sequence[Quadrangle],
    X: Any,
    y: Any,
    *,
    weights: Any = None,
    intercept: str | None = "statistic",
    solver: FirstOrder | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    l1: Any = 0.0,
    l2: Any = 0.0,
    half_life: float | None = None,
    warm_start: Fit | None = None,
    identifier: bool = False,
    dtype: Any = None,
) -> Fit:
    """Minimise the error of y - intercept - X coef, with a proof of optimality.

    With JAX arrays the call can be jitted, vmapped and differentiated, and trouble shows
    only in `status`. Other input is checked, solved in float64 and keeps its labels.

    Args:
        q: a quadrangle, or a list of them, such as several levels, for a leading axis.
        X: the factors, of shape (n, k), with no column of ones. A NaN drops its row.
        y: losses, of shape (n,) or (n, m). A NaN drops its row for that response only.
        weights: one for each row, or shaped like `y`.
        intercept: `"statistic"`, `"unbiased"` or `"risk_acceptable"` sets the residual's
            statistic, mean or risk to zero, with the same slopes. `None` fits none.
        solver: `FirstOrder(...)`, or `None` for the fastest exact one.
        tol: the relative gap that counts as converged: by default 1e-8, or 1e-4 in
            float32 or with `FirstOrder`.
        max_steps: a limit on the solver's steps.
        l1: adds `l1 |coef|_1` to the objective. A list gives a leading axis.
        l2: adds `l2 |coef|^2 / 2`. A list gives a leading axis.
        half_life: multiplies the weights by a factor that halves every so many rows,
            going back from the newest.
        warm_start: an earlier fit to start from. It changes the time, not the optimum.
        identifier: whether to return the density that proves the gap.
        dtype: `"float32"` to solve in single precision.

    Example:
        >>> x, y = np.arange(1, 10)[:, None], [2, 1, 5, 4, 9, 6, 8, 15, 10]
        >>> fit = jq.regress(jq.Quantile(0.75), x, y)
        >>> print(fit.intercept.round(9), fit.coef.round(9), fit.converged)
        0.25 [1.75] True
    """
    options = Options(q, intercept, solver, tol, max_steps, l1, l2, identifier, dtype)
    if not isinstance(warm_start, Fit | None):
        raise ValueError(f"warm_start must be an earlier fit, not {warm_start!r}")
    return Fit(*fit_data(gather(X, y, weights, half_life), options, warm_start))


def fit_data(data: Data, options: Options, earlier: Any) -> tuple[Any, ...]:
    """The fields of a `Fit`, or of a model that is laid out like one."""
    start = None if earlier is None else start_from(earlier, data, options)
    in_jax = fitting.is_in_jax(data, options) or boundary.is_traced(start)
    if in_jax:
        result = fitting.fit_in_jax(data, options, start)
    else:
        result = fitting.fit_on_host(data, options, start)
        fitting.report_trouble(result, data)
    layout = layout_of(data, options, in_jax)
    return *reported(result, data, layout), layout, (data, options)
