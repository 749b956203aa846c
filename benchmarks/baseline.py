"""Time the solvers' rows of docs/performance.md in this checkout and in another.

Both run on this interpreter, and take turns. The exit status is 1 if a row is over its
limit, does not converge or fails.
"""

import argparse
import contextlib
import json
import os
import statistics
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxquad as jq
from benchmarks import families, panel, style_analysis, waiting
from benchmarks.harness import _amount, once
from benchmarks.processes import Program, workspace
from jaxquad import portfolio

LIMIT = 1.1
HERE = Path(__file__).resolve().parents[1]
CVAR, EVAR = jq.Quantile(0.95), jq.EVaR(0.95)
# A row takes turns until each side has had this long, within these numbers of turns.
_SECONDS, _FEWEST_TURNS, _MOST_TURNS = 0.5, 2, 25

# The jobs are this checkout's on both sides, and only jaxquad differs.
_WORKER = """
import sys
sys.path.insert(0, sys.argv[1])
import jaxquad
assert jaxquad.__file__.startswith(sys.argv[1]), jaxquad.__file__
sys.path[0] = sys.argv[2]
from benchmarks import baseline
baseline.serve()
"""
_LARGE_FIT = """
import sys, numpy as np, jaxquad as jq
assert jq.regress(jq.Quantile(0.95), *np.load(sys.argv[1]).values()).converged.all()
print("null")
"""
_FIRST_PORTFOLIO = """
import sys, time, numpy as np, jaxquad as jq
from jaxquad import portfolio
returns, began = np.load(sys.argv[1])["arr_1"], time.perf_counter()
assert portfolio.min_risk(jq.Quantile(0.95), returns).converged
print(time.perf_counter() - began)
"""


# Each of the next functions makes a warm row's data, and returns the call to time.


def _fit(q, data=panel.standard, **options):
    return partial(jq.regress, q, *data(), **options)


def _sized(q, **size):
    return _fit(q, partial(panel.standard, **size))


def _in_percent(q, assets, days=2520, **options):
    return _fit(q, lambda: [100 * a for a in panel.standard(assets, days)], **options)


def _ragged():
    x, y, weights = panel.ragged()
    return partial(jq.regress, CVAR, x, y, weights=weights)


def _stocks(count=20):
    """The real stocks, or a panel of their shape where they are absent."""
    x, y = panel.real() or panel.standard(20, 2263)
    return x, y[:, :count]


def _bootstrap():
    x, y = _stocks()
    return lambda: jq.regress(CVAR, x, y[:, 0]).inference(draws=1000)


def _rolling(step):
    x, y = panel.standard(256, days=252 + 127 * step)
    return partial(jq.fit_rolling, CVAR, -y, x, window=252, step=step)


def _in_jax(function, assets):
    with jax.enable_x64(True):
        data = jax.device_put(panel.standard(assets))

    def work():
        with jax.enable_x64(True):
            return jax.block_until_ready(function(*data))

    return work


def _gradient(q):
    def total(x, y):
        fit = jq.regress(q, x, y)
        return jnp.sum(fit.coef**2) + jnp.sum(fit.intercept + fit.objective)

    return _in_jax(jax.jit(jax.grad(total, (0, 1))), 256)


def _report():
    x, y = panel.standard(500)
    dates = pd.bdate_range("2015-01-01", periods=len(y))
    returns = pd.DataFrame(y, dates).add_prefix("S")
    factors = pd.DataFrame(x, dates).add_prefix("F")
    positions = pd.Series(1 / 500, returns.columns)
    groups = pd.Series(np.arange(500) % 11, returns.columns)
    return partial(jq.risk_report, returns, positions, factors=factors, groups=groups)


def _returns(days, assets):
    return panel.standard(assets, days, factors=6)[1]


def _least(q, days, assets, **options):
    return partial(portfolio.min_risk, q, _returns(days, assets), **options)


def _frontier():
    returns = _returns(2520, 100) + np.linspace(0, 0.001, 100)
    return partial(portfolio.frontier, CVAR, returns, points=20)


def _walk_forward(rebalancings):
    days, stocks = 756 + 21 * rebalancings, panel.stocks()
    returns = pd.DataFrame(_returns(days, 20)) if stocks is None else stocks[-days:]

    def strategy(past, held):
        return portfolio.min_risk(CVAR, past)

    return partial(portfolio.walk_forward, strategy, returns, window=756, step=21)


def _family(q):
    assets = 20 if isinstance(q, jq.Superquantile) else 200
    return f"Family {q}, {assets} assets", partial(_in_percent, q, assets)


def _style(alpha, days):
    return _in_percent(jq.Quantile(alpha), 1000, days, **style_analysis.STYLE)


PENALISED = {
    "Quantile 0.95 with l1, 200 assets": lambda: _in_percent(CVAR, 200, l1=0.05),
    "Quantile 0.95 with l2, 200 assets": lambda: _in_percent(CVAR, 200, l2=0.05),
}
WARM = {
    "Quantile 0.95": lambda: _fit(CVAR),
    "Quantile 0.99": lambda: _fit(jq.Quantile(0.99)),
    "Quantile 0.5": lambda: _fit(jq.Quantile(0.5)),
    "Quantile 0.95, late listings and weights": _ragged,
    "Quantile 0.95, 252 days": lambda: _sized(CVAR, days=252),
    "Quantile 0.95, 30 factors": lambda: _sized(CVAR, factors=30),
    "Quantile 0.95, one response of 1,000,000 rows": lambda: _sized(
        CVAR, assets=1, days=10**6, factors=10
    ),
    "Quantile 0.95, ten times the assets": lambda: _sized(CVAR, assets=10_000),
    "Quantile 0.95, ten times the rows": lambda: _sized(CVAR, days=25_200),
    "Quantile 0.95, JAX arrays": lambda: _in_jax(partial(jq.regress, CVAR), 1000),
    "Quantile 0.95, 20 stocks": lambda: _fit(CVAR, _stocks),
    "Quantile 0.95, one stock": lambda: _fit(CVAR, partial(_stocks, 1)),
    "Quantile 0.95 by FirstOrder, 32 assets": lambda: _fit(
        CVAR, partial(panel.standard, 32), solver=jq.FirstOrder()
    ),
    "19 levels at once": lambda: _fit([jq.Quantile(a / 20) for a in range(1, 20)]),
    "1,000 bootstrap fits of one stock": _bootstrap,
    "Rolling, 128 daily windows": lambda: _rolling(1),
    "Rolling, 128 monthly windows": lambda: _rolling(21),
    "EVaR 0.95": lambda: _fit(EVAR),
    "EVaR 0.95, 20 stocks": lambda: _fit(EVAR, _stocks),
    "Gradient of a quantile fit, 256 assets": lambda: _gradient(CVAR),
    "Gradient of an EVaR fit, 256 assets": lambda: _gradient(EVAR),
    "A risk report, 2,520 x 500, with factors": _report,
    **dict(map(_family, families.QUADRANGLES)),
    **PENALISED,
    "Portfolio of least CVaR, 2,520 x 500": lambda: _least(CVAR, 2520, 500),
    "Portfolio of least EVaR, 2,520 x 500": lambda: _least(EVAR, 2520, 500),
    "Portfolio of least CVaR, 2,520 x 500, capped at 1%": lambda: _least(
        CVAR, 2520, 500, bounds=(0, 0.01)
    ),
    "Portfolio of least CVaR, 100,000 x 50": lambda: _least(CVAR, 100_000, 50),
    "Portfolio of least CVaR, 2,520 x 5,000": lambda: _least(CVAR, 2520, 5000),
    "Portfolio frontier of 20 points, 2,520 x 100": _frontier,
    "Portfolio walk-forward, 24 rebalancings of 20 stocks": lambda: _walk_forward(24),
    "1,000 style analyses, 2,520 days": lambda: _style(0.95, 2520),
    "1,000 style analyses at the median, 2,520 days": lambda: _style(0.5, 2520),
    "1,000 style analyses, 252 days": lambda: _style(0.95, 252),
}


def serve():
    """Answer each line of input: a row's name prepares it, and an empty line times it."""
    answers, sys.stdout = sys.stdout, sys.stderr
    for line in sys.stdin:
        try:
            if name := line.strip():
                work = WARM[name]()
                result = work()
                by_planes = (
                    np.asarray(getattr(result, "solver", "")) == "cutting planes"
                )
                answer = {
                    "converged": bool(np.all(getattr(result, "converged", True))),
                    "by_planes": bool(by_planes.mean() > 0.5),
                }
            else:
                answer = {"seconds": once(work)[0]}
        except Exception as error:
            answer = {"error": repr(error)}
        print(json.dumps(answer), file=answers, flush=True)


class Failure(Exception):
    """A row could not be run in one of the checkouts."""


class Worker:
    """A process that keeps one checkout's compiled programs from row to row."""

    def __init__(self, checkout, space):
        self.checkout = checkout
        environment = os.environ | {"JAXQUAD_CACHE_DIR": space.empty_cache()}
        self.process = subprocess.Popen(
            [sys.executable, "-c", _WORKER, checkout, HERE],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
            text=True,
        )

    def ask(self, line):
        print(line, file=self.process.stdin, flush=True)

    def answer(self):
        line = self.process.stdout.readline()
        if not line:
            raise SystemExit(f"the worker for {self.checkout} has ended")
        return json.loads(line)

    def seconds(self):
        self.ask("")
        answer = self.answer()
        if "error" in answer:
            raise Failure(f"{self.checkout}: {answer['error']}")
        return answer["seconds"]


def _turns(sides, times, is_enough):
    """Add to each side's times. The side that goes first changes with every turn."""
    while not is_enough(len(times[0])):
        for side in (1, 0) if len(times[0]) % 2 else (0, 1):
            times[side].append(sides[side]())


def _warm(name, workers):
    """The two median times, the limit, and whether this checkout's answers converged."""
    for worker in workers:  # Both compile at once, since that is not timed.
        worker.ask(name)
    new, old = (worker.answer() for worker in workers)
    for worker, answer in zip(workers, (new, old), strict=True):
        if "error" in answer:
            raise Failure(f"{worker.checkout}: {answer['error']}")
    limit = None if name in PENALISED or old["by_planes"] else LIMIT
    sides, times = [worker.seconds for worker in workers], ([], [])

    def is_enough(turns):
        is_long = turns >= _FEWEST_TURNS and max(map(sum, times)) >= _SECONDS
        return is_long or turns >= _MOST_TURNS

    _turns(sides, times, is_enough)
    if limit and statistics.median(times[0]) > limit * statistics.median(times[1]):
        # A miss may be noise, so it gets as many turns again.
        twice = 2 * len(times[0])
        _turns(sides, times, lambda turns: turns >= twice)
    return *map(statistics.median, times), limit, new["converged"]


# Each of the next functions runs a cold row in one checkout, and returns its seconds.


def _jobs(q, shapes, is_next_day, caches, space, checkout):
    """The next day's process finds the cache that the first day's left."""
    program = Program(waiting._JAXQUAD.format(q=q), checkout)
    key = q, len(shapes), checkout
    if not is_next_day or key not in caches:
        caches[key] = space.empty_cache()
        path = waiting._saved_jobs(space, shapes)
        seconds = space.run(program, path, cache=caches[key])[0]
    if is_next_day:
        path = waiting._saved_jobs(space, shapes, 1)
        seconds = space.run(program, path, cache=caches[key])[0]
    return seconds


def _first_call(q, function, space, checkout):
    program = Program(waiting._FIRST_CALL.format(q=q, function=function), checkout)
    return space.run(program, waiting._saved_jobs(space, [(500, 3)]))[1]


def _on_a_panel(source, size, space, checkout):
    """The seconds that the program prints, or else those of its whole process."""
    path = space.folder / "panel.npz"
    np.savez(path, *panel.standard(**size))
    whole, printed = space.run(Program(source, checkout), path)
    return printed or whole


def _cold_rows():
    rng, caches, rows = np.random.default_rng(0), {}, {}
    lengths = rng.choice(np.arange(250, 3000), waiting.SHAPES, replace=False)
    many = list(zip(lengths, rng.integers(1, 8, waiting.SHAPES), strict=True))
    quadrangles = waiting.QUANTILE, *waiting.OTHERS
    jobs = [(q, "one job", waiting.ONE_JOB) for q in quadrangles]
    for q, job, shapes in [*jobs, (waiting.QUANTILE, f"{len(many)} shapes", many)]:
        for is_next_day, when in (False, "empty cache"), (True, "one row longer"):
            run = partial(_jobs, q, shapes, is_next_day, caches)
            rows[f"Cold: {q}, {job}, {when}"] = run
    rows["Cold: Quantile(0.95), 5,000 assets, empty cache"] = partial(
        _on_a_panel, _LARGE_FIT, {"assets": 5000}
    )
    rows["Cold: portfolio of least CVaR, 2,520 x 500, first call"] = partial(
        _on_a_panel, _FIRST_PORTFOLIO, {"assets": 500, "factors": 6}
    )
    for q in quadrangles:
        for function in "fit", "gradient":
            run = partial(_first_call, q, function)
            rows[f"Cold: {q}, first {function} under jit"] = run
    return rows


def _cold(name, run, space, checkouts):
    """As `_warm`, but the least time of one turn, or of two after a miss."""
    limit = None if "Superquantile" in name else LIMIT  # It uses cutting planes.
    sides, times = [partial(run, space, checkout) for checkout in checkouts], ([], [])

    def is_enough(turns):
        is_missed = turns == 1 and limit and times[0][0] > limit * times[1][0]
        return turns > 0 and not is_missed

    try:
        _turns(sides, times, is_enough)
    except subprocess.CalledProcessError as error:
        raise Failure(f"a process ended with status {error.returncode}") from error
    return *map(min, times), limit, True


def _print_row(name, measure):
    """Whether the row passed."""
    try:
        new, old, limit, converged = measure()
    except Failure as failure:
        print(f"| {name} | | | | FAILED: {failure} |", flush=True)
        return False
    is_missed = limit is not None and new > limit * old
    verdict = f"{limit or 'none'}" + " MISSED" * is_missed
    verdict += ", NOT CONVERGED" * (not converged)
    cells = name, _amount(new, "s"), _amount(old, "s"), f"{new / old:.2f}", verdict
    print("| " + " | ".join(cells) + " |", flush=True)
    return converged and not is_missed


def main():
    parser = argparse.ArgumentParser(
        "python -m benchmarks.baseline", description=__doc__
    )
    parser.add_argument("checkout", type=Path, help="the folder of the other checkout")
    parser.add_argument("words", nargs="*", help="run the rows with any of these")
    arguments = parser.parse_args()
    checkouts = HERE, arguments.checkout.resolve()
    if not (checkouts[1] / "jaxquad" / "__init__.py").exists():
        parser.error(f"{arguments.checkout} is not a checkout of jaxquad")
    words, cold_rows = [word.lower() for word in arguments.words or [""]], _cold_rows()
    warm, cold = (
        [name for name in rows if any(word in name.lower() for word in words)]
        for rows in (WARM, cold_rows)
    )
    if not warm and not cold:
        parser.error("no row matches. The rows are:\n" + "\n".join([*WARM, *cold_rows]))

    print(f"New: {HERE}; old: {checkouts[1]}; jax {jax.__version__}\n")
    print("| Job | New | Old | New / old | Limit |\n" + "|---" * 5 + "|", flush=True)
    passed = []
    with workspace() as space:
        with contextlib.ExitStack() as running:
            workers = [Worker(checkout, space) for checkout in checkouts if warm]
            for worker in workers:
                running.enter_context(worker.process)
            passed += [_print_row(name, partial(_warm, name, workers)) for name in warm]
        if cold:
            # An installed package has its bytecode, so no timed process should make it.
            job = waiting._JAXQUAD.format(q=waiting.QUANTILE)
            source = f"import jaxquad.portfolio\n{job}"
            waiting._write_bytecode(space, *(Program(source, c) for c in checkouts))
        for name in cold:
            measure = partial(_cold, name, cold_rows[name], space, checkouts)
            passed.append(_print_row(name, measure))
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
