"""How many responses a call takes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxquad as jq
from benchmarks import h100
from jaxquad._execute import devices, memory, programs, shapes


@pytest.mark.parametrize("cards", [1, 2, 4])
@pytest.mark.parametrize("count", [300, 1025, 8000, 100_000])
def test_every_card_gets_work_and_little_padding(count, cards):
    size = shapes.plan(2520, count)._replace(accelerators=cards)
    parts = size.parts(count)
    assert len(parts) % cards == 0
    assert [i for part in parts for i in range(count)[part]] == list(range(count))
    assert parts[0].stop <= size.chunk(count, 1)
    assert len(parts) * size.chunk(count, 1) <= 1.35 * count


def test_short_memory_gives_smaller_chunks_and_the_same_fits(monkeypatch):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(1100, 2)), rng.normal(size=(1100, 64))
    free = 2 * len(devices.workers()) * 8 * shapes.working_bytes(1280, 3, 1, "float64")
    sizes, call = set(), programs.call

    def watched(function, *arguments, **options):
        if function.__name__ == "_advance":
            sizes.add(len(arguments[2].y))
        return call(function, *arguments, **options)

    monkeypatch.setattr(memory, "free_memory", lambda: (free, np.inf))
    monkeypatch.setattr(programs, "call", watched)
    fit = jq.regress(jq.Mean(), x, y)
    assert sizes == {8}
    expected = np.linalg.lstsq(np.c_[np.ones(len(x)), x], y)[0][1:].T
    np.testing.assert_allclose(fit.coef, expected, atol=1e-10)


@pytest.mark.parametrize("call", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_a_job_that_a_device_cannot_hold_is_refused_with_its_size(call, monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda: (np.inf, 2**24))
    x, y = jnp.ones((4000, 2)), jnp.ones((4000, 500))
    with pytest.raises(MemoryError, match=r"500 fits of 4,000 rows .*identifier=False"):
        call(lambda x, y: jq.regress(jq.Mean(), x, y, identifier=True))(x, y)


def test_the_terms_of_a_family_count_towards_its_memory(monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda: (np.inf, 2**28))
    q = jq.MixedQuantile(np.arange(1, 20) / 20, np.ones(19))
    with pytest.raises(MemoryError, match="use fewer rows"):
        jq.regress(q, np.ones((10**5, 2)), np.ones(10**5))


PROGRAM = """
%inner (a: f32[]) -> f32[] {
  %a = f32[] parameter(0)
  ROOT %b = f32[] fusion(%a), kind=kLoop, calls=%f
}
%test (a: f32[]) -> pred[] {
  ROOT %c = pred[] fusion(%a), kind=kLoop, calls=%g
}
ENTRY %main (a: f32[]) -> f32[] {
  %d = (f32[]) while(%a), condition=%test, body=%inner, x={"known_trip_count":{"n":"5"}}
  %e = (f32[]) while(%d), condition=%test, body=%inner
  %i = f32[] conditional(%e), true_computation=%inner, false_computation=%test
  ROOT %h = f32[4]{0} conditional(%e), branch_computations={%inner, %test}
}
"""


def test_launches_and_waits_are_counted_through_loops():
    assert h100.launches_and_waits(PROGRAM) == (5 + 2 + 1 + 1, 3)
