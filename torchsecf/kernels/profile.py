"""What a radial base kernel must say about itself to become a Stein kernel."""

import math
from abc import ABC, abstractmethod

from torch import Tensor

from .pairwise import Form

FARTHEST = 200.0  # exp(-200) is negligible beside the diagonal; smaller values lead to slow subnormal numbers
NEAREST = 1e-30  # the least z, so that 1 / √z is finite where two points coincide


class Profile(ABC):
    """A base kernel Ψ(z), with Ψ(0) = 1 and z = rate |x - y|² / lengthscale².

    In coordinates where z = |r|², with a = 2d + 4 + 2u·r and b = 2d + 4 - 2v·r, the Stein kernels are

        first order:   Ψ u·v - Ψ' (2d + 2u·r - 2v·r) - 4zΨ''
        second order:  16z²Ψ'''' + 4zΨ''' (a + b) + Ψ'' (ab - 8d - 16) - 2Ψ' u·v

    Each profile rearranges these to need few passes over a tile.
    """

    @property
    @abstractmethod
    def rate(self) -> float:
        """The factor in z."""

    @property
    def paper_factor(self) -> float:
        """The lengthscale at which the paper's λ is one."""
        return float(self.rate**0.5)

    @abstractmethod
    def at_zero(self) -> tuple[float, float]:
        """Ψ'(0) and Ψ''(0)."""

    @abstractmethod
    def derivatives(self, z: Tensor, count: int) -> list[Tensor]:
        """Ψ and its first `count` derivatives at z > 0."""

    @abstractmethod
    def forms(self, order: int, d: int) -> tuple[Form, ...]:
        """The pairwise quantities that `combine` takes."""

    @abstractmethod
    def combine(self, order: int, d: int, tiles: list[Tensor]) -> Tensor:
        """The Stein kernel from its forms, working in place on them in ways that autograd can follow."""


def decay_(z: Tensor) -> Tensor:
    """exp(-z), in place. torch's exp2 is vectorised on every CPU; its exp goes through MKL, which is not."""
    return z.mul_(-math.log2(math.e)).exp2_()
