"""Finding a valley that splits the draws into modes, whose weights the scores cannot tell.

The whitened draws are sorted along their leading principal axis, where Var(x) Var(u) most exceeds its
Gaussian value of one. Let t be a draw's position on it, and s its score along it. A stretch of k spacings and
width w has density k / w, and a side with c draws and interquartile range q has density c / 2q. The stretch
is a valley if both sides are `depth` times as dense, and both look like a mode: there E[s] ≈ 0 and
Cov(t, s) < 0, whereas in a tail the scores all have one sign.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.columns import running_sum
from .problem import Problem, once
from .whitening import whitened

_MOST_DRAWS = 4096  # caps the cost of the sort, at the risk of missing a mode with under 0.2% of the draws
_SMALLEST_MODE = 6  # draws; fewer give no usable quartiles
_DRAWS_PER_DIMENSION = 3  # with fewer, the principal axis is mostly noise
_DEEP, _DEEP_SPACINGS = 3, 4  # a valley with so few draws that no fit can follow the density across it
_SHALLOW, _SHALLOW_PARTS = 1.4, 30  # a slight dip needs a longer stretch, n / 30, to stand out from noise
_NARROWEST = 1 / 8  # of depth × q: a narrower stretch is a chance gap, not a valley between such modes
_CORRELATION = 0.5  # halfway between a Gaussian mode (E[s] = 0, Corr(t, s) = -1) and an exponential tail


class Modes(NamedTuple):
    """What was found along that axis.

    Attributes:
        valley: (B,) whether there is a valley, however shallow.
        side: (B, n) True for the draws on one side of a deep valley, and False throughout if there is none.
    """

    valley: Tensor
    side: Tensor


@once
@torch.no_grad()
def find_modes(problem: Problem) -> Modes:
    """Look for a valley. Draws that are few, or shared between ranks, are taken to have none."""
    none = torch.zeros_like(problem.x[..., 0], dtype=torch.bool)
    fewest = max(2 * _SMALLEST_MODE + _DEEP_SPACINGS, _DRAWS_PER_DIMENSION * problem.x.shape[-1])
    if problem.ranks or not (enough := problem.distinct.sizes >= fewest).any():
        return Modes(none[:, 0], none)
    frame, (x, u, present) = whitened(problem), problem.evenly_spaced(_MOST_DRAWS)
    x, u = frame(x, u)
    present = torch.ones_like(x[..., 0], dtype=torch.bool) if present is None else present
    direction = torch.linalg.eigh((x * present[..., None]).mT @ x)[1][..., -1:]
    position, order = (x @ direction)[..., 0].where(present, torch.inf).sort(1)
    score, size = ((u @ direction)[..., 0] * present).gather(1, order), present.sum(1, keepdim=True)

    deep = _valleys(position, score, size, torch.full_like(size, _DEEP_SPACINGS), _DEEP) & enough[:, None]
    spacings = (size // _SHALLOW_PARTS).clamp_min(_DEEP_SPACINGS)
    shallow = _valleys(position, score, size, spacings, _SHALLOW) & enough[:, None]
    split = deep.any(1, keepdim=True)
    if not split.any():
        return Modes(shallow.any(1), none)
    cut = position.gather(1, deep.long().argmax(1, keepdim=True))
    beyond = (frame(problem.x, problem.u)[0] @ direction)[..., 0] > cut
    return Modes((shallow | deep).any(1), beyond & split)


def _valleys(position: Tensor, score: Tensor, size: Tensor, spacings: Tensor, depth: float) -> Tensor:
    """Say whether each draw starts a valley of `spacings` (B, 1), to give (B, m).

    `position` and `score` (B, m) are in order along the axis, with padding after the first `size` (B, 1).
    """
    low = torch.arange(position.shape[1], device=position.device).expand_as(position)
    high = torch.minimum(low + spacings, size - 1)
    width = position.gather(1, high) - position
    found, known = width > 0, position.where(low < size, 0)
    moments = (known, score, known.square(), score.square(), known * score)
    for first, count in ((torch.zeros_like(low), low + 1), (high, size - high)):
        iqr = position.gather(1, first + 3 * count // 4) - position.gather(1, first + count // 4)
        found &= (count >= _SMALLEST_MODE) & (count / 2 * width > depth * spacings * iqr)
        found &= width > depth * iqr * _NARROWEST
        t, s, tt, ss, ts = (_between(v, first, first + count) / count for v in moments)
        found &= s.square() < ss * _CORRELATION**2
        found &= ts - t * s < -_CORRELATION * ((tt - t.square()) * ss).sqrt()
    return found


def _between(values: Tensor, start: Tensor, stop: Tensor) -> Tensor:
    """Sum `values` (B, m) over the ranges from `start` to `stop`, each (B, q)."""
    running = torch.nn.functional.pad(running_sum(values, 1), (1, 0))
    return running.gather(1, stop) - running.gather(1, start)
