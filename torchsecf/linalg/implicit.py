"""Gradients of work that is done in place, or by iteration, with no graph kept."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch._C._functorch import is_batchedtensor
from torch.autograd.forward_ad import unpack_dual

from .tiling import wants_gradient

# Called as term(rows, *by_row[:, rows], *shared), it gives one slab's share of a sum.
Term = Callable[..., Tensor]

_UNAVAILABLE = "are not available through ASECF, whitening, or a kernel on this many draws."


def with_gradient(
    make: Callable[[], Tensor],
    surrogate: Callable[[Tensor], Term],
    by_row: Sequence[Tensor],
    shared: Sequence[Tensor],
    slabs: Sequence[slice],
) -> Tensor:
    """Run `make()` under no_grad, and join its result to the graph as a function of `by_row` and `shared`.

    Given the gradient of the result, `surrogate` returns a term whose sum over `slabs` has the gradient to
    pass on. The backward pass holds one slab's graph at a time.
    """
    check_no_tangent(*by_row, *shared)
    with torch.no_grad():
        result = make()
    if not wants_gradient(*by_row, *shared):
        return result
    job = surrogate, len(by_row), slabs
    return _Implicit.apply(job, result, *by_row, *shared)  # type: ignore[no-any-return, no-untyped-call]


def check_no_tangent(*tensors: Tensor) -> None:
    """Refuse forward mode, which `no_grad` does not stop and which work in place would lose."""
    if any(unpack_dual(tensor).tangent is not None for tensor in tensors):
        raise ValueError(f"Forward-mode derivatives {_UNAVAILABLE} Use torch.func.grad, vjp or jacrev.")


class _Implicit(torch.autograd.Function):
    """Joins a finished result to the graph. `torch.func` would not let `forward` use what `make` holds."""

    @staticmethod
    def forward(job: Any, result: Tensor, *inputs: Tensor) -> Tensor:
        return result

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.job = inputs[0]
        ctx.mark_dirty(inputs[1])
        ctx.save_for_backward(*inputs[2:])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        inputs, needed = ctx.saved_tensors, [i for i, need in enumerate(ctx.needs_input_grad[2:]) if need]
        surrogate, by_row, slabs = ctx.job
        pull = partial(_pull_back, surrogate, by_row, slabs, inputs, needed)
        # `jacrev` passes all its rows at once, and an iterative solve cannot be vectorised over them.
        totals = _OneByOne.apply(pull, grad) if is_batchedtensor(grad) else pull(grad)  # type: ignore[no-untyped-call]
        if torch.is_grad_enabled():
            totals = [_Last.apply(total, grad, *inputs) for total in totals]  # type: ignore[no-untyped-call]
        found = dict(zip(needed, totals, strict=True))
        return None, None, *(found.get(i) for i in range(len(inputs)))


@torch.no_grad()
def _pull_back(
    surrogate: Callable[[Tensor], Term],
    by_row: int,
    slabs: Sequence[slice],
    inputs: Sequence[Tensor],
    needed: list[int],
    grad: Tensor,
) -> tuple[Tensor, ...]:
    """Compute the gradients of the `needed` inputs. The first `by_row` inputs are cut into `slabs`."""
    term, totals = surrogate(grad), {i: torch.zeros_like(inputs[i]) for i in needed}
    for rows in slabs:
        with torch.enable_grad():
            pieces = [t[:, rows] if i < by_row else t.view_as(t) for i, t in enumerate(inputs)]
            # Inside a transform there can be no new leaves, and after one the inputs have left its graph.
            leaves = [
                t.detach().requires_grad_() if i in totals and not t.requires_grad else t
                for i, t in enumerate(pieces)
            ]
            result = term(rows, *leaves)
        if not result.requires_grad:
            continue
        parts = torch.autograd.grad(result, [leaves[i] for i in needed], allow_unused=True)
        for (i, total), part in zip(totals.items(), parts, strict=True):
            if part is not None:
                (total[:, rows] if i < by_row else total).add_(part)
    return tuple(totals.values())


class _OneByOne(torch.autograd.Function):
    """Calls a function on each row of a tensor that `vmap` holds."""

    @staticmethod
    def forward(function: Any, row: Tensor) -> Any:
        return function(row)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, dims: Any, function: Any, rows: Tensor) -> Any:
        results = (_OneByOne.apply(function, row) for row in rows.unbind(dims[1]))  # type: ignore[no-untyped-call]
        return tuple(map(torch.stack, zip(*results, strict=True))), 0


class _Last(torch.autograd.Function):
    """A gradient that refuses to be differentiated, where a detached one would give a wrong Hessian."""

    generate_vmap_rule = True

    @staticmethod
    def forward(gradient: Tensor, *sources: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        raise ValueError(f"Second derivatives {_UNAVAILABLE} Use SECF or ZV on a few hundred draws at most.")
