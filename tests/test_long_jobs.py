"""The progress bar, and Ctrl-C."""

import itertools
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import jaxquad as jq
from jaxquad._regression import host
from tests.problems import X

Y = np.random.default_rng(0).normal(size=(60, 256 * 60))


@pytest.mark.parametrize("on_a_terminal", [True, False])
def test_a_long_job_shows_a_bar_only_where_someone_watches(
    on_a_terminal, monkeypatch, capsys
):
    monkeypatch.setattr(
        host, "time", SimpleNamespace(monotonic=itertools.count().__next__)
    )
    monkeypatch.setattr(sys.stderr, "isatty", lambda: on_a_terminal)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    jq.regress(jq.Mean(), X, Y[:, :4096])
    assert ("/4096" in capsys.readouterr().err) == on_a_terminal


def test_an_interrupt_abandons_the_remaining_chunks(monkeypatch):
    calls, advance = itertools.count(), host._advance

    def interrupted(*arguments):
        if next(calls) == 2:
            raise KeyboardInterrupt
        return advance(*arguments)

    monkeypatch.setattr(host, "_advance", interrupted)
    with pytest.raises(KeyboardInterrupt):
        jq.regress(jq.Mean(), X, Y)
    assert next(calls) < 50
