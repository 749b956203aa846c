"""How the coefficients vary together: what an `Inference` keeps beyond its errors."""

import dataclasses
from collections.abc import Hashable, Sequence

import numpy as np

from jaxquad._core.layout import Layout, product
from jaxquad._core.types import SameKind
from jaxquad._core.warnings import DataWarning, warn
from jaxquad._inference.findings import Findings
from jaxquad._inference.restrictions import Restrictions, as_equations
from jaxquad._inference.wald import WaldTest, chi_square

_DRAWS_FOR_EACH_RESTRICTION = 10


@dataclasses.dataclass(frozen=True, eq=False)
class Joint:
    """`params` has the axes (path, response, 1 + k)."""

    layout: Layout
    terms: Sequence[Hashable]
    params: np.ndarray
    findings: Findings
    is_constrained: bool

    def cov(self) -> SameKind:
        return self._stacked(self.findings.cov, self.terms, None)

    def draws(self) -> SameKind:
        findings = self.findings
        if not findings.n_draws:
            return None
        if findings.draws is None:
            raise ValueError(
                "the draws were too many to keep; fit fewer responses at a time, which "
                "gives each the same draws"
            )
        return self._stacked(findings.draws, range(findings.n_draws), "draw")

    def wald_test(self, restrictions: Restrictions) -> WaldTest:
        matrix, values = as_equations(restrictions, self.terms)
        statistic, df = chi_square(self.params, self.findings.cov, matrix, values)
        is_free = (self.findings.bse > 0).any(axis=(0, 1))
        is_short = (df < np.linalg.matrix_rank(matrix * is_free)) & ~np.isnan(statistic)
        if is_short.any() and not self.is_constrained:
            warn(
                "a combination of the restrictions has too little variance to measure, "
                "and is left out of the test; centre nearly collinear factors, such as "
                "the powers of a year",
                DataWarning,
            )
        return self._test(
            statistic, df, self._least_df(matrix.any(axis=0)), self.layout
        )

    def equal_slopes_test(self) -> WaldTest:
        if not self.findings.compares_slopes:
            raise ValueError(
                "a test of equal slopes needs a factor, and one fit of two or more "
                "levels, such as regress([Quantile(0.25), Quantile(0.75)], X, y)"
            )
        statistic, df = self.findings.equal_slopes.T[:, None]
        layout = dataclasses.replace(self.layout, is_path=False, path=None)
        return self._test(
            statistic,
            df.astype(int),
            self._least_df(np.s_[1:]).min(0, keepdims=True),
            layout,
        )

    def _least_df(self, terms: SameKind) -> np.ndarray:
        return np.broadcast_to(self.findings.df, self.params.shape)[..., terms].min(-1)

    def _test(
        self, statistic: np.ndarray, df: np.ndarray, own_df: np.ndarray, layout: Layout
    ) -> WaldTest:
        """`own_df` are those of the covariance. If they are few, this is Hotelling's test."""
        from scipy.special import chdtrc, fdtrc  # type: ignore[import-untyped]

        if draws := self.findings.n_draws:
            is_noisy = draws < _DRAWS_FOR_EACH_RESTRICTION * df
            own_df = np.minimum(own_df, np.where(is_noisy, draws - 1, np.inf))
        untested = np.isnan(statistic) | ~(own_df >= df)
        if untested.any():
            where = f" for {untested.sum():,} of {untested.size:,}"
            warn(
                f"the test is NaN{where if untested.size > 1 else ''}: it involves a term "
                "with no interval (see notes), a combination that a constraint fixes or the "
                "draws never vary, or more restrictions than the rows or draws can test",
                DataWarning,
            )
        statistic, df = np.where(untested, np.nan, statistic), np.where(untested, 0, df)
        with np.errstate(all="ignore"):
            left = own_df - df + 1
            hotelling = fdtrc(df, left, statistic * left / (own_df * df))
        pvalue = np.where(own_df < np.inf, hotelling, chdtrc(df, statistic))
        return WaldTest(*map(layout.numbers, (statistic, df, pvalue)))

    def _stacked(
        self, matrices: np.ndarray, rows: Sequence[Hashable], name: str | None
    ) -> SameKind:
        """A new copy of each fit's matrix; with labels, one below another."""
        layout = self.layout
        if not layout.is_labelled:
            return layout.numbers(matrices).copy()
        import pandas as pd

        index: pd.Index = pd.Index(list(rows), name=name, tupleize_cols=False)
        fits = layout.numbers(self.params[..., 0])
        if isinstance(fits, pd.Series):
            index = product(fits.index, index)
        columns = pd.Index(list(self.terms), tupleize_cols=False)
        return pd.DataFrame(matrices.reshape(len(index), -1), index, columns, copy=True)
