"""Stein terms that jump, and so cancel the jump of an indicator.

For a standard normal, p(z) = Φ(min(z, c)) (1 - Φ(max(z, c))) / φ(z) solves p' - zp = 1{z ≤ c} - Φ(c). It is
continuous and bounded, so its Stein term p' + ps has mean zero whatever the target. Taking that term from
1{z ≤ c} leaves Φ(c) - p (z + s): a smooth function of the hubs, and a part that is small if z is nearly
normal.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.cholesky import solve_cholesky
from ..linalg.columns import ridge_factor
from ..linalg.tiling import split, tile_size
from .conditional import REACH
from .surrogate import Surrogate

_FOLDS = 4
# A prior on the coefficients, worth so many draws: they are small, and few draws lie beyond a far threshold.
_PRIOR_DRAWS = 2.0


class Smoothed(NamedTuple):
    """`values` (n, m, k) have the indicators' means. `density` (m, k) is y's, with its `variance`."""

    values: Tensor
    density: Tensor
    variance: Tensor


def smooth_indicators(surrogate: Surrogate, below: Tensor, thresholds: Tensor) -> Smoothed:
    """The indicators `below` (n, m, k), less Stein terms that jump where y crosses `thresholds` (m, k)."""
    n, m, k = below.shape
    slabs = split(k, max(tile_size(below.device) // (n * m), 1))
    parts = [
        _smooth(surrogate.take(s), below[..., s].permute(1, 2, 0), thresholds[:, s, None]) for s in slabs
    ]
    values, density, variance = (torch.cat(part, 1) for part in zip(*parts, strict=True))
    return Smoothed(values.permute(2, 0, 1), density, variance)


def jump_terms(z: Tensor, score: Tensor, cut: Tensor) -> tuple[list[Tensor], Tensor, Tensor]:
    """The Stein terms of p, of p (z - c), of p (z - c)², and of 1 and z; then Φ(c), and -(∂p/∂c) / φ(c)."""
    inside, cut = z.clamp(-REACH, REACH), cut.clamp(-REACH, REACH)
    lower, upper = (
        torch.special.erfcx(sign * inside / math.sqrt(2)) * math.sqrt(math.pi / 2) for sign in (-1, 1)
    )
    left, chance, moves = inside <= cut, torch.special.ndtr(cut), inside == z
    mills, jump = lower.where(left, -upper), left.to(z) - chance
    p, distance = mills * jump, inside - cut
    first = (p * (inside * moves + score)).addcmul_(jump, moves)
    # By the product rule, the term of p (z - c) is (z - c) times that of p, plus p where z is not clamped.
    carried = p * moves
    second = torch.addcmul(carried, first, distance)
    return [first, second, (second + carried).mul_(distance), score, z * score + 1], chance, mills


def _smooth(surrogate: Surrogate, below: Tensor, thresholds: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """As `Smoothed`, but with the draws last, from `below` (m, k, n) and `thresholds` (m, k, 1)."""
    level, slope, z, score = (t.T.contiguous() for t in surrogate[1:5])
    cut, n = (thresholds - level) / slope, z.shape[1]
    terms, chance, mills = jump_terms(z, score, cut)
    # The derivative in the threshold of what the first term leaves is unbiased for the density.
    density = (
        (cut.square() / -2).exp_().mul_((mills * (z + score)).add_(1)).div_(slope * math.sqrt(2 * math.pi))
    )
    rest = below.to(z) - terms[0]
    # The coefficients are cross-fitted, beside a constant. Φ(c) is left to the fit on the hubs.
    design = z.new_zeros(*cut.shape[:2], len(terms) + 2, n + -n % _FOLDS)
    for row, column in enumerate([*terms, z.new_ones(()), rest - chance]):
        design[:, :, row, :n] = column
    design = design.unflatten(-1, (_FOLDS, -1)).transpose(2, 3)
    grams = design @ design.mT
    others = grams.sum(2, keepdim=True) - grams
    matrix, right = others[..., :-1, :-1], others[..., :-1, -1:]
    slopes = solve_cholesky(ridge_factor(matrix, matrix.diagonal(0, -2, -1) * _PRIOR_DRAWS / n), right)
    control = (slopes[..., :-1, :].mT @ design[..., :-2, :]).flatten(2)[..., :n]
    return rest - control, density.mean(-1), density.var(-1) / n
