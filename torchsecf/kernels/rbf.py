"""The Gaussian Stein kernel."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..draws.scores import LogProb
from .base import RadialSteinKernel
from .radial import FARTHEST, Profile


@dataclass(frozen=True)
class RBF(Profile):
    """Ψ(z) = exp(-z)."""

    rate = 0.5

    def derivatives(self, z: Tensor, count: int) -> list[Tensor]:
        # torch's exp2 is vectorised on every CPU. Its exp goes through MKL, which is not.
        psi = z.clamp_max(FARTHEST).mul_(-math.log2(math.e)).exp2_()
        return ([psi, -psi] * count)[: count + 1]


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
