"""Finding a valley that splits the draws into modes, whose weights the scores cannot tell."""

from typing import NamedTuple

import torch
from torch import Tensor

from .problem import Problem, once
from .whitening import whitened

_MOST_DRAWS = 4096
_SMALLEST_MODE = 6
# A deep valley holds only so many draws, so that no fit can follow the density across it.
_STRAYS = 4


class Modes(NamedTuple):
    """The shape of the draws, along the direction in which they spread most beyond what the scores suggest.

    Attributes:
        lumpy: (B,) whether there is a valley, however shallow.
        side: (B, n) True for the draws on one side of a deep valley, and False throughout if there is none.
    """

    lumpy: Tensor
    side: Tensor


@once
@torch.no_grad()
def find_modes(problem: Problem) -> Modes:
    """Look for a valley. Draws that are few, or shared between ranks, are taken to have none."""
    none = torch.zeros_like(problem.x[..., 0], dtype=torch.bool)
    fewest = max(2 * _SMALLEST_MODE + _STRAYS, 3 * problem.x.shape[-1])
    if problem.ranks or not (enough := problem.distinct.sizes >= fewest).any():
        return Modes(none[:, 0], none)
    frame, (x, u, present) = whitened(problem), problem.evenly_spaced(_MOST_DRAWS)
    x, u = frame(x, u)
    present = torch.ones_like(x[..., 0], dtype=torch.bool) if present is None else present
    direction = torch.linalg.eigh((x * present[..., None]).mT @ x)[1][..., -1:]
    place, order = (x @ direction)[..., 0].where(present, torch.inf).sort(1)
    score, size = ((u @ direction)[..., 0] * present).gather(1, order), present.sum(1, keepdim=True)

    deep = _valleys(place, score, size, torch.full_like(size, _STRAYS), depth=3) & enough[:, None]
    shallow = _valleys(place, score, size, (size // 30).clamp_min(_STRAYS), depth=1.4) & enough[:, None]
    split = deep.any(1, keepdim=True)
    if not split.any():
        return Modes(shallow.any(1), none)
    cut = place.gather(1, deep.long().argmax(1, keepdim=True))
    beyond = (frame(problem.x, problem.u)[0] @ direction)[..., 0] > cut
    return Modes((shallow | deep).any(1), beyond & split)


def _valleys(place: Tensor, score: Tensor, size: Tensor, strays: Tensor, depth: float) -> Tensor:
    """(B, m) whether each draw and the next few span a stretch `depth` times less dense than either side.

    Args:
        place: (B, m) the draws along a line, in order, with padding last.
        score: (B, m) their scores along it.
        size: (B, 1) how many are not padding.
        strays: (B, 1) how many draws make a stretch.
        depth: The least ratio of densities.
    """
    low = torch.arange(place.shape[1], device=place.device).expand_as(place)
    high = torch.minimum(low + strays, size - 1)
    width = place.gather(1, high) - place
    found, known = width > 0, place.where(low < size, 0)
    moments = (known, score, known.square(), score.square(), known * score)
    for first, count in ((torch.zeros_like(low), low + 1), (high, size - high)):
        middle = place.gather(1, first + 3 * count // 4) - place.gather(1, first + count // 4)
        found &= (count >= _SMALLEST_MODE) & (count / 2 * width > depth * strays * middle)
        # A narrower stretch is a chance gap, not a valley between modes of this size.
        found &= width > depth * middle / 8
        # In a tail the scores all point one way. Around a mode they cancel, and point to its centre.
        t, s, tt, ss, ts = (_between(v, first, first + count) / count for v in moments)
        found &= (s.square() < ss / 4) & (ts - t * s < -0.5 * ((tt - t.square()) * ss).sqrt())
    return found


def _between(values: Tensor, start: Tensor, stop: Tensor) -> Tensor:
    """Sums of `values` (B, m) over the ranges from `start` to `stop`, each (B, q)."""
    running = torch.nn.functional.pad(values.cumsum(1), (1, 0))
    return running.gather(1, stop) - running.gather(1, start)
