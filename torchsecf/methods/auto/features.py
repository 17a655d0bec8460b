"""Functions with mean zero to regress on: polynomials under the Stein operator, and a kernel's features.

With landmarks whose kernel matrix is LL', the kernel's features are k0(x, landmarks) L⁻ᵀ. A unit ridge on
those, with each draw weighted by one over its nugget, is SECF if every draw is a landmark.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...draws.whitening import Frame
from ...kernels.gram import Gram
from ...linalg.columns import ridge_factor
from ...linalg.tiling import wants_gradient
from ...solvers.polynomials import count_monomials, stein_monomials
from .rows import Rows, remoteness

LARGEST_SHARE = 0.7  # of the draws: with a fold left out, a larger polynomial would have none to spare
MOST_COLUMNS = 1400  # the quadratics in 51 dimensions; the cost grows with the square
_JITTER = 1e-12  # on the landmarks' kernel matrix, relative to its diagonal: above its rounding error


@dataclass(frozen=True)
class Kernel:
    """A kernel on M landmarks.

    Attributes:
        gram: k0.
        x, u: (B, M, d) the landmarks and their scores, of which `present` (B, M) are not padding.
        factor: (B, M, M) L.
        nugget: (B, 2) the noise's variance is the first times k0(x, x), plus the second.
    """

    gram: Gram
    x: Tensor
    u: Tensor
    present: Tensor
    factor: Tensor
    nugget: Tensor


@dataclass(frozen=True)
class Features:
    """The kernel's features, if there is one, and then the polynomial's, in the coordinates of `frame`.

    Attributes:
        order: The highest degree.
        used: (B, 1, p) False for the monomials that a problem has too few draws for.
    """

    frame: Frame
    order: int
    used: Tensor
    kernel: Kernel | None = None

    @classmethod
    def polynomial(cls, frame: Frame, rows: Rows, d: int, share: float, most: int = 2) -> "Features":
        """The highest degree up to `most` whose columns number at most that `share` of the rows."""
        counts = [count_monomials(d, order) for order in range(most + 1)]
        order = sum(count <= min(share * rows.mass.shape[1], MOST_COLUMNS) for count in counts[1:])
        needs = [counts[r] for r in range(1, order + 1) for _ in range(counts[r - 1], counts[r])]
        return cls(
            frame, order, rows.mass.new_tensor(needs) <= share * rows.sizes[:, None, None].to(rows.mass)
        )

    @torch.no_grad()
    def with_kernel(self, gram: Gram, nugget: Tensor, rows: Rows, count: int) -> "Features":
        """These and `gram`, on up to `count` of `rows`. `nugget` (B or 1, 2) is as for `noise`."""
        some = rows.thinned(count, remoteness(*self.frame(rows.x, rows.u)) * rows.mass.sqrt())
        (x, u), present = self.frame(some.x, some.u), some.present
        diagonal = gram.diagonal(x, u)
        factor = ridge_factor(
            gram.cross(x, u, x, u) * (present[:, None] & present[..., None]), _JITTER * diagonal
        )
        # What the landmarks miss of another draw is noise too. It is about what they miss of the last few.
        missed = (factor.diagonal(0, 1, 2).square() / diagonal).where(present, 1)
        missed = missed.sort(1).values[:, missed.shape[1] // 16] * (1 - some.sizes.to(x) / rows.sizes)
        nugget = torch.stack(
            [nugget[:, 0] + missed, nugget[:, 1] * _geometric_mean(diagonal, present)[:, 0]], 1
        )
        return replace(self, kernel=Kernel(gram, x.detach(), u.detach(), present, factor, nugget))

    @property
    def penalised(self) -> int:
        """How many of the features are the kernel's."""
        return 0 if self.kernel is None else self.kernel.x.shape[1]

    @property
    def width(self) -> int:
        """How many features there are, and one for the constant."""
        return self.penalised + self.used.shape[2] + 1

    def __call__(self, x: Tensor, u: Tensor) -> Tensor:
        """(B, q, p) at points and scores (B, q, d)."""
        return self._columns(*self.frame(x, u))

    def design(self, x: Tensor, u: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
        """The features, and the roots (B, q, 1) of the weights. A kernel interpolates, ignoring `mass`."""
        x, u = self.frame(x, u)
        weights = mass.where(mass > 0, 1)
        if self.kernel is not None:
            own, typical = self.kernel.nugget.split(1, 1)
            weights = (own * self.kernel.gram.diagonal(x, u) + typical).reciprocal()
        return self._columns(x, u), (weights.sqrt() * (mass > 0))[..., None]

    def _columns(self, x: Tensor, u: Tensor) -> Tensor:
        polynomial, kernel = stein_monomials(x, u, self.order) * self.used, self.kernel
        if kernel is None:
            return polynomial
        block = (kernel.gram.block if wants_gradient(x, u) else kernel.gram.cross)(x, u, kernel.x, kernel.u)
        block = torch.linalg.solve_triangular(
            kernel.factor.mT, block * kernel.present[:, None], upper=True, left=False
        )
        return torch.cat([block, polynomial], -1)


def noise(diagonal: Tensor, nugget: Tensor, present: Tensor) -> Tensor:
    """(B, m) `nugget[:, 0]` times the kernel's `diagonal`, plus `nugget[:, 1]` times its geometric mean."""
    return nugget[:, :1] * diagonal + nugget[:, 1:] * _geometric_mean(diagonal, present)


def _geometric_mean(values: Tensor, present: Tensor) -> Tensor:
    return ((values.log() * present).sum(1, keepdim=True) / present.sum(1, keepdim=True)).exp()
