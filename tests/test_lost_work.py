"""Threads, interrupts, failed writes and inputs beyond reason lose nothing and end soon."""

import os
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import jaxquad as jq

DATES = pd.bdate_range("2020-01-01", periods=120)
RETURNS = pd.DataFrame(
    np.random.default_rng(0).normal(0, 0.01, (120, 2)), DATES, ["A", "B"]
)


@pytest.mark.filterwarnings("ignore::jaxquad.DataWarning")
def test_each_threads_report_has_its_own_cautions():
    def notes(number):
        returns = RETURNS.set_axis([f"T{number}_", "B"], axis=1)
        returns.iloc[: 30 * (number % 2), 0] = 0
        return " ".join(jq.risk_report(returns, [0.5, 0.5], levels=0.9).notes)

    with ThreadPoolExecutor(4) as threads:
        for number, text in enumerate(threads.map(notes, range(24))):
            assert text.count("_ (30 up to") == text.count(f"T{number}_") == number % 2


def test_a_failed_write_keeps_the_old_page(tmp_path):
    (page := tmp_path / "risk.html").write_text("old")
    with pytest.raises(UnicodeError):
        jq.risk_report(RETURNS, [0.5, 0.5], levels=0.9).to_html(page, title="\ud800")
    assert page.read_text() == "old" and os.listdir(tmp_path) == ["risk.html"]


INTERRUPTED_IN_A_CALLBACK = """
import gc, os, signal, sys
from jaxquad._cli import main

def interrupt(*_):
    if "jaxquad._cli.fit" in sys.modules:
        gc.callbacks.clear()
        os.kill(os.getpid(), signal.SIGINT)

signal.signal(signal.SIGINT, signal.default_int_handler)
gc.callbacks.append(interrupt)
sys.exit(main(["fit", "--example", "--out", "keep.csv"]))
"""


def test_ctrl_c_in_the_garbage_collector_still_stops_the_command(tmp_path):
    (tmp_path / "keep.csv").write_text("old")
    done = subprocess.run(
        [sys.executable, "-c", INTERRUPTED_IN_A_CALLBACK], cwd=tmp_path
    )
    assert done.returncode == 130 and (tmp_path / "keep.csv").read_text() == "old"


CAPS = """
import resource

resource.setrlimit(resource.RLIMIT_DATA, (2 * 10**9,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (90,) * 2)
"""
BEYOND_REASON = r"""
import io, zipfile
import numpy as np, openpyxl, pandas as pd
import jaxquad as jq

def refused(call, *arguments, **options):
    try:
        call(*arguments, **options)
    except ValueError as error:
        assert "limit" in str(error), error
    else:
        raise AssertionError((call, options))

open("a.csv", "w").write("date,A\n2020-01,0.1\n")
assert jq.read_returns("a.csv").shape == (1, 1)
for piece in b"\n" * 10**6, b"1," * 500_000:
    with zipfile.ZipFile("a.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        with archive.open("a.csv", "w") as member:
            member.writelines([piece] * 150)
    refused(jq.read_returns, "a.zip")
for filler in "\n", "1":
    open("a.csv", "w").write("date,A\n2020-01,0.1\n" + filler * 2 * 10**7)
    refused(jq.read_returns, "a.csv")
book = openpyxl.Workbook()
for row in range(1, 2000):
    book.active.cell(row, 16_384).number_format = "0%"
book.save("a.xlsx")
refused(jq.read_returns, "a.xlsx")

q, x = jq.Median(), np.random.default_rng(0).normal(0, 0.01, (50, 2))
fit = jq.regress(q, x[:, 0], x[:, 1])
refused(jq.portfolio.frontier, q, x, points=10**7)
refused(fit.inference, draws=10**9)
refused(fit.inference, "block", block_length=10**9)
refused(jq.fit_rolling, q, x, x, window=10**9)
refused(jq.fit_rolling, q, x, x, window=20, lag=10**9)
refused(jq.forecast_risk, x, window=10**9)
refused(jq.training.group_risk, q, x[:, 0], np.zeros(50, int), 10**10)
table = pd.DataFrame({"y": 1.0, "g": np.arange(100_000).astype(str)})
refused(jq.regress_formula, q, "y ~ g", table)
sparse = table.assign(date=pd.date_range("1750-01-01", periods=100_000))
refused(jq.drawdowns, sparse.set_index(["date", "g"])["y"])

jq.save_model(fit, "fit.npz")
claim = io.BytesIO()
header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
np.lib.format.write_array_header_1_0(claim, header)
with zipfile.ZipFile("fit.npz") as old, zipfile.ZipFile("big.npz", "w") as new:
    for name in old.namelist():
        new.writestr(name, claim.getvalue() if name == "y.npy" else old.read(name))
refused(jq.load_model, "big.npz")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_inputs_beyond_reason_are_refused_under_a_cap_on_memory_and_time(tmp_path):
    command = [sys.executable, "-c", CAPS + BEYOND_REASON]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2000:]


def test_a_forecasts_memory_grows_with_the_rows_and_not_the_window():
    def peak(rows):
        returns = np.random.default_rng(0).normal(0, 0.01, rows)
        tracemalloc.start()
        jq.forecast_risk(returns, window=rows // 2, step=1)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(10_000) < 12 * peak(1_000)
