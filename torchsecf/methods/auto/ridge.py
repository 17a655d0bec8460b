"""Ridge regression of the integrands on Stein features, which is how `Auto` fits polynomials and kernels.

Let X hold the features and a constant, T weight the rows, and CC' = (TX)'TX + ridge. With Z = TXC⁻ᵀ, leaving
out a block b of rows takes C⁻ᵀZ_b'(I - Z_bZ_b')⁻¹Te_b from the coefficients, where e are the residuals. So no
refit is needed, and the time is linear in the draws.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.linalg import solve_triangular
from torch.nn.functional import pad
from torch.utils.checkpoint import checkpoint

from ...linalg.cholesky import solve_cholesky
from ...linalg.columns import failed, ridge_factor
from ...linalg.tiling import slab_size, split, wants_gradient
from ...solvers.design import with_constant
from ...uncertainty.standard_error import edge_flux
from .features import Features
from .rows import Rows
from .stacking import Outcome

_KEPT_SLABS = 4  # features that fill more slabs than this are made again for the second pass
_COLLINEAR = 1e-5  # the least sine of the angle between the constant and the other columns
# With a window, this share of the loss is on sums of consecutive residuals, and the rest steadies the fit.
_LONG_RUN = 0.8


def fit(name: str, features: Features, rows: Rows, window: int = 1) -> Outcome:
    """Fit `rows` on `features`.

    Least squares shrinks a noisy control variate. But its noise may average out much sooner than what it
    cancels, so with a `window` of rows the loss is the variance of the chain's average instead.
    """
    blocks = rows.blocks
    small = rows.mass.numel() * features.width <= _KEPT_SLABS * slab_size(rows.x.device)
    kept = features.design(rows.x, rows.u, rows.mass) if small else None

    def design(block: slice) -> Sequence[Tensor]:
        if kept is not None:
            return [t[:, block] for t in kept]
        return features.design(rows.x[:, block], rows.u[:, block], rows.mass[:, block])

    def weighted(tensor: Tensor, root: Tensor) -> Tensor:
        if window == 1:
            return tensor * root
        sums = pad(tensor * root, (0, 0, window - 1, window - 1)).unfold(1, window, window // 2).sum(-1)
        return torch.cat([tensor * root * (1 - _LONG_RUN) ** 0.5, sums * (_LONG_RUN / 2) ** 0.5], 1)

    def sums(block: slice) -> tuple[Tensor, Tensor, Tensor]:
        columns, root = design(block)
        left, right = weighted(with_constant(columns), root), weighted(rows.values[:, block], root)
        return left.mT @ left, left.mT @ right, rows.mass[:, None, block] @ columns

    # The backward pass makes each block again, so memory does not grow with the draws.
    remake = not small and wants_gradient(rows.x, rows.u, rows.values, rows.mass)
    totals: Sequence[Tensor] = ()
    for block in [slice(None)] if small and window == 1 else blocks:
        new = (
            checkpoint(sums, block, use_reentrant=False, preserve_rng_state=False) if remake else sums(block)
        )
        totals = [a + b for a, b in zip(totals, new, strict=True)] if totals else new
    matrix, right, average = totals
    factor = ridge_factor(matrix, torch.arange(matrix.shape[1], device=matrix.device) < features.penalised)
    coefficients = solve_cholesky(factor, right)
    mean = (rows.mass[:, None] @ rows.values - average @ coefficients[:, :-1])[:, 0]

    with torch.no_grad():
        slopes, constant = coefficients.detach().tensor_split([-1], 1)
        held_out, moves = torch.empty_like(rows.values), []
        direction = solve_triangular(factor, pad(average, (0, 1)).mT, upper=False)
        usable = (
            factor[:, -1, -1:].square() > (0 if features.penalised else _COLLINEAR**2) * matrix[:, -1, -1:]
        )
        for block in blocks:
            columns, root = design(block)
            residuals = rows.values[:, block].baddbmm(columns, slopes, alpha=-1)
            whitened = solve_triangular(factor.mT, with_constant(columns), upper=True, left=False)
            z = weighted(whitened, root)
            identity = torch.eye(z.shape[1], dtype=z.dtype, device=z.device)
            deleted = ridge_factor(identity - z @ z.mT)
            # With a leverage of one, a block cannot be left out, and its residuals would look perfect.
            usable = usable & ~failed(deleted)[:, 0]
            # The constant is not part of a control variate. It is last, so L⁻¹ only rescales its direction.
            whitened[..., -1] -= 1 / factor[:, -1, -1:]
            probes = torch.cat([whitened, direction.mT], 1)
            change = _product(probes, z, deleted, weighted(residuals - constant, root))
            held_out[:, block] = residuals.add_(change[:, :-1])
            moves.append(change[:, -1:].clone())

    def control(x: Tensor, u: Tensor) -> Tensor:
        slabs = split(x.shape[1], slab_size(x.device) // (len(x) * features.width))
        return torch.cat([features(x[:, s], u[:, s]) @ slopes for s in slabs], 1)

    beyond = torch.zeros_like(held_out[:, 0])
    if features.penalised:
        beyond = edge_flux(control, rows.x, rows.u, rows.present, rows.values, rows.sizes)
    return Outcome(name, control, mean, held_out, torch.cat(moves, 1), beyond, usable.expand_as(mean))


def _product(left: Tensor, z: Tensor, factor: Tensor, right: Tensor) -> Tensor:
    """`left` z' (LL')⁻¹ `right`, where L is `factor`, in the order that solves for the fewest columns."""
    rows, features, integrands = left.shape[1], z.shape[2], right.shape[2]
    if integrands <= min(rows, features):
        return left @ (z.mT @ solve_cholesky(factor, right))
    if features <= rows:
        return left @ (solve_cholesky(factor, z).mT @ right)
    return solve_cholesky(factor, z @ left.mT).mT @ right
