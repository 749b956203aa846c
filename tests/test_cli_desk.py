"""`jaxquad report`, `forecast` and `backtest`, and the desk's words in every command."""

import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxquad as jq
from jaxquad import _cli

DATES = pd.bdate_range("2020-01-01", periods=200, name="date")
DRAWS = np.random.default_rng(0).normal(0, 0.01, (200, 4)).round(5)
RETURNS = pd.DataFrame(DRAWS[:, :3], DATES, ["NA", "0005", "ES"])
FACTOR = pd.DataFrame({"M": DRAWS[:, 3]}, DATES)
METHOD = "--level 0.9 --window 100"
FORECAST = jq.forecast_risk(RETURNS, alpha=0.9, window=100)
TESTS = jq.backtest(RETURNS, FORECAST.var, FORECAST.es, alpha=0.9)
close = np.testing.assert_allclose


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    RETURNS.to_csv("r.csv")
    FACTOR.to_csv("f.csv")

    def run(line, status=0):
        found, (out, err) = _cli.main(shlex.split(line)), capsys.readouterr()
        assert found == status, err
        return out + err

    return run


def read(path):
    return pd.read_csv(path, dtype={"asset": str}, keep_default_na=False)


def test_the_example_report_needs_no_extra(run, monkeypatch):
    for name in "matplotlib", "jaxquad.plot", "openpyxl":
        monkeypatch.setitem(sys.modules, name, None)
    assert "report.html" in run("report --example")
    page = Path("report.html").read_text("utf-8")
    assert "defensive" in page and "MktRF" in page and ">RF<" not in page


def test_the_report_is_the_library_s(run):
    Path("h.csv").write_text("Id;Sector;Value\nNA;<b>;6.000,00\n0005;x;(1.000,00)\n")
    Path("g.csv").write_text("ES,y\n0005,x\nNA,<b>\nOTHER,z\n")
    expected = jq.risk_report(
        RETURNS,
        {"NA": 6000, "0005": -1000},
        factors=FACTOR,
        groups={"NA": "<b>", "0005": "x"},
        levels=0.9,
    ).to_html(title="Ours")
    line = "report r.csv --factor-file f.csv --levels 90% --title Ours --out o.html"
    for more in "--positions h.csv --groups sector", "--portfolio h.csv --groups g.csv":
        assert "sum to 5,000, not 1" in run(f"{line} {more}")
        assert Path("o.html").read_text("utf-8") == expected


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--positions h.html --amounts --out h.html", "overwrite an input"),
        ("--positions NA=1 --out o.pdf", "end its name in .html"),
        ("--positions NA=1,NA=2", "NA more than once"),
        ("--positions na=1", "unknown assets: na"),
        ("--positions NA=1 --groups sector", "neither a file nor a column"),
        ("--positions NA=1 --levels 0.01", "give 0.99"),
    ],
)
def test_a_doubtful_report_is_not_written(run, options, words):
    Path("h.html").write_text("NA,100\nES,250\n")
    assert words in run(f"report r.csv {options}", 1)
    assert not Path("report.html").exists()


def test_large_positions_are_amounts_and_any_doubt_is_stated(run):
    Path("h.csv").write_text("NA,100\nES,250\n")
    line = "report r.csv --levels 0.9 --positions"
    assert "counts of shares" in run(f"{line} h.csv")
    assert "read as amounts" in Path("report.html").read_text()
    assert "warning" not in run(f"{line} h.csv --amounts")
    assert "--weights if they are percentages" in run(f"{line} NA=60,ES=40", 1)
    assert run(f"{line} NA=60,ES=40 --weights") == run(f"{line} NA=0.6,ES=0.4")
    assert "pass --amounts or --weights" in run(f"{line} NA=3,ES=-3", 1)


def test_gaps_are_warned_of_once_and_can_be_kept(run):
    late = RETURNS.assign(ES=RETURNS["ES"][50:])
    late.to_csv("r.csv")
    for command in "report --levels 0.9", "risk":
        line = f"{command} r.csv --portfolio NA=0.5,ES=0.4"
        assert run(line).count("Give --gaps zero") == 1
        assert "warning" not in run(f"{line} --gaps drop")
    out = run(f"{line} --gaps zero --out o.csv")
    risk = (-late.fillna(0) @ [0.5, 0, 0.4]).nlargest(10).mean()
    close(read("o.csv")["risk"].sum(), risk)
    assert f"{risk:.6g}" in out and "sum to 0.9, not 1" in out


@pytest.mark.parametrize("name", ["v.csv", "v.xlsx", "v.parquet"])
def test_backtest_reads_what_forecast_wrote_whatever_the_returns_flags(run, name):
    (100 * RETURNS).to_csv("p.csv", sep=";", decimal=",")
    data = "p.csv --percent --decimal ,"
    out = run(f"forecast {data} {METHOD} --out {name}")
    assert f"{FORECAST.next()['es']['NA']:.2%}" in out
    for source in METHOD, f"--var {name}":
        run(f"backtest {data} {source} --out o.csv")
        close(read("o.csv")[["pinball", "z2"]], TESTS[["pinball", "z2"]])
    assert "at the level 0.9" in run(f"backtest r.csv --var {name} --level 0.99", 1)


def test_anyone_s_forecasts_beside_prices(run):
    (50 * (1 + RETURNS).cumprod()).to_csv("p.csv")
    (-100 * FORECAST.var).to_csv("v.csv")
    (-100 * FORECAST.es).to_csv("e.csv")
    line = "backtest p.csv --prices --var v.csv --es e.csv --forecast-percent"
    assert "as in --level 0.99" in run(line, 1)
    assert "give --negate" in run(f"{line} --level 0.9", 1)
    run(f"{line} --level 0.9 --negate --out o.csv --plot o.png")
    close(read("o.csv")["fz0"], TESTS["fz0"])
    assert Path("o.png").read_bytes().startswith(b"\x89PNG")

    one = {"VaR 90%": FORECAST.var["NA"], "CVaR 90%": FORECAST.es["NA"]}
    pd.DataFrame(one).to_csv("v.csv")
    run("backtest r.csv --columns NA --var v.csv --level 0.9 --out o.csv")
    close(read("o.csv")["fz0"], TESTS["fz0"]["NA"])


def test_a_backtest_from_a_date_learns_from_earlier_ones(run):
    run(f"backtest r.csv {METHOD} --from {DATES[-30].date()} --out o.csv")
    assert read("o.csv")["n_obs"].tolist() == [30] * 3


def test_predictors_are_used_as_written(run):
    level = 20 + 500 * FACTOR
    level.to_csv("x.csv")
    run(f"forecast r.csv {METHOD} --predictors x.csv --out o.csv")
    expected = jq.forecast_risk(RETURNS, level, alpha=0.9, window=100)
    close(read("o.csv")["var"], np.ravel(expected.var.dropna()))


def test_the_plot_marks_the_exceedances():
    ax = jq.plot.backtest(RETURNS, FORECAST.var, asset="ES", ax=Figure().subplots())
    losses = -RETURNS["ES"]
    close(ax.lines[-1].get_ydata(), losses[losses > FORECAST.var["ES"]])
    ax = jq.plot.backtest([-0.03, 0.01, -0.02], 0.02, 0.03, ax=Figure().subplots())
    assert ax.get_title() == "VaR exceeded on 1 of 3 dates (33.3%)"
    with pytest.raises(ValueError, match="asset must be one of NA, 0005, ES"):
        jq.plot.backtest(RETURNS, FORECAST.var)


def test_a_rolling_table_dates_its_window_and_says_what_its_line_is(run):
    line = "fit r.csv f.csv --window 100 --step 21"
    out = run(line)
    assert f"100, {DATES[84].date()} to {DATES[183].date()}" in out
    assert "conditional" in out and "out of sample" not in out
    out = run(f"{line} --lag 1")
    model = jq.fit_rolling(
        jq.Quantile(0.95), RETURNS, FACTOR, window=100, step=21, lag=1
    )
    assert f"{model.next()['ES']:.4f}" in out and "conditional" not in out
    assert "--lag needs --window" in run("fit r.csv f.csv --lag 1", 1)


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("risk r.csv --quadrangle quantile:0.05", "worst 5% write 0.95"),
        ("risk r.csv --quadrangle evar:0.05", "worst 5% write 0.95"),
        ("fit r.csv f.csv --levels 0.01,0.05", "write 0.99,0.95"),
        ("optimize r.csv --risk-limit cvar:0.1=1", "worst 10% write 0.9"),
        ("optimize r.csv --leverage 1.6", "with --lower none"),
        ("optimize r.csv --risk-free 0.002", "4% --yearly-rate"),
        ("optimize r.csv --leverage 1.6 --lower none --upper none", None),
        ("fit r.csv f.csv --levels 0.1,0.5,0.9", None),
        ("risk r.csv --quadrangle mean:0.1", None),
    ],
)
def test_what_was_probably_not_meant_works_and_warns(run, line, advice):
    out = run(line)
    assert advice in out if advice else "warning" not in out


def test_a_number_as_the_rate_or_the_benchmark(run):
    best = jq.portfolio.min_risk(jq.Quantile(0.95), RETURNS)
    for flags, rate in [
        ("--risk-free 0.0001 --columns NA,0005,ES", 1e-4),
        ("--benchmark -0.01%", -1e-4),
    ]:
        run(f"optimize r.csv {flags} --out o.csv")
        close(read("o.csv")["contribution"].sum(), best.risk + rate)
    assert "CVaR (ES) 95%" in str(best.summary())


@pytest.mark.parametrize("line", ["risk r.csv", "fit r.csv f.csv", "optimize r.csv"])
def test_the_desk_s_words(run, line):
    out = run(line)
    assert "CVaR (ES) 95%" in out and "1 day; losses are positive" in out


@pytest.mark.filterwarnings("ignore:.*are gains")
def test_weeks_take_the_last_predictor_and_are_read_back(run):
    (20 + 500 * FACTOR).to_csv("x.csv")
    data, method = "r.csv --frequency weekly", "--level 0.8 --window 30"
    run(f"forecast {data} {method} --predictors x.csv --out v.csv")
    weeks = jq.read_returns("r.csv", frequency="weekly")
    fridays = (20 + 500 * FACTOR)[DATES.day_of_week == 4].to_period("W-FRI")
    own = jq.forecast_risk(weeks, fridays, alpha=0.8, window=30)
    run(f"backtest {data} --var v.csv --out o.csv")
    close(read("o.csv")["pinball"], jq.backtest(weeks, own.var, alpha=0.8)["pinball"])


def test_any_ticker_is_read_back(run):
    RETURNS.set_axis(["$SPX", "2.5% Treasury", "-1x"], axis=1).to_csv("r.csv")
    run(f"forecast r.csv {METHOD} --out v.csv")
    run("backtest r.csv --var v.csv --out o.csv")
    close(read("o.csv")["pinball"], TESTS["pinball"])


@pytest.mark.parametrize("heading", ["var_90", "VaR (10%)", "VaR 0.9", "90% VaR 1d"])
def test_one_file_with_the_returns_and_a_level_in_its_heading(run, heading):
    pd.DataFrame({heading: FORECAST.var["NA"], "realized": RETURNS["NA"]}).to_csv(
        "v.csv"
    )
    run("backtest v.csv --var v.csv --out o.csv")
    close(read("o.csv")["pinball"], [TESTS["pinball"]["NA"]])
    assert "at the level 0.9" in run("backtest v.csv --var v.csv --level 0.95", 1)
