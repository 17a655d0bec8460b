"""Which candidates to try."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ...draws.whitening import Frame
from ...kernels.radial import RadialGram
from ...kernels.rq import RQ
from .candidates import Recipe, affordable
from .learning import learn
from .rows import Rows, remoteness

# With fewer distinct draws, held-out errors are too noisy to choose by.
FEWEST = 12
_FEWEST_TO_LEARN = 40
_MOST_DIMENSIONS_TO_LEARN = 128
# Learning from this many draws makes the variance of held-out errors about half of what fresh draws show.
_OVERFIT = 250
_MOST_COLUMNS = 1400
NARROW = "narrow kernel"
# Name: the operator's order; λ over sqrt(2d), which is the typical distance; the nugget.
_KERNELS = {"wide kernel": (1, 4.0, 1e-10), "medium kernel": (2, 1.0, 1e-6), NARROW: (1, 0.7, 1e-2)}


def polynomials(frame: Frame, rows: Rows, d: int) -> Iterator[Recipe]:
    """Least squares on each degree that the draws can afford."""
    highest = affordable(d, (0.7 * rows.sizes).clamp_max(_MOST_COLUMNS))
    for order in (1, 2):
        usable = (highest >= order) & (rows.sizes >= FEWEST)
        if usable.any():
            yield Recipe(f"order {order}", frame, order * usable, usable, steady=True)


def fixed_kernels(frame: Frame, rows: Rows, d: int, usable: Tensor) -> Iterator[Recipe]:
    """Rational quadratic kernels, for integrands from very smooth to discontinuous."""
    for name, (operator, width, nugget) in _KERNELS.items():
        gram = RadialGram(RQ(), operator, rows.x.new_full((1, 1, 1), width * math.sqrt(d)))
        orders = kernel_orders(rows, d).clamp_max(1 if name == NARROW else 2)
        yield Recipe(name, frame, orders, usable, gram, rows.x.new_tensor([[nugget, nugget]]), name == NARROW)


@torch.no_grad()
def learned_kernel(
    name: str,
    frame: Frame,
    rows: Rows,
    members: Tensor,
    rough: Tensor,
    count: int,
    advance: Callable[[int], object],
) -> Recipe | None:
    """A kernel learned from `count` rows of the integrands in `members` (B, k), if any problem can afford it.

    Where `rough` (B, 1), the search starts from a narrow kernel with a large nugget.
    """
    frame = _near_the_axes(frame)
    x, u = frame(rows.x, rows.u)
    d = x.shape[-1]
    members = members & (rows.sizes >= max(_FEWEST_TO_LEARN, 3 * d))[:, None]
    if d > _MOST_DIMENSIONS_TO_LEARN or not members.any():
        return None
    some = replace(rows, x=x, u=u).thinned(count, remoteness(x, u) * rows.mass.sqrt(), by_fold=False)
    width, nugget = x.new_tensor([[3.0, 1e-6], [1.5, 1e-4]])[rough.long()].unbind(-1)
    gram, nugget = learn(some, members, width[..., None] * math.sqrt(2 * d), nugget, advance)
    optimism = (1 + (_OVERFIT / rows.sizes[:, None, None].to(x)) ** 1.5).sqrt()
    return Recipe(name, frame, kernel_orders(rows, d), members.any(1), gram, nugget, optimism=optimism)


def kernel_orders(rows: Rows, d: int) -> Tensor:
    """(B,) the degree of the polynomial part beside a kernel."""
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
