"""Kernel candidates, fixed and learned.

With landmarks whose kernel matrix is LL', the kernel's features are k0(x, landmarks) L⁻ᵀ. A unit ridge on
those, with each draw weighted by one over its noise, is SECF with a nugget if every draw is a landmark.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...draws.folds import Rows
from ...draws.whitening import Frame
from ...kernels.gram import Gram
from ...kernels.radial import RadialGram
from ...kernels.rq import RQ
from ...linalg.columns import LEAST_RIDGE, ridge_factor
from ...linalg.tiling import wants_gradient
from ...transport.hubs import TESTED
from .fitting import Columns, remoteness
from .learning import geometric_mean, learn
from .polynomials import POLYNOMIAL_SHARE, polynomial

# Its lengthscale over sqrt(d), and its nugget: between interpolating, and smoothing over a kink.
_FIXED_WIDTH, _FIXED_NUGGET = 1.5, 1e-3
_LEARNED_ON = 400  # draws. The gain grows about with their cube, and so does the cost of each step.


def fixed_kernel(frame: Frame, rows: Rows, landmarks: int) -> Columns:
    """Make the columns of a first-order rational quadratic kernel."""
    d = frame.dimension(rows.x)
    gram = RadialGram(RQ(), 1, rows.x.new_full((1, 1, 1), _FIXED_WIDTH * math.sqrt(d)))
    return kernel_columns(frame, rows, gram, rows.x.new_full((1, 2), _FIXED_NUGGET), landmarks)


@torch.no_grad()
def learned_kernels(frame: Frame, rows: Rows, landmarks: int) -> list[Columns]:
    """Learn one kernel on the even folds, and another on the odd folds."""
    frame = _near_the_axes(frame)
    halves = Rows(*frame(rows.x, rows.u), rows.values, rows.mass).halves()
    # An integrand that is mostly ties, like an indicator, would spoil the kernel for the smooth ones.
    jumps = (halves.values.diff(dim=1) == 0).sum(1) > halves.mass.shape[1] // 4
    variances = halves.values.var(1) * (~jumps | jumps.all(1, keepdim=True))
    sizes, chosen = variances.topk(min(TESTED, variances.shape[1]))
    halves = replace(halves, values=halves.values.take_along_dim(chosen[:, None], 2))
    halves = halves.thinned(min(_LEARNED_ON, landmarks * 3 // 4), remoteness(halves))
    basis = polynomial(Frame(), halves, POLYNOMIAL_SHARE, 2).at(halves.x, halves.u)
    gram, nuggets = learn(halves, basis, sizes > 0)
    grams = (replace(gram, theta=theta) for theta in gram.theta.chunk(2))
    return [kernel_columns(frame, rows, *own, landmarks) for own in zip(grams, nuggets.chunk(2), strict=True)]


@torch.no_grad()
def kernel_columns(frame: Frame, rows: Rows, gram: Gram, nugget: Tensor, count: int) -> Columns:
    """Make the features of `gram` on up to `count` landmarks, followed by a polynomial.

    The noise's variance is `nugget` (B or 1, 2) times k0(x, x) and its geometric mean.
    """
    framed = Rows(*frame(rows.x, rows.u), rows.values[..., :0], rows.mass)
    some, basis = framed.thinned(count, remoteness(framed)), polynomial(frame, rows, POLYNOMIAL_SHARE, 2)
    y, v, present = some.x.detach(), some.u.detach(), some.present
    diagonal = gram.diagonal(y, v)
    inner = gram.cross(y, v, y, v) * (present[:, None] & present[..., None])
    factor = ridge_factor(inner, 9 * LEAST_RIDGE * diagonal)
    # What the landmarks miss of another draw is noise too. It is about what they miss of the last few.
    missed = (factor.diagonal(0, 1, 2).square() / diagonal).where(present, 1).sort(1).values
    missed = missed[:, missed.shape[1] // 16, None] * (1 - some.sizes.to(y) / rows.sizes)
    own, typical = nugget[:, :1] + missed, nugget[:, 1:] * geometric_mean(diagonal, present)

    def at(x: Tensor, u: Tensor) -> Tensor:
        block = (gram.block if wants_gradient(x, u) else gram.cross)(*frame(x, u), y, v) * present[:, None]
        features = torch.linalg.solve_triangular(factor.mT, block, upper=True, left=False)
        return torch.cat([features, basis.at(x, u)], 2)

    def noise(x: Tensor, u: Tensor) -> Tensor:
        return own * gram.diagonal(*frame(x, u)) + typical

    return Columns(at, y.shape[1] + basis.width, y.shape[1], noise)


def _near_the_axes(frame: Frame) -> Frame:
    """Make `frame` undo only strong correlations, since a model's own coordinates are the best to warp."""
    if frame.mixing is None or frame.scale is None:
        return frame
    covariance = frame.mixing[1] @ frame.mixing[1].mT
    scale = covariance.diagonal(0, 1, 2).sqrt()[:, None]
    correlation = covariance / scale / scale.mT
    values, vectors = torch.linalg.eigh(correlation)
    excess = torch.nn.functional.softshrink(values.clamp_min(1e-16).log(), 1.5)[:, None]
    forward, backward = ((vectors * (sign * excess / 2).exp()) @ vectors.mT for sign in (-1, 1))
    left = (forward @ correlation * forward).sum(-1).sqrt()[:, None]
    return replace(frame, scale=frame.scale * scale, mixing=(forward / left, backward * left))
