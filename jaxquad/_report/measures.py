"""A risk desk's words for a quadrangle's statistic and risk, and for their horizon."""

import re
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

_NAMES = {
    "Quantile": {"statistic": "VaR", "risk": "CVaR (ES)"},
    "Superquantile": {"statistic": "CVaR (ES)"},
    "EVaR": {"risk": "EVaR"},
}


def desk_name(q: object, of: str) -> str:
    """Such as "VaR 95%", or empty. `q` is a quadrangle or its repr, which results keep."""
    found = re.fullmatch(r"(\w+)\(alpha=([-+.\de]+)\)", str(q))
    name = found and _NAMES.get(found[1], {}).get(of)
    return f"{name} {100 * float(found[2]):.10g}%" if found and name else ""


def horizon_and_sign(dates: "pd.Index | None") -> str:
    from jaxquad._core.dates.periods import horizon_of

    horizon = "1 row's period" if dates is None else horizon_of(dates)
    return f"{horizon}; losses are positive"
