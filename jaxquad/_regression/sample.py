"""The dates that a fit used and lost, and why."""

from typing import TYPE_CHECKING

import numpy as np

from jaxquad._core.gaps import is_live
from jaxquad._core.labels import listing
from jaxquad._core.warnings import DataWarning, warn
from jaxquad._regression.inputs import Data

if TYPE_CHECKING:
    import pandas as pd

_MANY, _MANY_SHARE = 5, 0.2


def dates(data: Data) -> "pd.DataFrame":
    """A row for each response. Each date of either table is counted once."""
    import pandas as pd

    (x_name, y_name), unmatched = data.names, data.unmatched
    has_x = ~np.isnan(data.x).any(axis=1)

    def counts(block: slice) -> np.ndarray:
        has_y = ~np.isnan(data.y.T[block])
        return np.sum([has_y, has_y & has_x, data.used(block)], axis=2)

    has_y, has_both, used = np.hstack([counts(block) for block in data.blocks()])
    reasons = {
        f"no row in {x_name}": unmatched.only_in_y,
        f"no row in {y_name}": unmatched.only_in_x,
        f"missing in {x_name}": has_y - has_both,
        f"missing in {y_name}": len(data.y) - has_y,
        "zero weight": has_both - used,
    }
    columns = {"used": used, "lost": sum(reasons.values()), **reasons}
    index = pd.Index(data.response_names()).to_flat_index()
    return pd.DataFrame(columns | {"compounded": unmatched.compounded}, index)


def losses(data: Data) -> str:
    """The dates that every response lost, in words."""
    (x_name, y_name), unmatched = data.names, data.unmatched
    is_empty = np.isnan(data.x)
    empty = listing(np.array(data.factor_names(), object)[is_empty.any(axis=0)], 3)
    reasons = {
        f"with no row in {x_name}": unmatched.only_in_y,
        f"with no row in {y_name}": unmatched.only_in_x,
        f"with {empty} missing in {x_name}": int(is_empty.any(axis=1).sum()),
        f"empty in {y_name}": int(_gaps(data).sum()),
        "compounded into the next, as a market was closed": unmatched.compounded,
    }
    return "; ".join(f"{count:,} {why}" for why, count in reasons.items() if count)


def _gaps(data: Data) -> np.ndarray:
    """The rows without any response, between the first and the last that have one."""
    if not isinstance(data.y, np.ndarray):
        return np.zeros(len(data.y), bool)
    empty = np.isnan(data.y[:, 0])
    for block in data.blocks() if empty.any() else ():
        empty[empty] = np.isnan(data.y[empty, block]).all(axis=1)
    return empty & is_live(~empty)


def warn_of_losses(data: Data) -> None:
    """Factors often go back further than the responses, which loses nothing."""
    if data.rows is None or not isinstance(data.x, np.ndarray):
        return
    unmatched = data.unmatched
    empty = int((np.isnan(data.x).any(axis=1) | _gaps(data)).sum())
    absent = unmatched.only_in_y + unmatched.within_y
    lost, total = absent + empty, absent + len(data.y)
    if _MANY <= lost < total and lost >= _MANY_SHARE * total:
        warn(
            f"only {total - lost:,} of {total:,} dates can be used. Lost: {losses(data)}. "
            "Check that both tables cover the same dates, or select those you want",
            DataWarning,
        )
