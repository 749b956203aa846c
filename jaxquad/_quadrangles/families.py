"""The public families, which saved models and the command line know by name."""

from jaxquad._quadrangles.asymmetric_lp import AsymmetricLp
from jaxquad._quadrangles.base import Quadrangle
from jaxquad._quadrangles.biased_mean import BiasedMean
from jaxquad._quadrangles.coherent_expectile import CoherentExpectile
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
from jaxquad._quadrangles.quantile import Median, Quantile
from jaxquad._quadrangles.range import Range
from jaxquad._quadrangles.superquantile import Superquantile
from jaxquad._quadrangles.total_variation import TotalVariation

# Numbers alone describe each of these.
FAMILIES: tuple[type[Quadrangle], ...] = (
    AsymmetricLp, BiasedMean, Burg, ChiSquare, CoherentExpectile, CressieRead, CVaRNorm,
    EVaR, Expectile, Hellinger, Huber, KL, LogExp, Mean, Median, MixedQuantile, Quantile,
    Range, Superquantile, TotalVariation,
)  # fmt: skip
