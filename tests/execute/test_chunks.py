"""How many responses a call takes."""

from types import SimpleNamespace

import numpy as np
import pytest

import jaxquad as jq
from benchmarks import h100
from jaxquad._execute import devices, programs, shapes

GPU = SimpleNamespace(platform="gpu")


@pytest.mark.parametrize("cards", [1, 2, 4])
@pytest.mark.parametrize("count", [300, 1025, 8000, 100_000])
def test_every_card_gets_work_and_little_padding(count, cards):
    size = shapes.plan(2520, count).chunk(count, 1, [GPU] * cards)
    chunks = -(-count // size)
    assert chunks >= cards
    assert chunks * size <= 1.25 * count


def test_short_memory_gives_smaller_chunks_and_the_same_fits(monkeypatch):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(1100, 2)), rng.normal(size=(1100, 64))
    memory = 2 * len(devices._workers()) * 8 * shapes.working_bytes(1280, 3, 1)
    sizes, call = set(), programs.call

    def watched(function, *arguments, **options):
        if function.__name__ == "solve":
            sizes.add(len(arguments[1].y))
        return call(function, *arguments, **options)

    monkeypatch.setattr(devices, "free_memory", lambda: (memory, np.inf))
    monkeypatch.setattr(programs, "call", watched)
    fit = jq.regress(jq.Mean(), x, y)
    assert sizes == {8}
    expected = np.linalg.lstsq(np.c_[np.ones(len(x)), x], y)[0][1:].T
    np.testing.assert_allclose(fit.coef, expected, atol=1e-10)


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
