"""Other ways to the least risk, long only. Each gives the positions."""

import numpy as np

from benchmarks.peers import require


def skfolio(returns, measure, level, points=None):
    """With Clarabel, its default. `measure` is "CVAR" or "EVAR"."""
    return _mean_risk(measure, level, points).fit(returns).weights_


def skfolio_walk(returns, level, window, step):
    """The positions of each rebalancing of the least CVaR."""
    model = _mean_risk("CVAR", level)
    from skfolio.model_selection import WalkForward, cross_val_predict

    folds = WalkForward(test_size=step, train_size=window, reduce_test=True)
    return np.array(
        [each.weights for each in cross_val_predict(model, returns, cv=folds)]
    )


def _mean_risk(measure, level, points=None):
    require("skfolio")
    from skfolio import RiskMeasure
    from skfolio.optimization import MeanRisk

    return MeanRisk(
        risk_measure=RiskMeasure[measure],
        cvar_beta=level,
        evar_beta=level,
        efficient_frontier_size=points,
    )


def highs(returns, level, cap=None, first=2.0):
    """The simplex method on the dual of the least CVaR, which keeps its basis throughout.

    The dual has a row for each asset, and a column for each scenario's probability. It
    starts with the `first` tails' worth of worst scenarios under equal weights, and adds
    those that prove to be in the tail.
    """
    require("highspy")
    import highspy

    (count, assets), inf = returns.shape, highspy.kHighsInf
    tail, scaled = (1 - level) * count, returns / returns[:1000].std()
    solver = highspy.Highs()
    solver.silent()
    solver.setOptionValue("presolve", "off")
    lower, upper = np.r_[np.full(assets, -inf), 1], np.r_[np.zeros(assets), 1]
    solver.addRows(assets + 1, lower, upper, 0, [], [], [])

    def add(columns, cost, lower, upper):
        size, (places, rows) = len(columns), np.nonzero(columns)
        starts = np.searchsorted(places, np.arange(size))
        sides = (np.full(size, float(a)) for a in (cost, lower, upper))
        solver.addCols(size, *sides, len(rows), starts, rows, columns[places, rows])

    add(np.r_[np.ones(assets), 0][None], -1, -inf, inf)
    if cap is not None:
        add(-np.eye(assets, assets + 1), cap, 0, inf)
    is_in, size = np.zeros(count, bool), int(first * tail)
    new = np.argpartition(scaled.sum(axis=1), size)[:size]
    while len(new):
        add(np.c_[scaled[new], np.ones(len(new))], 0, 0, 1 / tail)
        is_in[new] = True
        solver.run()
        duals = np.array(solver.getSolution().row_dual)
        positions, threshold = -duals[:-1], -duals[-1]
        new = np.flatnonzero(~is_in & (-scaled @ positions > threshold + 1e-9))
    return positions
