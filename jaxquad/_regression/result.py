"""The result of a regression, and the base of all results that are laid out like it."""

import dataclasses
from typing import TYPE_CHECKING, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxquad._core import arrays
from jaxquad._core.layout import Layout
from jaxquad._core.summary import Summary
from jaxquad._core.types import Numbers, SameKind, Samples, Values
from jaxquad._numerics.linalg import dot
from jaxquad._optimize.status import Method, Status
from jaxquad._quadrangles.levels import level_ranks
from jaxquad._regression import sample
from jaxquad._regression.inputs import Data
from jaxquad._regression.options import Estimates, Options

if TYPE_CHECKING:
    import pandas as pd

    from jaxquad._inference.inference import Inference

Kind = TypeVar("Kind", bound="Result")

DIAGNOSTICS = "objective", "gap", "converged", "status", "steps", "n_obs"


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The diagnostics of every fit, its labels, and what it was fitted to."""

    # What a subclass calls its slopes and its intercepts.
    _names: ClassVar[tuple[str, str]]

    objective: Values
    gap: Values
    converged: Values
    status: Values
    steps: Values
    n_obs: Values
    _layout: Layout
    _source: tuple[Data, Options] | None = None
    _method: Array | None = None  # by path and response; the first release kept none

    @classmethod
    def _of(
        cls,
        found: Estimates,
        layout: Layout,
        data: Data,
        options: Options,
        **more: Samples,
    ) -> Self:
        """The coefficients are turned to explain `data.y`."""
        numbers = found._asdict() | {"converged": found.status == int(Status.CONVERGED)}
        if found.identifier is not None:
            rows = data.rows if layout.is_labelled else None
            more["identifier"] = layout.by_row(found.identifier, rows)
        return cls(
            layout.vectors(data.sign * found.coef + 0, layout.factors),  # type: ignore[call-arg]
            layout.numbers(data.sign * found.intercept + 0),
            **{name: layout.numbers(numbers[name]) for name in DIAGNOSTICS},
            **more,
            _layout=layout,
            _source=(data, options),
            _method=found.method,
        )

    @property
    def solver(self) -> Values:
        """The name of the method that gave each answer, such as `"simplex"`."""
        if arrays.is_traced(self._method):
            raise ValueError(
                "solver is text: return the fit from jit, and read it there"
            )
        names = np.array(
            [method.name.lower().replace("_", " ") for method in Method], object
        )
        if self._method is None:
            shape = self._layout.restore(self.status).shape
            return self._layout.numbers(np.full(shape, "unknown"))
        codes = np.asarray(self._method)
        if codes.ndim > 2:  # The axes of vmap come first.
            return names[codes].reshape(np.shape(self.status))
        return self._layout.numbers(names[codes])

    def dates(self) -> "pd.DataFrame":
        """How many dates each response `used` and `lost`, with a column for each reason.

        `compounded` dates are not lost: a market was closed, so their returns are part
        of the next date's.
        """
        return sample.dates(self._fitted_to()[0])

    def __repr__(self) -> str:
        names = *self._names, *DIAGNOSTICS
        shown = (f"{name}={getattr(self, name)!r}" for name in names)
        return f"{type(self).__name__}({', '.join(shown)})"

    def _coefficients(self) -> Array:
        """The intercept and the slopes as one array of shape (path, response, 1 + k)."""
        coef, intercept = (getattr(self, name) for name in self._names)
        intercept = self._layout.restore(intercept)
        coef = coef.to_numpy() if arrays.is_labelled(coef) else coef
        coef = coef.reshape(*intercept.shape, coef.shape[-1])
        xp = arrays.namespace(intercept, coef)
        return xp.concatenate([intercept[..., None], coef], -1)

    def _fitted_to(self) -> tuple[Data, Options]:
        """The data and options, for work that is done outside JAX."""
        source = self._source
        if source is None or arrays.is_traced(
            [*vars(source[0]).values(), source[1].parameters()]
        ):
            raise ValueError(
                "this needs the data of the fit, which does not pass through jit, vmap, "
                "grad or tree maps; fit again outside them"
            )
        source[0].require_unedited()
        return source[0].as_numpy(), source[1]


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SingleResult(Result):
    """The result of fitting all the rows at once. Its subclasses are pytrees."""

    identifier: "Values | None" = None

    @property
    def resid(self) -> Values:
        """The response less the fitted values, shaped and labelled like `predict`'s.

        It is NaN on rows that were not used, and is computed outside JAX in float64.

        Example:
            >>> fit = jq.regress(jq.Median(), [[1], [2], [3], [4], [5]], [1, 2, 3, 4, 50])
            >>> print(fit.resid[-1].round(9))
            45.0
        """
        data, layout = self._fitted_to()[0], self._layout
        lines = np.asarray(self._coefficients(), np.float64)
        fitted = lines[..., 1:] @ np.where(np.isfinite(data.x), data.x, 0).T
        fitted += lines[..., :1]
        resid = np.subtract(data.y.T, fitted, out=fitted)
        np.copyto(resid, np.nan, where=~data.used(slice(None)))
        return layout.by_row(resid, data.rows if layout.is_labelled else None)

    def inference(
        self,
        method: str | None = None,
        *,
        draws: int = 1000,
        block_length: int | None = None,
        seed: int = 0,
        groups: SameKind = None,
    ) -> "Inference":
        """Standard errors and confidence intervals, computed outside JAX in float64.

        Args:
            method: `"pairs"` resamples rows, `"block"` runs of consecutive rows, for
                time series, and `"cluster"` whole groups, for panels. Quantiles also
                have `"nid"` and `"ker"`, the sandwich estimates of R's `summary.rq`.
                The default is blocks if the rows are dated, and otherwise pairs.
            draws: the number of resamples.
            block_length: by default the dependence in each response's data decides.
            seed: the same seed gives a response the same draws, whatever is beside it.
            groups: each row's cluster. A Series is matched by its index and an array by
                position; a string names a level of the rows' index.
        """
        from jaxquad._inference.inference import infer

        fit = self._layout, self._coefficients(), *self._fitted_to()
        return infer(*fit, method, draws, block_length, seed, groups)

    def _predicted(self, x: Numbers, name: str, rearrange: bool, sign: int) -> Values:
        layout, coefficients = self._layout, self._coefficients()
        x, rows = layout.matrix(x, name, coefficients.shape[-1] - 1)
        xp = arrays.namespace(x, coefficients)
        if xp is jnp:
            x, rows = jnp.asarray(x, arrays.working_dtype(x, coefficients)), None
        values = dot(coefficients[..., 1:], x.T[None]) + coefficients[..., :1]
        if rearrange:
            if layout.ranks is None or values.ndim != 3:
                raise ValueError(
                    "rearrange needs one fit of a list of quantiles, expectiles or the like "
                    "that differ only in their level"
                )
            ordered = sign * xp.sort(sign * values, axis=0)[np.array(layout.ranks)]
            has_gap = xp.isnan(values).any(axis=0, keepdims=True)
            values = xp.where(has_gap, xp.nan, ordered)
        return layout.by_row(values, rows)


def pytree(kind: type[Kind]) -> type[Kind]:
    leaves = [*kind._names, *DIAGNOSTICS, "identifier", "_method"]
    return jax.tree_util.register_dataclass(kind, leaves, ["_layout"], ["_source"])


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(SingleResult):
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
        solver: the name of the method that gave the answer.
        resid: y less the fitted values, and NaN on rows that were not used.
        identifier: on request, the density Q, shaped like `y`, that proves the gap.

    Example:
        >>> fit = jq.regress(jq.Median(), [[1], [2], [3], [4], [5]], [1, 2, 3, 4, 50])
        >>> isinstance(fit, jq.Fit), fit.predict([[10]]).round(9)
        (True, array([10.]))
    """

    _names: ClassVar = "coef", "intercept"

    coef: Values
    intercept: Values

    def predict(self, X: Numbers, *, rearrange: bool = False) -> Values:
        """The fitted values at the rows of `X`, shaped like `y`.

        `rearrange` sorts the values along a list of levels, so that predicted
        quantiles do not cross.
        """
        return self._predicted(X, "X", rearrange, 1)

    def summary(self, se: "str | Inference | None" = None) -> Summary:
        """A report of the coefficients; its `table` is a DataFrame.

        `se`, a method of `inference` or its result, adds tests and 95% intervals.
        """
        from jaxquad._report import regression

        if se is None:
            return regression.summary(self, *self._fitted_to())
        return regression.by_coefficient("Regression", self, *self._fitted_to(), se)


def layout_of(data: Data, options: Options, in_jax: bool) -> Layout:
    is_path, ranks = options.is_path, level_ranks(options.q)
    if in_jax or not data.is_labelled:
        return Layout(is_path, data.is_single, ranks, factors=data.factors)
    path = options.path_labels() if is_path else None
    labels = path, data.responses, data.factors
    return Layout(is_path, data.is_single, ranks, True, *labels)
