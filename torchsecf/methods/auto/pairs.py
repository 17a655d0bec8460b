"""A sparse polynomial, for the coordinates that change one another's scale.

A term xᵢxⱼ² in log p puts xⱼ² into uᵢ and xᵢxⱼ into uⱼ, which is what a linear fit on the scores leaves. The
fields xⱼeⱼ and xᵢeⱼ cancel those two, and xᵢxⱼeⱼ cancels the xᵢxⱼ² that the first brings. E[uⱼ² | the other
coordinates] is j's mean precision, so the pairs that matter are those in which xᵢ is correlated with uⱼ².
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...draws.whitening import Frame
from ...hierarchy.conditional import REACH
from .features import LARGEST_SHARE, MOST_COLUMNS, Features
from .rows import Rows

# The most pairs for each draw, and their most share of the columns that are left. With more, the noise of the
# coefficients outweighs what they remove.
_PER_DRAW, _OF_THE_ROOM = 0.1, 0.25
_PER_COORDINATE = 2  # a hub, and one other partner


@dataclass(frozen=True)
class Pairs(Features):
    """The Stein terms of eⱼ and xⱼeⱼ for every j, then of xᵢeⱼ and xᵢxⱼeⱼ for `i` and `j` (B, 1, pairs)."""

    i: Tensor = field(kw_only=True)
    j: Tensor = field(kw_only=True)

    @classmethod
    @torch.no_grad()
    def strongest(cls, frame: Frame, rows: Rows, d: int) -> "Pairs | None":
        """In the model's own d coordinates, as `frame` scales them. None if the draws leave no room."""
        if not (most := int(_count(np.array(rows.mass.shape[1]), d))):
            return None
        frame, mass = replace(frame, mixing=None), rows.mass[..., None]
        x, u = frame(rows.x, rows.u)
        x, squares = (t - mass.mT @ t for t in (x, u.square()))
        x = x * mass
        # A squared t-statistic, self-normalised so that one outlying draw cannot make a pair.
        strength = ((x.mT @ squares).square() / (x.square().mT @ squares.square())).nan_to_num(0, 0, 0)
        chosen = strength.flatten(1)[:, None].topk(most).indices
        i, j = chosen // d, chosen % d
        kept = torch.arange(most, device=x.device) < _count(rows.sizes[:, None, None].to(x), d)
        used = torch.cat([kept[..., :1].expand(-1, -1, 2 * d), kept & (i != j), kept], 2)
        return cls(frame, 2, used, i=i, j=j)

    def _columns(self, x: Tensor, u: Tensor) -> Tensor:
        # Bounded fields keep Stein's identity under any tail.
        t = x.clamp(-REACH, REACH)
        slope = t == x
        own, partner = t * u + slope, t.take_along_dim(self.i, 2)
        u_j, own_j, slope_j = (each.take_along_dim(self.j, 2) for each in (u, own, slope))
        return (
            torch.cat([u, own, partner * u_j, partner * (own_j + slope_j * (self.i == self.j))], 2)
            * self.used
        )


def _count(n: Any, d: int) -> Any:
    """How many pairs there are, for an array or a tensor `n` of draws."""
    room = ((LARGEST_SHARE * n).clip(max=MOST_COLUMNS) - 2 * d).clip(min=0)
    return (_OF_THE_ROOM * room).clip(max=_PER_DRAW * n).clip(max=min(_PER_COORDINATE, d) * d) // 1
