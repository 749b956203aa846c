"""The groups of a cluster bootstrap."""

import numpy as np

from jaxquad._core import arrays
from jaxquad._core.labels import place, require_unique, with_comparable_rows
from jaxquad._core.types import SameKind
from jaxquad._inference.findings import Findings
from jaxquad._inference.influence import rows_of
from jaxquad._regression.inputs import Data

_LEAST_CLUSTERS, _LEAST_EFFECTIVE = 30, 20


def cluster_codes(groups: SameKind, data: Data) -> np.ndarray:
    """Each row's cluster, numbered in the order of the clusters' labels."""
    import pandas as pd

    rows = data.row_labels()
    if isinstance(groups, str):
        if groups not in rows.names:
            raise ValueError(
                f"the rows' index has no level {groups!r}; give the groups themselves, "
                f"such as data[{groups!r}]"
            )
        groups = rows.get_level_values(groups)
    elif arrays.is_labelled(groups) and data.rows is not None:
        tables = {data.names[1]: pd.Series(0, rows), "groups": groups}
        fitted, groups = with_comparable_rows(tables).values()
        if not groups.index.equals(fitted.index):
            require_unique(groups.index, "groups")
            groups = groups.astype(object).reindex(fitted.index)
    elif data.is_reordered:
        raise ValueError(
            "{} and {} came in different row orders, so an array of groups is ambiguous; "
            "give pandas.Series(groups, index) with the index that it follows".format(
                *data.names
            )
        )
    groups = np.asarray(groups, object)
    if groups.shape != (len(rows),):
        raise ValueError(
            f"groups needs one label for each of the {len(rows):,} rows of the fit, or to "
            f"be a Series with their index; it has shape {groups.shape}"
        )
    codes = pd.factorize(groups, sort=True)[0]
    for block in data.blocks() if (codes < 0).any() else ():
        if (missing := (codes < 0) & data.used(block).any(axis=0)).any():
            raise ValueError(f"groups has no value at {place(missing, [data.rows])}")
    return codes


def allow_for_few_clusters(codes: np.ndarray, data: Data, findings: Findings) -> None:
    """Use Student's t, with a degree of freedom for each equal cluster but one."""
    for response in np.flatnonzero((findings.bse > 0).any(axis=(0, 2))).tolist():
        used, p = rows_of(data, response)
        shares = np.bincount(codes[used], p)
        findings.widen(np.s_[:, response], max(1 / (shares @ shares) - 1, 1))
        if np.count_nonzero(shares) < _LEAST_CLUSTERS:
            why = f"there are under {_LEAST_CLUSTERS} clusters"
        elif 1 / (shares @ shares) < _LEAST_EFFECTIVE:
            why = f"uneven clusters count as under {_LEAST_EFFECTIVE} equal ones"
        else:
            continue
        findings.fault(response, f"{why}, so the intervals are wide and rough")
