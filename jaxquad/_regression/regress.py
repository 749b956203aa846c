"""The public entry to regression."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jax.typing import DTypeLike

from jaxquad._core import arrays
from jaxquad._core.constraints import Bounds
from jaxquad._core.types import Numbers
from jaxquad._execute.devices import put_beside
from jaxquad._optimize.first_order import FirstOrder
from jaxquad._quadrangles.base import Quadrangle
from jaxquad._regression import fitting
from jaxquad._regression.inputs import Data, gather
from jaxquad._regression.limits import LinearConstraints
from jaxquad._regression.options import Options, Strength
from jaxquad._regression.result import Fit, Kind, Result, layout_of
from jaxquad._regression.sample import warn_of_losses
from jaxquad._regression.starts import start_from
from jaxquad._regression.trouble import report_trouble


def regress(
    q: Quadrangle | Sequence[Quadrangle],
    X: Numbers,
    y: Numbers,
    *,
    weights: "Numbers | None" = None,
    intercept: str | None = "statistic",
    solver: FirstOrder | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    l1: Strength = 0.0,
    l2: Strength = 0.0,
    bounds: Bounds = None,
    constraints: LinearConstraints = (),
    half_life: float | None = None,
    warm_start: Fit | None = None,
    identifier: bool = False,
    dtype: DTypeLike | None = None,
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
        bounds: `(lower, upper)` on the slopes, such as `(0, None)`. Each side is `None`,
            a number, an array, or a mapping or Series by factor.
        constraints: a list of `Linear` on the slopes. If no slopes meet them all,
            `Infeasible` is raised; JAX input gets `Status.INFEASIBLE`.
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
    data, _ = gather(X, y, weights, half_life)
    warn_of_losses(data)
    options = options.within(bounds, constraints, data)
    return fit_data(Fit, data, options, warm_start)


def fit_data(
    kind: type[Kind], data: Data, options: Options, earlier: Result | None
) -> Kind:
    start = None if earlier is None else start_from(earlier, data, options)
    parameters = options.parameters(), start
    in_jax = arrays.stays_in_jax(parameters, data.in_jax, data.weights)
    layout = layout_of(data, options, in_jax)
    if not in_jax:
        sealed = data.sealing()
        found = fitting.fit_on_host(data, options, start)
        report_trouble(found, data)
        return kind._of(found, layout, sealed(), options)
    with arrays.default_settings():
        found = fitting.fit_in_jax(data, options, start)
        result = kind._of(found, layout, data.sealed(), options)
        if not isinstance(found.coef, np.ndarray):
            return result
        placed = put_beside(result, *data.in_jax)
        return dataclasses.replace(placed, _source=result._source)
