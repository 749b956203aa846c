"""A fitted factor model."""

import dataclasses
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from jaxquad._core.summary import Summary
from jaxquad._core.types import Numbers, Portfolio, Values
from jaxquad._factor import attribution, bounds, portfolios, report
from jaxquad._factor.holdings import Holdings, holdings
from jaxquad._inference.inference import Inference
from jaxquad._regression.inputs import Data
from jaxquad._regression.options import Options
from jaxquad._regression.result import SingleResult, pytree
from jaxquad._report.regression import by_coefficient

if TYPE_CHECKING:
    import pandas as pd


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FactorModel(SingleResult):
    """What `fit_factor_model` returns: returns = intercepts + factors @ loadings.T.

    `objective`, `gap`, `converged`, `status`, `steps`, `n_obs`, `solver` and `identifier`
    are those of `Fit`, for the regression of each asset's loss.

    Example:
        >>> model = jq.fit_factor_model(jq.Quantile(0.95), *jq.load_example())
        >>> isinstance(model, jq.FactorModel), model.loadings.shape
        (True, (30, 4))
    """

    _names: ClassVar = "loadings", "intercepts"

    loadings: Values
    intercepts: Values

    def predict(self, factors: Numbers, *, rearrange: bool = False) -> Values:
        """Each asset's fitted return at the rows of `factors`.

        `rearrange` sorts the values along a list of levels, so that the lines do not cross.
        """
        return self._predicted(factors, "factors", rearrange, -1)

    def summary(self, se: str | Inference | None = None) -> Summary:
        """A table of the loadings and diagnostics; its `table` is a DataFrame.

        With `se`, a method of `inference` or its result, it has a row for each
        coefficient, with tests and 95% intervals.
        """
        source = self._fitted_to()
        if se is None:
            return report.summary(self._layout, self._coefficients(), self, *source)
        return by_coefficient(report.TITLE, self, *source, se)

    def bounds(self, portfolio: Portfolio) -> "pd.Series | pd.DataFrame":
        """The model's deviation and risk, bounds on the true ones, and the true ones.

        `portfolio` is a Series, a dict or a vector of weights, and gives a Series; or it
        has a row for each portfolio, and gives a DataFrame. The bounds hold on the
        sample that was fitted. They need a homogeneous quadrangle, held assets that
        were fitted on the same dates, and `two_sided=True` for short positions.
        """
        import pandas as pd

        data, options = self._single_source()
        (q,) = options.quadrangles()
        bounds.require_homogeneous(q)
        given = portfolios.match(portfolio, data.responses, data.y.shape[1])
        short = np.min(np.asarray(given.positions), axis=0) < 0
        if short.any() and not options.two_sided:
            raise ValueError(
                "a one-sided fit bounds only long positions, and the portfolio is short "
                f"in {portfolios.named(short, data.responses)}; fit with two_sided=True"
            )
        held = self._holdings(data, given.positions)
        table = pd.DataFrame(bounds.bounds(q, held, options.two_sided), given.labels)
        return table.iloc[0].rename(None) if given.is_single else table

    def contributions(self, portfolio: Portfolio, *, of: str = "risk") -> "pd.Series":
        """A portfolio's true `"risk"` or `"deviation"`, split by source, as a Series.

        The sources are the intercept, each factor and the residual. They sum to the
        total if the quadrangle is homogeneous. The residual is centred, so the
        intercept's part is the mean loss that the factors leave, in any intercept mode.
        """
        import pandas as pd

        data, options = self._single_source()
        positions = portfolios.match_one(portfolio, data.responses, data.y.shape[1])
        parts = attribution.by_source(
            options.quadrangles()[0], self._holdings(data, positions[None]), of
        )
        return pd.Series(
            parts, ["intercept", *data.factor_names(), "residual"], name=of
        )

    def stress(
        self, positions: Portfolio, shock: Portfolio, *, missing: str | None = None
    ) -> "pd.Series | pd.DataFrame":
        """A portfolio's `expected_return` and `tail_line`, given some factors' returns.

        Both are returns for one row's period. Under `Quantile(0.95)` the return is below
        the tail line with probability 5%. The line is the statistic of a family whose
        statistic rises with its level, and otherwise the risk. The assets' lines do not
        add up to it, so the portfolio's own returns are regressed on the shocked factors,
        without any penalties or limits on loadings. The other factors thus move as they
        did with those; name one to hold it fixed. A shock of over twice a factor's largest
        move is refused.

        Args:
            shock: a return for each of some factors, by name. A DataFrame with a row for
                each scenario gives a DataFrame.
            missing: as in `jaxquad.contributions`.

        Example:
            >>> model = jq.fit_factor_model(jq.Quantile(0.95), *jq.load_example())
            >>> model.stress({"Utils": 0.5, "Hlth": 0.5}, {"MktRF": -0.2}).round(3).to_dict()
            {'expected_return': -0.138, 'tail_line': -0.17}
        """
        from jaxquad._factor.stress import stress

        data, options = self._single_source()
        return stress(options.quadrangles()[0], data, positions, shock, missing)

    def _holdings(self, data: Data, positions: np.ndarray) -> Holdings:
        fitted = np.asarray(self._coefficients()[0], np.float64)
        return holdings(data, fitted, np.asarray(positions, np.float64))

    def _single_source(self) -> tuple[Data, Options]:
        if self._layout.is_path:
            raise ValueError(
                "this needs a model of one quadrangle and one penalty, not a list"
            )
        return self._fitted_to()
