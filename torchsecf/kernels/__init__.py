"""Stein kernels, as gpytorch modules."""

from .autograd import AutogradSteinKernel
from .base import SteinKernel
from .matern import MaternSteinKernel
from .rbf import RBFSteinKernel
from .rq import RQSteinKernel

__all__ = ["AutogradSteinKernel", "MaternSteinKernel", "RBFSteinKernel", "RQSteinKernel", "SteinKernel"]
