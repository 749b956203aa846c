"""Data on which fits have stalled or misled."""

import pickle
from fractions import Fraction

import jax
import numpy as np
import pytest

import jaxquad as jq
from benchmarks import batches, campaign
from tests.problems import X, Y


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_as_many_rows_as_coefficients_fit_exactly(dtype):
    rng = np.random.default_rng(0)
    for _ in range(16):
        x, y = rng.normal(size=(5, 4)), rng.normal(size=(5, 256))
        fit = jq.regress(jq.Median(), x, y, dtype=dtype)
        assert fit.converged.all()
        left = jq.Median().deviation(y - x @ fit.coef.T.astype(float))
        assert (left <= fit.gap).all()


def test_the_gap_of_a_vanishing_objective_covers_rounding():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(200, 2)), rng.normal(size=(200, 64))
    y[rng.random(y.shape) < 0.95] = 0
    fit = jq.regress(jq.Median(), x, y, half_life=1)
    assert fit.converged.all()

    def deviation(y, slopes):
        residuals = [
            Fraction(value)
            - sum(Fraction(a) * Fraction(b) for a, b in zip(row, slopes, strict=True))
            for row, value in zip(x, y, strict=True)
        ]
        # The median is among the newest rows, which have nearly all the weight.
        sums = (
            sum(2**i * abs(r - c) for i, r in enumerate(residuals))
            for c in residuals[-4:]
        )
        return min(sums) / (2 ** len(y) - 1)

    for column in np.argsort(fit.objective)[:8]:
        excess = deviation(y[:, column], fit.coef[column]) - deviation(
            y[:, column], [0, 0]
        )
        assert excess <= fit.gap[column]


@pytest.mark.parametrize("half_life", [1, 3, 8])
@pytest.mark.parametrize("q", [jq.Quantile(0.9), jq.EVaR(0.9), jq.Range()], ids=str)
def test_uneven_weights_in_float32(q, half_life):
    rng = np.random.default_rng(half_life)
    x = rng.normal(size=(250, 3))
    y = np.round(x @ rng.normal(size=(3, 32)) + rng.normal(size=(250, 32)))
    fit = jq.regress(q, x, y, half_life=half_life, dtype="float32")
    assert fit.converged.all() and fit.coef.dtype == np.float32
    exact = jq.regress(q, x, y, half_life=half_life)
    np.testing.assert_allclose(fit.objective, exact.objective, rtol=2e-4, atol=1e-5)


@pytest.mark.parametrize("family", ["Quantile", "EVaR", "Expectile"])
def test_a_slice_of_the_campaign(family):
    for batch in batches.plan(2700, [family], shapes=[(40, 2)]):
        if not batch.jit:
            assert not campaign.check(batch, sample=1, timed=False).failures(), batch


@pytest.mark.parametrize(
    "batch",
    [
        batches.Batch("EVaR", "float64", (250, 3), False, "zeros+half_life", 864355),
        batches.Batch("Burg", "float32", (600, 5), False, "half_life", 612295),
        batches.Batch("Burg", "float64", (600, 5), False, "zeros+half_life", 339030),
        batches.Batch("Mean", "float64", (250, 3), False, "zeros+half_life", 489258),
    ],
    ids=lambda batch: f"{batch.family}-{batch.precision}",
)
def test_weights_that_span_dozens_of_orders(batch):
    assert not campaign.check(batch, timed=False).failures()


def test_an_outlier_of_minute_probability_costs_a_divergence_no_digits():
    # While no density is zero, this risk is the mean plus sqrt(beta) standard deviations.
    x, weights = np.array([-1, 1, 1e9]), np.array([0.5, 0.5, 1e-18])
    expected = 1e-9 + 0.1 * np.sqrt(2 - 1e-18)
    assert jq.ChiSquare(0.01).risk(x, weights) == pytest.approx(expected, rel=1e-11)


def test_a_traced_fit_in_float32_crosses_over_from_the_interior_point():
    batch = batches.Batch("Quantile", "float32", (600, 5), True, "lognormal", 966781)
    assert not campaign.check(batch, sample=1, timed=False).failures()


@pytest.mark.filterwarnings("ignore:near the median")
def test_a_fit_keeps_small_data_as_it_was(tmp_path):
    x, y = X.copy(), Y.copy()
    fit = jq.regress(jq.Median(), x, y)
    expected = fit.inference("ker").bse
    y *= 100
    x[0] = 7
    np.testing.assert_array_equal(fit.inference("ker").bse, expected)
    jq.save_model(fit, tmp_path / "fit.npz")
    assert (jq.load_model(tmp_path / "fit.npz").inference("ker").bse == expected).all()


EDITS = {
    "scaled": lambda y: np.multiply(y, 100, out=y),
    "negated": lambda y: np.negative(y, out=y),
    "sorted": lambda y: y.sort(axis=0),
    "one cell": lambda y: y.__setitem__((5, 5), np.nextafter(y[5, 5], 9)),
    "columns swapped": lambda y: y.__setitem__((slice(None), [0, 1]), y[:, [1, 0]]),
}


@pytest.mark.parametrize("edit", EDITS)
def test_large_data_that_was_edited_is_refused(edit, tmp_path):
    y = np.random.default_rng(0).normal(size=(60, 18000))
    y[0, 5] = np.nan
    model = jq.fit_factor_model(jq.Mean(), y, X)
    assert pickle.loads(pickle.dumps(model))._fitted_to()
    EDITS[edit](y)
    for use in (
        model.summary,
        model.inference,
        lambda: jq.save_model(model, tmp_path / "m.npz"),
    ):
        with pytest.raises(
            ValueError, match=r"returns has been changed.*returns\.copy"
        ):
            use()


@pytest.mark.parametrize(
    "setting",
    [
        lambda: jax.numpy_dtype_promotion("strict"),
        lambda: jax.transfer_guard("disallow"),
        lambda: jax.debug_nans(True),
    ],
    ids=["promotion", "transfers", "nans"],
)
def test_strict_settings_change_nothing(setting):
    y = np.c_[Y, np.where(np.arange(60) % 7, Y[::-1], np.nan)]

    def work():
        fit = jq.regress(jq.EVaR(0.8), X, y, dtype="float32")
        rolling = jq.fit_rolling(jq.Median(), Y, X, window=40, step=10)
        errors = jq.regress(jq.Median(), X, Y).inference(draws=20).bse
        return (
            fit.coef,
            jq.smooth(jq.Quantile(0.9), 0.1).risk(Y),
            rolling.loadings,
            errors,
        )

    with setting():
        strict = work()
    for ours, expected in zip(strict, work(), strict=True):
        np.testing.assert_array_equal(ours, expected)


def test_convergence_can_be_filtered_apart_from_data():
    y = np.c_[Y, np.full(60, np.nan)]
    with pytest.warns(UserWarning) as caught:
        jq.regress(jq.Median(), np.c_[X, X[:, 0]], y, max_steps=1)
    found = [(w.category, str(w.message)) for w in caught]
    assert [category for category, _ in found] == [
        jq.ConvergenceWarning,
        *[jq.DataWarning] * 2,
    ]
    assert (
        "steps" in found[0][1]
        and "few rows" in found[1][1]
        and "redundant" in found[2][1]
    )
