"""Stein terms that jump, and so cancel the jump of an indicator.

For a standard normal, p(z) = Φ(min(z, c)) (1 - Φ(max(z, c))) / φ(z) solves p' - zp = 1{z ≤ c} - Φ(c). It is
continuous and bounded, so its Stein term p' + ps has mean zero whatever the target. Taking that term from
1{z ≤ c} leaves Φ(c) - p (z + s): a smooth function of the hubs, and a part that is zero if z is normal.
"""

import math

import torch
from torch import Tensor

from ..draws.folds import by_fold
from ..linalg.ridge import cross_fit
from ..linalg.tiling import split, tile_size
from ..transport.units import REACH
from ..uncertainty.autocorrelation import variance_of_mean
from .surrogate import Surrogate

# A prior on the slopes, worth so many draws: they are small, and few draws lie beyond a far threshold.
_PRIOR_DRAWS = 2.0


def fit_jump_terms(surrogate: Surrogate, below: Tensor, thresholds: Tensor) -> tuple[Tensor, Tensor]:
    """Fit the indicators `below` (m, t, k) that y is at or below `thresholds` (t, k).

    Returns:
        (m, t, k) their held-out control variates. Then (t, k, 3) y's density at the thresholds, with the
        variance and the effective size of that estimate.
    """
    level, slope, z, score = (t.T.contiguous() for t in surrogate[1:5])
    parts = [
        _fit(level[s], slope[s], z[s], score[s], below[..., s].permute(1, 2, 0), thresholds[:, s, None])
        for s in split(len(z), tile_size(z.device) // (2 * below.shape[:2].numel()))
    ]
    control, density = (torch.cat(part, 1) for part in zip(*parts, strict=True))
    return control.permute(2, 0, 1), density


def jump_terms(z: Tensor, score: Tensor, cut: Tensor) -> tuple[list[Tensor], Tensor, Tensor]:
    """Give the Stein terms of p, p (z - c), p (z - c)², 1 and z; then Φ(c), and -(∂p/∂c) / φ(c)."""
    inside, cut = z.clamp(-REACH, REACH), cut.clamp(-REACH, REACH)
    lower, upper = ((sign * inside / math.sqrt(2)).erfc_() for sign in (-1, 1))
    left, chance, within = inside <= cut, (cut / -math.sqrt(2)).erfc_().div_(2), (inside == z).to(z)
    mills = lower.where(left, -upper).mul_((inside.square() / 2).exp_() * math.sqrt(math.pi / 2))
    jump, distance = left.to(z).sub_(chance), inside - cut
    p = mills * jump
    first = (p * score.addcmul(inside, within)).addcmul_(jump, within)
    # By the product rule, the term of p (z - c) is (z - c) times that of p, plus p where z is not clamped.
    second = p.mul_(within).addcmul(first, distance)
    return [first, second, (second + p).mul_(distance), score, z * score + 1], chance, mills


def _fit(
    level: Tensor, slope: Tensor, z: Tensor, score: Tensor, below: Tensor, thresholds: Tensor
) -> tuple[Tensor, Tensor]:
    """Do the work of `fit_jump_terms`, with the rows last."""
    cut = (thresholds - level) / slope
    terms, chance, mills = jump_terms(z, score, cut)
    # The derivative in the threshold of what the first term leaves is unbiased for the density.
    density = cut.square_().div_(-2).exp_().div_(slope * math.sqrt(2 * math.pi))
    density *= mills.mul_(z + score).add_(1)
    # The slopes are fitted beside a constant. Φ(c) is left to the method.
    columns = [*terms, z.new_ones(z.shape[1]), below - terms[0] - chance]
    design = torch.stack([by_fold(column.expand_as(cut), 2).movedim(2, 0) for column in columns], 3)
    grams = design @ design.mT
    penalty = grams.sum(0).diagonal(0, -2, -1)[..., :-1] * _PRIOR_DRAWS / z.shape[1]
    slopes = cross_fit(grams[..., :-1, :-1], grams[..., :-1, -1:], penalty)[:-1, ..., :-1, :]
    control = (slopes.mT @ design[..., :-2, :])[..., 0, :].movedim(0, 2).flatten(2).add_(terms[0])
    mean, error = density.mean(2), variance_of_mean(density.mT)
    return control, torch.stack([mean, error, density.sub_(mean[..., None]).square_().mean(2) / error], 2)
