"""A fitted factor model."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxquad._factor import attribution, bounds, portfolios, report
from jaxquad._factor.holdings import Holdings, holdings
from jaxquad._regression.inference import Inference, infer
from jaxquad._regression.inputs import Data
from jaxquad._regression.layout import Layout
from jaxquad._regression.options import Options
from jaxquad._regression.report import by_coefficient
from jaxquad._regression.result import coefficients, on_host, predicted
from jaxquad._regression.summary import Summary


@dataclasses.dataclass(frozen=True, eq=False)
class FactorModel:
    """What `fit_factor_model` returns: returns = intercepts + factors @ loadings.T.

    `objective`, `gap`, `converged`, `status`, `steps`, `n_obs` and `identifier` are
    those of `Fit`, for the regression of each asset's loss. The model refers to the
    data that it was fitted to, and does not copy it.

    Example:
        >>> model = jq.fit_factor_model(jq.Quantile(0.95), *jq.load_example())
        >>> isinstance(model, jq.FactorModel), model.loadings.shape
        (True, (30, 4))
    """

    loadings: Any
    intercepts: Any
    objective: Any
    gap: Any
    converged: Any
    status: Any
    steps: Any
    n_obs: Any
    identifier: Any = dataclasses.field(repr=False)
    _layout: Layout = dataclasses.field(repr=False)
    _source: tuple[Data, Options] | None = dataclasses.field(default=None, repr=False)

    def predict(self, factors: Any, *, rearrange: bool = False) -> Any:
        """Each asset's fitted return at the rows of `factors`.

        `rearrange` sorts the values along a list of levels, so that the lines do not cross.
        """
        return predicted(
            self._layout, self._coefficients(), factors, "factors", rearrange, -1
        )

    def inference(
        self,
        method: str = "pairs",
        *,
        draws: int = 1000,
        block_length: int | None = None,
        seed: int = 0,
    ) -> Inference:
        """Standard errors of the intercepts and loadings, as in `Fit.inference`."""
        data, options = on_host(self._source)
        request = method, draws, block_length, seed
        return infer(self._layout, self._coefficients(), data, options, *request)

    def summary(self, se: str | Inference | None = None) -> Summary:
        """A table of the loadings and diagnostics; its `table` is a DataFrame.

        With `se`, a method of `inference` or its result, it has a row for each
        coefficient, with tests and 95% intervals.
        """
        source = on_host(self._source)
        if se is None:
            return report.summary(self._layout, self._coefficients(), self, *source)
        return by_coefficient(report.TITLE, self, *source, se)

    def bounds(self, portfolio: Any) -> Any:
        """The model's deviation and risk, bounds on the true ones, and the true ones.

        `portfolio` is a Series, a dict or a vector of weights, and gives a Series; or it
        has a row for each portfolio, and gives a DataFrame. The bounds hold on the
        sample that was fitted. They need a homogeneous quadrangle, held assets that
        were fitted on the same dates, and `two_sided=True` for short positions.
        """
        import pandas as pd

        data, options = self._single_source()
        bounds.require_homogeneous(options.q)
        given = portfolios.match(portfolio, data.responses, data.y.shape[1])
        short = np.min(np.asarray(given.positions), axis=0) < 0
        if short.any() and not options.two_sided:
            raise ValueError(
                "a one-sided fit bounds only long positions, and the portfolio is short "
                f"in {portfolios.named(short, data.responses)}; fit with two_sided=True"
            )
        held = self._holdings(data, given.positions)
        table = pd.DataFrame(
            bounds.bounds(options.q, held, options.two_sided), given.labels
        )
        return table.iloc[0].rename(None) if given.is_single else table

    def contributions(self, portfolio: Any, *, of: str = "risk") -> Any:
        """A portfolio's true `"risk"` or `"deviation"`, split by source, as a Series.

        The sources are the intercept, each factor and the residual. They sum to the
        total if the quadrangle is homogeneous.
        """
        import pandas as pd

        data, options = self._single_source()
        positions = portfolios.match_one(portfolio, data.responses, data.y.shape[1])
        parts = attribution.by_source(
            options.q, self._holdings(data, positions[None]), of
        )
        return pd.Series(
            parts, ["intercept", *data.factor_names(), "residual"], name=of
        )

    def _coefficients(self) -> Any:
        return coefficients(self._layout, self.intercepts, self.loadings)

    def _holdings(self, data: Data, positions: Any) -> Holdings:
        fitted = np.asarray(self._coefficients()[0], np.float64)
        return holdings(data, fitted, np.asarray(positions, np.float64))

    def _single_source(self) -> tuple[Data, Options]:
        if self._layout.is_path:
            raise ValueError(
                "this needs a model of one quadrangle and one penalty, not a list"
            )
        return on_host(self._source)


jax.tree_util.register_dataclass(
    FactorModel,
    data_fields=[f.name for f in dataclasses.fields(FactorModel) if f.name[0] != "_"],
    meta_fields=["_layout"],
    drop_fields=["_source"],
)
