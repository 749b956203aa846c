"""`jaxquad optimize`, and the limits that it shares with `jaxquad fit`."""

import shlex
from pathlib import Path

import cvxpy as cp
import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxquad import _cli

DATES = pd.period_range("2020-01", periods=8, freq="M", name="month")
RETURNS = pd.DataFrame(
    {
        "A": [4, -6, 2, 3, -1, 5, -3, 4],
        "B": [-2, 3, 1, -4, 5, -1, 2, 0],
        "C": [1, 0, -1, 1, 0, 2, -2, 1],
    },
    DATES,
).div(100)
INDEX = pd.DataFrame({"I": [0.01, -0.02, 0.01, 0, 0.02, 0.01, -0.01, 0.02]}, DATES)
CVAR = "optimize r.csv --quadrangle cvar:0.75"
close = np.testing.assert_allclose


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    RETURNS.to_csv("r.csv")
    INDEX.to_csv("i.csv")

    def run(line):
        return _cli.main(shlex.split(line)), *capsys.readouterr()

    return run


@pytest.fixture
def solved(run):
    def solved(line):
        status, _, error = run(f"{line} --out o.csv")
        assert status == 0, error
        return pd.read_csv("o.csv", index_col="asset")

    return solved


def cvar(losses):
    """Of eight, the mean of the worst two."""
    return cp.sum_largest(losses, 2) / 2


@pytest.mark.parametrize(
    ("line", "positions"),
    [
        (f"{CVAR} --min-return 0.8%", [0.6, 0.4, 0]),
        (f"{CVAR} --current A=1 --turnover 0.5", [0.75, 0.25, 0]),
        (f"{CVAR} --goal max-ratio", [5 / 16, 7 / 16, 1 / 4]),
        (f"{CVAR} --goal risk-parity", [0.274695, 0.399695, 0.325610]),
        (f"{CVAR} --goal risk-parity --risk-budgets A=1,B=0,C=0 --budget 2", [2, 0, 0]),
        (
            "optimize r.csv --goal max-return --risk-limit cvar:0.75=2%",
            [9 / 14, 5 / 14, 0],
        ),
        ("optimize r.csv --goal max-return --lower -inf --leverage 2", [1.5, 0, -0.5]),
        ("optimize r.csv --goal max-return --budget none --upper 2,C=0", [2, 2, 0]),
        (
            "optimize r.csv --goal max-return --expected-returns C=2%,B=0,A=1%",
            [0, 0, 1],
        ),
        (f"{CVAR} --benchmark B=0.3,A=0.7", [0.7, 0.3, 0]),
    ],
)
def test_positions_that_are_known(solved, line, positions):
    close(solved(line)["position"], positions, atol=1e-6)


def test_every_limit_reaches_the_solver(solved):
    table = solved(
        f"{CVAR} i.csv --benchmark I --columns C,B,A --lower -0.05,B=0.1 --upper A=0.5 "
        "--budget 0.9 --limit '-B+2*C>=0.1' --limit 'A <= 3*B' --reward 0.5 --l2 0.02 "
        "--current A=0.2,C=0.7 --costs 0.1%,B=0.3% --deviation-limit 'mean <= 0.0135' "
        "--limits-on total"
    )
    x, returns, current = cp.Variable(3), RETURNS.to_numpy(), np.array([0.2, 0, 0.7])
    means, excess = returns.mean(axis=0), returns @ x - INDEX["I"].to_numpy()
    objective = cvar(-excess) - 0.5 * means @ x + 0.01 * cp.sum_squares(x)
    objective += np.array([0.001, 0.003, 0.001]) @ cp.abs(x - current)
    limits = [x >= [-0.05, 0.1, -0.05], x[0] <= 0.5, cp.sum(x) == 0.9]
    limits += [2 * x[2] - x[1] >= 0.1, x[0] <= 3 * x[1]]
    limits += [cp.norm((returns - means) @ x) / 8**0.5 <= 0.0135]
    cp.Problem(cp.Minimize(100 * objective), limits).solve("CLARABEL")
    close(table["position"][::-1], x.value, atol=1e-5)
    close(table["trade"][::-1], x.value - current, atol=1e-5)


def test_prices_a_rate_dates_and_a_half_life(solved):
    start = pd.DataFrame(1.0, [DATES[0] - 1], RETURNS.columns)
    pd.concat([start, (1 + RETURNS).cumprod()]).rename_axis("month").to_csv("p.csv")
    (INDEX / 10).to_csv("rate.csv")
    table = solved(
        "optimize p.csv --prices --risk-free rate.csv --from 2020-02 --half-life 3 "
        "--quadrangle mean --of deviation --lower -inf"
    )
    excess = RETURNS.sub(INDEX["I"] / 10, axis=0)[1:]
    covariance = np.cov(excess.T, aweights=0.5 ** (np.arange(7)[::-1] / 3))
    least = np.linalg.solve(covariance, np.ones(3))
    close(table["position"], least / least.sum(), atol=1e-6)
    ratio = solved(f"{CVAR} --goal max-ratio --risk-free C")
    assert list(ratio.index) == ["A", "B"]


def test_names_stay_text_and_the_output_is_the_next_input(run, solved):
    RETURNS.set_axis(["=1+1", "@B", "C"], axis=1).to_csv("r.csv")
    first = solved(f"{CVAR} --min-return 0.8% --plot o.png")
    assert list(first.index) == ["'=1+1", "'@B", "C"]
    assert Path("o.png").read_bytes().startswith(b"\x89PNG")
    assert run(f"{CVAR} --current o.csv --costs 1 --out o.xlsx")[0] == 0
    sheet = openpyxl.load_workbook("o.xlsx").active
    assert (sheet["A2"].value, sheet["A2"].data_type) == ("=1+1", "s")
    assert sheet["B2"].value == pytest.approx(0.6)
    assert "0.017\n" in run("risk r.csv --quadrangle cvar:0.75 --portfolio o.csv")[1]
    assert "overwrite an input" in run(f"{CVAR} --current o.csv --out o.csv")[2]


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        (f"{CVAR} --upper 0.3", 3, "In conflict: --budget, --lower/--upper"),
        (f"{CVAR} --risk-limit cvar:0.75=0.5%", 3, "from 0.005 to 0.005625"),
        (
            "optimize r.csv --goal max-return --lower -inf",
            3,
            "--leverage or --risk-limit",
        ),
        (f"{CVAR} --goal max-ratio --benchmark A=1", 3, "use --goal min-risk"),
        (f"{CVAR} --max-steps 1", 4, "raise --max-steps"),
        (f"{CVAR} --goal max-return", 1, "takes no --quadrangle"),
        (f"{CVAR} --goal risk-parity --upper 1 --l2 1", 1, "takes no --l2, --upper"),
        (f"{CVAR} --turnover 1", 1, "--turnover needs the positions held now"),
        (f"{CVAR} --current Z=1", 1, "--current has unknown assets: Z"),
        (f"{CVAR} --current none.csv", 1, "there is no file 'none.csv'"),
        (f"{CVAR} --expected-returns A=1", 1, "--expected-returns has no entry for B"),
        (f"{CVAR} --current 0 --costs -1", 1, "--costs must not be negative"),
        (f"{CVAR} --tol 2", 1, "--tol must lie"),
        (f"{CVAR} --risk-limit 0.1", 1, "write --risk-limit like"),
        (f"{CVAR} --benchmark i.csv", 1, "give that file beside RETURNS"),
        (f"{CVAR} --upper 0,5", 1, "with a decimal point"),
        (f"{CVAR} --limit 'A + Z <= 1'", 1, "the names are A, B, C"),
        (f"{CVAR} --limit '0 <= A >= 1'", 1, "write it like"),
        ("fit i.csv r.csv --upper 0.3 --sum 1", 3, "lower --sum from 1 to 0.9"),
        ("fit i.csv r.csv --lower 0 --se nid", 1, "use 'pairs' or 'block'"),
    ],
)
def test_failures_name_flags_and_write_nothing(run, line, status, words):
    found, _, error = run(f"{line} --out o.csv")
    assert found == status and words in error
    assert not Path("o.csv").exists()


def test_names_with_signs_and_numbers_for_names(run, solved):
    RETURNS.set_axis(["Mkt-RF", "7203", "6758"], axis=1).to_csv("r.csv")
    rules = "--limit 'Mkt-RF-7203 = 0.1' --limit '0.5 >= 6758' --limit '6758 >= 0.5'"
    close(solved(f"{CVAR} {rules}")["position"], [0.3, 0.2, 0.5])
    assert "write 1*7203" in run(f"{CVAR} --limit '7203 <= 6758'")[2]


def test_fit_limits_the_loadings(solved):
    table = solved(
        "fit i.csv r.csv --quadrangle cvar:0.75 --lower 0 --sum 1 --limit 'A + B <= 0.6'"
    )
    x = cp.Variable(3, nonneg=True)
    losses = RETURNS.to_numpy() @ x - INDEX["I"].to_numpy()
    limits = [cp.sum(x) == 1, x[0] + x[1] <= 0.6]
    problem = cp.Problem(cp.Minimize(cvar(losses) - cp.mean(losses)), limits)
    close(table["objective"], problem.solve("CLARABEL"), rtol=1e-5)
    close(table.loc["I", ["A", "B", "C"]].astype(float), x.value, atol=1e-5)


@pytest.mark.parametrize(
    ("current", "wealth"),
    [
        ("--current 'A=$20000,B=$20000,C=$60000' --turnover 0.2", 1e5),
        ("--current A=20000,B=20000,C=60000 --turnover 20%", 1e5),
        ("--current A=20,B=20,C=60 --turnover 0.2", 100),
        ("--current A=20,B=20,C=60 --weights --turnover 0.2", 1),
        ("--current A=20000,B=20000,C=60000 --budget 100000 --turnover 20%", 1e5),
        ("--current A=20%,B=20%,C=60% --budget 100000 --turnover 20000", 1e5),
    ],
)
def test_positions_limits_and_trades_have_one_unit(solved, current, wealth):
    limits = "--min-return 0.5% --upper 55% --limit 'A + B <= 90%'"
    shares = solved(f"{CVAR} {limits} --current A=0.2,B=0.2,C=0.6 --turnover 0.2")
    found, columns = solved(f"{CVAR} {limits} {current}"), ["position", "trade"]
    close(found[columns] / wealth, shares[columns], atol=1e-7)
    assert 0.09 < shares["trade"].abs().sum() <= 0.2 + 1e-9


def test_cash_is_invested(solved):
    Path("h.csv").write_text("Symbol,Value\nA,$600\nCash,$400\n")
    table = solved(f"{CVAR} --current h.csv")
    close(table[["position", "trade"]].sum(), [1000, 400])


@pytest.mark.parametrize(
    ("flags", "remedy"),
    [
        ("--budget 100000 --current 0 --turnover 0.2", "write 20%"),
        ("--budget 1000000 --min-return 0.0085", "write 0.85%"),
        ("--current A=100000 --turnover 20000", "--budget 100000"),
        ("--budget 100000 --current A=0.5,B=0.5", "must be in one unit"),
        ("--benchmark A=60,B=40", "must be in one unit"),
        ("i.csv --benchmark I --deviation-limit mean=1%", "--limits-on difference"),
    ],
)
def test_a_size_that_has_two_readings_is_refused(run, flags, remedy):
    status, _, error = run(f"{CVAR} {flags}")
    assert status == 1 and remedy in error


@pytest.mark.parametrize("budget", [1, 1e6])
def test_a_tracking_limit_is_on_the_difference(solved, budget):
    table = solved(
        "optimize r.csv i.csv --goal max-return --benchmark I --limits-on difference "
        f"--deviation-limit mean=1.2% --budget {budget}"
    )
    close((RETURNS @ table["position"] / budget - INDEX["I"]).std(ddof=0), 0.012, 1e-6)
