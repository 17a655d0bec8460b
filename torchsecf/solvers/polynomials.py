"""The Stein operator, Lφ = Δφ + u·∇φ, applied to monomials."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import check_integer
from .basis import Basis

#: Terms beyond the essential ones need so many draws each, or their slopes add more noise than they remove.
DRAWS_PER_TERM = 10


@dataclass(frozen=True)
class Family:
    """The functions φ of a method's parametric part, as its options describe them."""

    order: int
    subset: tuple[int, ...] | None = None
    basis: Basis | None = None

    @classmethod
    def checked(cls, order: Any, subset: Any, basis: Any) -> "Family":
        """Check a user's options, and make the family that they describe."""
        order = check_integer("order", order, 0)
        if basis is not None and not callable(basis):
            raise TypeError(f"basis must be a callable from (n, d) points to (n, m), not {basis!r}.")
        if subset is None:
            return cls(order, None, basis)
        if basis is not None:
            raise ValueError("Pass subset or basis, not both: a basis chooses its own coordinates.")
        subset = subset.tolist() if hasattr(subset, "tolist") else subset
        if not isinstance(subset, Iterable) or isinstance(subset, str):
            raise TypeError(f"subset must be a list of coordinates, such as [0, 2], not {subset!r}.")
        return cls(order, tuple(dict.fromkeys(check_integer("Each of subset", j, 0) for j in subset)))

    def coordinates(self, d: int, varying: list[int] | None) -> list[int]:
        """List those of the d coordinates that the operator acts on."""
        if self.subset is not None and max(self.subset, default=0) >= d:
            raise ValueError(f"subset={list(self.subset)} is out of range. The coordinates are 0 to {d - 1}.")
        moving = set(range(d) if varying is None else varying)
        return [j for j in (range(d) if self.subset is None else self.subset) if j in moving]


def count_monomials(d: int, order: int) -> int:
    """Count the monomials in d variables that have a degree from 0 to `order`."""
    return math.comb(d + order, order)


def stein_monomials(x: Tensor, u: Tensor, order: int) -> Tensor:
    """Apply L to each monomial of degree 1 to `order`: from points and scores (..., d) to (..., m - 1).

    Each is a parent ψ times a coordinate, and L(xⱼψ) = xⱼLψ + uⱼψ + 2∂ⱼψ.
    """
    if order < 2 or x.shape[-1] == 0:
        return u if order else u[..., :0]
    older, values, applied = None, x, [u]
    for degree, step in enumerate(_steps(x.shape[-1], order, x.device), 2):
        parent, j, twice, grandparent = step
        own, coordinate = values[..., parent], x[..., j]
        result = torch.addcmul(twice if older is None else twice * older[..., grandparent], u[..., j], own)
        applied.append(result.addcmul_(coordinate, applied[-1][..., parent]))
        if degree < order:
            older, values = values, own * coordinate
    return torch.cat(applied, -1)


@lru_cache(maxsize=32)
@torch.inference_mode(False)
def _steps(d: int, order: int, device: torch.device) -> list[Tensor]:
    """List by degree from 2 each monomial's parent, last coordinate j, twice j's power there, grandparent."""
    last, power, origin = np.arange(d), np.ones(d, np.int64), np.zeros(d, np.int64)
    steps = []
    for _ in range(order - 1):
        parent, j = np.nonzero(last[:, None] <= np.arange(d))
        inherited = np.where(last[parent] == j, power[parent], 0)
        steps.append(torch.as_tensor(np.stack([parent, j, 2 * inherited, origin[parent]]), device=device))
        last, power, origin = j, inherited + 1, parent
    return steps
