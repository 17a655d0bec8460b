"""The Stein operator applied to a base kernel by autograd."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from gpytorch.kernels import RBFKernel, RQKernel
from torch import Tensor

from ..draws.scores import derivative
from ..linalg.implicit import with_gradient
from ..linalg.tiling import split, tile_size, wants_gradient
from .gram import Gram
from .smooth import at_pairs, holding, parts


@contextmanager
def recording() -> Iterator[None]:
    """Let autograd run, even inside `no_grad` or `inference_mode`."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


@dataclass(frozen=True, eq=False)
class AutogradGram(Gram):
    """The Stein kernel of any smooth base kernel, at d^order backward passes for each pair.

    Attributes:
        base: A `smooth_copy` of the base kernel.
        order: The order of the Stein operator, 1 or 2.
        batch: The shape that the B problems have for `base`, unless it holds one kernel for all.
        device: Where `base` is.
        embedding: (kept, d) puts the coordinates that are passed among those that `base` takes, or None.
    """

    base: Any
    order: int
    batch: torch.Size
    device: torch.device
    embedding: Tensor | None

    @property
    def parameters(self) -> tuple[Tensor, ...]:
        return tuple(self.base.parameters())

    def using(self, parameters: Sequence[Tensor]) -> "AutogradGram":
        return replace(self, base=holding(self.base, self.parameters, parameters))

    def at(self, lengthscale: Tensor, paper: bool = False) -> Gram:
        lead = self.batch if self.batch.numel() == len(lengthscale) else (-1, *[1] * len(self.batch))
        lengthscale = lengthscale.reshape(*lead, 1, 1)
        scaled = [part for part in parts(self.base) if part.has_lengthscale]
        new = [lengthscale * (_paper_factor(part) if paper else 1.0) for part in scaled]
        return replace(self, base=holding(self.base, [part.raw_lengthscale for part in scaled], new))

    def tuned_lengthscale(self) -> Tensor:
        found = [part.raw_lengthscale.detach() for part in parts(self.base) if part.has_lengthscale]
        return found[0][..., 0].flatten() if found else torch.full((1,), torch.nan, device=self.device)

    def block(self, x: Tensor, u: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return self._in_slabs(x[:, :, None], u[:, :, None], y[:, None], v[:, None])

    def diagonal(self, x: Tensor, u: Tensor) -> Tensor:
        x, u = x[:, :, None], u[:, :, None]
        return self._in_slabs(x, u, x, u)[..., 0]

    def _in_slabs(self, x: Tensor, u: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """Evaluate the kernel (B, n, m) in slabs, to bound the graph. Inputs broadcast to (B, n, m, d)."""
        tracked = wants_gradient(x, u, y, v, *self.parameters)
        pairs = tile_size(x.device) // x.shape[-1] ** self.order
        slabs = split(x.shape[1], pairs // (len(x) * y.shape[2] * (x.shape[-1] if tracked else 1)))
        if len(slabs) <= 1:
            return self._rows(slice(None), x, u, y, v)

        def make() -> Tensor:
            return torch.cat([self._rows(rows, x, u, y, v) for rows in slabs], 1)

        def term(grad: Tensor, rows: slice, *tensors: Tensor) -> Tensor:
            return (self.using(tensors[4:])._rows(rows, *tensors[:4]) * grad[:, rows]).sum()

        inputs = (x, u, y, v, *self.parameters)
        return with_gradient(make, lambda grad: partial(term, grad), [], inputs, slabs)

    def _rows(self, rows: slice, *inputs: Tensor) -> Tensor:
        """Evaluate these `rows` of the kernel for x, u, y, v, which broadcast to (B, n, m, d)."""
        inputs = torch.broadcast_tensors(*(t if t.shape[1] == 1 else t[:, rows] for t in inputs))
        tracked = wants_gradient(*inputs, *self.parameters)

        def fresh(tensor: Tensor) -> Tensor:
            """Copy `tensor` to a new node, which autograd may save even if it is from inference mode."""
            return (tensor if tracked else tensor.detach()).clone(memory_format=torch.contiguous_format)

        with recording():
            base = self.using([fresh(parameter) for parameter in self.parameters]).base
            x, u, y, v = (fresh(t.flatten(1, 2).transpose(0, 1)) for t in inputs)
            x, y = x.requires_grad_(), y.requires_grad_()
            points = (x, y) if self.embedding is None else (x @ self.embedding, y @ self.embedding)
            k = at_pairs(base, self.batch, *points)
            if self.order == 1:
                result = _divergence(derivative(k, y), x, u, tracked)
                result = result + ((derivative(k, x) + u * k[..., None]) * v).sum(-1)
            else:
                inner = _divergence(derivative(k, y), y, v, True)
                result = _divergence(derivative(inner, x), x, u, tracked)
        return (result if tracked else result.detach()).T.reshape(inputs[0].shape[:3]).contiguous()


def _divergence(field: Tensor, points: Tensor, scores: Tensor, again: bool) -> Tensor:
    """Compute div g + u·g for a `field` g at `points` with `scores` u, each (P, B, d)."""
    total = (field * scores).sum(-1)
    for j in range(points.shape[-1]):
        total = total + derivative(field[..., j], points, again)[..., j]
    return total


def _paper_factor(kernel: Any) -> Any:
    """Find the lengthscale at which the paper's λ is one."""
    if isinstance(kernel, RQKernel):
        return (0.5 / kernel.alpha[..., None]).sqrt()
    return 0.5**0.5 if isinstance(kernel, RBFKernel) else 1.0
