"""The Gaussian Stein kernel."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..draws.scores import LogProb
from .base import RadialSteinKernel
from .pairwise import Form
from .profile import FARTHEST, Profile, decay_


@dataclass(frozen=True)
class RBF(Profile):
    """Ψ(z) = exp(-z)."""

    rate = 0.5

    def at_zero(self) -> tuple[float, float]:
        return -1.0, 1.0

    def derivatives(self, z: Tensor, count: int) -> list[Tensor]:
        psi = decay_(z.clamp_max(FARTHEST))
        return [psi * (-1) ** j for j in range(count + 1)]

    def forms(self, order: int, d: int) -> tuple[Form, ...]:
        if order == 1:
            return Form(z=1), Form(z=-4, ur=2, vr=-2, uv=1, one=2 * d)
        return Form(z=1), Form(ur=2, one=2 * d + 4), Form(vr=-2, one=2 * d + 4), Form(uv=2, one=-8 * d - 16)

    def combine(self, order: int, d: int, tiles: list[Tensor]) -> Tensor:
        z, rest = tiles[0].clamp_max_(FARTHEST), tiles[-1]
        if order == 2:
            rest.addcmul_(tiles[1].sub_(z, alpha=4), tiles[2].sub_(z, alpha=4))
        return rest.mul_(decay_(z))


class RBFSteinKernel(RadialSteinKernel):
    """The Stein kernel of exp(-r² / (2 lengthscale²)). The paper's λ is √2 times the lengthscale.

    Args:
        lengthscale: The starting lengthscale; one a coordinate with `ard_num_dims`.
        **kwargs: gpytorch's own. These, `log_prob`, `packed` and `stein_order` are as for `SteinKernel`.
    """

    def __init__(
        self,
        log_prob: LogProb | None = None,
        packed: bool = False,
        stein_order: int = 2,
        *,
        lengthscale: Any = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(RBF(), lengthscale, log_prob, packed, stein_order, **kwargs)
