"""Cold starts, memory, growth with size, and the batches of rolling fits and draws."""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np

import jaxquad as jq
from benchmarks import coverage, panel, peers, reading
from benchmarks.harness import Row, agreement, interleaved, once, timed_fit

Q = jq.Quantile(0.95)

_COLD = """
import sys, time, numpy as np, jaxquad as jq
x, y = np.load(sys.argv[1] + "/x.npy"), np.load(sys.argv[1] + "/y.npy")
q, began = jq.Quantile(0.95), time.perf_counter()
assert jq.regress(q, x, y).converged.all()
print(time.perf_counter() - began)
"""
_MEMORY = """
import json, jaxquad as jq
from benchmarks import panel
def peak():  # getrusage would report the parent's peak
    return int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1024
jq.regress(jq.Quantile(0.95), *panel.standard(64))
runtime = peak()
x, y = panel.standard(50_000)
assert jq.fit_factor_model(jq.Quantile(0.95), y, x).converged.all()
print(json.dumps([peak() - runtime, y.nbytes / 2**20, runtime]))
"""


def _in_a_new_process(program, *arguments):
    environment = {
        k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"
    }
    command = [sys.executable, "-c", program, *arguments]
    with tempfile.TemporaryDirectory() as cache:
        environment["JAXQUAD_CACHE_DIR"] = cache
        return json.loads(subprocess.check_output(command, env=environment))


def cold_start():
    x, y = panel.standard(5000)
    loop = peers.quantreg(x, y, 0.95, repeats=1)
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder) / "x.npy", x)
        np.save(Path(folder) / "y.npy", y)
        seconds, first_call = once(lambda: _in_a_new_process(_COLD, folder))
    note = f"compilation {first_call - timed_fit(Q, x, y, 1)[0]:.1f} s"
    job = "A new process, 5,000 assets, empty cache"
    yield Row(
        job, f"R quantreg {loop.method}, the loop alone", seconds, loop.seconds, 1, note
    )


def memory():
    if sys.platform != "linux":
        raise peers.Missing("run it on Linux")
    used, data, runtime = _in_a_new_process(_MEMORY)
    job, note = (
        "Peak memory, 50,000 assets, input included",
        f"beyond {runtime:.0f} MiB of runtime",
    )
    yield Row(job, "the input", used, data, 1 / 3, note, "MiB")


def growth():
    def work(**size):
        x, y = panel.standard(**size)
        return lambda: jq.regress(Q, x, y)

    for job, large in (("assets", work(assets=10_000)), ("rows", work(days=25_200))):
        times = interleaved(large, work(), repeats=3)
        yield Row(f"Ten times the {job}", "the standard panel", *times, 1 / 12)


def rolling():
    for name, step in ("daily", 1), ("monthly", 21):
        x, y = panel.standard(256, days=252 + 127 * step)
        loop = peers.quantreg(
            x, y, 0.95, mode="rolling", windows=(252, step), repeats=1
        )
        # A factor model takes returns, and the peer losses.
        roll = partial(jq.fit_rolling, Q, -y, x, window=252, step=step)
        (ours,), model = interleaved(roll), roll()
        assert model.converged.all()
        by_window = {
            name: getattr(model, name).unstack().to_numpy()
            for name in ("objective", "gap")
        }
        for i, fits in enumerate(loop.fits):
            rows = slice(i * step, i * step + 252)
            agreement(
                Q, x[rows], y[rows], SimpleNamespace(**by_window), fits[:, 1:], at=i
            )
        job = f"128 {name} windows of 252 days, 256 assets"
        yield Row(job, f"R quantreg {loop.method}, one core", ours, loop.seconds, 15)


def bootstrap():
    x, y = panel.real() or panel.standard(1)
    method, theirs = peers.boot_rq(x, y[:, 0], 0.95)
    (ours,) = interleaved(lambda: jq.regress(Q, x, y[:, 0]).inference(draws=1000))
    job = f"1,000 bootstrap fits of one stock, {len(x):,} days"
    yield Row(job, f"R boot.rq {method}", ours, theirs, 12)


def files():
    times = reading.measure()
    yield Row(
        "Reading a 100 MB file", "pandas.read_csv", times["ours"], times["peer"], 0.5
    )


def interval_coverage():
    for case, found in coverage.cases():
        words = coverage.in_words(*found)
        yield f"| Coverage of 95% intervals: {case} | simulation | {words} | | | | |"


def plot(path):
    """Time against the number of assets and of rows, beside R's loop."""
    peers.require("matplotlib")
    from matplotlib.figure import Figure

    figure = Figure((9, 3.5), layout="constrained")
    for axes, (name, sizes, fixed) in zip(
        figure.subplots(1, 2),
        (
            ("assets", [1, 8, 64, 512, 4096], {"days": 2520}),
            ("days", [63, 252, 2520, 25_200], {"assets": 256}),
        ),
        strict=True,
    ):
        panels = [panel.standard(**{name: size}, **fixed) for size in sizes]
        ours = [timed_fit(Q, *data, 5)[0] for data in panels]
        theirs = [peers.quantreg(*data, 0.95, repeats=1).seconds for data in panels]
        axes.loglog(sizes, ours, "o-", label="jaxquad, compiled")
        axes.loglog(sizes, theirs, "s-", label="R quantreg, one core")
        ((unit, count),) = fixed.items()
        axes.set(
            xlabel=name, ylabel="seconds", title=f"Quantile 0.95, {count:,} {unit}"
        )
        axes.legend()
    figure.savefig(path, dpi=110)
