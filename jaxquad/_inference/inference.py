"""Standard errors and confidence intervals."""

import dataclasses
import numbers
from typing import TYPE_CHECKING

import numpy as np

from jaxquad._core.ages import in_time_order
from jaxquad._core.checks import whole_number
from jaxquad._core.layout import Layout
from jaxquad._core.types import Points, SameKind
from jaxquad._core.warnings import DataWarning, warn
from jaxquad._inference import dependence
from jaxquad._inference.bootstrap import Scheme, bootstrap, unit_counts
from jaxquad._inference.clusters import allow_for_few_clusters, cluster_codes
from jaxquad._inference.findings import Findings, named_terms, sentences
from jaxquad._inference.joint import Joint
from jaxquad._inference.reliability import flag_unreliable
from jaxquad._inference.restrictions import Restrictions
from jaxquad._inference.sandwich import require_quantiles, sandwich
from jaxquad._inference.wald import WaldTest
from jaxquad._regression import fitting
from jaxquad._regression.inputs import Data
from jaxquad._regression.options import Estimates, Options
from jaxquad._regression.starts import Start

if TYPE_CHECKING:
    import pandas as pd

_SANDWICHES = {"nid": "local difference quotients", "ker": "normal kernel"}
METHODS = ("pairs", "block", "cluster", *_SANDWICHES)
MOST_DRAWS = 1_000_000


@dataclasses.dataclass(frozen=True, eq=False)
class Inference:
    """What `inference` returns, for a `Fit` or a `FactorModel`.

    Attributes:
        params: shaped and labelled like the slopes, with the intercept put first.
        bse: their standard errors: NaN where there is none, and 0 for the intercept of
            a fit that has none.
        df: the degrees of freedom of each interval, under Student's t. They are infinite
            for a normal interval, and NaN where none would cover as it should.
        method: how they were found, in words.
        notes: why any is missing, and reasons for caution.

    Example:
        >>> returns, factors = jq.load_example()
        >>> result = jq.regress(jq.Median(), factors, returns["Utils"]).inference("nid")
        >>> print(isinstance(result, jq.Inference), result.bse["MktRF"].round(2))
        True 0.03
    """

    params: SameKind
    bse: SameKind
    method: str
    notes: tuple[str, ...]
    _joint: Joint | None = dataclasses.field(default=None, repr=False)
    df: SameKind = dataclasses.field(default=np.inf, repr=False)

    @property
    def cov(self) -> SameKind:
        """Each fit's covariance matrix of `params`; NaN for a term with no error.

        Arrays gain a last axis of terms. A DataFrame has a row for each fit and term.

        Example:
            >>> returns, factors = jq.load_example()
            >>> jq.regress(jq.Median(), factors, returns).inference("nid").cov.loc["Utils"].shape
            (5, 5)
        """
        return self._kept().cov()

    @property
    def draws(self) -> SameKind:
        """A bootstrap's `params` in each draw, or None for a sandwich.

        Arrays have the draws before the terms. A DataFrame has a row for each fit and
        draw. Draws that were left out and terms with no error are NaN.

        Example:
            >>> returns, factors = jq.load_example()
            >>> jq.regress(jq.Median(), factors, returns["Utils"]).inference(draws=50).draws.shape
            (50, 5)
        """
        return self._kept().draws()

    def wald_test(self, restrictions: Restrictions) -> WaldTest:
        """Test linear restrictions jointly, in each fit: `statistic`, `df` and `pvalue`.

        Args:
            restrictions: terms that are zero, or equations such as `"a + 2 * b = 1"`, as
                a string or a list; unnamed factors are `x0`, `x1` and so on. Or a matrix
                R for R params = 0, or a tuple (R, r) for R params = r. R has a column for
                each term, the intercept first; a DataFrame's are matched by name.

        Example:
            >>> returns, factors = jq.load_example()
            >>> result = jq.regress(jq.Median(), factors, returns["Utils"]).inference("nid")
            >>> test = result.wald_test(["SMB = HML", "MktRF = 1"])
            >>> print(test.df, test.pvalue < 0.01)
            2 True
        """
        return self._kept().wald_test(restrictions)

    def equal_slopes_test(self) -> WaldTest:
        """Test, for each response, that all the levels of a list have the same slopes.

        Example:
            >>> returns, factors = jq.load_example()
            >>> levels = [jq.Quantile(0.25), jq.Quantile(0.5), jq.Quantile(0.75)]
            >>> result = jq.regress(levels, factors, returns["Utils"]).inference("nid")
            >>> print(result.equal_slopes_test().df)
            8
        """
        return self._kept().equal_slopes_test()

    def _kept(self) -> Joint:
        if self._joint is None:
            raise ValueError(
                "this result holds only standard errors; call the fit's inference() again"
            )
        return self._joint

    def conf_int(self, alpha: float = 0.05) -> tuple[SameKind, SameKind]:
        """The lower and upper ends of intervals of coverage 1 - `alpha`."""
        from scipy.special import stdtrit  # type: ignore[import-untyped]

        if not (isinstance(alpha, numbers.Real) and 0 < float(alpha) < 1):
            raise ValueError(
                f"alpha must lie between 0 and 1 (0.05 gives 95%), not {alpha!r}"
            )
        if alpha > 0.5:
            warn(
                f"alpha={float(alpha):g} gives a "
                f"{100 * (1 - float(alpha)):g}% interval; for a {100 * float(alpha):g}% "
                f"interval use alpha={1 - float(alpha):g}",
                UserWarning,
            )
        reach = -stdtrit(self.df, float(alpha) / 2) * self.bse
        return self.params - reach, self.params + reach


def infer(
    layout: Layout,
    coefficients: Points,
    data: Data,
    options: Options,
    method: str | None = None,
    draws: int = 1000,
    block_length: int | None = None,
    seed: int = 0,
    groups: SameKind = None,
) -> Inference:
    """`coefficients` explain `data.y`, and have the axes (path, response, 1 + k)."""
    check_request(method, draws, block_length, seed)
    if method is not None and (method == "cluster") != (groups is not None):
        raise ValueError(
            "the method 'cluster' and groups go together: inference('cluster', groups=...). "
            "A summary takes that result as its se"
        )
    clusters = None if groups is None else cluster_codes(groups, data)
    dates, entities = dependence.dates_and_entities(data)
    if (
        method is None
        and clusters is None
        and dates is not None
        and entities is not None
    ):
        # A panel is resampled along its longer side.
        is_wide = entities.max() > dates.max() and block_length is None
        clusters = entities if is_wide else None
    if method in _SANDWICHES:
        require_quantiles(options, method)
    params = np.asarray(coefficients, np.float64)
    # At a loose tolerance a draw would stop where it starts, and shrink the errors.
    exact = dataclasses.replace(
        options, solver=None, tol=None, max_steps=None, identifier=False, dtype=None
    )
    centred = dataclasses.replace(exact, intercept=exact.intercept and "statistic")
    fit = fitting.fit_on_host(data, centred, Start(data.sign * params))

    findings = Findings(params.shape, 0 if method in _SANDWICHES else int(draws))
    if method in _SANDWICHES:
        sandwich(data, centred, fit, method, findings)
        if centred.intercept != options.intercept:
            why = f"for the {options.intercept} intercept, which needs a bootstrap"
            for level, response in np.ndindex(params.shape[:2]):
                findings.withhold(level, response, why, 0)
        words = f"{method} sandwich ({_SANDWICHES[method]})"
    else:
        ones = np.ones(params.shape[1], int)
        scheme = Scheme(int(draws), int(seed), keys=_in_order(data), lengths=ones)
        if clusters is not None:
            method, scheme = "cluster", scheme._replace(keys=clusters)
        elif method == "block" or (
            method is None and (dates is not None or block_length)
        ):
            scheme = scheme if dates is None else scheme._replace(keys=dates)
            lengths = _lengths(data, options, fit, scheme.keys, method, block_length)
            method, scheme = "block", scheme._replace(lengths=lengths)
        bootstrap(data, exact, fit, scheme, findings)
        least, most = scheme.lengths.min(), scheme.lengths.max()
        length = f" (length {least}{f' to {most}' if most > least else ''})"
        words = f"{method or 'pairs'} bootstrap{length if method == 'block' else ''}"
        words += f", {draws:,} draws, seed {seed}"
    if dates is not None and method in ("pairs", *_SANDWICHES):
        found = dependence.autocorrelations(data, options, fit, dates)
        dependence.allow_for_ignored(found, method, findings)
    _withhold_meaningless(findings, params, fit, data, options)
    findings.finish()
    flag_unreliable(data, options, fit, method or "pairs", clusters, findings)
    if clusters is not None:
        allow_for_few_clusters(clusters, data, findings)
    if any(penalty is not None for _, penalty in options.entries()):
        for response in range(params.shape[1]):
            findings.caution(response, "the intervals ignore the penalty's bias")

    faults = sentences(findings.faults, data)
    if faults:
        warn("; ".join(faults), DataWarning)
    terms = term_labels(data) if layout.is_labelled else None
    names = ["intercept", *data.factor_names()]
    return Inference(
        layout.vectors(params, terms),
        layout.vectors(findings.bse, terms),
        words,
        (*faults, *sentences(findings.cautions, data)),
        Joint(layout, names, params, findings, options.region is not None),
        df=layout.vectors(findings.df, terms),
    )


def _in_order(data: Data) -> np.ndarray:
    rows = data.rows
    return np.arange(len(data.y)) if rows is None else np.argsort(in_time_order(rows))


def _lengths(
    data: Data,
    options: Options,
    fit: Estimates,
    dates: np.ndarray,
    method: str | None,
    given: int | None,
) -> np.ndarray:
    """Each response's block length. A user who asks for blocks gets at least a cube root."""
    counts = unit_counts(data, dates)
    if given is not None:
        if 2 * given > counts.max():
            raise ValueError(
                f"block_length is {given:,}; the limit is half of the {counts.max():,} dates"
            )
        return np.full(len(counts), given)
    found = dependence.autocorrelations(data, options, fit, dates)
    least = np.cbrt(counts).round().astype(int) if method == "block" else 1
    return np.maximum(dependence.block_lengths(found, counts), least)


def term_labels(data: Data) -> "pd.Index":
    import pandas as pd

    return pd.Index(["intercept", *data.factor_names()], tupleize_cols=False)


def check_request(
    method: object, draws: object = 2, block_length: object = None, seed: object = 0
) -> None:
    if not isinstance(method, str | None) or method not in (None, *METHODS):
        raise ValueError(f"the method must be one of {METHODS}, not {method!r}")
    if block_length is not None and method not in (None, "block"):
        raise ValueError(f"a block length is for the method 'block', not {method!r}")
    whole_number(draws, "draws", 2, MOST_DRAWS)
    whole_number(1 if block_length is None else block_length, "block_length")
    whole_number(seed, "seed", 0, 2**128)


def _withhold_meaningless(
    findings: Findings, params: np.ndarray, fit: Estimates, data: Data, options: Options
) -> None:
    """Withhold the errors that mean nothing, whichever method gave them."""
    is_free = np.arange(params.shape[-1]) >= (options.intercept is None)
    fitted = np.isfinite(params[..., 0]) & np.isfinite(fit.intercept)
    for level, response in np.argwhere(~fitted):
        findings.withhold(level, response, "since there is no fit")
    for level, response in np.argwhere(fitted):
        redundant = np.r_[False, fit.redundant[level, response]]
        if redundant.any():
            why = f"for {named_terms(redundant, data)}, being redundant"
            findings.withhold(level, response, why, redundant)
        used = data.used(response)
        x, y = data.x[used], data.y[used, response]
        reach = np.r_[1, np.abs(x - is_free[0] * x[0]).max(axis=0)]
        rounding = 1e-9 * np.abs(y - y[0]).mean() + 1e-15 * np.abs(y).max()
        stuck = is_free & (findings.bse[level, response] * reach <= rounding)
        if stuck.any():
            why = (
                f"for {named_terms(stuck, data)}, which no resampling moves (an exact "
                f"fit, tied values or a {'constraint' if options.region else 'penalty'})"
            )
            findings.withhold(level, response, why, stuck)
    findings.bse[..., ~is_free] = 0
    findings.cov[..., ~is_free, :] = findings.cov[..., ~is_free] = 0
