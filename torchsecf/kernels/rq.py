"""The rational quadratic Stein kernel."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..errors import check_positive
from .base import RadialSteinKernel
from .pairwise import Form
from .profile import Profile


@dataclass(frozen=True)
class RQ(Profile):
    """Ψ(z) = (1 + z)^-alpha. Its Stein kernels are q^alpha times a polynomial in q = 1 / (1 + z)."""

    alpha: float = 1.0

    @property
    def rate(self) -> float:
        return 0.5 / self.alpha

    def at_zero(self) -> tuple[float, float]:
        return -self.alpha, self.alpha * (self.alpha + 1)

    def derivatives(self, z: Tensor, count: int) -> list[Tensor]:
        q = (1 + z).reciprocal()
        result = [q**self.alpha]
        for j in range(count):
            result.append(-(self.alpha + j) * q * result[-1])
        return result

    def forms(self, order: int, d: int) -> tuple[Form, ...]:
        shift = 2 * d - 4 * (self.alpha + 1)
        if order == 1:
            return Form(z=1, one=1), Form(ur=2, vr=-2, one=shift), Form(uv=1)
        return Form(z=1, one=1), Form(ur=2, one=shift), Form(vr=-2, one=shift), Form(uv=2 * self.alpha)

    def combine(self, order: int, d: int, tiles: list[Tensor]) -> Tensor:
        # Autograd would copy a tile before each of these changed it.
        own = partial(_spare, not any(tile.requires_grad for tile in tiles))
        alpha, q, rest = self.alpha, torch.clamp_min(tiles[0], 1, out=own(tiles[0])).reciprocal_(), tiles[-1]
        if order == 1:
            rest.addcmul_(tiles[1].add_(q, alpha=4 * (alpha + 1)), q, value=alpha)
        else:
            # (a + cq)(b + cq) + 4c(1 - q)² - 8d - 16
            c = 4 * (alpha + 2)
            inner = torch.mul(tiles[1].add_(q, alpha=c), tiles[2].add_(q, alpha=c), out=own(tiles[1]))
            inner.addcmul_(q, q, value=4 * c).sub_(q, alpha=8 * c).add_(4 * c - 8 * d - 16)
            rest = torch.mul(rest.addcmul_(inner, q, value=alpha * (alpha + 1)), q, out=own(rest))
        if alpha == 0.5:
            return torch.div(rest, q.rsqrt(), out=own(rest))
        return torch.mul(rest, q if alpha == 1 else q**alpha, out=own(rest))


def _spare(reuse: bool, tile: Tensor) -> Any:
    return tile if reuse else None


class RQSteinKernel(RadialSteinKernel):
    """The Stein kernel of (1 + r² / (2 alpha lengthscale²))^-alpha, the paper's choice at `alpha=1`.

    The paper's λ is then √2 times the lengthscale. `alpha=0.5` is the inverse multiquadric.

    Args:
        alpha: How fast the kernel decays. It is a fixed number, not a parameter.
        lengthscale: The starting lengthscale; one a coordinate with `ard_num_dims`.
        **kwargs: `log_prob`, `packed` and `stein_order` as for `SteinKernel`, and gpytorch's own.
    """

    def __init__(self, alpha: float = 1.0, *, lengthscale: Any = None, **kwargs: Any) -> None:
        super().__init__(RQ(check_positive("alpha", alpha)), lengthscale, **kwargs)

    @property
    def alpha(self) -> float:
        """The exponent."""
        return 0.5 / self._profile.rate
