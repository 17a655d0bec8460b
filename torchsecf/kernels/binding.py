"""From a user's gpytorch kernel to the `Gram` that a method works with."""

from collections.abc import Iterator
from typing import Any

import torch
from gpytorch.kernels import AdditiveKernel, ProductKernel, ScaleKernel
from torch import Tensor

from ..draws.inputs import to_float64
from .base import SteinKernel
from .combined import SumGram, Summand
from .gram import Gram


def check_kernel(kernel: Any) -> None:
    """Refuse a kernel whose functions do not all integrate to zero."""
    for leaf, _ in _leaves(kernel):
        if isinstance(leaf, ProductKernel):
            raise TypeError(
                "A product of kernels is not a Stein kernel: it does not integrate to zero. Multiply the "
                "base kernels, and wrap the product in AutogradSteinKernel."
            )
        if not isinstance(leaf, SteinKernel):
            raise TypeError(
                f"kernel must be a Stein kernel, a ScaleKernel of one, or a sum of those, not {leaf!r}. Pass "
                "RQSteinKernel(), say, or wrap an ordinary gpytorch kernel in AutogradSteinKernel."
            )


def bind(kernel: Any, x: Tensor, varying: list[int] | None = None, batch: torch.Size | None = None) -> Gram:
    """Take a snapshot of `kernel` for problems like `x` (B, n, d). It gets only the `varying` coordinates.

    `batch` is the shape that B was flattened from.
    """
    check_kernel(kernel)
    d, shape, batch = x.shape[-1], kernel.batch_shape, x.shape[:1] if batch is None else batch
    if shape.numel() > 1:
        sizes = zip(shape[::-1], batch[::-1], strict=False)
        if len(shape) > len(batch) or any(a not in (1, b) for a, b in sizes):
            raise ValueError(
                f"The kernel has batch_shape {tuple(shape)}, and the draws {tuple(batch)}. Use one kernel "
                "for all the problems, or a shape that broadcasts to theirs."
            )
        shape = batch

    if isinstance(kernel, SteinKernel) and kernel.active_dims is None:
        return kernel._gram(shape, x.device, d, varying)
    terms, position = [], {j: i for i, j in enumerate(range(d) if varying is None else varying)}
    for leaf, scales in _leaves(kernel):
        if any(outer.active_dims is not None and outer.base_kernel.active_dims is None for outer in scales):
            raise ValueError("Set active_dims on the Stein kernel, not on the ScaleKernel around it.")
        own = _coordinates(leaf, d)
        kept = [i for i, j in enumerate(own) if j in position]
        if not kept:
            continue
        gram = leaf._gram(shape, x.device, len(own), kept if len(kept) < len(own) else None)
        scale = x.new_ones(1, 1, 1)
        for outer in scales:
            scale = scale * to_float64(outer.outputscale).to(x.device).expand(shape).reshape(-1, 1, 1)
        index = torch.tensor([position[own[i]] for i in kept], device=x.device)
        terms.append(Summand(gram, scale, None if leaf.active_dims is None else index))
    if not terms:
        raise ValueError(
            "The kernel's active_dims are all constant in the draws. Choose coordinates that vary."
        )
    return SumGram(tuple(terms))


def _leaves(kernel: Any, scales: tuple[Any, ...] = ()) -> Iterator[tuple[Any, tuple[Any, ...]]]:
    """Yield each term of a scaled sum, with the ScaleKernels around it."""
    if isinstance(kernel, ScaleKernel):
        yield from _leaves(kernel.base_kernel, (*scales, kernel))
    elif isinstance(kernel, AdditiveKernel):
        for part in kernel.kernels:
            yield from _leaves(part, scales)
    else:
        yield kernel, scales


def _coordinates(kernel: SteinKernel, d: int) -> list[int]:
    if kernel.active_dims is None:
        return list(range(d))
    active: list[int] = kernel.active_dims.tolist()
    # A packed kernel lists the columns of the scores after those of the points.
    own = [j for j in active if not (kernel.packed and d <= j < 2 * d)]
    if not all(0 <= j < d for j in own):
        raise ValueError(f"The kernel has active_dims={active}, and the draws have d = {d}.")
    return own
