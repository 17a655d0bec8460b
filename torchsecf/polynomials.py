"""The Stein operator, Lφ = Δφ + u·∇φ, applied to monomials or to a user's functions."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .errors import check_integer
from .inputs import check_finite
from .linalg.tiling import wants_gradient
from .scores import derivative

Basis = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Family:
    """The functions φ of a method's parametric part, as its options describe them."""

    order: int
    subset: tuple[int, ...] | None = None
    basis: Basis | None = None

    @classmethod
    def checked(cls, order: Any, subset: Any, basis: Any) -> "Family":
        """The family for a user's options."""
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
        """Which of the d coordinates the operator acts on."""
        if self.subset is not None and max(self.subset, default=0) >= d:
            raise ValueError(f"subset={list(self.subset)} is out of range. The coordinates are 0 to {d - 1}.")
        moving = set(range(d) if varying is None else varying)
        return [j for j in (range(d) if self.subset is None else self.subset) if j in moving]


def count_monomials(d: int, order: int) -> int:
    """How many monomials in d variables have a degree from 0 to `order`."""
    return math.comb(d + order, order)


def stein_monomials(x: Tensor, u: Tensor, order: int) -> Tensor:
    """L applied to each monomial of degree 1 to `order`: (..., d) points and scores to (..., m - 1).

    Each is a parent ψ times a coordinate, and L(xⱼψ) = xⱼLψ + uⱼψ + 2∂ⱼψ.
    """
    if order < 2 or x.shape[-1] == 0:
        return u if order else u[..., :0]
    older, values, applied = torch.ones_like(x[..., :1]), x, [u]
    for degree, step in enumerate(_steps(x.shape[-1], order), 2):
        parent, j, power, grandparent = torch.tensor(step, device=x.device)
        own, coordinate = values[..., parent], x[..., j]
        result = torch.addcmul(2 * power * older[..., grandparent], u[..., j], own)
        applied.append(result.addcmul_(coordinate, applied[-1][..., parent]))
        if degree < order:
            older, values = values, own * coordinate
    return torch.cat(applied, -1)


@lru_cache(maxsize=32)
def _steps(d: int, order: int) -> list[np.ndarray]:
    """For each degree from 2: each monomial's parent, last coordinate j, j's power there, and grandparent."""
    last, power, origin = np.arange(d), np.ones(d, np.int64), np.zeros(d, np.int64)
    steps = []
    for _ in range(order - 1):
        parent, j = np.nonzero(last[:, None] <= np.arange(d))
        inherited = np.where(last[parent] == j, power[parent], 0)
        steps.append(np.stack([parent, j, inherited, origin[parent]]))
        last, power, origin = j, inherited + 1, parent
    return steps


def stein_basis(basis: Basis, x: Tensor, u: Tensor, coordinates: list[int]) -> Tensor:
    """L, along `coordinates`, applied to `basis` by autograd: (B, n, d) points and scores to (B, n, m)."""

    def functions(points: Tensor) -> Tensor:
        result = basis(points)
        if not isinstance(result, Tensor) or result.dim() not in (1, 2) or len(result) != len(points):
            got = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
            raise ValueError(
                f"basis returned {got} for {len(points)} points. It must return a tensor (n, m)."
            )
        return result.reshape(len(points), -1).to(points.dtype)

    tracking = torch.is_grad_enabled()
    # Inference mode would silently turn the derivatives off.
    with torch.inference_mode(False), torch.enable_grad():
        points, scores = x.flatten(0, 1).clone(), u.flatten(0, 1).clone()
        try:
            tracking = tracking and (wants_gradient(x, u) or functions(points).requires_grad)
            values = functions(points.requires_grad_())
            # L(Σ wφ) is linear in w, so its gradient in w is Lφ for every function at once.
            w = torch.zeros_like(values, requires_grad=True)
            slope = derivative(values * w, points)
            applied = points.new_zeros(())
            for j in coordinates:
                applied = applied + slope[:, j] * scores[:, j] + derivative(slope[:, j], points)[:, j]
            total = derivative(applied, w, tracking)
        except RuntimeError as error:
            raise ValueError(
                f"basis failed ({error}). It gets float64 points (n, d), and must be written in torch "
                "operations that can be differentiated twice."
            ) from error
    result: Tensor = total.unflatten(0, x.shape[:2])
    check_finite(result[0] if len(x) == 1 else result, "the derivatives of basis", int(len(x) > 1))
    return result
