"""Generalised least squares on polynomial columns, with a kernel as the covariance of the rest."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from ...linalg.cholesky import inverse_blocks, jittered_cholesky, solve_cholesky

# Far too small to bias a fit, but it gives a repeated or empty column a coefficient.
_RIDGE = 1e-9


class Regression:
    """Fits f = Ka + Pb with P'a = 0. With K = LL' and L⁻¹P = UR, a = Qf for Q = L⁻ᵀ(I - UU')L⁻¹.

    Args:
        covariance: (B, m, m) K, of which the lower triangle is read. Or (B, m) the reciprocal of a
            diagonal K, which makes this weighted least squares.
        columns: (B, m, p) P, which need not have full rank.
    """

    def __init__(self, covariance: Tensor, columns: Tensor) -> None:
        self.dense = covariance.dim() == 3
        self.factor = jittered_cholesky(covariance)[0] if self.dense else _root(covariance)[..., None]
        whitened = self._whiten(columns)
        norms = whitened.detach().norm(dim=1, keepdim=True)
        self.norms = norms.where(norms > 0, 1)
        ridge = torch.diag_embed(torch.full_like(norms[:, 0], _RIDGE))
        basis, self.triangle = torch.linalg.qr(torch.cat([whitened / self.norms, ridge], 1))
        self.basis: Tensor = basis[:, : columns.shape[1]]

    def solve(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """a (B, m, k) and b (B, p, k) for `values` (B, m, k)."""
        whitened = self._whiten(values)
        inside = self.basis.mT @ whitened
        return self._back(whitened - self.basis @ inside), self._slopes(inside)

    def direction(self) -> Tensor:
        """(B, m, 1) w / sqrt(w'Kw), where w'f is the last coefficient."""
        return self._back(self.basis[..., -1:])

    def independence(self) -> Tensor:
        """(B,) the sine of the angle between the last column and the span of the others."""
        return self.triangle[:, -1, -1].detach().abs()  # type: ignore[no-any-return]

    def precision(self) -> Tensor:
        """(B, m, m) Q."""
        spread = self._back(self.basis)
        inverse = torch.cholesky_inverse(self.factor).mT
        return inverse.baddbmm_(spread, spread.mT, alpha=-1)

    @torch.no_grad()
    def without_folds(self, a: Tensor, b: Tensor, folds: list[slice]) -> list[tuple[Tensor, Tensor]]:
        """a and b as they would be without each fold.

        No refit is needed: leaving out fold s is the same as taking Q[s, s]⁻¹a[s] from its values.
        """
        spread, k = self._back(self.basis), a.shape[-1]
        changes = a.new_zeros(*a.shape[:2], len(folds), k)
        for number, (fold, block) in enumerate(zip(folds, self._inverse_blocks(folds), strict=True)):
            scale = block.diagonal(0, 1, 2).clone()
            block.baddbmm_(spread[:, fold], spread[:, fold].mT, alpha=-1)
            changes[:, fold, number] = solve_cholesky(jittered_cholesky(block, scale)[0], a[:, fold])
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

    def _inverse_blocks(self, folds: list[slice]) -> Iterator[Tensor]:
        if self.dense:
            return inverse_blocks(self.factor, folds)
        weights = self.factor[..., 0].square()
        return (torch.diag_embed(weights[:, fold].where(weights[:, fold] > 0, 1)) for fold in folds)

    def _slopes(self, inside: Tensor) -> Tensor:
        return solve_triangular(self.triangle, inside, upper=True) / self.norms.mT  # type: ignore[no-any-return]

    def _whiten(self, tensor: Tensor) -> Tensor:
        return solve_triangular(self.factor, tensor, upper=False) if self.dense else tensor * self.factor

    def _back(self, tensor: Tensor) -> Tensor:
        return solve_triangular(self.factor.mT, tensor, upper=True) if self.dense else tensor * self.factor


def _root(weights: Tensor) -> Tensor:
    """A square root whose gradient is finite at zero."""
    return weights.where(weights > 0, 1).sqrt() * (weights > 0)
