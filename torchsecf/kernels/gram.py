"""A Stein kernel as the methods use it: a float64 snapshot that makes its matrices in tiles."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from ..linalg.implicit import with_gradient
from ..linalg.memory import allocate
from ..linalg.tiling import in_half_a_tile, slab_size, split, tile_size, tiles, wants_gradient

FEWEST_ROWS = 64  # in a differentiable block: thinner ones save memory, but are mostly Python overhead


class Gram(ABC):
    """k0 as a function of points `x`, `y` and their scores `u`, `v`, each (B, rows, d).

    A subclass gives `block` and `diagonal`, and may give a faster `fill`.
    """

    @property
    @abstractmethod
    def parameters(self) -> tuple[Tensor, ...]:
        """The tensors that the kernel depends on."""

    @abstractmethod
    def using(self, parameters: Sequence[Tensor]) -> "Gram":
        """The same kernel with other `parameters`."""

    @abstractmethod
    def at(self, lengthscale: Tensor, paper: bool = False) -> "Gram":
        """The kernel at `lengthscale` (B or 1, 1, 1), which is the paper's λ if `paper`."""

    @abstractmethod
    def block(self, x: Tensor, u: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """(B, n, m) values in one piece, differentiably."""

    @abstractmethod
    def diagonal(self, x: Tensor, u: Tensor) -> Tensor:
        """(B, n) values of k0(x, x), exactly and differentiably."""

    def fill(
        self,
        out: Tensor,
        x: Tensor,
        u: Tensor,
        y: Tensor,
        v: Tensor,
        upper: bool = False,
        scale: Tensor | None = None,
        add: bool = False,
    ) -> None:
        """Under no_grad, write or `add` `scale` times the values to `out` (B, n, m), or its `upper` half."""
        for rows, columns in tiles(out, upper):
            tile = self.block(x[:, rows], u[:, rows], y[:, columns], v[:, columns])
            store(out[:, rows, columns], tile, out.new_ones(()) if scale is None else scale, add)

    def tuned_lengthscale(self) -> Tensor:
        """(B or 1,) the lengthscale that `at` set, in gpytorch's convention; NaN if the kernel cannot say."""
        return self.parameters[0].new_full((1,), torch.nan)

    def detach(self) -> "Gram":
        """The kernel cut off from the graph, and from later steps of an optimiser."""
        with torch.no_grad():
            return self.using([parameter.clone() for parameter in self.parameters])

    @torch.no_grad()
    def cross(self, x: Tensor, u: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """(B, n, m) values by the fast path, with no gradient."""
        out = allocate(x, *x.shape[:2], y.shape[1])
        self.fill(out, x, u, y, v)
        return out

    def lower(self, x: Tensor, u: Tensor) -> Tensor:
        """K0 (B, n, n) to factorise, differentiably. Only its lower triangle is sure to be set."""
        if is_small(x):
            return with_diagonal(self.block(x, u, x, u), self, x, u)

        def make() -> Tensor:
            # The upper triangle by rows is the lower one by columns, which is the layout that LAPACK wants.
            out = allocate(x, *x.shape[:2], x.shape[1])
            self.fill(out, x, u, x, u, upper=True)
            return with_diagonal(out, self, x, u)

        def term(grad: Tensor, rows: slice, y: Tensor, v: Tensor, *parameters: Tensor) -> Tensor:
            return (self.using(parameters).block(y[:, rows], v[:, rows], y, v) * grad[:, rows]).sum()

        inputs = (x, u, *self.parameters)
        return with_gradient(make, lambda grad: partial(term, grad), [], inputs, graph_slabs(x, x)).mT

    def times(self, x: Tensor, u: Tensor, y: Tensor, v: Tensor, coefficients: Tensor) -> Tensor:
        """k0(x, y) @ `coefficients` (B, m, k), a slab of rows at a time."""
        make = self.block if wants_gradient(x, u, y, v, coefficients, *self.parameters) else self.cross
        slabs = split(x.shape[1], slab_size(x.device) // y.shape[:2].numel())
        return torch.cat([make(x[:, rows], u[:, rows], y, v) @ coefficients for rows in slabs], 1)


def is_small(x: Tensor) -> bool:
    """Whether K0 at `x` (B, n, d) is best made in one piece, by plain autograd."""
    return in_half_a_tile(x.shape[0] * x.shape[1] ** 2, x.device)


def graph_slabs(x: Tensor, y: Tensor) -> list[slice]:
    """Slabs of the rows of k0(x, y), each small enough to hold with its graph."""
    return split(x.shape[1], max(tile_size(x.device) // y.shape[:2].numel(), FEWEST_ROWS))


def store(out: Tensor, tile: Tensor, scale: Tensor, add: bool) -> None:
    """Write or add `scale * tile` to `out`."""
    if add:
        out.addcmul_(tile, scale)
    else:
        torch.mul(tile, scale, out=out)


def with_diagonal(matrix: Tensor, gram: Gram, x: Tensor, u: Tensor) -> Tensor:
    """Correct the rounding on the diagonal of `matrix`, in place, leaving its gradient as it is."""
    with torch.no_grad():
        matrix.diagonal(0, -2, -1).copy_(gram.diagonal(x, u))
    return matrix
