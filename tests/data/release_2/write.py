"""How commit b15d600 wrote this folder, under pandas 2.2. Never run it again here."""

import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from readings import frames, read, table

import jaxquad as jq
from jaxquad import portfolio
from jaxquad.sklearn import QuadrangleRegressor

warnings.simplefilter("ignore", jq.DataWarning)
folder = Path(sys.argv[1])
rng = np.random.default_rng(2)
x = 0.002 + 0.01 * rng.normal(size=(60, 3))
slopes = np.array([[0.8, 0.3, 0.2], [0.3, 0.1, 0.7], [0.2, 0.7, 0.2]])
y = x @ slopes.T + 0.004 * rng.standard_t(5, (60, 3))
arrays = {"x": x, "y": y}
factors, returns = frames(arrays)
q, levels = jq.Quantile(0.73), [jq.Quantile(0.37), jq.Quantile(0.73)]

# These limits bind, and yet leave some slopes room to move in a bootstrap.
bounds = {"bounds": (0, 0.7)}
total = jq.Linear(1, lower=1, upper=1, name="total")
by_matrix = jq.Linear(
    np.array([[1.0, 1, 1], [1, -1, 0]]), [1, -np.inf], [1, 0.1], name="rows"
)
by_label = jq.Linear({"market": 1, "size": -1}, upper=0.1, name="tilt")
matrix = bounds | {"constraints": [by_matrix]}
labels = {"bounds": (0, dict.fromkeys(factors, 0.7)), "constraints": [total, by_label]}
rolling = {"window": 40, "step": 10}

models = {
    "fit": jq.regress(levels, factors, returns, half_life=30, identifier=True),
    "fit_bounds": jq.regress(q, x, y[:, 0], **bounds),
    "fit_matrix": jq.regress(q, x, y, **matrix),
    "fit_labels": jq.regress(q, factors, returns["A"], **labels),
    "factor_model": jq.fit_factor_model(q, returns, factors),
    "factor_model_matrix": jq.fit_factor_model(q, y, x, **matrix),
    "factor_model_labels": jq.fit_factor_model(q, returns, factors, **labels),
    "rolling": jq.fit_rolling(q, returns, factors, lag=1, **rolling),
    "rolling_labels": jq.fit_rolling(q, returns, factors, **rolling, **labels),
    "fit_first_order": jq.regress(jq.Mean(), x, y[:, 0], solver=jq.FirstOrder()),
    "fit_penalised": jq.regress(q, x, y[:, 0], l1=[1e-4, 1e-3], l2=1e-3),
}
for name, model in models.items():
    jq.save_model(model, folder / f"{name}.npz")

mandate = [
    jq.Linear(pd.Series({"A": 1.0, "B": 1.0}), upper=0.45, name="pair"),
    jq.Linear(pd.DataFrame([[1.0, -1.0]], ["spread"], ["A", "C"]), -0.5, 0.5),
    portfolio.MinReturn(0.001),
    portfolio.Turnover(0.9, name="trades"),
    portfolio.Leverage(1.4),
    portfolio.RiskLimit(jq.Quantile(0.9), 0.02, returns=returns[:30], name="early"),
]
held = {"bounds": (-0.2, 0.8), "current": {"A": 0.5, "B": 0.3, "C": 0.2}}


def raised(work, *arguments, **options):
    try:
        work(*arguments, **options)
    except ValueError as error:
        return error


def least_risk(past, held):
    return portfolio.min_risk(q, past)


objects = models | {
    "formula": jq.regress_formula(q, "A ~ center(market) + desk", table(arrays)),
    "formula_labels": jq.regress_formula(
        q, "A ~ market + size + value", table(arrays), **labels
    ),
    "inference": jq.regress(levels, factors, returns["A"]).inference("nid"),
    "inference_bounds": models["fit_bounds"].inference(draws=20),
    "inference_labels": models["fit_labels"].inference("block", draws=20),
    "wald_test": models["factor_model"].inference("ker").wald_test("size = value"),
    "summary": models["fit_labels"].summary(),
    "estimator": QuadrangleRegressor(q, l1=1e-4).fit(x, y),
    "estimator_labels": QuadrangleRegressor(q, **labels).fit(factors, returns["A"]),
    "mandate": mandate,
    "linear": [total, by_matrix, by_label],
    "min_risk": portfolio.min_risk(q, returns, constraints=mandate, **held),
    "min_risk_numpy": portfolio.min_risk(jq.EVaR(0.8), y, bounds=(0, 0.4)),
    "max_ratio": portfolio.max_ratio(q, returns),
    "max_return": portfolio.max_return(returns, constraints=mandate, **held),
    "risk_parity": portfolio.risk_parity(q, returns),
    "frontier": portfolio.frontier(q, returns, points=3),
    "walk_forward": portfolio.walk_forward(least_risk, returns, costs=0.001, **rolling),
    "errors": [
        raised(portfolio.min_risk, q, returns, bounds=(0, 0.3)),
        raised(portfolio.max_return, returns, bounds=None),
    ],
    "safe_limits": jq.SafeLimits([(q, 0.03)], returns, factors),
    "forecast": jq.forecast_risk(returns, alpha=0.8, window=40, step=10),
    "report": jq.risk_report(
        returns, held["current"], factors=factors, levels=(0.7, 0.8)
    ),
    "first_order": jq.FirstOrder(formulation="deviation"),
    "status": list(jq.Status),
    "quadrangles": [
        *(jq.Mean(2), jq.Median(), q, jq.Range(), jq.Superquantile(0.8), jq.EVaR(0.8)),
        *(jq.KL(0.5), jq.Burg(0.1), jq.ChiSquare(1), jq.Hellinger(0.1)),
        *(jq.CressieRead(3, 0.3), jq.TotalVariation(0.2), jq.CVaRNorm(0.5)),
        *(jq.Expectile(0.9), jq.CoherentExpectile(0.9), jq.BiasedMean(0.01)),
        *(jq.Huber(0.01), jq.LogExp(5), jq.AsymmetricLp(3, 1, 1.5)),
        *(jq.MixedQuantile([0.7, 0.9], [1, 2]), jq.mix([q, jq.Mean()], [0.5, 0.5])),
        *(jq.scale(q, 2), jq.reflect(q), jq.smooth(q, 0.01)),
        *(jq.symmetrize(q), jq.symmetric_max(q)),
    ],
}
expected = {}
for name, value in objects.items():
    (folder / f"{name}.pickle").write_bytes(pickle.dumps(value, protocol=4))
    expected.update(read(value, arrays, name))
    if name.endswith(("bounds", "matrix", "labels")) and hasattr(value, "inference"):
        expected[f"draws of {name}"] = np.asarray(value.inference(draws=20).draws)
np.savez_compressed(folder / "expected.npz", **arrays, **expected)
