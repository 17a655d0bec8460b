"""The saddle-point system from a float32 factor, refined to float64, for GPUs that are slow in float64.

With Z = K⁻¹P, the system gives b = (P'Z)⁻¹Z'f and a = K⁻¹(f - Pb). Each K⁻¹ is CG on the float64 matrix,
preconditioned by the float32 factor. That converges while K's condition number is below about 10⁷.
"""

import torch
from torch import Tensor

from . import tiling
from .cg import Solution, conjugate_gradients
from .cholesky import jittered_cholesky, pivots_exceed, solve_cholesky
from .memory import fits

_FEWEST = 2048  # rows; below this the n² work of refining costs about what float32 saves of the n³ work
_MATRICES = 2.1  # K, then its float32 copy and that copy's factor
_TOL, _ITERATIONS = 1e-13, 8  # each iteration gains 7 - log₁₀(condition number) digits
_ACCEPTED = 1e-11  # the true residual, which rounding keeps above the running one
_LEAST_PIVOT = 1e-5  # of its diagonal entry; float32 cannot resolve a pivot much smaller
_STRIP = 256


def pays(x: Tensor) -> bool:
    """Whether to try `Refined` on the points `x` (B, n, d). On a CPU it is no faster than float64."""
    batch, n, _ = x.shape
    return tiling.is_gpu(x.device) and n >= _FEWEST and fits(_MATRICES * batch * n**2, x.device)


class Refined:
    """What a `Saddle` does for an estimate and its gradient. Build one with `of`, under no_grad."""

    def __init__(self, matrix: Tensor, factor: Tensor, columns: Tensor) -> None:
        self.matrix, self.factor, self.columns = matrix, factor, columns
        self.solved = self._inverse(columns)

    @classmethod
    def of(cls, matrix: Tensor, columns: Tensor) -> "Refined | None":
        """From the lower triangle of K (B, n, n), and P (B, n, m). None if float32 cannot serve."""
        for rows in tiling.split(matrix.shape[1], _STRIP):
            corner = matrix[:, rows, rows].tril()
            matrix[:, rows, rows] = corner + corner.tril(-1).mT
            matrix[:, rows, rows.stop :] = matrix[:, rows.stop :, rows].mT
        with tiling.full_precision(matrix.device):
            factor, status = torch.linalg.cholesky_ex(matrix.float())
        if not pivots_exceed(factor, status, _LEAST_PIVOT * matrix.diagonal(0, 1, 2)).all():
            return None
        system = cls(matrix, factor, columns)
        return system if system.solved.residual.max() < _ACCEPTED else None

    def weights(self) -> Tensor:
        """(B, n) w, such that b[-1] = w'f."""
        return -(self.solved.x @ self.multipliers())[..., 0]

    def multipliers(self) -> Tensor:
        """(B, m, 1) y, such that Kw + Py = 0."""
        last = torch.zeros_like(self.columns[:, 0, :, None])
        last[:, -1] = -1
        return self._small(last)

    def solve(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """a (B, n, k) and b (B, m, k) for `values` (B, n, k)."""
        b = self._small(self.solved.x.mT @ values)
        return self._inverse(values - self.columns @ b).x, b

    def _small(self, right: Tensor) -> Tensor:
        return solve_cholesky(jittered_cholesky(self.columns.mT @ self.solved.x)[0], right)

    def _inverse(self, right: Tensor) -> Solution:
        def precondition(residual: Tensor) -> Tensor:
            return solve_cholesky(self.factor, residual.float()).to(residual)

        return conjugate_gradients(self.matrix.bmm, right, _TOL, _ITERATIONS, precondition)
