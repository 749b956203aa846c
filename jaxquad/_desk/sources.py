"""A portfolio's risk, split by group and by factor."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxquad._core import arrays
from jaxquad._core.labels import listing, require_unique
from jaxquad._core.panel import Panel
from jaxquad._core.types import Numbers
from jaxquad._core.units import warn_of_units
from jaxquad._core.warnings import DataWarning, warn
from jaxquad._quadrangles.mean import Mean
from jaxquad._regression.inputs import gather
from jaxquad._regression.regress import regress

_OTHERS = "intercept", "residual", "dates without factors"


def by_group(parts: pd.DataFrame, groups: Mapping | pd.Series) -> pd.DataFrame:
    """`groups` may cover more assets than are held."""
    if not isinstance(groups, Mapping | pd.Series):
        raise ValueError(
            "groups must map each asset to its group, or each group to a list of assets"
        )
    pairs = list(groups.items())
    if all(
        isinstance(each, list | set | tuple | pd.Index | np.ndarray)
        for _, each in pairs
    ):
        pairs = [(asset, name) for name, assets in pairs for asset in assets]
    assets = pd.Index([asset for asset, _ in pairs], tupleize_cols=False)
    require_unique(assets, "groups")
    names = pd.Series([name for _, name in pairs], assets, object).reindex(parts.index)
    if names.isna().all():
        raise ValueError(
            f"groups has {listing(assets) or 'nothing'}, but the positions are in "
            f"{listing(parts.index)}"
        )
    return (
        parts.groupby(names.fillna("(no group)").to_numpy(), sort=False)
        .sum()
        .rename_axis("group")
    )


def by_factor(
    profit: pd.Series,
    factors: Numbers,
    masses: pd.DataFrame,
    history: Panel,
    ends_halt: pd.Series,
) -> pd.DataFrame:
    """`masses` are the dates' probabilities, a column for each risk.

    The exposures are fitted without the dates on which a held asset's return ends a halt.
    """
    if not (arrays.is_labelled(factors) and history.is_labelled):
        factors = Panel.in_time_order(factors, "factors").by_position(history)
    # In a small unit, since pairing two calendars compounds some days.
    unit = 100 * profit.abs().max() or 1
    data, _ = gather(factors, profit / unit, None, None, are_returns=True)
    warn_of_units(data.x, data.rows, data.factors, "factors")
    names, rows = list(data.factor_names()), profit.index.get_indexer(data.row_labels())
    if clashes := set(names) & set(_OTHERS):
        raise ValueError(
            f"rename the factor {listing(clashes)}: the table has such a row"
        )
    x = pd.DataFrame(data.x, columns=names)
    fit = regress(
        Mean(), x, unit * data.y[:, 0], weights=1.0 - ends_halt.to_numpy()[rows]
    )
    is_complete = x.notna().all(axis=1).to_numpy()
    rows, loadings = rows[is_complete], np.asarray(fit.coef)

    losses, own = -profit.to_numpy(), masses.to_numpy()[rows].T
    parts = np.c_[
        -(own @ data.x[is_complete]) * loadings, -fit.intercept * own.sum(axis=1)
    ]
    covered = own @ losses[rows]
    parts = np.c_[
        parts, covered - parts.sum(axis=1), losses @ masses.to_numpy() - covered
    ]
    table = pd.DataFrame(
        parts.T, pd.Index([*names, *_OTHERS], name="factor"), masses.columns
    )
    table.insert(0, "exposure", np.r_[loadings, [np.nan] * len(_OTHERS)])
    if len(rows) == len(losses):
        return table[:-1]
    warn(
        f"factors lacks {len(losses) - len(rows):,} of the portfolio's {len(losses):,} dates, "
        f"whose risk is in the row {_OTHERS[-1]!r}. To split all of it, give returns for "
        "the factors' dates only",
        DataWarning,
    )
    return table
