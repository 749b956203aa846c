"""Where a portfolio's risk comes from, read off the risk identifier."""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxquad._core import arrays
from jaxquad._core.frames import as_tables
from jaxquad._core.labels import aligned, with_comparable_rows
from jaxquad._core.types import Either, Labels, Numbers, Portfolio, SameKind
from jaxquad._core.units import warn_of_units
from jaxquad._factor.common_dates import common_dates, require_a_rule
from jaxquad._factor.holdings import Holdings
from jaxquad._factor.portfolios import match_one
from jaxquad._quadrangles.base import Quadrangle, normalised, require_quadrangle

if TYPE_CHECKING:
    import pandas as pd


class _Scenarios(NamedTuple):
    losses: Float[Either, "rows positions"]  # zero in the rows that are left out
    probabilities: Float[Either, " rows"]
    identifier: Float[Either, " rows"]
    dates: Labels  # these two are None unless the results are to be labelled
    assets: Labels


def contributions(
    q: Quadrangle,
    returns: Numbers,
    portfolio: Portfolio,
    *,
    weights: "Numbers | None" = None,
    of: str = "risk",
    missing: str | None = None,
) -> SameKind:
    """Each position's part in a portfolio's `"risk"` or `"deviation"`.

    A part is the position times the derivative of the total with respect to it. The
    parts sum to the total if `q` is homogeneous.

    Args:
        missing: for dates on which a held asset has no return. `"drop"` leaves them out,
            and `"zero"` counts that position as cash. The default drops them, and warns.

    Example:
        >>> returns = pd.DataFrame({"A": [-0.04, 0.01, 0.03], "B": [-0.02, 0.02, 0.0]})
        >>> jq.contributions(jq.Quantile(0.9), returns, {"A": 0.5, "B": 0.5}).to_dict()
        {'A': 0.02, 'B': 0.01}
    """
    at = _scenarios(q, returns, portfolio, weights, missing)
    masses = _masses(at.probabilities, at.identifier, of)
    parts = (masses[:, None] * at.losses).sum(axis=0)
    return parts if at.assets is None else _series(parts, at.assets, of)


def worst_case(
    q: Quadrangle,
    returns: Numbers,
    portfolio: Portfolio,
    *,
    weights: "Numbers | None" = None,
    missing: str | None = None,
) -> SameKind:
    """The probability of each date in the worst case that a monotone `q` guards against.

    If `q` is homogeneous too, the risk is the mean loss under these probabilities.
    `missing` is as in `contributions`.

    Example:
        >>> jq.worst_case(jq.Quantile(0.5), [[-0.02], [0.01], [-0.01], [0.03]], [1.0])
        array([0.5, 0. , 0.5, 0. ])
    """
    if not arrays.is_traced(q) and not require_quadrangle(q).monotone:
        raise ValueError(
            f"{q} is not known to be monotone, so its identifier may be negative and is "
            "no probability; q.identifier gives it as it is"
        )
    at = _scenarios(q, returns, portfolio, weights, missing)
    worst = at.probabilities * at.identifier
    return worst if at.dates is None else _series(worst, at.dates, "probability")


def by_source(q: Quadrangle, held: Holdings, of: str) -> np.ndarray:
    """One portfolio's parts from the intercepts, each factor, and the centred residuals."""
    (positions,), p = held.positions, held.portfolio_weights[:, 0]
    masses = -_masses(p, q.identifier(-held.returns @ positions, p), of)
    factors = (masses @ held.factors) * (positions @ held.loadings)
    # A tail line's intercept is far from the mean, which its residuals would offset.
    residuals = held.residuals @ positions
    mean = p @ residuals
    intercept = -(positions @ held.intercepts + mean) if of == "risk" else 0.0
    return np.r_[intercept, factors, masses @ (residuals - mean)]


def _masses(
    probabilities: Float[Either, " rows"], identifier: Float[Either, " rows"], of: str
) -> Float[Either, " rows"]:
    if of not in ("risk", "deviation"):
        raise ValueError(f"of must be 'risk' or 'deviation', not {of!r}")
    return probabilities * (identifier if of == "risk" else identifier - 1)


def _series(values: np.ndarray, index: "pd.Index", name: str) -> "pd.Series":
    import pandas as pd

    return pd.Series(values, index, name=name)


def _scenarios(
    q: Quadrangle,
    returns: SameKind,
    portfolio: Portfolio,
    weights: SameKind,
    missing: str | None,
) -> _Scenarios:
    require_a_rule(missing)
    given = {"returns": returns, "weights": weights}
    returns, weights = as_tables(given, are_returns=True)
    in_jax = arrays.stays_in_jax(require_quadrangle(q), returns, portfolio, weights)
    xp = jnp if in_jax else np
    axes = returns.axes if arrays.is_labelled(returns) else (None, None)
    if axes[0] is not None:
        returns, weights = with_comparable_rows(
            {"returns": returns, "weights": weights}
        ).values()
        weights = aligned(weights, returns.index, "weights")
    values = arrays.as_array(returns, "returns")
    if values.ndim != 2:
        raise ValueError(f"returns must have shape (dates, assets), not {values.shape}")
    warn_of_units(values, axes[0], axes[1], "returns")
    positions = match_one(portfolio, axes[1], values.shape[1])
    held = (positions != 0)[None, :]
    weights = (
        np.ones(len(values)) if weights is None else arrays.as_array(weights, "weights")
    )
    if weights.shape != values.shape[:1]:
        raise ValueError(
            f"weights must have shape {values.shape[:1]}, not {weights.shape}"
        )
    given = returns if axes[0] is not None and not in_jax else values
    values, complete = common_dates(given, held[0], weights != 0, missing)

    known = complete[:, None] & (held | xp.isfinite(values))
    losses = -xp.where(known, values, 0) * positions[None, :]
    identifier = q.identifier(losses.sum(axis=1), weights, where=complete)
    p = xp.where(complete, weights, 0)
    p = (normalised(p.astype(float)) if in_jax else p / p.max()).astype(
        identifier.dtype
    )
    dates, assets = (None, None) if in_jax else axes
    return _Scenarios(losses, p / p.sum(), identifier, dates, assets)
