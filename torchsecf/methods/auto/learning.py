"""Learning a kernel from the draws.

With K the kernel matrix, P the polynomial and Q = K⁻¹ - K⁻¹P(P'K⁻¹P)⁻¹P'K⁻¹, the objective is minus twice the
restricted log likelihood, log|K| + log|P'K⁻¹P| + (m - p) mean(log f'Qf), in which each integrand has a scale
of its own. To that it adds a prior, and a multiple of the log posterior variance of the estimate.
"""

import math

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from ...draws.folds import Rows
from ...linalg.columns import orthonormal
from ...linalg.descent import adam
from ...linalg.saddle import pad_
from ...solvers.design import with_constant
from ...solvers.polynomials import DRAWS_PER_TERM
from .warped import SHARED, WarpedGram, count_parameters, decay

_FEWEST_STEPS = 20  # more pay only with the draws to keep them from overfitting
_WIDTH, _NUGGET = 3.0, 1e-6  # where it starts: a lengthscale over sqrt(2d) that is nearly a polynomial
# Added to the nugget while learning, or rounding in the gradient would steer the search.
_JITTER = 1e-9
_VARIANCE_WEIGHT = 0.6  # beside the likelihood, which alone cares too little for the tails


def learn(rows: Rows, basis: Tensor, members: Tensor) -> tuple[WarpedGram, Tensor]:
    """Learn the kernel and nugget (B, 2) that best explain the integrands `members` (B, k) of white `rows`.

    `basis` (B, m, p) is the polynomial part.
    """
    # The caller may be in inference mode, whose tensors autograd refuses.
    with torch.inference_mode(False), torch.no_grad():
        objective = Objective(Rows(*(t.clone() for t in vars(rows).values())), basis, members)
        start = rows.x.new_zeros(len(rows.x), 2 + count_parameters(rows.x.shape[2]))
        steps = max(rows.mass.shape[1] // DRAWS_PER_TERM, _FEWEST_STEPS)
        gram, nugget = objective.unpack(adam(objective.gradient, start, steps))
        return gram.resolvable(rows.x.shape[2]), nugget


def geometric_mean(values: Tensor, present: Tensor) -> Tensor:
    """Take the geometric mean (B, 1) of those `values` (B, m) that are `present`."""
    return ((values.log() * present).sum(1, keepdim=True) / present.sum(1, keepdim=True)).exp()


class Objective:
    """The objective for each draw, as a function of θ (B, p): two for the nugget, then the kernel's."""

    def __init__(self, rows: Rows, basis: Tensor, members: Tensor) -> None:
        self.rows, self.present, d = rows, rows.present, rows.x.shape[2]
        self.columns, self.values = (t * self.present[..., None] for t in (with_constant(basis), rows.values))
        self.lengthscale = rows.x.new_full((1, 1, 1), _WIDTH * math.sqrt(2 * d))
        self.freedom = (rows.sizes - self.columns.any(1).sum(1, keepdim=True)).to(rows.x)
        self.root_weight = (_VARIANCE_WEIGHT * self.freedom[..., None]).sqrt()
        self.identity = torch.ones_like(rows.mass).diag_embed()
        count = members.sum(1, keepdim=True).clamp_min(1).to(rows.x)
        self.weights = -(1 + _VARIANCE_WEIGHT) * self.freedom * members / count
        # Integrands on the same draws are far from independent evidence, so the prior fades slowly.
        self.prior = 2 * d * count.rsqrt()

    def unpack(self, theta: Tensor) -> tuple[WarpedGram, Tensor]:
        """Split θ into the kernel and the nugget (B, 2)."""
        gram = WarpedGram(theta[:, 2:], self.lengthscale)
        return gram, _JITTER / 100 + _NUGGET * (3 * theta[:, :2]).exp()

    def gradient(self, theta: Tensor) -> Tensor:
        """Differentiate in θ (B, p). The m × m part is done by hand, which is far faster than autograd."""
        with torch.enable_grad():
            gram, nugget = self.unpack(leaf := theta.detach().requires_grad_())
            parts, (own, typical) = gram.factors(self.rows.x, self.rows.u), (nugget + _JITTER).split(1, 1)
            noise = own * parts.diagonal + typical * geometric_mean(parts.diagonal, self.present)
        base = decay(parts.near, parts.far)
        matrix = (parts.left @ parts.right.mT).mul_(base)
        matrix.diagonal(0, 1, 2).add_(noise)
        factor = torch.linalg.cholesky_ex(pad_(matrix, self.present).mT)[0]
        # With L⁻¹P = UR, Q = L⁻ᵀ(I - UU')L⁻¹, and the last column of L⁻ᵀU is the cubature rule over its norm.
        inverse = solve_triangular(factor, self.identity, upper=False)
        back = inverse.mT @ orthonormal(inverse @ self.columns)
        precision = (inverse.mT @ inverse).baddbmm_(back, back.mT, alpha=-1)
        precision.diagonal(0, 1, 2).mul_(self.present)
        a = precision @ self.values
        # Without a floor, an integrand that the polynomial fits exactly would teach its rounding errors.
        energy = (a * self.values).sum(1).abs() + 1e-14 * precision.diagonal(0, 1, 2).sum(1, True).abs()
        rule = back[..., -1:] * self.root_weight
        scaled = a * (self.weights / energy)[:, None]
        slope = precision.baddbmm_(torch.cat([scaled, rule], 2), torch.cat([a, rule], 2).mT)
        matrix.diagonal(0, 1, 2).sub_(noise)
        # The kernel is symmetric, so its left factors account for half of the gradient.
        by_near = matrix.mul_(slope) @ parts.far * (2 * math.log(2))
        by_left = base.mul_(slope) @ parts.right * 2
        with torch.enable_grad():
            # One scalar, since torch imports SymPy to check `grad_outputs`, which outlasts a whole fit.
            pairs = (parts.near, by_near), (parts.left, by_left), (noise, slope.diagonal(0, 1, 2))
            first, second, third = (a.flatten() @ b.flatten() for a, b in pairs)
            (total,) = torch.autograd.grad(first + second + third, leaf)
        total[:, 2 + len(SHARED) :] += self.prior * theta[:, 2 + len(SHARED) :]
        return (total / self.freedom).nan_to_num(0, 0, 0)
