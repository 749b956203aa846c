"""What a user can read from each stored object, through public names alone.

`write.py` recorded these readings under the release, and the tests take them again.
"""

import numpy as np
import pandas as pd

DIAGNOSTICS = "objective gap converged status steps"
FIT = f"{DIAGNOSTICS} n_obs solver dates"
# By the name of the class: its attributes, and its methods that need no argument.
NAMES = {
    "Fit": f"{FIT} coef intercept resid identifier summary",
    "FormulaFit": f"{FIT} coef intercept resid summary",
    "FactorModel": f"{FIT} loadings intercepts resid summary",
    "RollingFactorModel": f"{FIT} loadings intercepts lag forecast",
    "Inference": "params bse cov draws conf_int method notes",
    "WaldTest": "statistic df pvalue",
    "Portfolio": f"{DIAGNOSTICS} positions risk expected_return shadow_prices "
    "reduced_costs contributions summary",
    "WalkForward": "returns positions turnover costs wealth summary",
    "QuadrangleRegressor": "coef_ intercept_ objective_ gap_ converged_ n_iter_",
    "RiskForecast": "var es alpha next summary",
    "RiskReport": "tables notes",
    "SafeLimits": "models",
    "Summary": "table text",
    "Linear": "coefficients lower upper name",
    "MinReturn": "value name",
    "Turnover": "limit name",
    "Leverage": "limit name",
    "RiskLimit": "limit of returns benchmark weights name",
    "FirstOrder": "formulation",
    "Status": "name value",
    "Infeasible": "args",
    "Unbounded": "args",
}
POSITIONS = [0.5, 0.3, 0.2]


def frames(arrays):
    """The factors and the returns, with labels."""
    dates = pd.bdate_range("2020-01-01", periods=len(arrays["x"]), name="date")
    factors = pd.DataFrame(arrays["x"], dates, ["market", "size", "value"])
    return factors, pd.DataFrame(arrays["y"], dates, ["A", "B", "C"])


def table(arrays):
    """The variables of the formulas."""
    factors, returns = frames(arrays)
    return factors.assign(A=returns["A"], desk=np.resize(["u", "v", "w"], len(factors)))


def read(value, arrays, key=""):
    """Pairs of a key and an array of numbers or of text."""
    for name, part in _parts(value, arrays).items():
        if isinstance(part, np.ndarray | np.generic | str | int | float):
            array = np.asarray(part)
            yield f"{key}/{name}", array.astype(str) if array.dtype == object else array
        else:
            yield from read(part, arrays, f"{key}/{name}")


def _parts(value, arrays):
    kind = type(value).__name__
    if value is None:
        return {"is_none": True}
    if kind in NAMES:
        found = {name: getattr(value, name) for name in NAMES[kind].split()}
        found = {name: a() if callable(a) else a for name, a in found.items()}
        return found | _answers(value, kind, arrays)
    if isinstance(value, pd.Series | pd.DataFrame):
        labels = [np.array([str(label) for label in axis], str) for axis in value.axes]
        frame = pd.DataFrame(value)
        numbers = frame.select_dtypes(["number", "bool"])
        found = {"labels": labels, "values": numbers.to_numpy(float)}
        words = frame.drop(columns=numbers.columns).to_numpy(object)
        return found | ({"words": words} if words.size else {})
    if isinstance(value, dict):
        return value
    if isinstance(value, list | tuple):
        return dict(enumerate(value))
    sample = arrays["y"][:, 0]
    return {"repr": repr(value), "risk": value.risk(sample)}


def _answers(value, kind, arrays):
    x = arrays["x"][:5]
    match kind:
        case "Fit":
            return {"predict": value.predict(x)}
        case "FormulaFit":
            return {"predict": value.predict(table(arrays)[:5])}
        case "FactorModel":
            return {"predict": value.predict(x), "bounds": value.bounds(POSITIONS)}
        case "QuadrangleRegressor":
            has_names = hasattr(value, "feature_names_in_")
            return {"predict": value.predict(frames(arrays)[0][:5] if has_names else x)}
        case "Inference":
            return {"wald_test": value.wald_test(np.eye(4)[1:2])}
        case "SafeLimits":
            return {"check": value.check(POSITIONS).astype(float)}
        case "RiskLimit":
            return {"q": repr(value.q)}
    return {}
