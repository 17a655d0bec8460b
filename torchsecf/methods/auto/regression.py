"""Generalised least squares on polynomial columns, with a kernel as the covariance of the rest."""

import torch
from torch import Tensor

from ...linalg.saddle import Saddle

# Far too small to bias a fit, but it gives a repeated or empty column a coefficient.
_RIDGE = 1e-9


class Regression(Saddle):
    """A `Saddle` whose columns need not have full rank, and which gives whole left-out fits."""

    def __init__(self, covariance: Tensor, columns: Tensor) -> None:
        super().__init__(covariance, columns, columns.new_full((1, 1), _RIDGE))

    def direction(self) -> Tensor:
        """(B, m, 1) w / sqrt(w'Kw), where w'f is the last coefficient."""
        return self._back(self.basis[..., -1:])

    def independence(self) -> Tensor:
        """(B,) the sine of the angle between the last column and the span of the others."""
        return self.triangle[:, -1, -1].detach().abs() / self.norms[:, -1]  # type: ignore[no-any-return]

    def precision(self) -> Tensor:
        """(B, m, m) Q."""
        spread = self._back(self.basis)
        inverse = torch.cholesky_inverse(self.factor).mT
        return inverse.baddbmm_(spread, spread.mT, alpha=-1)

    @torch.no_grad()
    def without_folds(self, a: Tensor, b: Tensor, folds: list[slice]) -> list[tuple[Tensor, Tensor]]:
        """a and b as they would be without each fold: the fit to the values less that fold's residuals."""
        residuals, k = self.left_out(a, folds)[0], a.shape[-1]
        changes = a.new_zeros(*a.shape[:2], len(folds), k)
        for number, fold in enumerate(folds):
            changes[:, fold, number] = residuals[:, fold]
        in_a, in_b = (change.split(k, -1) for change in self.solve(changes.flatten(2)))
        return [(a - first, b - second) for first, second in zip(in_a, in_b, strict=True)]

    @torch.no_grad()
    def without_rows(self, a: Tensor, b: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
        """a and b as they would be without the few rows in `index` (B, s), by the same identity."""
        chosen = a.new_zeros(*a.shape[:2], index.shape[1]).scatter_(1, index[:, None], 1)
        in_a, in_b = self.solve(chosen)
        block = chosen.mT @ in_a
        size = block.diagonal(0, 1, 2).abs().sqrt().clamp_min(1e-100)[..., None]
        inverse = torch.linalg.pinv(block / size / size.mT, rtol=1e-12, hermitian=True)
        change = inverse @ (chosen.mT @ a / size) / size
        return a - in_a @ change, b - in_b @ change
