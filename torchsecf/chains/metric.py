"""The linear map to a near Gaussian, which is the best there is without hubs.

It is the `whitening` of points and scores together, as in nutpie (Seyboldt and others, arXiv 2603.18845).
That is exact for a Gaussian wherever the points lie, so it also serves chains that are far from settled.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..draws.problem import Problem
from ..draws.whitening import whitening
from ..linalg.columns import orthonormal
from ..transport.coupling import LARGEST_BLOCK
from ..transport.map import Moved

_RANK = 24  # directions of the points, and as many of the scores, that a wider map corrects
_OUTLYING = 2.0  # times the median length, to which a score is cut so that a stiff corner cannot set the map


class LinearMap:
    """x = centre + scale (z A), from points `x` and scores `u` (n, d). A is dense, or I plus a low rank."""

    def __init__(self, x: Tensor, u: Tensor) -> None:
        self.hubs, self._centre = list[int](), x.median(0).values
        x, u = x - self._centre, u - u.median(0).values
        # Medians, for the same reason. A score that never changes, as in a Laplace tail, gives no scale.
        width, steepness = (_typical(own) for own in (x, u))
        self._scale = (width / steepness).sqrt().where(steepness > 0, width).where(width > 0, 1)
        x, u = x / self._scale, u * self._scale
        size = u.norm(dim=1, keepdim=True)
        u = u * (_OUTLYING * size.median() / size).nan_to_num(1).clamp_max(1)
        self._axes = None
        if x.shape[1] > min(LARGEST_BLOCK, len(x) // 3):
            rank = max(min(_RANK, len(x) // 8, x.shape[1] // 2), 1)
            self._axes = orthonormal(torch.cat([_leading_axes(own, rank) for own in (x, u)], 1))
            x, u = x @ self._axes, u @ self._axes
        frame = whitening(Problem(x[None], u[None]).all_distinct())
        assert frame.scale is not None
        identity = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
        root = (identity if frame.mixing is None else frame.mixing[1][0].T) * frame.scale[0]
        inverse = torch.linalg.inv_ex(root)[0]
        usable = (root.isfinite() & inverse.isfinite()).all()
        self._root, self._inverse = (own.where(usable, identity) for own in (root, inverse))

    def __call__(self, x: Tensor, u: Tensor) -> Moved:
        """Map points and scores (n, d) to z. The log volume is a constant, and is left out."""
        z = self._times((x - self._centre) / self._scale, self._inverse)
        return Moved(z, self._push(u), x.new_zeros(()))

    def pull(self, z: Tensor) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
        """Map `z` back to x, as `Transport.pull` does."""
        return self._centre.addcmul(self._times(z, self._root), self._scale), z.new_zeros(()), self._push

    def _push(self, u: Tensor) -> Tensor:
        return self._times(u * self._scale, self._root.T)

    def _times(self, rows: Tensor, matrix: Tensor) -> Tensor:
        if self._axes is None:
            return rows @ matrix
        along = rows @ self._axes
        return rows.addmm(along @ matrix - along, self._axes.T)


def _typical(columns: Tensor) -> Tensor:
    """Measure the median size (d,) of centred `columns` (n, d), or the mean where most entries are zero."""
    median = columns.abs().median(0).values
    return median.where(median > 0, columns.abs().mean(0))


def _leading_axes(rows: Tensor, rank: int) -> Tensor:
    """Approximate the principal axes (d, rank) of `rows` (n, d), by subspace iteration from some rows."""
    axes = rows[:: len(rows) // rank][:rank].T
    for _ in range(3):
        axes = orthonormal(rows.T @ (rows @ axes))
    return axes
