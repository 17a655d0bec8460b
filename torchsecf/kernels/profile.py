"""What a radial base kernel must say about itself to become a Stein kernel."""

from abc import ABC, abstractmethod

from torch import Tensor

FARTHEST = 200.0  # exp(-200) is negligible beside the diagonal; smaller values lead to slow subnormal numbers
NEAREST = 1e-30  # the least z, so that 1 / √z is finite where two points coincide


class Profile(ABC):
    """A base kernel Ψ(z), with Ψ(0) = 1 and z = rate |x - y|² / lengthscale²."""

    @property
    @abstractmethod
    def rate(self) -> float:
        """The factor in z."""

    @property
    def paper_factor(self) -> float:
        """The lengthscale at which the paper's λ is one."""
        return float(self.rate**0.5)

    @abstractmethod
    def derivatives(self, z: Tensor, count: int) -> list[Tensor]:
        """Ψ and its first `count` derivatives at z > 0."""
