"""The Matérn Stein kernel, for half-integer smoothness."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..errors import check_positive
from .base import RadialSteinKernel
from .radial import FARTHEST, Profile

_SMOOTHEST = 30.5  # beyond this ν the kernel is all but Gaussian, and its polynomials outgrow exp(-FARTHEST)


@dataclass(frozen=True)
class Matern(Profile):
    """Ψ(z) = exp(-ρ) θ_p(ρ) / θ_p(0), with ρ = √z, ν = p + 1/2 and θ the reverse Bessel polynomials.

    The j-th derivative has (-1/2)^j θ_(p-j) in place of θ_p.
    """

    p: int
    paper_factor = 1.0

    @property
    def rate(self) -> float:
        return 2.0 * self.p + 1

    def derivatives(self, z: Tensor, count: int) -> list[Tensor]:
        rho = z.sqrt().clamp_max(FARTHEST)
        # θ_0 = 1 and θ_(-1) = 1 / ρ, and the rest follow from θ_n = (2n - 1) θ_(n-1) + ρ² θ_(n-2).
        first = (rho * -math.log2(math.e)).exp2_() / math.prod(range(1, 2 * self.p, 2))
        terms, square = {0: first, -1: first / rho}, rho.square()
        for n in range(1, self.p + 1):
            terms[n] = (square * terms[n - 2]).add_(terms[n - 1], alpha=2 * n - 1)
        for n in range(0, self.p - count + 1, -1):
            terms[n - 2] = (terms[n] - (2 * n - 1) * terms[n - 1]) / square
        return [(-0.5) ** j * terms[self.p - j] for j in range(count + 1)]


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
