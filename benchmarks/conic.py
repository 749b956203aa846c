"""Each family's regression as a cvxpy programme. The tests use these as references too."""

import cvxpy as cp
import numpy as np

import jaxquad as jq


def _cvar(z, p, tail):
    knot = cp.Variable()
    return knot + p @ cp.pos(z - knot) / tail


def _pinball(z, p, up, down):
    return (up + down) * (p @ cp.pos(z)) - down * (p @ z)


def _mixed_quantile(z, p, alphas, weights):
    knots = cp.Variable(len(alphas))
    weights = np.array(weights) / sum(weights)
    regrets = [
        weight * (p @ cp.pos(z - knot)) / (1 - alpha)
        for alpha, weight, knot in zip(alphas, weights, knots, strict=True)
    ]
    return sum(regrets) - p @ z, [weights @ knots == 0]


def _superquantile(z, p, alpha):
    """A mixed quantile with the same deviation, for equally likely rows."""
    n = len(p)
    edges = np.r_[alpha, np.arange(np.floor(alpha * n + 1e-9) + 1, n + 1) / n]
    widths = np.diff(edges)
    levels = 1 - widths[:-1] / np.log((1 - edges[:-2]) / (1 - edges[1:-1]))
    return _mixed_quantile(z, p, np.r_[levels, 1 - 0.5 / n], widths)


def _exponential(z, p, beta, tilt):
    t, bound = cp.Variable(nonneg=True), cp.Variable(len(p))
    cone = cp.ExpCone(z - tilt * t, t * np.ones(len(p)), bound)
    return t * (beta - 1 + tilt) + p @ bound - p @ z, [cone]


def _cressie_read(z, p, k, beta):
    t, bound = cp.Variable(nonneg=True), cp.Variable(len(p))
    ts = t * np.ones(len(p))
    if k == 0:
        return t * beta + p @ bound - p @ z, [cp.ExpCone(-bound, ts, ts - z)]
    base = ts + (k - 1) * z
    if k > 1:
        positive = cp.Variable(len(p))
        cones = [positive >= base, cp.PowCone3D(bound, ts, positive, (k - 1) / k)]
    elif k > 0:
        cones = [cp.PowCone3D(bound, base, ts, 1 - k)]
    else:
        cones = [cp.PowCone3D(base, ts, bound, k / (k - 1))]
    return t * beta + (p @ bound - t) / k - p @ z, cones


def _chi_square(z, p, beta):
    t = cp.Variable(nonneg=True)
    square = cp.quad_over_lin(cp.multiply(np.sqrt(p), cp.pos(t + z / 2)), t)
    return t * (beta - 1) + square - p @ z, []


def _total_variation(z, p, beta):
    t = cp.Variable(nonneg=True)
    return t * (beta - 1) + p @ cp.pos(z + t) - p @ z, [z <= t]


def _norm(z, p, a, b, power):
    if power == 1:
        return _pinball(z, p, a, b)
    size = cp.maximum(a * z, -b * z)
    if power == np.inf:
        return cp.max(size)
    bound = cp.Variable(len(p))
    return cp.pnorm(cp.multiply(p ** (1 / power), bound), power), [bound >= size]


def error(q, z, p):
    """The error of the expression `z` under the positive weights `p`, and constraints."""
    form = {
        jq.Mean: lambda: q.scale * cp.norm(cp.multiply(np.sqrt(p), z)),
        jq.Range: lambda: cp.norm_inf(z),
        jq.Median: lambda: _pinball(z, p, 1, 1),
        jq.Quantile: lambda: _pinball(z, p, q.alpha / (1 - q.alpha), 1),
        jq.MixedQuantile: lambda: _mixed_quantile(z, p, q.alphas, q.weights),
        jq.AsymmetricLp: lambda: _norm(z, p, q.a, q.b, q.p),
        jq.EVaR: lambda: _exponential(z, p, -np.log1p(-q.alpha), 1),
        jq.KL: lambda: _exponential(z, p, q.beta, 0),
        jq.TotalVariation: lambda: _total_variation(z, p, q.beta),
        jq.ChiSquare: lambda: _chi_square(z, p, q.beta),
        jq.Hellinger: lambda: _cressie_read(z, p, 0.5, 2 * q.beta),
        jq.Burg: lambda: _cressie_read(z, p, 0, q.beta),
        jq.CressieRead: lambda: _cressie_read(z, p, q.k, q.beta),
        jq.Expectile: lambda: p @ (q.q * cp.pos(z) ** 2 + (1 - q.q) * cp.neg(z) ** 2),
        jq.CoherentExpectile: lambda: cp.maximum(
            -p @ z, p @ cp.pos(z) * (2 * q.q - 1) / (1 - q.q)
        ),
        jq.LogExp: lambda: q.scale * (p @ cp.exp(z / q.scale) - 1) - p @ z,
        jq.Huber: lambda: p @ cp.huber(z, q.delta) / (2 * q.delta),
        jq.Superquantile: lambda: _superquantile(z, p, q.alpha),
        jq.BiasedMean: lambda: cp.maximum(
            p @ cp.neg(z) - max(q.bias, 0), p @ cp.pos(z) - max(-q.bias, 0)
        ),
        jq.CVaRNorm: lambda: (1 - q.alpha) * _cvar(cp.abs(z), p, 1 - q.alpha),
    }[type(q)]()
    return form if isinstance(form, tuple) else (form, [])


def regress(
    q, x, y, weights=None, *, intercept=True, l1=0, l2=0, solver="CLARABEL", **settings
):
    """The least objective and its slopes."""
    weights = np.ones(len(y)) if weights is None else np.asarray(weights)
    used = (weights > 0) & ~np.isnan(y)
    coef = cp.Variable(x.shape[1])
    z = y[used] - x[used] @ coef - (cp.Variable() if intercept else 0)
    objective, constraints = error(q, z, weights[used] / weights[used].sum())
    if l1 or l2:
        objective += l1 * cp.norm1(coef) + l2 * cp.sum_squares(coef) / 2
    problem = cp.Problem(cp.Minimize(objective), constraints)
    return problem.solve(solver=solver, **settings), coef.value
