"""A Stein term that jumps, and so cancels the jump of an indicator.

For a standard normal, p(z) = Φ(min(z, c)) (1 - Φ(max(z, c))) / φ(z) solves p' - zp = 1{z ≤ c} - Φ(c). It is
continuous and bounded, so its Stein term p' + ps has mean zero whatever the target. Taking that term from
1{z ≤ c} leaves Φ(c) - p (z + s): a smooth function of the hubs, and a part that is zero if z is normal.
"""

import math

import torch
from torch import Tensor

from ..transport.units import REACH
from ..uncertainty.autocorrelation import variance_of_mean
from .surrogate import Surrogate


def cancel_jumps(surrogate: Surrogate, thresholds: Tensor) -> tuple[Tensor, Tensor]:
    """Give the control variates (m, t, k) of the indicators that y is at or below `thresholds` (t, k).

    It also gives (t, k, 3) y's density there, with the variance and the effective size of that estimate.
    """
    level, slope, z, score = (t[:, None] for t in surrogate[1:5])
    cut = (thresholds - level) / slope
    control, mills = jump_term(z, score, cut)
    # The derivative in the threshold of what the term leaves is unbiased for the density.
    density = cut.square_().div_(-2).exp_().div_(slope * math.sqrt(2 * math.pi))
    density *= mills.mul_(z + score).add_(1)
    mean, error = density.mean(0), variance_of_mean(density.transpose(0, 1))
    return control, torch.stack([mean, error, density.sub_(mean).square_().mean(0) / error], 2)


def jump_term(z: Tensor, score: Tensor, cut: Tensor) -> tuple[Tensor, Tensor]:
    """Give the Stein term of p, and -(∂p/∂c) / φ(c)."""
    inside, cut = z.clamp(-REACH, REACH), cut.clamp(-REACH, REACH)
    lower, upper = ((sign * inside / math.sqrt(2)).erfc_() for sign in (-1, 1))
    left, chance, within = inside <= cut, (cut / -math.sqrt(2)).erfc_().div_(2), (inside == z).to(z)
    mills = lower.where(left, -upper).mul_((inside.square() / 2).exp_() * math.sqrt(math.pi / 2))
    return left.to(z).sub_(chance).mul_(within.addcmul(mills, score.addcmul(inside, within))), mills
