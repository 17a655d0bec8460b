"""The Matérn Stein kernel, for half-integer smoothness."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from ..errors import check_positive
from .base import RadialSteinKernel
from .pairwise import Form
from .profile import FARTHEST, NEAREST, Profile

_SMOOTHEST = 30.5  # beyond this ν the kernel is all but Gaussian, and its polynomials outgrow exp(-FARTHEST)
_TO_BASE_TWO = -math.log2(math.e)  # exp(-ρ) = 2^(ρ times this), and exp2 is the faster


@dataclass(frozen=True)
class Matern(Profile):
    """Ψ(z) = exp(-ρ) θ_p(ρ) / θ_p(0), with ρ = √z, ν = p + 1/2 and θ the reverse Bessel polynomials.

    The j-th derivative has (-1/2)^j θ_(p-j) in place of θ_p. The recurrence
    θ_p = (2p - 1) θ_(p-1) + z θ_(p-2) rids the Stein kernels of the terms that are singular at zero.
    """

    p: int
    paper_factor = 1.0

    @property
    def rate(self) -> float:
        return 2.0 * self.p + 1

    def at_zero(self) -> tuple[float, float]:
        slope = -0.5 / (2 * self.p - 1)
        return slope, -0.5 * slope / (2 * self.p - 3)

    def derivatives(self, z: Tensor, count: int) -> list[Tensor]:
        t = z.sqrt().clamp_max(FARTHEST) * _TO_BASE_TWO
        return [(-0.5) ** j * self._theta(self.p - j, t) * t.exp2() for j in range(count + 1)]

    def forms(self, order: int, d: int) -> tuple[Form, ...]:
        odd = 2 * self.p - 1
        if order == 1:
            return Form(z=1), Form(ur=1, vr=-1, one=d + odd), Form(uv=1, one=-1)
        return Form(z=1), Form(ur=1, one=d + odd), Form(vr=-1, one=d + odd), Form(uv=1, one=odd)

    def combine(self, order: int, d: int, tiles: list[Tensor]) -> Tensor:
        z, low, high = tiles[0].clamp_(NEAREST, FARTHEST**2), tiles[1], tiles[-1]
        # Tiles that are finished with take the next results, unless autograd needs them.
        reuse = not any(tile.requires_grad for tile in tiles)
        if order == 2:
            high.sub_(low).sub_(tiles[2])
            low = torch.addcmul(z, low, tiles[2], out=low if reuse else None).sub_(4 * self.p + 2 * d - 2)
        root = torch.rsqrt(z, out=tiles[2] if reuse and order == 2 else None)
        t = torch.addcmul(_scalar(0.0, z.device), z, root, value=_TO_BASE_TWO, out=z if reuse else None)
        degree, spare = self.p + 1 - order, root if reuse else None
        high.mul_(self._theta(degree, t, spare)).addcmul_(low, self._theta(degree - 1, t, spare))
        return high.mul_(t.exp2_() if reuse else t.exp2())

    def _theta(self, n: int, t: Tensor, out: Tensor | None = None) -> Tensor:
        """θ_n(ρ) / θ_p(0), where exp(-ρ) = 2^t and θ_(-n) = θ_(n-1) / ρ^(2n - 1)."""
        if n < 0:
            return self._theta(-n - 1, t) * (t / _TO_BASE_TWO) ** (2 * n + 1)
        norm = math.prod(range(1, 2 * self.p, 2))
        first, *rest = (
            math.perm(n + k, 2 * k) / (math.factorial(k) * 2**k * norm) * _TO_BASE_TWO ** (k - n)
            for k in range(n + 1)
        )
        if not rest:
            return _scalar(first, t.device)
        total = torch.add(_scalar(rest[0], t.device), t, alpha=first, out=out)
        for coefficient in rest[1:]:
            total = torch.addcmul(_scalar(coefficient, t.device), total, t, out=out)
        return total


@lru_cache(maxsize=256)
@torch.inference_mode(False)
def _scalar(value: float, device: torch.device) -> Tensor:
    """Kept, since making one is a launch on a GPU."""
    return torch.full((), value, dtype=torch.float64, device=device)


class MaternSteinKernel(RadialSteinKernel):
    """The Stein kernel of a Matérn kernel. The paper's λ is the lengthscale.

    Args:
        nu: The smoothness, a half-integer: at least 1.5 for the first-order operator, 2.5 for the second.
        lengthscale: The starting lengthscale; one a coordinate with `ard_num_dims`.
        **kwargs: `log_prob`, `packed` and `stein_order` as for `SteinKernel`, and gpytorch's own.
    """

    def __init__(self, nu: float = 4.5, *, lengthscale: Any = None, **kwargs: Any) -> None:
        if check_positive("nu", nu) % 1 != 0.5 or nu > _SMOOTHEST:
            raise ValueError(
                f"nu must be a half-integer (1.5, 2.5, ... {_SMOOTHEST}), not {nu}. For a smoother one use "
                "RBFSteinKernel."
            )
        super().__init__(Matern(int(nu)), lengthscale, **kwargs)
        if nu < self.stein_order:
            raise ValueError(
                f"nu={nu} is not smooth enough for the Stein operator of order {self.stein_order}. "
                f"Use nu={self.stein_order + 0.5} or more."
            )

    @property
    def nu(self) -> float:
        """The smoothness."""
        return self._profile.rate / 2
