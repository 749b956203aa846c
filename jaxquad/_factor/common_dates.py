"""The dates on which a portfolio has a return, and a warning of those that it loses."""

import numpy as np

from jaxquad._core import arrays
from jaxquad._core.labels import listing, place
from jaxquad._core.types import Flags, Labels, SameKind, Talls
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
    dates, assets = returns.axes if arrays.is_labelled(returns) else (None, None)
    given = values = arrays.as_array(returns, "returns")
    if dates is not None:
        from jaxquad._core.dates.returns import held_together

        values = arrays.as_numbers(held_together(returns, held), "returns")
    xp = arrays.namespace(values, held, is_wanted)
    is_absent = xp.isnan(values) & held[None]
    has_any = (held[None] & ~is_absent).any(axis=1) | ~held.any()
    is_used = is_wanted & (has_any if missing == "zero" else ~is_absent.any(axis=1))
    if not arrays.is_traced((values, is_used)):
        # A row that a weekend's compounding empties has moved to the next, and is not lost.
        is_lost = is_wanted & has_any & ~is_used
        gaps = np.isnan(given) & np.asarray(held) & np.asarray(is_lost)[:, None]
        if xp is np:
            _check(values, held, is_used, dates, assets)
        if missing is None and gaps.any():
            warn(
                _loss_of_dates(gaps, int((is_wanted & has_any).sum()), dates, assets),
                DataWarning,
            )
    return xp.where(is_absent & (missing == "zero"), 0, values), is_used


def _check(
    values: np.ndarray,
    held: np.ndarray,
    is_used: np.ndarray,
    dates: Labels,
    assets: Labels,
) -> None:
    if (is_infinite := np.isinf(values) & held & is_used[:, None]).any():
        raise ValueError(
            f"returns has an infinite value at {place(is_infinite, (dates, assets))}"
        )
    if (is_empty := held & np.isnan(values).all(axis=0)).any():
        raise ValueError(
            f"no date has returns for {named(is_empty, assets)}; leave it out of the portfolio"
        )
    if not is_used.any():
        raise ValueError(
            f"no date has returns for all of {named(held, assets)}; leave some out, or "
            "count missing returns as 0 with missing='zero'"
        )


def _loss_of_dates(gaps: np.ndarray, total: int, dates: Labels, assets: Labels) -> str:
    from jaxquad._core.dates.periods import date_text

    rows, counts = np.flatnonzero(gaps.any(axis=1)), gaps.sum(axis=0)
    first, last = (
        f"row {i}" if dates is None else date_text(dates[i]) for i in rows[[0, -1]]
    )
    worst = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    numbers = np.arange(len(counts))
    causes = listing(f"{named(numbers == i, assets)} ({counts[i]:,})" for i in worst)
    when = f"{first}, is" if len(rows) == 1 else f"between {first} and {last}, are"
    return (
        f"{len(rows):,} of the {total:,} dates, {when} left out "
        f"for the missing returns of {causes}. Give missing='zero' to count a position as "
        "cash on those dates, or missing='drop' to accept this"
    )
