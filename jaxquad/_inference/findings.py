"""Standard errors in the making, with what the user must be told about them."""

from types import EllipsisType

import numpy as np

from jaxquad._core.labels import listing
from jaxquad._core.types import SameKind
from jaxquad._regression.inputs import Data

_MOST_KEPT = 2**24  # numbers among the draws: 128 MiB


class Findings:
    """Arrays lead with the axes (path, response). A remark lists its responses."""

    # The degrees of freedom of each term's interval, which are NaN if it has none.
    df: SameKind = np.inf

    def __init__(self, shape: tuple[int, ...], n_draws: int) -> None:
        levels, count, terms = shape
        self.bse = np.full(shape, np.nan)
        self.df = np.full(shape, np.inf)
        self.cov = np.full((*shape, terms), np.nan)
        self.n_draws = n_draws
        self.draws: np.ndarray | None = None
        if 0 < n_draws * self.bse.size <= _MOST_KEPT or (n_draws and count == 1):
            self.draws = np.full((levels, count, n_draws, terms), np.nan)
        self.compares_slopes = levels > 1 and terms > 1
        self.equal_slopes = np.tile([np.nan, 0], (count, 1))  # the statistic and its df
        self.faults: dict[str, set[int]] = {}
        self.cautions: dict[str, set[int]] = {}

    def record(self, level: int, response: int, cov: np.ndarray) -> None:
        self.cov[level, response] = cov
        self.bse[level, response] = np.sqrt(cov.diagonal())

    def finish(self) -> None:
        """Withhold from the other results the terms that have no standard error."""
        withheld = np.isnan(self.bse)
        self.cov[withheld[..., None] | withheld[..., None, :]] = np.nan
        if self.draws is not None:
            np.copyto(self.draws, np.nan, where=withheld[:, :, None])
        self.equal_slopes[withheld[..., 1:].any(axis=(0, 2)), 0] = np.nan

    def withhold(
        self,
        level: int,
        response: int,
        why: str,
        terms: int | np.ndarray | EllipsisType = ...,
    ) -> None:
        """Give no standard error for these terms of one fit."""
        self.bse[level, response, terms] = np.nan
        self.fault(response, f"no standard error {why}")

    def widen(self, at: SameKind, df: SameKind) -> None:
        """Give the intervals at this index no more degrees of freedom than `df`."""
        self.df[at] = np.minimum(self.df[at], df)

    def fault(self, response: int, remark: str) -> None:
        self.faults.setdefault(remark, set()).add(response)

    def caution(self, response: int, remark: str) -> None:
        self.cautions.setdefault(remark, set()).add(response)


def sentences(remarks: dict[str, set[int]], data: Data) -> list[str]:
    if data.y.shape[1] == 1:
        return list(remarks)
    names = data.response_names()
    prefix = "column " if data.responses is None else ""
    return [
        f"{remark}: {listing(f'{prefix}{names[i]}' for i in sorted(responses))}"
        for remark, responses in remarks.items()
    ]


def named_terms(terms: np.ndarray, data: Data) -> str:
    """Words for a mask over the intercept and the factors."""
    prefix = "factor " if data.factors is None else ""
    names = ["the intercept", *(f"{prefix}{name}" for name in data.factor_names())]
    return listing(names[i] for i in np.flatnonzero(terms))
