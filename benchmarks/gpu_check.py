"""Compile fits, gradients, risks and portfolios for an H100, and hold their memory to the plan."""

import argparse
import itertools
import sys
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import ShapeDtypeStruct as Spec

import jaxquad as jq
from benchmarks import h100
from benchmarks.families import QUADRANGLES
from jaxquad._execute import devices, memory, programs, shapes
from jaxquad._optimize.plan import Backend
from jaxquad._regression import fitting, responses
from jaxquad._regression.design import standardise
from jaxquad._regression.inputs import gather
from jaxquad._regression.job import Regression
from jaxquad._regression.limits import region_of
from jaxquad._regression.options import Options
from jaxquad._regression.presolve import Chunk

DAYS, ASSETS = 2520, 10_000
_FREE = 0.75 * h100.MEMORY  # what JAX takes of a card
# Arrays of the size of the responses that a risk, or a gradient for each term, may keep.
_COPIES = 16


def _job(q, factors, dtype, bounds=None, constraints=None, **options):
    data, _ = gather(np.zeros((2, factors)), np.zeros((2, 2), dtype), None, None)
    options = Options(q, region=region_of(bounds, constraints, data), **options)
    (job,) = fitting.jobs(data, options, np.dtype(dtype), DAYS, ASSETS)
    return job


def _terms(job):
    return max(len(job.task.family.terms), 1)


def _plan(job, stage, factors, kind="shared"):
    """The responses in a chunk, and the bytes that the planner set aside for them."""
    size = job.size.with_designs((factors + 1) * (kind == "own factors"))
    count = size.chunk(ASSETS, job.stages[stage].weight)
    each = shapes.working_bytes(job.rows, factors + 1, _terms(job), job.task.form.dtype)
    return count, count * each * job.size.room // size.room


def _attempt(job, stage, count, factors, kind):
    """The program for one chunk, with its arguments."""
    calls, dtype = [], job.task.form.dtype

    def record(function, *arguments, effort):
        arrays, rest = eqx.partition(arguments, eqx.is_array)
        specs = jax.tree.map(lambda a: Spec(a.shape, a.dtype), arrays)
        calls.append((function, *eqx.combine(specs, rest)))

    def attempt(x, y, start):
        if kind != "own factors":
            x = standardise(x[:1], x[:1, :, 0], job.task.form, True)
        chunk = Chunk(x, y, None if kind == "shared" else y)
        job.advance(stage, 1, chunk, job.start(start))

    x = Spec((count, job.rows, factors), np.float64)
    with mock.patch.object(programs, "call", record):
        starts = Spec((count, factors + 1), dtype)
        jax.eval_shape(attempt, x, Spec(x.shape[:2], dtype), starts)
    return calls[0]


def _compiled_stages(job):
    stages = enumerate(job.plan.stages)
    return [(job, i) for i, stage in stages if stage.backend is not Backend.HOST]


def fit(q, factors=5, dtype="float32", kind="shared", **options):
    """Every solver that the fit may need."""
    job = _job(q, factors, dtype, **options)
    # The slowest solver takes float32's leftovers in float64.
    last = _compiled_stages(job.wider)[-1:] if job.wider else []
    for one, stage in [*_compiled_stages(job), *last]:
        count, promise = _plan(one, stage, factors, kind)
        about = f"{q}, {count:,} x {factors}, {one.task.form.dtype}, {kind}"
        about += "".join(f", {name}" for name in options)
        solver = type(one.plan.stages[stage].solver).__name__
        call = _attempt(one, stage, count, factors, kind)
        yield f"{about}: {solver}", call, promise


def loading(q, count=10 * ASSETS):
    """A chunk of responses that are on the device already, which may not be copied whole."""
    job = _job(q, 5, "float32")
    size, promise = _plan(job, 0, 5)
    y = responses._Matrix(Spec((DAYS, count), np.float32), False)
    places, sign = Spec((size,), np.int32), Spec((), np.int8)
    promise = promise // 4 + 4 * DAYS * count
    yield f"{count:,} responses: their gaps", (responses._presence, y, None), promise
    call = responses._taken, y, None, places, sign, job.rows, "float32"
    yield f"{count:,} responses: a chunk of {size:,}", call, promise


def gradient(q, factors=5):
    def total(x, y):
        return jnp.sum(jq.regress(q, x, y).coef)

    x, y = (Spec((DAYS, count), np.float32) for count in (factors, ASSETS))
    job = _job(q, factors, "float32")
    traced = Regression.planned(
        job.task, None, job.size, (DAYS, factors + 1), is_traced=True
    )
    count = traced.size.chunk(ASSETS, traced.stages[0].weight)
    promise = int(count * _FREE / 2 / traced.size.room)
    promise += _COPIES * 4 * y.size * _terms(job)
    call = jax.grad(total, (0, 1)), x, y
    yield f"{q}, {ASSETS:,} x {factors} by {count:,}, float32: gradient", call, promise


def risk(q):
    y = Spec((DAYS, ASSETS), np.float32)
    call = jax.value_and_grad(lambda y: jnp.sum(q.risk(y))), y
    yield f"{q}, {ASSETS:,}, float32: risk and gradient", call, _COPIES * 4 * y.size


def portfolio(q, count=256, assets=200):
    """A batch of capped portfolios within a risk limit, and the gradient through them."""

    def total(returns):
        limits = [jq.portfolio.RiskLimit(jq.Quantile(0.99), 0.05)]
        best = jq.portfolio.min_risk(
            q, returns, l2=0.01, bounds=(0, 0.1), constraints=limits
        )
        return jnp.sum(best.positions**2)

    terms = len(q._summands() or [q])
    for name, work in ("portfolios", total), ("their gradient", jax.grad(total)):
        returns = Spec((count, DAYS, assets), np.float32)
        about = f"{q}, {count} x {assets} assets, float32: {name}"
        yield about, (jax.vmap(work), returns), _COPIES * 4 * returns.size * terms


def wide(q):
    yield from fit(q, 250, "float64", "own weights")
    yield from fit(q, 30, "float64", "own factors")


def penalised(q):
    yield from fit(q, 5, "float64", "own weights", l1=0.1, identifier=True)


def constrained(q):
    yield from fit(q, bounds=(0, None))
    yield from fit(q, bounds=(0, None), constraints=[jq.Linear(1, 1, 1)])


def main():
    kinds = fit, wide, penalised, constrained, gradient, risk, portfolio
    checks = {a.__name__: a for a in kinds}
    families = {type(q).__name__: q for q in (*QUADRANGLES, jq.EVaR(0.95))}
    parser = argparse.ArgumentParser("make gpu-check", description=__doc__)
    parser.add_argument("--check", nargs="+", choices=checks, default=checks)
    parser.add_argument("--family", nargs="+", choices=families, default=families)
    options, exceeded = parser.parse_args(), 0

    print("| Program | MiB | Planned | Launches | Waits |", "|---" * 5 + "|", sep="\n")
    with (
        jax.enable_x64(True),
        mock.patch.object(devices, "accelerators", lambda: 1),
        mock.patch.object(memory, "free_memory", lambda: (np.inf, _FREE)),
    ):
        cases = (checks[c](families[f]) for f in options.family for c in options.check)
        for name, call, promise in itertools.chain(loading(jq.Median()), *cases):
            # What runs under a user's jit is compiled with the user's options.
            is_ours = call[0].__module__.startswith("jaxquad.")
            flags = programs.Effort.USUAL.options("gpu") if is_ours else {}
            program = h100.compiled(*call, **flags)
            needed, counts = h100.peak_bytes(program), program.as_text()
            exceeded += needed > promise
            verdict = f"{promise >> 20:,}" + " EXCEEDED" * (needed > promise)
            cells = name, f"{needed >> 20:,}", verdict, *h100.launches_and_waits(counts)
            print("|", " | ".join(map(str, cells)), "|", flush=True)
            jax.clear_caches()
    return bool(exceeded)


if __name__ == "__main__":
    sys.exit(main())
