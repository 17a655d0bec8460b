"""Finding a jump in a function of one variable, whose derivative autograd gives everywhere else."""

from collections.abc import Callable

import torch
from torch import Tensor

_STEPS, _ZOOMS = 64, 4  # zooming in on the roughest step locates a jump to 64⁻⁴ = 6e-8 of the interval
_NEGLIGIBLE = 1e-4  # of the function's size; well above the rounding of a float32 network


def has_jump(curves: Callable[[Tensor], Tensor], start: Tensor) -> bool:
    """Say whether a function jumps on any of s intervals of length one, which begin at `start` (s, 1).

    `curves` takes places (s, q) to the function and its successive derivatives, (r, s, q). All but the last
    of those must be continuous.
    """
    grid, size = torch.linspace(0, 1, _STEPS + 1, dtype=start.dtype, device=start.device), None
    for zoom in range(_ZOOMS):
        found = curves(places := start + grid / _STEPS**zoom)
        size = found[:-1].abs().max() if size is None else size
        # What the trapezium rule leaves unexplained shrinks with the step, except across a jump.
        expected = (found[1:, :, 1:] + found[1:, :, :-1]) / 2 * places.diff()
        gap, roughest = (found[:-1].diff() - expected).abs().sum(0).max(1, keepdim=True)
        start = places.gather(1, roughest)
    return size is not None and bool((gap > _NEGLIGIBLE * size).any())
