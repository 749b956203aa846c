"""The result of a regression."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxquad import _boundary as boundary
from jaxquad._regression import report
from jaxquad._regression.inference import Inference, infer
from jaxquad._regression.inputs import Data
from jaxquad._regression.layout import Layout
from jaxquad._regression.options import Estimates, Options
from jaxquad._regression.status import Status
from jaxquad._regression.summary import Summary


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """What `regress` returns: a pytree of JAX, NumPy or pandas values.

    Each attribute has an axis of responses if `y` had one, and before it an axis for a
    list of quadrangles or penalties. With pandas input those axes are the row index.

    Attributes:
        coef: the slopes, with the factors on the last axis.
        intercept: the intercept, which is 0 if there is none.
        objective: the deviation of y - X coef, or its error if there is no intercept,
            plus any penalty.
        gap: a proven bound on the objective less the optimum.
        converged: whether the gap is within `tol` of the objective, or is rounding.
        status: a value of `Status`.
        steps: the solver's steps.
        n_obs: the rows used.
        identifier: on request, the density Q, shaped like `y`, that proves the gap.

    Example:
        >>> fit = jq.regress(jq.Median(), [[1], [2], [3], [4], [5]], [1, 2, 3, 4, 50])
        >>> isinstance(fit, jq.Fit), fit.predict([[10]]).round(9)
        (True, array([10.]))
    """

    coef: Any
    intercept: Any
    objective: Any
    gap: Any
    converged: Any
    status: Any
    steps: Any
    n_obs: Any
    identifier: Any = dataclasses.field(repr=False)
    _layout: Layout = dataclasses.field(repr=False)
    _source: tuple[Data, Options] | None = dataclasses.field(default=None, repr=False)

    def predict(self, X: Any, *, rearrange: bool = False) -> Any:
        """The fitted values at the rows of `X`, shaped like `y`.

        `rearrange` sorts the values along a list of levels, so that predicted
        quantiles do not cross.
        """
        return predicted(self._layout, self._coefficients(), X, "X", rearrange)

    def inference(
        self,
        method: str = "pairs",
        *,
        draws: int = 1000,
        block_length: int | None = None,
        seed: int = 0,
    ) -> Inference:
        """Standard errors and confidence intervals, computed outside JAX in float64.

        Args:
            method: `"pairs"` resamples rows, and `"block"` runs of consecutive rows,
                for time series. Quantiles also have `"nid"` and `"ker"`, the sandwich
                estimates of R's `summary.rq`.
            draws: the number of resamples.
            block_length: by default the cube root of a response's number of rows.
            seed: the same seed gives a response the same draws, whatever is beside it.
        """
        data, options = on_host(self._source)
        request = method, draws, block_length, seed
        return infer(self._layout, self._coefficients(), data, options, *request)

    def summary(self, se: str | Inference | None = None) -> Summary:
        """A report of the coefficients; its `table` is a DataFrame.

        `se`, a method of `inference` or its result, adds tests and 95% intervals.
        """
        if se is None:
            return report.summary(self, *on_host(self._source))
        return report.by_coefficient("Regression", self, *on_host(self._source), se)

    def _coefficients(self) -> Any:
        return coefficients(self._layout, self.intercept, self.coef)


jax.tree_util.register_dataclass(
    Fit,
    data_fields=[f.name for f in dataclasses.fields(Fit) if not f.name.startswith("_")],
    meta_fields=["_layout"],
    drop_fields=["_source"],
)


def layout_of(data: Data, options: Options, in_jax: bool) -> Layout:
    is_path = options.is_path
    ranks = options.level_ranks() if is_path else None
    if in_jax or not data.is_labelled:
        return Layout(is_path, data.is_single, ranks, factors=data.factors)
    path = options.path_labels() if is_path else None
    return Layout(
        is_path, data.is_single, ranks, True, path, data.responses, data.factors
    )


def reported(result: Estimates, data: Data, layout: Layout) -> tuple[Any, ...]:
    """The public attributes of a fit, in order. The coefficients explain `data.y`."""
    numbers, identifier = layout.numbers, result.identifier
    if identifier is not None:
        identifier = layout.by_row(
            identifier, data.rows if layout.is_labelled else None
        )
    return (
        layout.vectors(data.sign * result.coef + 0, layout.factors),
        numbers(data.sign * result.intercept + 0),
        numbers(result.objective),
        numbers(result.gap),
        numbers(result.status == int(Status.CONVERGED)),
        numbers(result.status),
        numbers(result.steps),
        numbers(result.n_obs),
        identifier,
    )


def on_host(source: tuple[Data, Options] | None) -> tuple[Data, Options]:
    """The data and options of a fit, for work that is done outside JAX."""
    if source is None or boundary.is_traced(
        [*vars(source[0]).values(), source[1].entries()]
    ):
        raise ValueError(
            "this needs the data of the fit, which does not pass through jit, vmap, "
            "grad or tree maps; fit again outside them"
        )
    return source[0].as_numpy(), source[1]


def coefficients(layout: Layout, intercept: Any, coef: Any) -> Any:
    """The intercept and the slopes as one array of shape (path, response, 1 + k)."""
    intercept = layout.restore(intercept)
    coef = coef.to_numpy() if boundary.is_labelled(coef) else coef
    xp = jnp if boundary.stays_in_jax(None, intercept, coef) else np
    coef = coef.reshape(*intercept.shape, coef.shape[-1])
    return xp.concatenate([intercept[..., None], coef], axis=-1)


def predicted(
    layout: Layout, coefficients: Any, x: Any, name: str, rearrange: bool, sign: int = 1
) -> Any:
    x, rows = layout.matrix(x, name, coefficients.shape[-1] - 1)
    xp: Any
    if boundary.stays_in_jax(None, x, coefficients):
        xp, rows = jnp, None
        x = jnp.asarray(x, boundary.working_dtype(x, coefficients))
        values = jnp.matmul(coefficients[..., 1:], x.T[None], precision="highest")
    else:
        xp, values = np, coefficients[..., 1:] @ x.T
    values = values + coefficients[..., :1]
    if rearrange:
        if layout.ranks is None or values.ndim != 3:
            raise ValueError(
                "rearrange needs one fit of a list of quantiles, expectiles or the like "
                "that differ only in their level"
            )
        ordered = sign * xp.sort(sign * values, axis=0)[np.array(layout.ranks)]
        values = xp.where(xp.isnan(values).any(axis=0, keepdims=True), xp.nan, ordered)
    return layout.by_row(values, rows)
