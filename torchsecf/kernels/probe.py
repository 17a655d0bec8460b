"""Finding out whether a base kernel is smooth enough for a Stein operator."""

from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from ..draws.scores import derivative
from .smooth import at_pairs, parts

# Distances are in units of the shortest lengthscale.
_NEAR = (0, 1e-7, -1e-7, 1e-5, -1e-5)  # a continuous gap shrinks 100-fold between these; tenfold will do
_NEAR_NOISE, _FAR_NOISE = 1e-10, 1e-8  # relative gaps put down to the rounding in four derivatives
_STEP = 1e-8  # √eps, which balances a forward difference's truncation and rounding errors
_RTOL, _ATOL = 1e-3, 1e-5  # far above those errors, and far below the error of a lost term
_REACH = (-8, 8.1)  # where a kernel is not yet negligible; lopsided, so that the grid misses zero
_STEPS, _ZOOMS = 64, 4  # at each zoom a smooth defect falls 64-fold or more; a jump's, under fourfold


def check_smooth(kernel: Any, batch: torch.Size, order: int, d: int, device: torch.device) -> None:
    """Refuse a `smooth_copy` whose derivatives jump along a line, or are wrong where its points coincide."""
    lengthscales = [part.raw_lengthscale.detach().min() for part in parts(kernel) if part.has_lengthscale]
    one = torch.ones((), dtype=torch.float64, device=device)
    unit = torch.stack(lengthscales).min() if lengthscales else one
    # Neither the line nor the point on it is special for any kernel.
    angles = torch.arange(1, d + 1, dtype=torch.float64, device=device)
    origin, direction = 0.3 * unit * angles.sin(), unit * (1 + angles.cos() / 2) / d**0.5

    def along(first: Tensor, second: Tensor) -> Tensor:
        """Evaluate the kernel, then `order` derivatives in y, then `order` in x, at places on the line."""
        places = torch.broadcast_tensors(first, second)
        s, t = (own[:, None, None].repeat(1, batch.numel(), 1).requires_grad_() for own in places)
        found = [at_pairs(kernel, batch, origin + s * direction, origin + t * direction)]
        for moving in [t] * order + [s] * order:
            found.append(derivative(found[-1], moving)[..., 0])
        return torch.stack(found).detach().sum(-1)

    try:
        near = along(one.new_tensor(_NEAR), 0 * one)
    except NotImplementedError as error:
        raise _too_rough(order, f"torch cannot differentiate it often enough ({error})") from error
    # Towards the diagonal the gaps of a continuous function shrink; at a jump they stay.
    gaps = (near[:, 1:] - near[:, :1]).abs()
    if not (gaps[:, :2].amax(1) <= gaps[:, 2:].amax(1) / 10 + _NEAR_NOISE * near.abs().max()).all():
        raise _too_rough(order, "its derivatives jump, or are not finite, where two points coincide")

    # A detached tensor or a custom backward pass would lose derivatives silently.
    apart = along(0.7 + one.new_tensor([0, 0, _STEP]), one.new_tensor([0, _STEP, 0]))
    slopes, changes = apart[1:, 0], (apart[:-1, 1:] - apart[:-1, :1]) / _STEP
    changes = torch.cat([changes[:order, 0], changes[order:, 1]])
    if not ((changes - slopes).abs() <= _RTOL * slopes.abs() + _ATOL * apart.abs().max()).all():
        raise _too_rough(order, "autograd's derivatives of it disagree with its finite differences")

    # A jump elsewhere is a change that the next derivative does not explain, however close one looks.
    grid, defects = torch.linspace(*_REACH, _STEPS + 1, dtype=torch.float64, device=device), []
    for _ in range(_ZOOMS):
        *_, values, slopes = along(grid, 0 * one)
        defect, worst = (values.diff() - grid.diff() * (slopes[1:] + slopes[:-1]) / 2).abs().max(0)
        defects.append((defect, values.abs().max()))
        grid = grid[worst] + (grid - grid[0]) / _STEPS
    noise = _FAR_NOISE * defects[0][1]
    if all(fine > coarse / 4 + noise for (coarse, _), (fine, _) in pairwise(defects[1:])):
        raise _too_rough(order, "its derivatives jump between some points, as a ReLU's does")


def _too_rough(order: int, cause: str) -> ValueError:
    return ValueError(
        f"The base kernel is not smooth enough for the Stein operator of order {order}: {cause}. Use a "
        f"kernel with {order} continuous derivative(s) in each argument, in plain torch without abs, "
        "norm or cdist."
    )
