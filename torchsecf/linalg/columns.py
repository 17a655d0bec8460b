"""Scaling and projecting the columns of a matrix (n, ...). A column of zeros stays one."""

import torch
from torch import Tensor

from .settings import full_precision
from .tiling import slab_size

_FAILED = 1e150  # a diagonal that solves to zero, and whose square is finite
# Relative to a Gram matrix's diagonal: a hundred times its rounding error, so that Cholesky succeeds.
LEAST_RIDGE = 1e-13


def normalised(columns: Tensor) -> Tensor:
    """Divide each column by its norm."""
    return columns * columns.square().sum(0).clamp_min(1e-300).rsqrt()


def standardised(columns: Tensor) -> Tensor:
    """Shift and scale each column to mean zero and variance one."""
    return normalised(columns - columns.mean(0)) * float(len(columns) ** 0.5)


def ridge_factor(gram: Tensor, ridge: Tensor | float = 0.0) -> Tensor:
    """Take the Cholesky factor of `gram` (..., p, p) plus a diagonal `ridge` (..., p), with no host read.

    A repeated or empty column gets a coefficient, and a matrix that still fails gets the coefficients zero.
    """
    diagonal = gram.detach().diagonal(0, -2, -1)
    matrix = gram.clone()
    matrix.diagonal(0, -2, -1).add_(diagonal.mul(LEAST_RIDGE).add_(diagonal <= 0) + ridge)
    factor, status = torch.linalg.cholesky_ex(matrix)
    # CUDA can report success on NaN input, and can leave NaN anywhere in a factor that failed.
    bad = (status != 0) | factor.diagonal(0, -2, -1).sum(-1).isnan()
    # Autograd keeps the factor, so it must not be changed in place.
    factor = (factor.clone() if factor.requires_grad else factor).masked_fill_(bad[..., None, None], 0)
    factor.diagonal(0, -2, -1).masked_fill_(bad[..., None], _FAILED)
    return factor  # type: ignore[no-any-return]


def failed(factor: Tensor) -> Tensor:
    """Say whether a `ridge_factor` stands for a matrix that had no factor, to give (..., 1, 1)."""
    return factor[..., :1, :1] == _FAILED


def screening_product(left: Tensor, right: Tensor) -> Tensor:
    """Form `left`' `right` in float32, at half the cost, for columns of order one that are only ranked."""
    with full_precision(left.device):
        return left.float().T @ right.float()


def strongest(probes: Tensor, columns: Tensor, count: int = 1) -> tuple[Tensor, Tensor]:
    """Find the top cosines (k, count) of each of `columns` (n, k) with `probes` (n, p), and their places."""
    probes = normalised(probes).float()
    parts = normalised(columns).split(max(slab_size(probes.device) // probes.shape[1], 1), 1)
    sizes, indices = zip(*(screening_product(part, probes).abs_().topk(count) for part in parts), strict=True)
    return torch.cat(sizes), torch.cat(indices)


def orthonormal(columns: Tensor) -> Tensor:
    """Orthonormalise `columns` (..., n, p) by Cholesky QR, which leaves zeros where QR would invent some."""
    factor = ridge_factor(columns.mT @ columns)
    return torch.linalg.solve_triangular(factor.mT, columns, upper=True, left=False)  # type: ignore[no-any-return]


def thin_qr(columns: Tensor) -> tuple[Tensor, Tensor]:
    """Factorise `columns` (B, n, p), which have full rank, into Q and R.

    CUDA forms each Q of a batch in turn. Shifted Cholesky QR (Fukaya and others 2020) is batched, and three
    passes are as accurate up to a condition number of about 10¹⁴.
    """
    if len(columns) == 1:
        return tuple(torch.linalg.qr(columns))
    triangle = torch.ones_like(columns[:, 0]).diag_embed()
    for shifted in (True, True, False):
        gram = columns.mT @ columns
        upper = (ridge_factor(gram) if shifted else torch.linalg.cholesky_ex(gram)[0]).mT
        columns = torch.linalg.solve_triangular(upper, columns, upper=True, left=False)
        triangle = upper @ triangle
    return columns, triangle


def running_sum(values: Tensor, dim: int) -> Tensor:
    """Take a `cumsum`, by doubling if asked to be deterministic, since CUDA then refuses it for floats."""
    if not torch.are_deterministic_algorithms_enabled():
        return values.cumsum(dim)
    values = values.movedim(dim, -1)
    for level in range((values.shape[-1] - 1).bit_length()):
        values = values + torch.nn.functional.pad(values[..., : -(2**level)], (2**level, 0))
    return values.movedim(-1, dim).contiguous()


def partial_out(columns: Tensor, basis: Tensor) -> Tensor:
    """Take the residuals of `columns` (n, k) after least squares on the orthonormal `basis` (n, p)."""
    return columns.addmm(basis, basis.T @ columns, alpha=-1)


def take_rows(tensor: Tensor, index: Tensor | None) -> Tensor:
    """Take rows `index` (B, q) of `tensor` (B, n, k), or all, as (B, q, k). It beats `take_along_dim`."""
    if index is None:
        return tensor
    batch, n, k = tensor.shape
    if batch > 1:
        index = index + torch.arange(0, batch * n, n, device=index.device)[:, None]
    return tensor.reshape(batch * n, k).index_select(0, index.flatten()).view(*index.shape, k)
