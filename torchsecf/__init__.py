"""Precise posterior expectations from MCMC draws and their scores."""

from . import _moved, plot
from .adapters import from_pyro
from .draws.draws import Draws
from .elbo import SteinELBO
from .errors import SteinWarning
from .estimation import estimate, weights
from .kernels import AutogradSteinKernel, MaternSteinKernel, RBFSteinKernel, RQSteinKernel, SteinKernel
from .methods import ASECF, CF, MC, SECF, ZV, Auto, AutoZV
from .quantiles import cdf, quantile
from .report import Summary, summary
from .result import Estimate
from .samplers import MALA, ULA
from .thinning import ksd, thin

__all__ = [
    "ASECF",
    "CF",
    "MALA",
    "MC",
    "SECF",
    "ULA",
    "ZV",
    "Auto",
    "AutoZV",
    "AutogradSteinKernel",
    "Draws",
    "Estimate",
    "MaternSteinKernel",
    "RBFSteinKernel",
    "RQSteinKernel",
    "SteinELBO",
    "SteinKernel",
    "SteinWarning",
    "Summary",
    "cdf",
    "estimate",
    "from_pyro",
    "ksd",
    "plot",
    "quantile",
    "summary",
    "thin",
    "weights",
]

_moved.register()
