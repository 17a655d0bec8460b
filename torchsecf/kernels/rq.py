"""The rational quadratic Stein kernel."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..errors import check_positive
from .base import RadialSteinKernel
from .radial import Profile


@dataclass(frozen=True)
class RQ(Profile):
    """Ψ(z) = (1 + z)^-alpha."""

    alpha: float = 1.0

    @property
    def rate(self) -> float:
        return 0.5 / self.alpha

    def derivatives(self, z: Tensor, count: int) -> list[Tensor]:
        q = (1 + z).reciprocal_()
        result = [q**self.alpha]
        for j in range(count):
            result.append((q * result[-1]).mul_(-self.alpha - j))
        return result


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
