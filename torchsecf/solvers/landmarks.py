"""The draws on which a Nyström approximation centres its kernel functions."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..draws.problem import Problem
from ..draws.repeats import find_distinct
from ..errors import check_integer
from ..linalg.ranks import Ranks
from ..linalg.tiling import as_list


class Landmarks(NamedTuple):
    """Points and scores (B, n0, d), and a `mask` (B, n0) that is False for padding, or None."""

    x: Tensor
    u: Tensor
    mask: Tensor | None


def check_landmarks(landmarks: Any) -> int | tuple[int, ...] | None:
    """Check `landmarks`, and give it as a count, a tuple of indices, or None."""
    landmarks = landmarks.tolist() if hasattr(landmarks, "tolist") else landmarks
    if isinstance(landmarks, list | tuple | range) and len(landmarks):
        return tuple(check_integer("Each index in landmarks", index, 0) for index in landmarks)
    if isinstance(landmarks, list | tuple | range | str):
        raise ValueError(f"landmarks must be a count or a list of indices into the draws, not {landmarks!r}.")
    return None if landmarks is None else check_integer("landmarks", landmarks, 1)


def choose_landmarks(problem: Problem, landmarks: int | tuple[int, ...] | None) -> Landmarks:
    """Take the draws at given indices, or so many distinct ones drawn uniformly: by default ceil(sqrt(n))."""
    if isinstance(landmarks, tuple):
        return _given(problem, landmarks)
    sizes = problem.distinct.sizes
    counts = sizes.double().sqrt().ceil().long() if landmarks is None else sizes.clamp_max(landmarks)
    fewest, most, total = as_list(torch.stack([*counts.aminmax(), sizes.max()]))
    # Every problem reads the same keys, so that it gets the landmarks that it would get alone.
    keys = problem.random(total).where(torch.arange(total, device=sizes.device) < sizes[:, None], 2)
    positions = keys.topk(most, largest=False).indices
    mask = torch.arange(most, device=sizes.device) < counts[:, None] if fewest < most else None
    return Landmarks(*problem.distinct_at(positions), mask)


def _given(problem: Problem, indices: tuple[int, ...]) -> Landmarks:
    if max(indices) >= (total := problem.span[1]):
        raise ValueError(
            f"landmarks holds the index {max(indices)}. The draws are numbered 0 to {total - 1}."
        )
    index = torch.tensor(indices, device=problem.x.device).expand(len(problem.x), -1)
    x, u = problem.ranks.rows(problem.x, index), problem.ranks.rows(problem.u, index)
    distinct = find_distinct(x, Ranks(), folds=1)
    return Landmarks(distinct.select(x), distinct.select(u), distinct.mask)
