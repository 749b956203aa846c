"""The dates on which a portfolio has a return, and a warning of those that it loses."""

import numpy as np

from jaxquad._core import arrays
from jaxquad._core.messages import option
from jaxquad._core.panel import Panel
from jaxquad._core.types import Flags, SameKind, Talls
from jaxquad._core.warnings import DataWarning, warn
from jaxquad._factor.portfolios import named


def require_a_rule(missing: str | None) -> None:
    if missing not in (None, "drop", "zero"):
        raise ValueError(f"missing must be 'drop', 'zero' or None, not {missing!r}")


def common_dates(
    returns: SameKind, held: Flags, is_wanted: Flags, missing: str | None
) -> tuple[Talls, Flags]:
    """The values of a frame or a matrix, and the wanted rows on which the `held` have one."""
    require_a_rule(missing)
    panel = Panel.of(returns, "returns")
    values = panel.values if panel.is_labelled else panel.given
    if panel.is_labelled:
        from jaxquad._core.dates import halts
        from jaxquad._core.dates.returns import held_together

        returns = halts.at_last_price(returns)
        panel = Panel.of(returns, "returns")
        values = arrays.as_numbers(held_together(returns, held), "returns")
    xp = arrays.namespace(values, held, is_wanted)
    is_absent = xp.isnan(values) & held[None]
    has_any = (held[None] & ~is_absent).any(axis=1) | ~held.any()
    is_used = is_wanted & (has_any if missing == "zero" else ~is_absent.any(axis=1))
    if not arrays.is_traced((values, is_used)):
        # A row that a weekend's compounding empties has moved to the next, and is not lost.
        is_lost = np.asarray(is_wanted & has_any & ~is_used)
        gaps = np.isnan(panel.values) & np.asarray(held) & is_lost[:, None]
        if xp is np:
            _check(panel._replace(values=values), held, is_used)
        if missing is None and gaps.any():
            (when, causes), count = panel.gaps_in_words(gaps), gaps.any(axis=1).sum()
            warn(
                f"{count:,} of the {int((is_wanted & has_any).sum()):,} dates, {when}, "
                f"{'is' if count == 1 else 'are'} left out for the missing returns of "
                f"{causes}. Give "
                + option("missing", "zero")
                + " to count a position as "
                "cash on those dates, or "
                + option("missing", "drop")
                + " to accept this",
                DataWarning,
            )
    return xp.where(is_absent & (missing == "zero"), 0, values), is_used


def _check(panel: Panel, held: np.ndarray, is_used: np.ndarray) -> None:
    panel.require_finite(held & is_used[:, None])
    if (is_empty := held & np.isnan(panel.values).all(axis=0)).any():
        raise ValueError(
            f"no date has returns for {named(is_empty, panel.columns)}; leave it out of "
            "the portfolio"
        )
    if not is_used.any():
        raise ValueError(
            f"no date has returns for all of {named(held, panel.columns)}; leave some out, "
            "or count missing returns as 0 with " + option("missing", "zero")
        )
