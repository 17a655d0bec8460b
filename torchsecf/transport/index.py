"""The direction among the units along which a quantity changes, and the field that follows it.

A quantity is taken to depend on the units through one index ℓ = c·(w - E[w | h]). With S(h) the units'
conditional covariance, the field S c has no divergence, and its Stein term c'Su is about -ℓ. So
(ℓ, c'Su) / sqrt(c'Sc) is a point and its score in one dimension, for any S and c.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.columns import normalised, partial_out, strongest
from .conditional import Conditional
from .coupling import blocks, sparse_fit


class Line(NamedTuple):
    """Each (m, k): the index's conditional mean and standard deviation, its z-score, and z's score."""

    mean: Tensor
    scale: Tensor
    z: Tensor
    score: Tensor

    def take(self, rows: Tensor | slice = slice(None), columns: slice = slice(None)) -> "Line":
        """Keep some of the points, or some of the quantities."""
        return Line(*(t[:, columns][rows] for t in self))


class Index(NamedTuple):
    """The indices of k quantities, grouped by the block of units that each lies in.

    Attributes:
        groups: For each block, its slice and three matrices (b, members): c; what turns the units' outer
            scales into the index's; and c along the rotated axes.
        places: (k,) where each quantity is among the groups' members.
    """

    groups: list[tuple[slice, Tensor, Tensor, Tensor]]
    places: Tensor

    def __call__(self, view: Conditional) -> Line:
        lines = []
        for block, slopes, shares, loadings in self.groups:
            scale = (view.scale[:, block].square() @ loadings.square()).sqrt()
            z, score = (t[:, block] * view.scale[:, block] @ loadings / scale for t in (view.z, view.score))
            scale = scale if view.outer_scale is None else scale * (view.outer_scale[:, block] @ shares)
            lines.append((view.mean[:, block] @ slopes, scale, z, score))
        return Line(*(torch.cat(part, 1).index_select(1, self.places) for part in zip(*lines, strict=True)))

    @classmethod
    @torch.no_grad()
    def find(cls, view: Conditional, values: Tensor) -> "Index":
        """Find them by a sparse regression of `values` (m, k) on the units, beside functions of the hubs."""
        rows, gaussian = view.learning_rows, view.transport.gaussian
        w, values = (partial_out(t[rows], view.smooth[1]) for t in (view.units, values))
        # A quantity that is even in a unit has no slope, and shows in the square.
        nearest = strongest(torch.cat([w, partial_out(w.square(), view.smooth[1])], 1), values)[1][:, 0]
        unit, even = nearest % w.shape[1], nearest >= w.shape[1]
        order, parts = unit.argsort(stable=True), blocks(len(view.transport.basis.table.values), w.shape[1])
        members = [order]
        if len(parts) > 1:
            starts = unit.new_tensor([block.start for block in parts[1:]])
            members = list(order.tensor_split(torch.searchsorted(unit[order], starts).tolist()))
        used = [number for number, own in enumerate(members) if len(own)]
        fits, groups = sparse_fit([w[:, parts[b]] for b in used], [values[:, members[b]] for b in used]), []
        for b, slopes in zip(used, fits, strict=True):
            alone = torch.arange(parts[b].start, parts[b].stop, device=w.device)[:, None] == unit[members[b]]
            loadings = slopes = normalised(slopes.where(slopes.any(0) & ~even[members[b]], alone.to(w)))
            if view.outer_scale is not None:
                loadings = slopes * view.outer_scale[rows, parts[b]].mean(0)[:, None]
            shares = slopes * loadings / loadings.square().sum(0)
            if gaussian is not None and gaussian.rotation is not None:
                loadings = gaussian.rotation.blocks[b].T @ loadings
            groups.append((parts[b], slopes, shares, loadings))
        return cls(groups, order.argsort())
