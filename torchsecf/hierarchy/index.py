"""The direction among the units along which an integrand changes, and the field that follows it.

An integrand is taken to depend on the units through one index ℓ = c·(w - E[w | h]). With S(h) the units'
conditional covariance, the field S c has no divergence, and its Stein term c'Su is about -ℓ. So
(ℓ, c'Su) / sqrt(c'Sc) is a point and its score in one dimension, for any S and c.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.columns import normalised, orthonormal, partial_out, strongest
from .conditional import Conditional, Split
from .hub_basis import HubBasis, Terms
from .sparse import sparse_fit
from .varying import POOLED

_STAND_INS, _DRAWS_PER_STAND_IN = 60, 10  # they only keep the hubs' effects from adding noise to a slope


class Line(NamedTuple):
    """Each (n, k): the index's conditional mean and standard deviation, its z-score, and z's score."""

    mean: Tensor
    scale: Tensor
    z: Tensor
    score: Tensor


class Index(NamedTuple):
    """The indices of some integrands, all in one block of the units.

    Attributes:
        members: (k,) which integrands.
        block: Which units.
        slopes: (b, k) c.
        shares: (b, k) what turns the units' scales in step 1 into the index's.
        loadings: (b, k) c in the coordinates of the last step.
    """

    members: Tensor
    block: slice
    slopes: Tensor
    shares: Tensor
    loadings: Tensor

    def __call__(self, split: Split) -> Line:
        z, score, _, scale, _ = (t[:, self.block] for t in split.last)
        deviation = (scale.square() @ self.loadings.square()).sqrt()
        z, score = ((t * scale) @ self.loadings / deviation for t in (z, score))
        if split.first is not None:
            deviation = deviation * (split.first.scale[:, self.block] @ self.shares)
        return Line(split.mean[:, self.block] @ self.slopes, deviation, z, score)

    def take(self, some: slice) -> "Index":
        """The same, for `some` of the integrands."""
        return Index(self.members[some], self.block, *(t[:, some] for t in self[2:]))


def stand_ins(basis: HubBasis, values: Tensor) -> Terms:
    """Functions of the hubs that can stand in for the conditional means of `values` (n, k)."""
    k = values.shape[1]
    # Evenly spaced integrands, and those that depend most on the hubs.
    plane = orthonormal(basis.table(basis.linear))[:, 1:]
    leading = (plane.T @ values).square().sum(0).topk(min(k, POOLED // 4)).indices
    pooled = torch.cat([values[:, :: -(-k // POOLED) | 1], values[:, leading]], 1)
    return basis.choose(pooled, min(_STAND_INS, len(values) // _DRAWS_PER_STAND_IN), strictness=0)


@torch.no_grad()
def find_indices(model: Conditional, split: Split, values: Tensor, hubs: Tensor) -> list[Index]:
    """The index of each of `values` (n, k), given an orthonormal basis `hubs` (n, c) of their functions."""
    w, values = partial_out(split.units, hubs), partial_out(values, hubs)
    # An integrand that is even in a unit has no slope, and shows in the square.
    nearest = strongest(torch.cat([w, partial_out(w.square(), hubs)], 1), values)[1][:, 0]
    unit, even = nearest % w.shape[1], nearest >= w.shape[1]
    order = unit.argsort(stable=True)
    stops = torch.searchsorted(unit[order], unit.new_tensor([block.stop for block in model.blocks])).tolist()
    groups = [
        (number, members) for number, members in enumerate(order.tensor_split(stops[:-1])) if len(members)
    ]
    fits = sparse_fit([w[:, model.blocks[number]] for number, _ in groups], [values[:, m] for _, m in groups])
    scales, found = None if split.first is None else split.first.scale.mean(0)[:, None], []
    for (number, members), slopes in zip(groups, fits, strict=True):
        block = model.blocks[number]
        alone = torch.arange(block.start, block.stop, device=w.device)[:, None] == unit[members]
        slopes = normalised(slopes.where(slopes.any(0) & ~even[members], alone.to(slopes)))
        loadings = slopes if scales is None else slopes * scales[block]
        shares = slopes * loadings / loadings.square().sum(0)
        if model.rotation is not None:
            loadings = model.rotation.scores[number].T @ loadings
        found.append(Index(members, block, slopes, shares, loadings))
    return found
