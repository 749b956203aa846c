"""The public names. Each loads on first use, so that a program waits only for its own."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxquad._core.constraints import Linear
    from jaxquad._core.warnings import ConvergenceWarning, DataWarning
    from jaxquad._desk.backtest import backtest
    from jaxquad._desk.drawdowns import drawdowns
    from jaxquad._desk.forecast import RiskForecast, forecast_risk
    from jaxquad._desk.report import RiskReport, risk_report
    from jaxquad._execute.cache import clear_cache
    from jaxquad._factor.attribution import contributions, worst_case
    from jaxquad._factor.fit import fit_factor_model
    from jaxquad._factor.model import FactorModel
    from jaxquad._factor.rolling import RollingFactorModel, fit_rolling
    from jaxquad._factor.safe_limits import SafeLimits
    from jaxquad._inference.inference import Inference
    from jaxquad._io import read_returns
    from jaxquad._io.example import load_example
    from jaxquad._io.models import load_model, save_model
    from jaxquad._optimize.first_order import FirstOrder
    from jaxquad._optimize.status import Infeasible, Status, Unbounded
    from jaxquad._quadrangles.asymmetric_lp import AsymmetricLp
    from jaxquad._quadrangles.axioms import check
    from jaxquad._quadrangles.base import Quadrangle
    from jaxquad._quadrangles.biased_mean import BiasedMean
    from jaxquad._quadrangles.buffered import buffered_probability
    from jaxquad._quadrangles.coherent_expectile import CoherentExpectile
    from jaxquad._quadrangles.combinators import reflect, scale, symmetric_max
    from jaxquad._quadrangles.cvar_norm import CVaRNorm
    from jaxquad._quadrangles.divergences import (
        KL,
        Burg,
        ChiSquare,
        CressieRead,
        EVaR,
        Hellinger,
    )
    from jaxquad._quadrangles.expectile import Expectile
    from jaxquad._quadrangles.huber import Huber
    from jaxquad._quadrangles.log_exp import LogExp
    from jaxquad._quadrangles.mean import Mean
    from jaxquad._quadrangles.mixed_quantile import MixedQuantile
    from jaxquad._quadrangles.mixture import mix, symmetrize
    from jaxquad._quadrangles.phi_divergence import PhiDivergence
    from jaxquad._quadrangles.quantile import Median, Quantile
    from jaxquad._quadrangles.range import Range
    from jaxquad._quadrangles.smoothing import smooth
    from jaxquad._quadrangles.spectral import Spectral
    from jaxquad._quadrangles.superquantile import Superquantile
    from jaxquad._quadrangles.total_variation import TotalVariation
    from jaxquad._quadrangles.user_defined import (
        from_deviation,
        from_error,
        from_regret,
    )
    from jaxquad._regression.formula import regress_formula
    from jaxquad._regression.regress import regress
    from jaxquad._regression.result import Fit
else:

    def __getattr__(name: str) -> object:
        for module, names in _HOMES.items():
            if name in names.split():
                globals()[name] = getattr(import_module(f"jaxquad.{module}"), name)
                return globals()[name]
        raise AttributeError(name)


_HOMES = {
    "_core.constraints": "Linear",
    "_core.warnings": "ConvergenceWarning DataWarning",
    "_desk.backtest": "backtest",
    "_desk.drawdowns": "drawdowns",
    "_desk.forecast": "RiskForecast forecast_risk",
    "_desk.report": "RiskReport risk_report",
    "_execute.cache": "clear_cache",
    "_factor.attribution": "contributions worst_case",
    "_factor.fit": "fit_factor_model",
    "_factor.model": "FactorModel",
    "_factor.rolling": "RollingFactorModel fit_rolling",
    "_factor.safe_limits": "SafeLimits",
    "_inference.inference": "Inference",
    "_io": "read_returns",
    "_io.example": "load_example",
    "_io.models": "load_model save_model",
    "_optimize.first_order": "FirstOrder",
    "_optimize.status": "Infeasible Status Unbounded",
    "_quadrangles.asymmetric_lp": "AsymmetricLp",
    "_quadrangles.axioms": "check",
    "_quadrangles.base": "Quadrangle",
    "_quadrangles.biased_mean": "BiasedMean",
    "_quadrangles.buffered": "buffered_probability",
    "_quadrangles.coherent_expectile": "CoherentExpectile",
    "_quadrangles.combinators": "reflect scale symmetric_max",
    "_quadrangles.cvar_norm": "CVaRNorm",
    "_quadrangles.divergences": "KL Burg ChiSquare CressieRead EVaR Hellinger",
    "_quadrangles.expectile": "Expectile",
    "_quadrangles.huber": "Huber",
    "_quadrangles.log_exp": "LogExp",
    "_quadrangles.mean": "Mean",
    "_quadrangles.mixed_quantile": "MixedQuantile",
    "_quadrangles.mixture": "mix symmetrize",
    "_quadrangles.phi_divergence": "PhiDivergence",
    "_quadrangles.quantile": "Median Quantile",
    "_quadrangles.range": "Range",
    "_quadrangles.smoothing": "smooth",
    "_quadrangles.spectral": "Spectral",
    "_quadrangles.superquantile": "Superquantile",
    "_quadrangles.total_variation": "TotalVariation",
    "_quadrangles.user_defined": "from_deviation from_error from_regret",
    "_regression.formula": "regress_formula",
    "_regression.regress": "regress",
    "_regression.result": "Fit",
}

__all__ = [
    "KL",
    "AsymmetricLp",
    "BiasedMean",
    "Burg",
    "CVaRNorm",
    "ChiSquare",
    "CoherentExpectile",
    "ConvergenceWarning",
    "CressieRead",
    "DataWarning",
    "EVaR",
    "Expectile",
    "FactorModel",
    "FirstOrder",
    "Fit",
    "Hellinger",
    "Huber",
    "Infeasible",
    "Inference",
    "Linear",
    "LogExp",
    "Mean",
    "Median",
    "MixedQuantile",
    "PhiDivergence",
    "Quadrangle",
    "Quantile",
    "Range",
    "RiskForecast",
    "RiskReport",
    "RollingFactorModel",
    "SafeLimits",
    "Spectral",
    "Status",
    "Superquantile",
    "TotalVariation",
    "Unbounded",
    "backtest",
    "buffered_probability",
    "check",
    "clear_cache",
    "contributions",
    "drawdowns",
    "fit_factor_model",
    "fit_rolling",
    "forecast_risk",
    "from_deviation",
    "from_error",
    "from_regret",
    "load_example",
    "load_model",
    "mix",
    "read_returns",
    "reflect",
    "regress",
    "regress_formula",
    "risk_report",
    "save_model",
    "scale",
    "smooth",
    "symmetric_max",
    "symmetrize",
    "worst_case",
]
