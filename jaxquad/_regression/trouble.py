"""Telling the user of fits that went wrong."""

import numpy as np

from jaxquad._core.labels import listing
from jaxquad._core.messages import joined
from jaxquad._core.warnings import ConvergenceWarning, DataWarning, warn
from jaxquad._optimize.status import EXPLANATIONS, UNPROVEN, Status
from jaxquad._regression.inputs import Data
from jaxquad._regression.options import Estimates


def report_trouble(result: Estimates, data: Data) -> None:
    """Warn of unproven fits and redundant factors; refuse if nothing could be fitted."""
    x_name, y_name = data.names
    if not (result.status.any() or result.redundant.any()):
        return
    count, size = data.y.shape[1], data.x.shape[1]
    status = result.status.reshape(-1, count)
    names = np.array(data.response_names(), object)
    if data.responses is None:
        names = np.array([y_name] if data.is_single else [f"column {i}" for i in names])
    if (status == Status.TOO_FEW_ROWS).all():
        empty = np.array(data.factor_names(), object)[np.isnan(data.x).all(axis=0)]
        raise ValueError(
            f"no column of {y_name} has enough rows: the most that any has, with all of "
            f"{x_name} present, is {result.n_obs.max()}, for {size} factors and any "
            f"intercept ({listing(names)})"
            + (f"; {x_name} has no values for {listing(empty)}" if len(empty) else "")
        )

    unfitted = Status.TOO_FEW_ROWS, Status.BAD_INPUT, Status.INFEASIBLE
    for category, codes in (ConvergenceWarning, UNPROVEN), (DataWarning, unfitted):
        reasons = [
            EXPLANATIONS[code] + f": {listing(names[(status == code).any(axis=0)])}"
            for code in codes
            if (status == code).any()
        ]
        if reasons:
            failed = f"{np.isin(status, codes).sum():,} of {status.size:,} fits"
            warn(f"{failed} did not converge; " + joined("; ", reasons), category)

    redundant = result.redundant.reshape(len(status), count, size).any(axis=0)
    if redundant.any():
        factors = np.array(data.factor_names(), object)[redundant.any(axis=0)]
        affected = redundant.any(axis=1)
        scope = "" if affected.all() else f" on the rows of {listing(names[affected])}"
        # Only a bound keeps a redundant factor's coefficient from 0.
        is_moved = result.coef[result.redundant].any()
        value = "0, or its bound nearest to 0" if is_moved else "0"
        warn(
            f"redundant column {listing(factors)} of {x_name}: constant, or a combination "
            f"of earlier columns{scope}. Its coefficient is set to {value}; the fitted "
            "values are right",
            DataWarning,
        )
