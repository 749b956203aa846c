"""Standard errors against R's quantreg, refits of resampled rows and closed forms."""

import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import linprog

import jaxquad as jq
from jaxquad._cli import main
from jaxquad._cli.arguments import parse
from jaxquad._execute import executor, shapes
from jaxquad._inference import bootstrap
from tests.datasets import LINE_X, LINE_Y, engel

# summary(rq(foodexp ~ income, tau), se = method) in R, for tau = 0.1, 0.5, 0.75, 0.99.
LEVELS = [jq.Quantile(alpha) for alpha in (0.1, 0.5, 0.75, 0.99)]
QUANTREG = {
    "nid": [
        [29.3976787976, 0.0402401676685],
        [19.2506602521, 0.0282772096839],
        [16.3053766028, 0.023239168132],
        [101.564790862, 0.0621929375559],
    ],
    "ker": [
        [29.2965433966, 0.0398968801973],
        [30.2153158528, 0.0373170354527],
        [29.1187560219, 0.0362160653556],
        [12.882524961, 0.014574825],
    ],
}
# Most data here have Engel's shape, so that little is compiled.
INCOME, FOOD = engel()
X, Y = INCOME.to_numpy(), FOOD.to_numpy()
ROWS = len(Y)
Q = jq.Quantile(0.75)
SCHEME = bootstrap.Scheme(draws=0, seed=0, keys=None, lengths=None)


def errors(q=Q, x=X, y=Y, method="pairs", **options):
    request = {"draws": 40} if method in ("pairs", "block") else {}
    return jq.regress(q, x, y, **options).inference(method, **request).bse


def picks(draw, rows=ROWS, length=1):
    return np.repeat(np.arange(rows), SCHEME.counts(draw, rows, length))


def quantile_line(x, y, weights, alpha, l1=0.0):
    """By the linear programme's dual, whose multipliers are the coefficients."""
    p, design = weights / weights.sum(), np.c_[np.ones(len(y)), x]
    bounds = [*zip(-p, p * alpha / (1 - alpha), strict=True), (-l1, l1)]
    constraints = np.c_[design.T, [0, 1]]
    solved = linprog(-np.r_[y, 0], A_eq=constraints, b_eq=[0, 0], bounds=bounds)
    return -solved.eqlin.marginals


@pytest.mark.filterwarnings("ignore:.*(intervals|prefer)")
@pytest.mark.parametrize("method", QUANTREG)
def test_sandwiches_match_quantreg(method):
    result = jq.regress(LEVELS, INCOME, FOOD).inference(method)
    np.testing.assert_allclose(result.bse, QUANTREG[method], rtol=1e-7)
    assert any("understates" in note for note in result.notes) == (method == "ker")
    assert list(result.bse.columns) == ["intercept", "income"]
    assert list(result.params.index) == [0.1, 0.5, 0.75, 0.99]


def test_the_bootstrap_is_near_quantregs():
    # From boot.rq with 20,000 draws.
    result = jq.regress(jq.Quantile(0.5), X, Y).inference(draws=2000)
    np.testing.assert_allclose(result.bse, [27.1496, 0.034843], rtol=0.06)


@pytest.mark.parametrize(("length", "l1"), [(1, 0.0), (7, 0.0), (1, 60.0)])
def test_draws_are_fits_of_resampled_rows(length, l1):
    weights = np.random.default_rng(0).uniform(0.2, 2, ROWS)
    lines = [
        quantile_line(X[rows], Y[rows], weights[rows], 0.75, l1)
        for rows in (picks(draw, length=length) for draw in range(40))
    ]
    fit = jq.regress(Q, X, Y, weights=weights, l1=l1)
    result = fit.inference("block", draws=40, block_length=length)
    np.testing.assert_allclose(result.bse, np.std(lines, axis=0, ddof=1), rtol=1e-4)
    assert any("penalty" in note for note in result.notes) == bool(l1)


@pytest.mark.parametrize("intercept", ["unbiased", "risk_acceptable"])
def test_each_draw_has_the_chosen_intercept(intercept):
    values = []
    for rows in map(picks, range(40)):
        slope = quantile_line(X[rows], Y[rows], np.ones(ROWS), 0.75)[1]
        residual = np.sort(Y[rows] - slope * X[rows, 0])[::-1]
        tail = np.clip(ROWS / 4 - np.arange(ROWS), 0, 1)
        risk = np.average(residual, weights=tail)
        values.append(residual.mean() if intercept == "unbiased" else risk)
    assert errors(intercept=intercept)[0] == pytest.approx(np.std(values, ddof=1))
    with pytest.warns(UserWarning, match=f"{intercept} intercept"):
        bse = errors(method="ker", intercept=intercept)
    np.testing.assert_allclose(bse, [np.nan, QUANTREG["ker"][2][1]])


@pytest.mark.filterwarnings("ignore:.*not decimal returns")
def test_two_sided_least_squares_in_returns():
    returns = -FOOD.to_frame()
    model = jq.fit_factor_model(jq.Mean(), returns, INCOME, two_sided=True)
    result = model.inference(draws=20)
    lines = [
        np.polyfit(X[rows, 0], -Y[rows], 1)[::-1] for rows in map(picks, range(20))
    ]
    np.testing.assert_allclose(result.params, [np.polyfit(X[:, 0], -Y, 1)[::-1]], 1e-3)
    np.testing.assert_allclose(result.bse, [np.std(lines, axis=0, ddof=1)], 1e-3)
    with pytest.raises(ValueError, match="plain quantile regression"):
        model.inference("nid")


def test_without_an_intercept():
    fit = jq.regress(Q, X, Y, intercept=None)
    # summary(rq(foodexp ~ income - 1, 0.75), se = "nid")
    np.testing.assert_allclose(fit.inference("nid").bse, [0, 0.0071932157259], 1e-7)
    assert list(fit.summary("ker").table.index) == [0]


def test_blocks_are_runs_that_pick_every_row_equally_often():
    counts = np.array([SCHEME.counts(draw, 25, 10) for draw in range(4000)])
    assert (counts.sum(axis=1) == 25).all()
    np.testing.assert_allclose(counts.mean(axis=0), 1, atol=0.05)
    assert ((counts - np.roll(counts, 1, axis=1)).clip(0).sum(axis=1) <= 3).all()


def test_blocks_follow_the_dates():
    dates = pd.date_range("2001-01-01", periods=ROWS)
    order = np.random.default_rng(0).permutation(ROWS)
    x, y = (data.set_axis(dates).iloc[order] for data in (INCOME, FOOD))
    np.testing.assert_allclose(errors(Q, x, y, "block"), errors(method="block"))


@pytest.mark.filterwarnings("ignore:near the median")
@pytest.mark.parametrize("method", ["pairs", "block", "nid", "ker"])
def test_a_response_depends_on_its_own_rows_alone(method, monkeypatch):
    late, absent = np.where(np.arange(ROWS) < 60, np.nan, Y), np.full(ROWS, np.nan)
    alone = [errors(method=method), errors(method=method, weights=~np.isnan(late))]
    with pytest.warns(UserWarning, match="too few rows"):
        fit = jq.regress(Q, X, np.c_[Y, late, absent])
    for batch in (2**18, 40):
        monkeypatch.setattr(bootstrap, "_FITS_IN_A_BATCH", batch)
        with pytest.warns(UserWarning, match="there is no fit: column 2"):
            bse = fit.inference(method, draws=40).bse
        np.testing.assert_allclose(bse, [*alone, [np.nan, np.nan]])


def test_a_late_listing_resamples_the_rows_it_has():
    lines = [
        quantile_line(X[60:][rows], Y[60:][rows], np.ones(len(rows)), 0.75)
        for rows in (picks(draw, ROWS - 60) for draw in range(40))
    ]
    bse = errors(weights=np.arange(ROWS) >= 60)
    np.testing.assert_allclose(bse, np.std(lines, axis=0, ddof=1))


def test_only_the_seed_changes_the_draws(monkeypatch):
    fit = jq.regress(Q, X, Y)
    first = fit.inference(draws=200).bse
    assert not np.allclose(fit.inference(draws=200, seed=1).bse, first)
    monkeypatch.setattr(shapes.Size, "chunk", lambda *_: 64)
    np.testing.assert_allclose(fit.inference(draws=200).bse, first)


@pytest.mark.parametrize("method", ["pairs", "nid", "ker"])
def test_units_offsets_and_loose_fits_change_nothing(method):
    plain = errors(method=method)
    np.testing.assert_allclose(errors(y=1e-12 * Y, method=method), 1e-12 * plain)
    assert errors(x=X + 1e9, method=method)[1] == pytest.approx(plain[1])
    loose = errors(method=method, tol=0.1, weights=np.full(ROWS, 1e-200))
    np.testing.assert_allclose(loose, plain)


def test_a_reflected_quantile_is_a_quantile():
    bse = errors(jq.reflect(jq.Quantile(0.25)), method="ker")
    np.testing.assert_allclose(bse, QUANTREG["ker"][2])


@pytest.mark.parametrize("method", ["pairs", "block", "nid", "ker"])
def test_nine_rows_give_errors_or_a_reason(method):
    fit = jq.regress(jq.Quantile(0.9), LINE_X, LINE_Y)
    if method == "nid":
        with pytest.warns(UserWarning, match="too few distinct residuals"):
            result = fit.inference(method)
        assert np.isnan(result.bse).all()
    else:
        with pytest.warns(UserWarning, match="has no intervals"):
            assert (fit.inference(method, draws=20).bse > 0).all()


def test_errors_that_mean_nothing_are_withheld():
    with pytest.warns(UserWarning, match="no resampling moves"):
        assert np.isnan(errors(y=2 * X[:, 0])).all()
    with pytest.warns(UserWarning, match="no standard error"):
        assert np.isnan(errors(weights=np.arange(ROWS) < 2)).all()

    with pytest.warns(UserWarning, match="factor 0, which too few rows determine"):
        bse = errors(x=1.0 * (np.arange(ROWS) < 2)[:, None])
    assert bse[0] > 0 and np.isnan(bse[1])

    with pytest.warns(UserWarning, match="redundant"):
        fit = jq.regress(Q, np.ones_like(X), Y)
    for method in ("pairs", "nid", "ker"):
        with pytest.warns(UserWarning, match="factor 0, being redundant"):
            bse = fit.inference(method, draws=40).bse
        assert bse[0] > 0 and np.isnan(bse[1])


@pytest.mark.parametrize(("failures", "is_finite"), [(1, True), (10, False)])
def test_unsolved_draws_are_reported(failures, is_finite, monkeypatch):
    run = executor.run

    def failing(job, batch, progress, chosen, tick):
        run(job, batch, progress, chosen, tick)
        if len(chosen) > 1:
            found = progress.solution
            found.status[:failures] = jq.Status.MAX_STEPS
            found.gap[:failures], found.point[:failures] = 1e9, 1e9

    monkeypatch.setattr(executor, "run", failing)
    with pytest.warns(UserWarning, match="did not converge"):
        assert (errors() < 100).all() == is_finite


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "boot"}, "method must be one of"),
        ({"draws": 1}, "draws must"),
        ({"draws": 10.5}, "draws must"),
        ({"seed": -1}, "seed must"),
        ({"method": "pairs", "block_length": 5}, "for the method 'block'"),
        ({"method": "block", "block_length": 0}, "block_length must"),
        ({"method": "block", "block_length": 200}, "the limit is half"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(ValueError, match=message):
        jq.regress(Q, X, Y).inference(**options)


def test_other_refusals():
    fit = jq.regress(Q, X, Y)
    with pytest.raises(ValueError, match="alpha must"):
        fit.inference("ker").conf_int(95)
    with pytest.raises(ValueError, match="another fit"):
        fit.summary(jq.regress(Q, X, -Y).inference("ker"))
    with pytest.raises(ValueError, match="needs the data"):
        jax.tree.map(lambda leaf: leaf, fit).inference()
    with pytest.raises(ValueError, match="not a fit with a penalty"):
        jq.regress(Q, X, Y, l1=1.0).inference("ker")


def test_the_summary():
    fit = jq.regress(Q, INCOME.set_axis(["<b>x</b>"], axis=1), FOOD)
    summary = fit.summary("nid")
    coef, bse = np.r_[fit.intercept, fit.coef], np.array(QUANTREG["nid"][2])
    z = coef / bse
    expected = [
        coef,
        bse,
        z,
        2 * stats.norm.sf(z),
        *stats.norm.interval(0.95, coef, bse),
    ]
    np.testing.assert_allclose(summary.table.T, expected, rtol=1e-6)
    assert list(summary.table) == ["coef", "std err", "z", "P>|z|", "[0.025", "0.975]"]
    assert summary.facts["Explained"] == "69.7%"
    assert "<b>" not in summary._repr_html_() and "<b>x</b>" in str(summary)
    assert list(fit.summary().table) == ["coef"]


def test_the_share_explained():
    # 1 - rho(foodexp ~ income) / rho(foodexp ~ 1) in R.
    share = 0.696568464843
    table = jq.regress(LEVELS, X, Y).summary().table
    assert table.loc[0.75, "explained"] == pytest.approx(share)
    model = jq.fit_factor_model(Q, -Y, X)
    assert model.summary().table["explained"].item() == pytest.approx(share)

    fit = jq.regress([Q], X, Y, l1=60.0)
    left = Q.deviation(Y - X @ fit.coef[0]) / Q.deviation(Y)
    assert fit.summary().table["explained"].item() == pytest.approx(1 - left)


@pytest.mark.parametrize(
    ("words", "method"),
    [
        ("--se a.csv b.csv", "auto"),
        ("a.csv --se b.csv", "auto"),
        ("a.csv b.csv --se", "auto"),
        ("--se nid a.csv b.csv", "nid"),
        ("a.csv --se=block b.csv", "block"),
    ],
)
def test_the_flag_takes_no_file(words, method):
    given = parse(["fit", *words.split()])
    assert (*given.returns, *given.factor_files, given.se) == ("a.csv", "b.csv", method)


def test_the_command_line(tmp_path, capsys):
    dates = pd.date_range("2001-01-01", periods=ROWS, name="date")
    files = [str(tmp_path / name) for name in ("returns.csv", "factors.csv", "out.csv")]
    (-FOOD / 1e5 + 0.005).set_axis(dates).to_csv(files[0])
    (INCOME / 1e5 - 0.01).set_axis(dates).to_csv(files[1])
    command = ["fit", *files[:2], "--quadrangle", "quantile:0.75", "--out", files[2]]

    assert main([*command, "--se", "nid"]) == 0
    assert "P>|z|" in capsys.readouterr().out
    written = pd.read_csv(files[2])
    assert list(written)[-3:] == ["n_obs", "intercept_se", "income_se"]
    assert written["income_se"].item() == pytest.approx(QUANTREG["nid"][2][1])

    assert main([*command, "--se", "block", "--draws", "40"]) == 0
    expected = errors(method="block")[1]
    assert pd.read_csv(files[2])["income_se"].item() == pytest.approx(expected)

    for words in ("--draws 10", "--se ker --seed 1", "--se --window 50"):
        assert main([*command, *words.split()]) == 1
        assert "--se" in capsys.readouterr().err
    for words in ("--se boot", "--dra 10"):
        with pytest.raises(SystemExit):
            main([*command, *words.split()])


def test_parsing_imports_no_jax():
    code = (
        "import sys; from jaxquad._cli.arguments import parse;"
        "parse(['fit', '--example', '--se']); sys.exit('jax' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
