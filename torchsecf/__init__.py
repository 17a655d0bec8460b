"""Precise posterior expectations from MCMC draws and their scores."""

from . import _moved, plot
from .adapters import from_cmdstan, from_numpyro, from_pymc, from_pyro
from .draws.draws import Draws
from .elbo import SteinELBO
from .errors import SteinWarning
from .estimation import estimate, weights
from .evidence import log_evidence, tempered_evidence
from .kernels import AutogradSteinKernel, MaternSteinKernel, RBFSteinKernel, RQSteinKernel, SteinKernel
from .methods import ASECF, CF, MC, SECF, ZV, Auto, AutoZV
from .prediction import predict
from .quantiles import cdf, quantile
from .report import Summary, summary
from .result import Estimate
from .samplers import MALA, ULA
from .sampling import refine, sample
from .thinning import ksd, thin

__version__ = "0.3.0"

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
    "from_cmdstan",
    "from_numpyro",
    "from_pymc",
    "from_pyro",
    "ksd",
    "log_evidence",
    "plot",
    "predict",
    "quantile",
    "refine",
    "sample",
    "summary",
    "tempered_evidence",
    "thin",
    "weights",
]

_moved.register()
