"""The system [K P; P' 0] [a; b] = [f; 0], by one Cholesky factorisation for every right-hand side."""

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from .cholesky import inverse_blocks, jittered_cholesky, solve_cholesky
from .columns import thin_qr


def pad_(matrix: Tensor, present: Tensor | None) -> Tensor:
    """Give `matrix` (B, n, n) rows of the identity where `present` (B, n) is False, so they get no weight."""
    if present is not None:
        matrix.masked_fill_(~(present[:, None] & present[..., None]), 0).diagonal(0, 1, 2).add_(~present)
    return matrix


class Saddle:
    """A factorised saddle-point system, whose last unknown b[-1] is the number wanted.

    With K = LL' and L⁻¹P = UR, the matrix Q = L⁻ᵀ(I - UU')L⁻¹ gives a = Qf.

    Args:
        factor: (B, n, n) L.
        columns: (B, n, m) P.
        ridge: (B, m) a penalty on each coefficient, relative to the norm of its column of L⁻¹P.
            With it, P need not have full rank, and a column of zeros gets the coefficient zero.
    """

    def __init__(self, factor: Tensor, columns: Tensor, ridge: Tensor | None = None) -> None:
        self.factor = factor
        whitened = solve_triangular(factor, columns, upper=False)
        if ridge is not None:
            norms = whitened.detach().norm(dim=1)
            whitened = torch.cat([whitened, torch.diag_embed(ridge * norms.where(norms > 0, 1))], 1)
        basis, self.triangle = thin_qr(whitened)
        self.basis = basis if ridge is None else basis[:, : columns.shape[1]]

    def weights(self) -> Tensor:
        """Compute the weights w (B, n), such that b[-1] = w'f."""
        return self._back(self.basis[..., -1:] / self.triangle[..., -1:, -1:])[..., 0]

    def multipliers(self) -> Tensor:
        """Compute the multipliers y (B, m, 1), such that Kw + Py = 0."""
        last = torch.zeros_like(self.triangle[..., :1])
        last[:, -1] = -1 / self.triangle[:, -1, -1:]
        return solve_triangular(self.triangle, last, upper=True)  # type: ignore[no-any-return]

    def solve(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Solve for a (B, n, k) and b (B, m, k), given `values` (B, n, k)."""
        inside, outside = self._project(values)
        return self._back(outside), solve_triangular(self.triangle, inside, upper=True)

    def energy(self, values: Tensor) -> Tensor:
        """Compute a'Ka (B, k) for `values` (B, n, k)."""
        return self._project(values)[1].square().sum(1)

    @torch.no_grad()
    def left_out(self, a: Tensor, folds: list[slice]) -> tuple[Tensor, Tensor]:
        """Find each fold's residuals when it is left out, and the change that makes in b[-1]; both (B, n, k).

        No refit is needed: the residuals of fold s are Q[s, s]⁻¹ a[s], and b[-1] falls by w[s]' times them.
        """
        back, weights = self._back(self.basis), self.weights()
        residuals, shifts = torch.empty_like(a), torch.empty_like(a)
        folds = [fold for fold in folds if fold.stop > fold.start]
        for fold, block in zip(folds, inverse_blocks(self.factor, folds), strict=True):
            scale = block.diagonal(0, 1, 2).clone()
            block.baddbmm_(back[:, fold], back[:, fold].mT, alpha=-1)
            residuals[:, fold] = solve_cholesky(jittered_cholesky(block, scale)[0], a[:, fold])
            shifts[:, fold] = -weights[:, None, fold] @ residuals[:, fold]
        return residuals, shifts

    def _project(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Project L⁻¹f on the columns of U and off them, to give U'L⁻¹f and (I - UU')L⁻¹f."""
        whitened = solve_triangular(self.factor, values, upper=False)
        inside = self.basis.mT.bmm(whitened)
        return inside, whitened.baddbmm(self.basis, inside, alpha=-1)

    def _back(self, whitened: Tensor) -> Tensor:
        return solve_triangular(self.factor.mT, whitened, upper=True)  # type: ignore[no-any-return]
