"""The other libraries, each at its best settings. A fit is the intercept, then the slopes."""

import importlib.util
import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.harness import Missing


def require(module, package=None):
    if importlib.util.find_spec(module) is None:
        raise Missing(f"pip install {package or module}")


class Loop(NamedTuple):
    method: str
    seconds: float
    seconds_on_all_cores: float
    fits: np.ndarray


def _run_r(folder, x, y, weights, alpha, mode, repeats=1, *more):
    package = "conquer" if mode == "conquer" else "quantreg"
    probe = ["Rscript", "-e", f"library({package})"]
    if (
        not shutil.which("Rscript")
        or subprocess.run(probe, capture_output=True).returncode
    ):
        raise Missing(f"apt-get install r-cran-{package} libopenblas0-pthread")
    weights = np.ones(len(x)) if weights is None else weights
    for name, array in (("x", x), ("y", y), ("weights", weights)):
        array.T.tofile(Path(folder) / name)
    script = Path(__file__).with_name("quantreg.R")
    levels = ",".join(map(str, np.atleast_1d(alpha)))
    arguments = [script, folder, *x.shape, y.shape[1], levels, mode, repeats, *more]
    # On small matrices BLAS threads only get in the way.
    threads = {} if len(x) > 10**5 else {"OPENBLAS_NUM_THREADS": "1"}
    command = ["Rscript", *map(str, arguments)]
    output = subprocess.check_output(command, env=os.environ | threads, text=True)
    method, *times = output.splitlines()[-1].split()
    return method, *map(float, times)


def quantreg(x, y, alpha, weights=None, *, mode="loop", repeats=3, windows=()):
    """The fastest of br, fn and pfn, or for several levels of qfnb and pfnb.

    The other modes are "cores", "conquer", "rolling" with the `windows`' length and step,
    and "style", for fnc with slopes that are not negative and sum to one, and no weights.
    Reading the data and starting R are not timed.
    """
    with tempfile.TemporaryDirectory() as folder:
        timing = _run_r(folder, x, y, weights, alpha, mode, repeats, *windows)
        fits = np.fromfile(Path(folder) / "coefficients")
    fits = fits.reshape(y.shape[1], -1, x.shape[1] + 1).swapaxes(0, 1)
    return Loop(*timing, fits if len(fits) > 1 else fits[0])


def boot_rq(x, y, alpha):
    """The faster of R's two pairs bootstraps, and its seconds for 1,000 draws."""
    with tempfile.TemporaryDirectory() as folder:
        return _run_r(folder, x, y[:, None], None, alpha, "bootstrap")


def evar_by_bfgs(x, y, alpha):
    """BFGS in the slopes and log t, on whitened factors and least-squares residuals."""
    from scipy.optimize import minimize

    n, beta = len(x), -np.log1p(-alpha)
    basis, triangle = np.linalg.qr((x - x.mean(axis=0)) / np.sqrt(n))
    basis = np.asfortranarray(basis * np.sqrt(n))

    def objective(unknowns, z):
        t = np.exp(unknowns[-1])
        scaled = (z - basis @ unknowns[:-1]) / t
        top = scaled.max()
        mass = np.exp(scaled - top)
        total = mass.sum()
        bound = beta + top + np.log(total / n)
        return t * bound, np.append(
            -(mass @ basis) / total, t * (bound - mass @ scaled / total)
        )

    fits = np.zeros((y.shape[1], x.shape[1] + 1))
    for fit, response in zip(fits, y.T, strict=True):
        start = response @ basis / n
        z = response - response.mean() - basis @ start
        scale = z.std()
        found = minimize(objective, np.zeros(len(fit)), (z / scale,), "BFGS", jac=True)
        fit[1:] = np.linalg.solve(triangle, start + scale * found.x[:-1])
    return fits


def statsmodels_loop(x, y, alpha):
    require("statsmodels")
    from statsmodels.regression.quantile_regression import QuantReg

    design = np.c_[np.ones(len(x)), x]
    return np.array([QuantReg(column, design).fit(alpha).params for column in y.T])


def sklearn_loop(x, y, alpha):
    require("sklearn", "scikit-learn")
    from sklearn.linear_model import QuantileRegressor

    models = [
        QuantileRegressor(quantile=alpha, alpha=0).fit(x, column) for column in y.T
    ]
    return np.array([np.r_[model.intercept_, model.coef_] for model in models])
