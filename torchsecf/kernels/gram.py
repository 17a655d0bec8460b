"""A Stein kernel as the methods use it: a float64 snapshot that makes its matrices in tiles."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from ..linalg.tiling import in_half_a_tile, slab_size, split, tile_size, tiles, wants_gradient

FEWEST_ROWS = 64  # in a differentiable block: thinner ones save memory, but are mostly Python overhead


class Gram(ABC):
    """k0 as a function of points `x`, `y` and their scores `u`, `v`, each (B, rows, d)."""

    @property
    def parameters(self) -> tuple[Tensor, ...]:
        """The tensors that gradients should reach. A fixed kernel has none, and cannot be tuned."""
        return ()

    def using(self, parameters: Sequence[Tensor]) -> "Gram":
        """Make the same kernel with other `parameters`."""
        return self

    def at(self, lengthscale: Tensor, paper: bool = False) -> "Gram":
        """Make the same kernel at `lengthscale` (B or 1, 1, 1), which is the paper's λ if `paper`."""
        raise NotImplementedError

    @abstractmethod
    def block(self, x: Tensor, u: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """Evaluate the kernel matrix (B, n, m) in one piece, differentiably."""

    @abstractmethod
    def diagonal(self, x: Tensor, u: Tensor) -> Tensor:
        """Evaluate k0(x, x) exactly and differentiably, to give (B, n)."""

    def tuned_lengthscale(self) -> Tensor:
        """Read back the lengthscale (B or 1,) that `at` set, in gpytorch's convention."""
        raise NotImplementedError

    def detach(self) -> "Gram":
        """Copy the kernel, cut off from the graph and from later steps of an optimiser."""
        with torch.no_grad():
            return self.using([parameter.clone() for parameter in self.parameters])

    @torch.no_grad()
    def cross(self, x: Tensor, u: Tensor, y: Tensor, v: Tensor, upper: bool = False) -> Tensor:
        """Fill the matrix (B, n, m) by tiles, with no gradient; if `upper`, perhaps only that triangle."""
        out = x.new_empty(*x.shape[:2], y.shape[1])
        for rows, columns in tiles(out, upper):
            out[:, rows, columns] = self.block(x[:, rows], u[:, rows], y[:, columns], v[:, columns])
        return out

    def lower(self, x: Tensor, u: Tensor) -> Tensor:
        """Build K0 (B, n, n) to factorise, differentiably. Only its lower triangle is sure to be set."""
        if is_small(x) or wants_gradient(x, u, *self.parameters):
            return with_diagonal(self.block(x, u, x, u), self, x, u)
        # The upper triangle by rows is the lower one by columns, which is the layout that LAPACK wants.
        return with_diagonal(self.cross(x, u, x, u, upper=True), self, x, u).mT

    def times(self, x: Tensor, u: Tensor, y: Tensor, v: Tensor, coefficients: Tensor) -> Tensor:
        """Multiply k0(x, y) by `coefficients` (B, m, k), a slab of rows at a time."""
        make = self.block if wants_gradient(x, u, y, v, coefficients, *self.parameters) else self.cross
        slabs = split(x.shape[1], slab_size(x.device) // y.shape[:2].numel())
        return torch.cat([make(x[:, rows], u[:, rows], y, v) @ coefficients for rows in slabs], 1)


def is_small(x: Tensor) -> bool:
    """Say whether K0 at `x` (B, n, d) is best made in one piece, by plain autograd."""
    return in_half_a_tile(x.shape[0] * x.shape[1] ** 2, x.device)


def graph_slabs(x: Tensor, y: Tensor) -> list[slice]:
    """Cut the rows of k0(x, y) into slabs, each small enough to hold with its graph."""
    return split(x.shape[1], max(tile_size(x.device) // y.shape[:2].numel(), FEWEST_ROWS))


def with_diagonal(matrix: Tensor, gram: Gram, x: Tensor, u: Tensor) -> Tensor:
    """Correct the rounding on the diagonal of `matrix`, in place, leaving its gradient as it is."""
    with torch.no_grad():
        matrix.diagonal(0, -2, -1).copy_(gram.diagonal(x, u))
    return matrix
