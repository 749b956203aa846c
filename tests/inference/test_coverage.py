"""Intervals and tests have about their stated size, or are withheld."""

import numpy as np
import pytest

import jaxquad as jq
from benchmarks.coverage import coverage, dated, fanning, normal


@pytest.mark.parametrize("options", [{"overlap": 12}, {"persistence": 0.7}, {}])
def test_the_default_allows_for_dependence_between_dates(options):
    covered, withheld = coverage(jq.Mean(), dated(normal(128, **options)), None)
    assert 0.9 < covered < 0.985 and not withheld


def test_a_method_that_ignores_strong_dependence_gives_no_interval():
    assert coverage(jq.Median(), dated(normal(8, overlap=12)), "nid")[1] == 1


def test_a_far_tail_has_intervals_that_cover_or_none():
    covered, withheld = coverage(jq.Quantile(0.998), fanning(0.998, 64), None)
    assert (1 - covered) * (1 - withheld) < 0.05 < withheld


@pytest.mark.filterwarnings("ignore::jaxquad.DataWarning")
def test_many_levels_on_few_rows_have_no_test():
    x, y = np.random.default_rng(0).normal(size=(2, 235))
    levels = [jq.Quantile(alpha) for alpha in np.arange(20, 80) / 100]
    assert np.isnan(
        jq.regress(levels, x, y).inference("nid").equal_slopes_test().pvalue
    )
