"""Which candidates to try."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ...kernels.radial import RadialGram
from ...kernels.rq import RQ
from ...whitening import Frame
from .candidates import Recipe, affordable
from .learning import learn
from .rows import Rows, remoteness

# With fewer distinct draws, held-out errors are too noisy to choose by.
FEWEST = 12
_FEWEST_TO_LEARN = 40
_MOST_DIMENSIONS_TO_LEARN = 128
_MOST_COLUMNS = 1400
# Name: the operator's order; λ over sqrt(2d), which is the typical distance; the nugget.
_KERNELS = {"wide kernel": (1, 4.0, 1e-10), "medium kernel": (2, 1.0, 1e-6), "narrow kernel": (1, 0.7, 1e-2)}


def polynomials(frame: Frame, rows: Rows, d: int) -> Iterator[Recipe]:
    """Least squares on each degree that the draws can afford."""
    sizes = rows.sizes
    for order, share in enumerate((0.7, 0.7, 0.25), 1):
        usable = (affordable(d, (share * sizes).clamp_max(_MOST_COLUMNS), order) == order) & (sizes >= FEWEST)
        if usable.any():
            yield Recipe(f"order {order}", frame, order * usable, usable)


def fixed_kernels(frame: Frame, rows: Rows, d: int, usable: Tensor) -> Iterator[Recipe]:
    """Rational quadratic kernels, for integrands from very smooth to discontinuous."""
    for name, (operator, width, nugget) in _KERNELS.items():
        gram = RadialGram(RQ(), operator, rows.x.new_full((1, 1, 1), width * math.sqrt(d)))
        orders = _orders(rows, d).clamp_max(1 if nugget > 1e-3 else 2)
        yield Recipe(name, frame, orders, usable, gram, rows.x.new_tensor([[nugget, nugget]]))


@torch.no_grad()
def learned_kernels(
    frame: Frame, rows: Rows, rough: Tensor, usable: Tensor, draws: int, advance: Callable[[int], object]
) -> list[Recipe]:
    """One kernel for the smooth integrands and one for the `rough` (B, k), which would spoil it.

    The larger group learns from more of the rows, and both from more as the `draws` grow.
    """
    frame = _near_the_axes(frame)
    x, u = frame(rows.x, rows.u)
    d, whitened = x.shape[-1], replace(rows, x=x, u=u)
    usable = usable & (rows.sizes >= max(_FEWEST_TO_LEARN, 3 * d)) & (d <= _MOST_DIMENSIONS_TO_LEARN)
    varies = (rows.values != 0).any(1)
    mostly_rough = 2 * (rough & varies).sum(1, keepdim=True) > varies.sum(1, keepdim=True)
    count, recipes = int(384 * min(max(draws / 1000, 1), 4) ** 0.5), []
    for name, kind, size in (("learned", mostly_rough, count), ("second learned", ~mostly_rough, count // 2)):
        members = (rough == kind) & varies & usable[:, None]
        if members.any():
            some = whitened.thinned(size, remoteness(x, u) * rows.mass.sqrt(), by_fold=False)
            lengthscale = x.new_tensor([3.0, 1.5])[kind.long(), None] * math.sqrt(2 * d)
            gram, nugget = learn(some, members, lengthscale, x.new_tensor([1e-6, 1e-4])[kind.long()], advance)
            recipes.append(Recipe(f"{name} kernel", frame, _orders(rows, d), members.any(1), gram, nugget))
    return recipes


def _orders(rows: Rows, d: int) -> Tensor:
    return affordable(d, (rows.sizes / 3).clamp_max(_MOST_COLUMNS))


def _near_the_axes(frame: Frame) -> Frame:
    """`frame`, undoing only the strong correlations. A model's own coordinates are the best ones to warp."""
    if frame.mixing is None or frame.scale is None:
        return frame
    covariance = frame.mixing[1] @ frame.mixing[1].mT
    spread = covariance.diagonal(0, 1, 2).sqrt()[:, None]
    correlation = covariance / spread / spread.mT
    values, vectors = torch.linalg.eigh(correlation)
    excess = torch.nn.functional.softshrink(values.clamp_min(1e-16).log(), 1.5)[:, None]
    forward, backward = ((vectors * (sign * excess / 2).exp()) @ vectors.mT for sign in (-1, 1))
    left = (forward @ correlation * forward).sum(-1).sqrt()[:, None]
    return replace(frame, scale=frame.scale * spread, mixing=(forward / left, backward * left))
