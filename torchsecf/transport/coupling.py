"""Which units interact: sparse linear regression, within blocks that are small enough to treat densely."""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import reverse_cuthill_mckee
from torch import Tensor
from torch.nn.functional import pad

from ..linalg.cg import conjugate_gradients
from ..linalg.columns import strongest
from ..linalg.ridge import solve_ridge
from ..uncertainty.series import SIGNIFICANT

#: Coordinates that are treated densely. It bounds the cubic work, so that the cost is linear in d.
LARGEST_BLOCK = 256
_NEIGHBOURS = 4  # enough for chains and small groups, and so few that a hub cannot join everything up


def blocks(n: int, d: int) -> list[slice]:
    """Cut d coordinates into nearly equal slices. n draws can regress one on three copies of itself."""
    count = -(-d // max(min(LARGEST_BLOCK, n // 4), 1))
    return [slice(d * i // count, d * (i + 1) // count) for i in range(count)]


def neighbourly_order(u: Tensor) -> list[int]:
    """Order the coordinates so that those that interact share a block, from scores `u` (n, d).

    E[uu'] is the mean Hessian of -log p, so the scores' correlations show the graph.
    """
    n, d = u.shape
    if len(blocks(n, d)) == 1:
        return list(range(d))
    size, index = strongest(u - u.mean(0), u, min(_NEIGHBOURS + 1, d))
    # The largest of d² null statistics is about 2 √log d.
    nearest = index.where(size > 2 * (np.log(d) / n) ** 0.5, -1).cpu().numpy()
    rows, places = np.nonzero(nearest >= 0)
    graph = coo_matrix((np.ones(len(rows)), (rows, nearest[rows, places])), (d, d)).tocsr()
    return [int(j) for j in reverse_cuthill_mckee(graph.multiply(graph.T).tocsr(), symmetric_mode=True)]


def sparse_fit(xs: Sequence[Tensor], ys: Sequence[Tensor], rounds: int = 2) -> list[Tensor]:
    """In each block, regress each of y (n, k) on those of x (n, p) that are significant, for slopes (p, k).

    Both are centred. It starts from the dense fit, which sees through collinearity. Each later round adds
    what the residuals show, so a large and collinear support needs more `rounds`.
    """
    n, p, k = len(xs[0]), max(x.shape[1] for x in xs), max(y.shape[1] for y in ys)

    def padded(parts: Iterable[Tensor], rows: int, columns: int) -> Tensor:
        return torch.stack([pad(t, (0, columns - t.shape[1], 0, rows - len(t))) for t in parts])

    matrix, right = padded((x.T @ x for x in xs), p, p), padded(map(torch.mm, (x.T for x in xs), ys), p, k)
    squares, diagonal = padded((y.square().sum(0, True) for y in ys), 1, k), matrix.diagonal(0, 1, 2)
    inverse = solve_ridge(matrix, torch.ones_like(diagonal).diag_embed(), 1e-10 * diagonal)
    slopes, diagonal = inverse @ right, diagonal[..., None].clamp_min(1e-300)
    noise = (squares - (slopes * right).sum(1, True)).maximum(1e-12 * squares) / max(n - p, 1)
    kept = slopes.square() > SIGNIFICANT**2 * noise * inverse.diagonal(0, 1, 2)[..., None]
    for done in range(rounds):
        residual = right.baddbmm(matrix, slopes.mul_(kept), alpha=-1)
        if done:
            kept = kept | (residual.square() > SIGNIFICANT**2 * noise * diagonal)
        slopes += _solve_on_support(matrix, residual, kept, _NEIGHBOURS + rounds * done)
    return [own[: x.shape[1], : y.shape[1]] for own, x, y in zip(slopes, xs, ys, strict=True)]


def _solve_on_support(matrix: Tensor, right: Tensor, kept: Tensor, steps: int) -> Tensor:
    """Solve for each column's `kept` (..., p, k) slopes by CG, in which s steps solve for s slopes."""
    scale = kept / matrix.diagonal(0, 1, 2)[..., None].clamp_min(1e-300)
    return conjugate_gradients(lambda x: (matrix @ x).mul_(kept), right * kept, 0, steps, scale.mul).x


def precisions(w: Tensor, u: Tensor) -> list[Tensor]:
    """Fit each block's H (b, b) in u ≈ -wH, from centred points `w` and scores `u` (n, d)."""
    parts = blocks(*w.shape)
    return sparse_fit([w[:, block] for block in parts], [-u[:, block] for block in parts])


def off_diagonal(matrices: list[Tensor]) -> list[Tensor]:
    """Put zeros on each matrix's diagonal."""
    return [matrix - matrix.diagonal().diag() for matrix in matrices]
