"""Gradients of work that is done in place, or by iteration, with no graph kept."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .tiling import wants_gradient

# Called as term(rows, *by_row[:, rows], *shared), it gives one slab's share of a sum.
Term = Callable[..., Tensor]


def with_gradient(
    make: Callable[[], Tensor],
    surrogate: Callable[[Tensor], Term],
    by_row: Sequence[Tensor],
    shared: Sequence[Tensor],
    slabs: Sequence[slice],
) -> Tensor:
    """`make()`, run under no_grad, and joined to the graph as a function of `by_row` and `shared`.

    Given the gradient of the result, `surrogate` returns a term whose sum over `slabs` has the gradient to
    pass on. The backward pass holds one slab's graph at a time.
    """
    if not wants_gradient(*by_row, *shared):
        with torch.no_grad():
            return make()
    job = make, surrogate, len(by_row), slabs
    return _Implicit.apply(job, *by_row, *shared)  # type: ignore[no-any-return, no-untyped-call]


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, job: Any, *inputs: Tensor) -> Tensor:
        make, ctx.surrogate, ctx.split, ctx.slabs = job
        ctx.save_for_backward(*inputs)
        return make()  # type: ignore[no-any-return]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise ValueError(
                "Second derivatives are not available through ASECF, or through a kernel on this many draws. "
                "Drop create_graph=True, or use SECF or ZV on a few hundred draws at most."
            )
        inputs, needed, term = ctx.saved_tensors, ctx.needs_input_grad[1:], ctx.surrogate(grad)
        totals = {i: torch.zeros_like(t) for i, t in enumerate(inputs) if needed[i]}
        for rows in ctx.slabs:
            pieces = [t[:, rows] if i < ctx.split else t for i, t in enumerate(inputs)]
            leaves = [t.detach().requires_grad_(need) for t, need in zip(pieces, needed, strict=True)]
            with torch.enable_grad():
                result = term(rows, *leaves)
            if not result.requires_grad:
                continue
            parts = torch.autograd.grad(result, [leaves[i] for i in totals], allow_unused=True)
            for (i, total), part in zip(totals.items(), parts, strict=True):
                if part is not None:
                    (total[:, rows] if i < ctx.split else total).add_(part)
        return None, *(totals.get(i) for i in range(len(needed)))
