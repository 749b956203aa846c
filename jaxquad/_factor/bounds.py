"""What a factor model guarantees about portfolios, by subadditivity."""

import numpy as np

from jaxquad._factor.holdings import Holdings
from jaxquad._quadrangles.base import Quadrangle


def require_homogeneous(q: Quadrangle) -> None:
    if not q.homogeneous:
        raise ValueError(
            f"the bounds rest on subadditivity, and {q} is not known to be homogeneous"
        )


def bounds(q: Quadrangle, held: Holdings, two_sided: bool) -> dict[str, np.ndarray]:
    """The model's, the least, the largest and the true deviation and risk."""
    positions, weights = held.positions, held.asset_weights
    losses = -held.returns @ positions.T
    model_losses = losses + held.residuals @ positions.T
    of_gains = q.deviation(held.residuals, weights)
    of_losses = q.deviation(-held.residuals, weights)
    mean_residual = np.sum(weights * held.residuals, axis=0)
    if two_sided:
        below = above = np.abs(positions) @ np.maximum(of_gains, of_losses)
    else:
        below, above = positions @ of_gains, positions @ of_losses

    def with_mean(losses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        deviation = q.deviation(losses, held.portfolio_weights)
        return deviation, deviation + np.sum(held.portfolio_weights * losses, axis=0)

    table = {}
    for name, model, true, shift in zip(
        ("deviation", "risk"),
        with_mean(model_losses),
        with_mean(losses),
        (0, -positions @ mean_residual),
        strict=True,
    ):
        table[f"model_{name}"] = model
        table[f"{name}_lower"] = model + shift - below
        table[f"{name}_upper"] = model + shift + above
        table[f"true_{name}"] = true
    return table
