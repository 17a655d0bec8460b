"""Precise posterior expectations from MCMC draws and their scores."""

from . import plot
from .draws import Draws
from .errors import SteinWarning
from .estimation import estimate, weights
from .kernels import AutogradSteinKernel, MaternSteinKernel, RBFSteinKernel, RQSteinKernel, SteinKernel
from .methods import ASECF, CF, MC, SECF, ZV, Auto, AutoZV
from .pyro import MALA, ULA, from_pyro
from .quality import ksd, thin
from .report import Summary, summary
from .result import Estimate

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
    "SteinKernel",
    "SteinWarning",
    "Summary",
    "estimate",
    "from_pyro",
    "ksd",
    "plot",
    "summary",
    "thin",
    "weights",
]
