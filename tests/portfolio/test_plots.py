import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib import dates
from matplotlib.figure import Figure

import jaxquad as jq
from jaxquad import plot, portfolio

close = np.testing.assert_allclose
Q = jq.Quantile(0.75)
RETURNS = (
    pd.DataFrame(
        {
            "A": [4, -6, 2, 3, -1, 5, -3, 4],
            r"$\B$": [-2, 3, 1, -4, 5, -1, 2, 0],
            "_C": [1, 0, -1, 1, 0, 2, -2, 1],
        },
        pd.date_range("2020-01-06", periods=8),
    )
    / 100
)
KINDS = [lambda frame: frame, np.asarray, jnp.asarray]


@pytest.fixture
def ax():
    """Axes that must also render once the test has drawn on them."""
    figure = Figure(layout="constrained")
    yield figure.subplots()
    figure.draw_without_rendering()


def legend(ax):
    return [entry.get_text() for entry in ax.get_legend().get_texts()]


def extent(area):
    heights = np.concatenate([path.vertices[:, 1] for path in area.get_paths()])
    return heights.min(), heights.max()


def holding(positions, returns=RETURNS, window=1, step=1):
    return portfolio.walk_forward(
        lambda *_: positions, returns, window=window, step=step
    )


@pytest.mark.parametrize("kind", KINDS)
def test_a_frontier_is_expected_return_against_risk(kind, ax):
    curve = portfolio.frontier(Q, kind(RETURNS), points=4)
    assert plot.frontier(curve, ax=ax) is ax
    close(ax.lines[0].get_xydata().T, [curve.risk, curve.expected_return])
    assert ax.get_xlabel() == f"risk of {Q}" and ax.get_legend() is None


def test_frontiers_and_single_portfolios_are_named(ax):
    results = {
        r"$\a$": portfolio.frontier(Q, RETURNS, points=3),
        "_b": portfolio.min_risk(Q, RETURNS, of="deviation"),
    }
    plot.frontier(results, ax=ax)
    assert legend(ax) == [r"\$\a\$", "_b"]
    assert ax.get_xlabel() == "deviation or risk, each by its own measure"
    assert ax.lines[1].get_marker() == "D"


def test_an_infeasible_member_of_a_batch_leaves_a_gap(ax):
    members = [
        portfolio.min_risk(Q, jnp.asarray(RETURNS), constraints=portfolio.MinReturn(r))
        for r in (0.006, 0.007, 0.02, 0.008, 0.009)
    ]
    batch = jax.tree.map(lambda *values: jnp.stack(values), *members)
    line = plot.frontier(batch, ax=Figure().subplots()).lines[0]
    assert np.isnan(line.get_xdata()).tolist() == [False, False, True, False, False]
    plot.positions(batch, ax=ax)
    assert ax.get_title() == line.axes.get_title() == "not converged: 1 infeasible of 5"
    assert ax.get_xlabel() == "point" and "asset 0" in legend(ax)
    assert {len(area.get_paths()) for area in ax.collections} == {2}
    with pytest.raises(ValueError, match="all NaN"):
        plot.positions(members[2], ax=ax)


def test_points_out_of_order_are_not_joined(ax):
    curve = portfolio.frontier(Q, RETURNS.to_numpy(), points=3)
    batch = jax.tree.map(lambda a: a[[1, 0, 2]], curve)
    assert plot.frontier(batch, ax=ax).lines[0].get_linestyle() == "None"
    assert plot.positions(batch, ax=Figure().subplots()).get_xlabel() == "point"


def test_an_unproven_portfolio_is_marked(ax):
    best = dataclasses.replace(portfolio.min_risk(Q, RETURNS), status=jq.Status.STALLED)
    assert plot.positions(best, ax=ax).get_title().endswith("1 stalled of 1")


def test_bars_run_from_long_to_short_without_the_zeros(ax):
    best = portfolio.max_return(RETURNS, bounds=([0, 0, -0.5], [1.5, 0, 1]))
    plot.positions(best, ax=ax)
    close([bar.get_width() for bar in ax.patches], [1.5, -0.5])
    assert [name.get_text() for name in ax.get_yticklabels()] == ["A", "_C"]
    assert ax.get_title() == "2 of 3 assets held"


def test_hundreds_of_bars_become_the_largest_and_two_sums(ax):
    positions = np.r_[np.full(200, 0.01), np.full(100, -0.01), np.full(30, -0.5)]
    best = dataclasses.replace(portfolio.min_risk(Q, RETURNS), positions=positions)
    plot.positions(best, ax=ax)
    close([bar.get_width() for bar in ax.patches], [0.01] * 10 + [-0.5] * 20)
    assert ax.get_title().endswith("not shown: 190 long (1.9), 110 short (-6)")


@pytest.mark.parametrize("kind", KINDS)
def test_positions_along_a_frontier_fill_the_budget(kind, ax):
    curve = portfolio.frontier(Q, kind(RETURNS), points=4)
    plot.positions(curve, ax=ax)
    close(ax.get_xlim(), np.asarray(curve.expected_return)[[0, -1]], 1e-6)
    close(extent(ax.collections[-1])[1], 1, 1e-6)
    assert len(legend(ax)) == 3


def test_shorts_stack_below_zero_until_the_last_holding_period_ends(ax):
    plot.positions(holding([1.5, -0.3, -0.2], window=2, step=4), ax=ax)
    assert legend(ax) == ["_C", r"\$\B\$", "A"]
    shorts, longs = ax.collections[::2], ax.collections[1::2]
    close([extent(area) for area in shorts], [(0, 0), (-0.3, 0), (-0.5, -0.3)])
    close(extent(longs[0]), (0, 1.5))
    close(ax.get_xlim(), dates.date2num(pd.to_datetime(["2020-01-08", "2020-01-14"])))


def test_the_other_assets_longs_and_shorts_do_not_cancel(ax):
    positions = np.r_[np.full(12, 0.1), np.tile([0.01, -0.01], 100), 0]
    plot.positions(holding(positions, np.zeros((3, 213))), ax=ax)
    assert len(legend(ax)) == 13 and legend(ax)[0] == "200 others"
    close([extent(area) for area in ax.collections[-2:]], [(-1, 0), (1.2, 2.2)])


@pytest.mark.parametrize("kind", KINDS)
def test_drawdown_counts_from_the_first_wealth(kind, ax):
    test = holding([1, 0, 0], kind(RETURNS))
    assert plot.walk_forward(test, ax=ax) is ax and ax.get_yscale() == "log"
    close(ax.lines[0].get_ydata(), test.wealth())
    drawdown = ax.figure.axes[-1].lines[0].get_ydata()
    close(drawdown[:2], [-0.06, 0.94 * 1.02 - 1], 1e-6)
    close(-drawdown.min(), test.summary().table.loc["greatest drawdown", "value"])


@pytest.mark.parametrize(
    "index",
    [
        RETURNS.index.tz_localize("Asia/Tokyo"),
        RETURNS.index.to_period("D"),
        pd.Index([f"${letter}^$" for letter in "abcdefgh"]),
        pd.RangeIndex(10, 18),
    ],
)
def test_tests_of_different_lengths_share_their_dates(index, ax):
    returns = RETURNS.set_axis(index)
    tests = {r"$\a$": holding(0.3, returns, window=5), "_b": holding(0.3, returns)}
    plot.walk_forward(tests, ax=ax)
    short, long = (line.get_xydata()[:, 0] for line in ax.lines)
    assert (np.diff(long) > 0).all() and (short == long[-3:]).all()
    assert legend(ax) == [r"\$\a\$", "_b"]
    assert plot.positions(tests["_b"], ax=Figure().subplots()).get_xlim()[0] == long[0]


def test_the_drawdown_stays_within_the_place_of_axes_without_a_grid():
    figure = Figure()
    ax = plot.walk_forward(holding(0.3), ax=figure.add_axes((0.5, 0.2, 0.4, 0.6)))
    above, below = ax.get_position(), figure.axes[-1].get_position()
    close([below.x0, below.y0, above.x1, above.y1], [0.5, 0.2, 0.9, 0.8])
    assert below.y1 < above.y0


def test_bad_requests_name_the_cause(ax):
    curve, test = portfolio.frontier(Q, RETURNS.to_numpy(), points=2), holding(0.3)
    batch = jax.tree.map(lambda a: a[None], curve)
    mixed = {"dates": test, "rows": holding(0.3, RETURNS.to_numpy())}
    for draw, argument, cause in [
        (plot.frontier, portfolio.max_return(RETURNS), "max_return has no risk"),
        (plot.frontier, {}, "empty"),
        (plot.frontier, {"a": test}, "not WalkForward"),
        (plot.frontier, batch, r"shape \(1, 2\); pick one"),
        (plot.positions, batch, "pick one"),
        (plot.positions, curve.positions, "not ndarray"),
        (plot.walk_forward, curve, "not Portfolio"),
        (plot.walk_forward, mixed, "same kind of index"),
    ]:
        with pytest.raises(ValueError, match=cause):
            draw(argument, ax=ax)
