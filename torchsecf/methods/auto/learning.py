"""Learning a kernel from the draws, by restricted maximum likelihood."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...linalg.saddle import Saddle, pad_
from ...solvers.design import with_constant
from .features import Features, noise
from .rows import Rows
from .warped import SHARED, WarpedGram, count_parameters, decay

STEPS = 32
_LEAST_NUGGET = 1e-11
# A further nugget while learning. Without it, rounding in the gradient would steer the search.
_STEADYING = 1e-9
_RIDGE = 1e-9  # far too small to bias a fit, but it gives an empty column a coefficient
_BOUND = 8.0
# How much the variance of the estimate counts beside the likelihood.
_AIM = 0.6


def learn(
    rows: Rows,
    basis: Features,
    members: Tensor,
    lengthscale: Tensor,
    nugget: Tensor,
    advance: Callable[[int], object],
) -> tuple[WarpedGram, Tensor]:
    """The kernel and nugget (B, 2) that best explain some of the integrands, each at its own scale.

    Args:
        rows: Whitened draws, with no gradient.
        basis: The polynomial part.
        members: (B, k) True for the integrands to learn from.
        lengthscale: (B, 1, 1) where to start.
        nugget: (B, 1) likewise.
        advance: Is told of each step.
    """
    # The caller may be in inference mode, whose tensors autograd refuses.
    with torch.inference_mode(False), torch.no_grad():
        rows = Rows(rows.x.clone(), rows.u.clone(), rows.values, rows.mass.clone(), rows.folds)
        evidence = _Evidence(rows, basis, members, lengthscale.clone(), nugget.clone())
        start = rows.x.new_zeros(len(rows.x), 2 + count_parameters(rows.x.shape[-1]))
        return evidence.unpack(_descend(evidence.gradient, start, advance))


class _Evidence:
    """Minus twice the log likelihood per draw: log|K| + log|P'K⁻¹P| + (m - p) mean(log f'Qf), and a prior."""

    def __init__(
        self, rows: Rows, basis: Features, members: Tensor, lengthscale: Tensor, nugget: Tensor
    ) -> None:
        self.rows, self.lengthscale, self.nugget = rows, lengthscale, nugget
        self.present = present = rows.present
        self.columns = with_constant(basis(rows.x, rows.u)) * present[..., None]
        self.freedom = (rows.sizes - self.columns.any(1).sum(1))[:, None].to(rows.x)
        self.values = rows.values * present[..., None]
        count = members.sum(1, keepdim=True).clamp_min(1).to(rows.x)
        # Integrands on the same draws are far from independent evidence, so the prior fades slowly.
        self.shares, self.prior = members / count, 2 * rows.x.shape[-1] * count.rsqrt()

    def unpack(self, theta: Tensor) -> tuple[WarpedGram, Tensor]:
        gram = WarpedGram(theta[:, 2:], self.lengthscale).resolvable(self.rows.x.shape[-1])
        return gram, _LEAST_NUGGET + self.nugget * (3 * theta[:, :2]).exp()

    def gradient(self, theta: Tensor) -> Tensor:
        """(B, p). The part that is m × m is done by hand, which is several times faster than autograd."""
        with torch.enable_grad():
            leaf = theta.detach().requires_grad_()
            gram, nugget = self.unpack(leaf)
            parts = gram.factors(self.rows.x, self.rows.u)
            added = noise(parts.diagonal, nugget + _STEADYING, self.present)
        base = decay(parts.near, parts.far)
        matrix = (parts.left @ parts.right.mT).mul_(base)
        matrix.diagonal(0, 1, 2).add_(added)
        factor = torch.linalg.cholesky_ex(pad_(matrix, self.present).mT)[0]
        saddle = Saddle(factor, self.columns, matrix.new_full((1, 1), _RIDGE))
        precision = saddle.precision()
        precision.diagonal(0, 1, 2).mul_(self.present)
        a = precision @ self.values
        # Without a floor, an integrand that the polynomial fits exactly would teach its rounding errors.
        floor = 1e-14 * precision.diagonal(0, 1, 2).sum(1, keepdim=True).abs()
        energy = (a * self.values).sum(1).abs() + floor
        fit = a * (-(1 + _AIM) * self.freedom * self.shares / energy)[:, None]
        aim = (saddle.weights() / saddle.weight_norm()[:, None] * (_AIM * self.freedom).sqrt())[..., None]
        slope = precision.baddbmm_(torch.cat([fit, aim], -1), torch.cat([a, aim], -1).mT)
        matrix.diagonal(0, 1, 2).sub_(added)
        # The kernel is symmetric, so its left factors account for half of the gradient.
        by_near = matrix.mul_(slope) @ parts.far * (2 * math.log(2))
        by_left = base.mul_(slope) @ parts.right * 2
        with torch.enable_grad():
            by_noise = (added * slope.diagonal(0, 1, 2)).sum()
            surrogate = (parts.near * by_near).sum() + (parts.left * by_left).sum() + by_noise
        (total,) = torch.autograd.grad(surrogate, leaf)
        total[:, 2 + SHARED :] += self.prior * theta[:, 2 + SHARED :]
        return (total / self.freedom).nan_to_num(0, 0, 0)


def _descend(gradient: Callable[[Tensor], Tensor], theta: Tensor, advance: Callable[[int], object]) -> Tensor:
    """Adam, with a rate for each parameter that grows while its gradient keeps its sign (Jacobs 1988).

    Some parameters must travel far while others sit in a narrow valley. No step branches on a comparison,
    so the result moves smoothly with the data.
    """
    momentum, power, rate = torch.zeros_like(theta), torch.zeros_like(theta), torch.full_like(theta, 0.3)
    for step in range(1, STEPS + 1):
        slope = gradient(theta)
        agreement = 2 * slope * momentum / (slope.square() + momentum.square() + 1e-8)
        rate = (rate * (0.375 * agreement - 0.125).exp()).clamp_max(1)
        momentum, power = momentum.lerp(slope, 0.3), power.lerp(slope.square(), 0.1)
        direction = momentum / (1 - 0.7**step) / ((power / (1 - 0.9**step)).sqrt() + 1e-4)
        theta = (theta - rate * (1 - (step - 1) / STEPS) * direction).clamp(-_BOUND, _BOUND)
        advance(1)
    return theta
