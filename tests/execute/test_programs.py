"""What is compiled, and how often."""

import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxquad as jq
from jaxquad._execute import programs, progress, shapes

RNG = np.random.default_rng(0)
Q = jq.Quantile(0.9)


def data(rows, factors=3, count=None):
    return RNG.normal(size=(rows, factors)), RNG.normal(
        size=(rows, count) if count else rows
    )


@pytest.fixture
def fresh(compilations):
    programs._loaded.clear()
    return compilations


def test_a_fit_and_a_risk_are_one_program_each_for_all_these_shapes(fresh):
    for rows, factors in (301, 1), (555, 7), (1001, 4):
        x, y = data(rows, factors)
        for q in Q, jq.Quantile(0.333), jq.reflect(Q), jq.scale(Q, 2), jq.Median():
            assert jq.regress(q, x, y, tol=1e-9, max_steps=500).converged
        assert jq.regress(Q, x, y, half_life=rows).converged
        assert jq.Quantile(1 - 1 / rows).risk(y, np.ones(rows)) == pytest.approx(
            y.max()
        )
    assert len(fresh) == 2


JOBS = {
    "errors of a panel": lambda rows: Q.error(data(rows, 1, rows // 10)[1]),
    "error of a JAX array": lambda rows: Q.error(jax.device_put(data(rows)[1])),
    "smoothed risk": lambda rows: jq.smooth(jq.Mean(), 1 / rows).risk(data(rows)[1]),
    "panel": lambda rows: jq.regress(jq.Expectile(0.9), *data(rows, 3, rows)),
    "JAX arrays": lambda rows: jq.regress(jq.Mean(), *jax.device_put(data(rows))),
    "inference": lambda rows: jq.regress(jq.Mean(), *data(rows)).inference(draws=rows),
    "rolling": lambda rows: jq.fit_rolling(
        jq.Mean(), *data(2 * rows, 3, 2)[::-1], window=rows, step=5
    ),
}


@pytest.mark.parametrize("name", JOBS)
def test_one_more_row_compiles_nothing(name, fresh):
    JOBS[name](200)
    assert 0 < len(fresh) <= 4
    fresh.clear()
    JOBS[name](201)
    JOBS[name](215)
    assert fresh == []


@pytest.mark.parametrize("count", [1, 30, 5000])
def test_sizes_are_few_and_waste_little_where_it_matters(count):
    lengths = np.unique(np.geomspace(1, 10**6, 5000).astype(int)).tolist()
    sizes = [shapes.plan(rows, count) for rows in lengths]
    assert len(set(sizes)) < 250
    for rows, size in zip(lengths, sizes, strict=True):
        assert size.rows >= rows and size.samples >= count
        assert size.is_small or size.rows <= 1.25 * rows + 8


@pytest.mark.parametrize("q", [Q, jq.EVaR(0.7), jq.Range()], ids=str)
def test_padding_changes_no_answer(q, monkeypatch):
    x, y = data(67)
    y += 50  # Zeros would be the least outcomes, if padding counted.

    def answers():
        fit = jq.regress(q, x, y, identifier=True)
        numbers = fit.intercept, fit.objective, fit.n_obs, q.risk(-y), q.statistic(y)
        return np.r_[fit.coef, fit.identifier, q.identifier(y), numbers]

    padded = answers()
    monkeypatch.setattr(
        shapes, "plan", lambda rows, count, **_: shapes.Size(rows, count)
    )
    np.testing.assert_allclose(padded, answers(), rtol=1e-8, atol=1e-8)


def test_a_users_function_sees_no_padding():
    q = jq.from_deviation(lambda x, p: jnp.std(x))
    x, y = data(67)
    assert q.deviation(y) == pytest.approx(y.std())
    slopes = np.linalg.lstsq(np.c_[np.ones(67), x], y)[0][1:]
    np.testing.assert_allclose(jq.regress(q, x, y).coef, slopes, atol=1e-5)


def test_programs_in_memory_are_bounded(fresh, monkeypatch):
    monkeypatch.setattr(programs, "_MOST_IN_MEMORY", 3)
    for size in range(1, 7):
        assert programs.call(jnp.sum, np.ones(size, np.float32)) == size
    assert len(programs._loaded) == 3


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_code_is_released_before_the_mappings_run_out(fresh, monkeypatch):
    def mappings():
        return Path("/proc/self/maps").read_bytes().count(b"\n")

    jax.clear_caches()
    start = mappings()
    monkeypatch.setattr(programs, "_mappings_after_release", start)
    monkeypatch.setattr(programs, "_most_mappings", lambda: start + 1000)
    for rows in range(5, 25):
        jax.jit(Q.risk)(np.arange(rows, dtype=np.float32))
        assert mappings() < start + 1000


def test_mappings_are_watched_while_no_program_is_new(monkeypatch):
    x, checks = jax.numpy.arange(9.0), []
    jax.grad(Q.risk)(x)
    monkeypatch.setattr(programs, "_release_mappings", lambda: checks.append(1))
    for _ in range(64):
        jax.grad(Q.risk)(x)
    assert len(checks) == 2


@pytest.mark.parametrize(
    ("seconds", "is_watched"), [(0.3, True), (0.0, True), (0.3, False)]
)
@pytest.mark.parametrize("run", [programs.call, programs.traced])
def test_a_long_compilation_says_so_once(run, seconds, is_watched, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PATIENCE", 0.2 if seconds else 60)
    monkeypatch.setattr(progress._Wait, "ended", -np.inf)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_watched)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)

    def slow(x):
        time.sleep(seconds)
        return x

    for size in (1, 2):
        run(slow, np.ones(size, np.float32))
    assert capsys.readouterr().err.count("compiling") == (seconds > 0 and is_watched)
