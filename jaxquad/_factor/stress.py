"""A portfolio's expected return and tail line, given a move of some factors."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxquad._core import arrays
from jaxquad._core.frames import as_table
from jaxquad._core.labels import listing, require_unique
from jaxquad._core.types import Portfolio
from jaxquad._factor.common_dates import common_dates
from jaxquad._factor.portfolios import match_one
from jaxquad._quadrangles.base import Quadrangle
from jaxquad._quadrangles.divergences import EVaR
from jaxquad._quadrangles.levels import confidence_levels
from jaxquad._quadrangles.mean import Mean
from jaxquad._regression.inputs import Data
from jaxquad._regression.regress import regress

_FARTHEST = 2  # times a factor's largest move


def stress(
    q: Quadrangle,
    data: Data,
    portfolio: Portfolio,
    shock: Portfolio,
    missing: str | None,
) -> pd.Series | pd.DataFrame:
    data = data.as_numpy()
    factors = pd.DataFrame(data.x, columns=pd.Index(data.factor_names()))
    moves, is_single = _moves(shock, factors)
    positions = np.asarray(match_one(portfolio, data.responses, data.y.shape[1]))
    held, weights = positions != 0, _shared_weights(data, positions != 0)
    returns = pd.DataFrame(data.y, data.row_labels(), pd.Index(data.response_names()))
    is_wanted = (weights != 0) & factors[moves.columns].notna().all(axis=1).to_numpy()
    values, is_used = common_dates(returns, held, is_wanted, missing)
    losses, weights = -values[is_used][:, held] @ positions[held], weights[is_used]

    x = factors.loc[is_used, moves.columns]
    # Only some statistics lie in the tail, but every risk does.
    mode = (
        "statistic"
        if confidence_levels(q) and not isinstance(q, EVaR)
        else "risk_acceptable"
    )
    mean = regress(Mean(), x, losses, weights=weights)
    line = regress(q, x, losses, weights=weights, intercept=mode)
    table = -pd.DataFrame(
        {"expected_return": mean.predict(moves), "tail_line": line.predict(moves)}
    )
    usual = np.average(np.subtract(line.predict(x), mean.predict(x)), weights=weights)
    reach = (moves.abs() / x.abs().max()).max(axis=1)
    # The lines part by about the usual distance at the shocks that the data have seen.
    distance = (table["expected_return"] - table["tail_line"]) / (usual or 1)
    has_tail = (
        abs(usual)
        > (losses - np.asarray(mean.predict(x))).std() / 4
        > 1e-12 * losses.std()
    )
    is_lost = has_tail & (distance < np.where(reach > 1, 0.25, 0))
    if (reach > _FARTHEST).any() or is_lost.any():
        largest = listing(f"{name} {size:.3g}" for name, size in x.abs().max().items())
        raise ValueError(
            "the shock is too far from the data for a straight line to give its tail. It is "
            f"a decimal return for one row's period, and the largest were {largest}; take a "
            "smaller shock or fewer factors, or fit the model to returns over longer periods"
        )
    return table.iloc[0].rename(None) if is_single else table


def _moves(shock: Portfolio, factors: pd.DataFrame) -> tuple[pd.DataFrame, bool]:
    """A row for each scenario, and whether only one was given."""
    names, shock = factors.columns, as_table(shock, "shock")
    if not (isinstance(shock, Mapping) or arrays.is_labelled(shock)):
        values = arrays.as_numbers(shock, "shock")
        if values.shape != names.shape:
            raise ValueError(
                f"shock must map some of the factors ({listing(names)}) to returns, or "
                f"have one for each; it has shape {values.shape}"
            )
        shock = pd.Series(values, names)
    is_single = not isinstance(shock, pd.DataFrame)
    moves = shock if isinstance(shock, pd.DataFrame) else pd.Series(shock).to_frame().T
    require_unique(moves.columns, "shock")
    unknown = moves.columns.difference(names, sort=False)
    if len(unknown) or moves.empty:
        raise ValueError(
            f"shock names {listing(unknown) or 'no factor'}, but the factors are "
            f"{listing(names, 20)}"
        )
    values = arrays.as_numbers(moves, "shock")
    if not np.isfinite(values).all():
        raise ValueError(
            "shock has a missing or infinite value; give scenarios that move different "
            "factors in separate calls"
        )
    return pd.DataFrame(values, moves.index, moves.columns), is_single


def _shared_weights(data: Data, held: np.ndarray) -> np.ndarray:
    if data.weights.ndim == 1:
        return data.weights
    own = data.weights[:, held] if held.any() else data.weights[:, :1]
    own = own / own.max(axis=0)
    if not np.allclose(own, own[:, :1], atol=0):
        raise ValueError(
            "the held assets were fitted with different weights, so they share no "
            "distribution; fit them with one weight for each date"
        )
    return own[:, 0]
