"""Sandwich standard errors of quantile regression, as in R's `quantreg::summary.rq`.

The covariance is tau (1 - tau) H^-1 J H^-1, where J sums w^2 x x' and H sums w f x x'.
Between levels s < t it is s (1 - t) H_s^-1 J H_t^-1 (Koenker and Bassett, 1982).
The two methods estimate f, each row's density at the fitted quantile, differently.
"""

import dataclasses
from statistics import NormalDist

import numpy as np

from jaxquad._core.arrays import on_host
from jaxquad._inference.findings import Findings
from jaxquad._inference.influence import effective_rows, rows_of
from jaxquad._inference.wald import effects, equal_slopes
from jaxquad._optimize.status import Status
from jaxquad._quadrangles.base import Quadrangle, with_arrays
from jaxquad._quadrangles.quantile import Quantile
from jaxquad._quadrangles.structure import PiecewiseLinear
from jaxquad._regression.fitting import fit_on_host
from jaxquad._regression.inputs import Data
from jaxquad._regression.options import Estimates, Options
from jaxquad._regression.starts import Start

_NORMAL = NormalDist()
_ROWS_BETWEEN_LEVELS = 5  # for each term


def quantile_level(q: Quadrangle) -> float | None:
    """The level of the quantile that `q` estimates, if its error is a pinball loss."""
    with on_host():
        structure = with_arrays(q)._structure()
        if not (isinstance(structure, PiecewiseLinear) and structure.is_error):
            return None
        (term,) = structure.terms
        up, down = float(term.up), float(term.down)
    is_plain = term.pin is None and 0 < up < np.inf and 0 < down < np.inf
    return up / (up + down) if is_plain else None


def require_quantiles(options: Options, method: str) -> list[float]:
    if options.region is not None:
        raise ValueError(
            f"{method!r} is for plain quantile regression, not a fit with bounds or "
            "constraints; use 'pairs' or 'block'"
        )
    levels = []
    for q, penalty in options.entries():
        level = quantile_level(q)
        if level is None or options.two_sided or penalty is not None:
            kind = "a two-sided fit" if options.two_sided else "a fit with a penalty"
            raise ValueError(
                f"{method!r} is for plain quantile regression, not "
                f"{q if level is None else kind}; use 'pairs' or 'block'"
            )
        levels.append(level)
    return levels


def sandwich(
    data: Data, options: Options, fit: Estimates, method: str, findings: Findings
) -> None:
    """Record the standard errors of `fit`, whose intercept is the quantile or none."""
    design = np.c_[np.ones(len(data.x)), data.x]
    lines = np.concatenate([fit.intercept[..., None], fit.coef], axis=-1)
    taus, roots = require_quantiles(options, method), np.zeros_like(findings.cov)
    for level, tau in enumerate(taus):
        fitted = np.flatnonzero(np.isfinite(lines[level]).all(axis=-1))
        widths = np.array([_bandwidth(tau, effective_rows(data, i)) for i in fitted])
        if method == "nid":
            rises = _rises(data, options, lines[level], fitted, tau, widths)
        for i, (response, width) in enumerate(
            zip(fitted.tolist(), widths, strict=True)
        ):
            used, p = rows_of(data, response)
            x, line = design[used], lines[level, response]
            residual = data.sign * data.y[used, response] - x @ line
            rounding = 1e-9 * (p @ np.abs(residual))
            rounding += 1e-13 * (p @ np.abs(x) @ np.abs(line))
            if method == "ker":
                density = _kernel_density(residual, p, tau, width, rounding)
            elif np.isnan(rises[i]).any():
                why = "since the fits at neighbouring levels did not converge"
                findings.withhold(level, response, why)
                continue
            else:
                rise = x @ rises[i]
                density = 2 * width / np.where(rise > rounding, rise, np.inf)

            terms = np.r_[bool(options.intercept), ~fit.redundant[level, response]]
            root = _root(x[:, terms], p, density)
            if root is None:
                why = "since too few distinct residuals lie near the line for a density"
                findings.withhold(level, response, why)
                continue
            whole = roots[level, response]
            whole[terms, : root.shape[1]] = root
            findings.record(level, response, tau * (1 - tau) * whole @ whole.T)
            if method == "nid" and not density.all():
                remark = (
                    "neighbouring quantiles cross at some rows, which get density 0"
                )
                findings.caution(response, remark)
            if method == "ker":
                _allow_for_smoothing(tau, width, findings, level, response)

    if findings.compares_slopes:
        bridge = np.minimum.outer(taus, taus) - np.outer(taus, taus)
        bridge = np.kron(bridge, np.ones((data.x.shape[1],) * 2))
        for response in range(lines.shape[1]):
            matrix = effects(data.x[data.used(response)])
            root = np.concatenate(matrix @ roots[:, response, 1:])
            slopes = lines[:, response, 1:] @ matrix.T
            test = equal_slopes(slopes, bridge * (root @ root.T))
            findings.equal_slopes[response] = test
            # The densities at close levels are too noisy to weigh their differences.
            between = effective_rows(data, response) * np.diff(np.sort(taus)).min()
            if between < _ROWS_BETWEEN_LEVELS * lines.shape[-1]:
                findings.equal_slopes[response, 0] = np.nan
                remark = (
                    "the levels are too close for a sandwich's test of equal slopes"
                )
                findings.caution(response, remark)


def _allow_for_smoothing(
    tau: float, width: float, findings: Findings, level: int, response: int
) -> None:
    """The kernel biases the errors, and in the tails the intervals would cover too seldom."""
    # Normal noise, smoothed by the kernel, is normal with this deviation.
    spread = np.hypot(1, _NORMAL.inv_cdf(tau + width) - _NORMAL.inv_cdf(tau - width))
    z = _NORMAL.inv_cdf(tau)
    if abs(tau - 0.5) > 0.41:
        findings.widen((level, response), np.nan)
        why = "in the tails 'ker' understates errors, so the intervals are withheld"
    elif _NORMAL.pdf(z) > 1.15 * NormalDist(0, spread).pdf(z):
        why = "near the median of so few rows 'ker' overstates errors"
    else:
        return
    findings.fault(response, f"{why}; prefer a bootstrap")


def _bandwidth(tau: float, rows: float) -> float:
    """Hall and Sheather's, halved until it fits."""
    z = _NORMAL.inv_cdf(tau)
    shape = 1.5 * _NORMAL.pdf(z) ** 2 / (2 * z**2 + 1)
    width = (_NORMAL.inv_cdf(0.975) ** 2 * shape / rows) ** (1 / 3)
    while width >= min(tau, 1 - tau):
        width /= 2
    return width


def _rises(
    data: Data,
    options: Options,
    lines: np.ndarray,
    responses: np.ndarray,
    tau: float,
    widths: np.ndarray,
) -> np.ndarray:
    """The coefficients at tau + width less those at tau - width; NaN if unproven."""
    rises = np.empty((len(responses), lines.shape[1]))
    for width in np.unique(widths).tolist():
        group = responses[widths == width]
        part = dataclasses.replace(
            data, y=data.y[:, group], weights=data.weights_of(group).T, responses=None
        )
        levels = [Quantile(tau - width), Quantile(tau + width)]
        fit = fit_on_host(part, Options(levels, options.intercept), Start(lines[group]))
        low, high = np.concatenate([fit.intercept[..., None], fit.coef], axis=-1)
        proven = (fit.status == Status.CONVERGED).all(axis=0)
        rises[widths == width] = np.where(proven[:, None], high - low, np.nan)
    return rises


def _kernel_density(
    residual: np.ndarray, p: np.ndarray, tau: float, width: float, rounding: float
) -> np.ndarray:
    """Powell's estimate, with a normal kernel."""
    order = np.argsort(residual)
    # With equal weights these are the usual interpolated quartiles.
    ranks = np.cumsum(p[order]) - (p[order] + p[order[0]]) / 2
    low, high = np.interp(np.array([0.25, 0.75]) * ranks[-1], ranks, residual[order])
    if high - low <= rounding:
        return np.zeros_like(p)
    variance = p @ (residual - p @ residual) ** 2 / max(1 - p @ p, 1e-16)
    scale = min(np.sqrt(variance), (high - low) / 1.34)
    scale *= _NORMAL.inv_cdf(tau + width) - _NORMAL.inv_cdf(tau - width)
    return np.exp(-((residual / scale) ** 2) / 2) / (scale * np.sqrt(2 * np.pi))


def _root(x: np.ndarray, p: np.ndarray, density: np.ndarray) -> np.ndarray | None:
    """H^-1 J^(1/2); None if the rows with a density do not determine every coefficient."""
    if not x.shape[1]:
        return np.zeros((0, 0))
    whitener = np.linalg.inv(np.linalg.qr(np.sqrt(p)[:, None] * x, mode="r"))
    z = x @ whitener
    hessian = z.T @ ((p * density)[:, None] * z)
    curvatures = np.linalg.eigvalsh(hessian)
    if not curvatures[0] > 1e-10 * curvatures[-1]:
        return None
    middle = np.asarray(np.linalg.qr(z * p[:, None], mode="r"))
    return whitener @ np.linalg.solve(hessian, middle.T)
