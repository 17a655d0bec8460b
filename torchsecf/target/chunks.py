"""Evaluating a batch in pieces: to bound its memory, and so that a point which fails spoils no other."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..errors import check_not_memory
from ..linalg.tiling import slab_size
from .program import Function
from .target import Cost

# Fewer points waste a pass over the data, so a chunk grows to this many while it takes under so many slabs.
_FEWEST_POINTS, _MOST_SLABS = 16, 32


def in_chunks(function: Function, x: Tensor, cost: Cost, failed: Function | None = None) -> list[Tensor]:
    """Evaluate `function` at points `x` (m, d) in chunks. One at which it raises goes to `failed`, if any."""
    fitting = slab_size(x.device) / cost.entries
    size = max(int(max(fitting, min(_MOST_SLABS * fitting, _FEWEST_POINTS))), 1)
    parts = [x] if len(x) <= size else x.chunk(-(-len(x) // size))
    return _joined(
        [function(part) if failed is None else bisecting(function, part, failed) for part in parts]
    )


def bisecting(function: Function, x: Tensor, failed: Function) -> Sequence[Tensor]:
    """Evaluate `function` at points `x` (m, d), and `failed` at each one for which it raises."""
    try:
        return function(x)
    except Exception as error:  # a model may fail in any way far from its draws
        check_not_memory(error)
    return failed(x) if len(x) == 1 else _joined([bisecting(function, half, failed) for half in x.chunk(2)])


def blanks(like: Sequence[Tensor], count: int) -> list[Tensor]:
    """Make `count` blank values shaped as each of `like`: NaN, or zero if it holds whole numbers."""
    return [own.new_full((count, *own.shape), torch.nan if own.is_floating_point() else 0) for own in like]


def no_score(x: Tensor) -> list[Tensor]:
    """Fill in NaN for the log density and the scores at points `x` (m, d) where the model has failed."""
    return blanks([x[0, 0], x[0]], len(x))


def _joined(parts: list[Sequence[Tensor]]) -> list[Tensor]:
    return list(parts[0]) if len(parts) == 1 else [torch.cat(own) for own in zip(*parts, strict=True)]
