"""A copy of a gpytorch kernel whose derivatives are right where two points coincide.

gpytorch clamps its distances at zero and takes shortcuts when both arguments are equal. Either zeroes
derivatives that a Stein kernel needs.
"""

import math
from collections.abc import Sequence
from copy import deepcopy
from functools import partial
from typing import Any

import gpytorch
import torch
from gpytorch.kernels import CosineKernel, Kernel, MaternKernel, PeriodicKernel, RQKernel
from linear_operator import to_dense
from torch import Tensor

from ..draws.inputs import to_float64
from .matern import Matern
from .radial import NEAREST

_TAYLOR_DEGREE = 6  # four derivatives for the operator, and two for a gradient and a Hessian of the result


def smooth_copy(kernel: Any, device: torch.device) -> Any:
    """Copy `kernel` to float64 on `device`, with exact distances. Gradients reach the original's parameters.

    In the copy each `raw_lengthscale` is the lengthscale itself, so that tuning can set any value.
    """
    loose = (t for module in kernel.modules() for t in vars(module).values() if isinstance(t, Tensor))
    tensors = (*kernel.parameters(), *kernel.buffers(), *loose)
    memo = {id(t): (to_float64(t) if t.is_floating_point() else t).to(device) for t in tensors}
    copy = deepcopy(kernel, memo)
    for part in parts(copy):
        # Pyro leaves a sampled parameter as a plain attribute, and gradients go only to parameters.
        for store in (vars(part), part._buffers):
            floats = [name for name, t in store.items() if isinstance(t, Tensor) and t.is_floating_point()]
            for name in floats:
                part._parameters[name] = store.pop(name)
        even = type(part).forward in (PeriodicKernel.forward, CosineKernel.forward)
        part.covar_dist = partial(_distance, type(part).__name__, even)
        if type(part).forward is MaternKernel.forward:
            part.forward = partial(_matern, part)
        if type(part).forward is RQKernel.forward:
            part.forward = partial(_rational, part)
        if part.has_lengthscale:
            lengthscale = part.raw_lengthscale_constraint.transform(part.raw_lengthscale)
            part._parameters["raw_lengthscale"] = lengthscale
            part.raw_lengthscale_constraint = _Unconstrained()
    return copy


def parts(kernel: Any) -> list[Any]:
    """List `kernel` and every kernel inside it."""
    return [module for module in kernel.modules() if isinstance(module, Kernel)]


def holding(kernel: Any, old: Sequence[Tensor], new: Sequence[Tensor]) -> Any:
    """Copy `kernel`, with each `new` tensor in place of the `old` one."""
    memo = {id(t): t for t in (*kernel.parameters(), *kernel.buffers())}
    return deepcopy(kernel, memo | {id(before): after for before, after in zip(old, new, strict=True)})


def at_pairs(kernel: Any, batch: torch.Size, x: Tensor, y: Tensor) -> Tensor:
    """Evaluate `kernel` (P, B) at pairs `x`, `y` (P, B, d). B is `batch` flattened, unless that holds one."""
    lead = batch if batch.numel() == x.shape[1] else (x.shape[1], *batch)
    # Each pair is a problem of its own. One more, of unequal points, keeps gpytorch off its shortcuts.
    spare = x[:1].detach()
    x, y = (torch.cat(both).reshape(-1, *lead, 1, x.shape[-1]) for both in ((x, spare), (y, spare + 1)))
    with gpytorch.settings.lazily_evaluate_kernels(False):
        values: Tensor = to_dense(kernel(x, y))
    if values.shape != (*x.shape[:-1], 1):
        raise ValueError(
            f"The base kernel gave shape {tuple(values.shape)} for inputs of shape {tuple(x.shape)}. It must "
            "take batches of points, and give one number for each pair."
        )
    return values.reshape(len(x), -1)[:-1]


class _Unconstrained(torch.nn.Module):
    def transform(self, value: Tensor) -> Tensor:
        return value


def _distance(
    name: str,
    even: bool,
    x1: Tensor,
    x2: Tensor,
    diag: bool = False,
    last_dim_is_batch: bool = False,
    square_dist: bool = False,
    **params: Any,
) -> Tensor:
    """Replace gpytorch's `covar_dist`. A kernel `even` in a difference on a line may have it signed."""
    if last_dim_is_batch:
        x1, x2 = x1.mT[..., None], x2.mT[..., None]
    difference = x1 - x2 if diag else x1[..., :, None, :] - x2[..., None, :, :]
    if square_dist:
        return (difference * difference).sum(-1)
    if even and difference.shape[-1] == 1:
        return difference[..., 0]
    raise ValueError(
        f"{name} is not smooth enough for autograd: it takes the distance between points, which has no "
        "derivative where they coincide. Use another base kernel, or write this one with covar_dist(..., "
        "square_dist=True)."
    )


def _rational(kernel: Any, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
    """Evaluate an RQ kernel. gpytorch 1.13 aligns a batched `alpha` with the first axes, not the batch's."""
    z = kernel.covar_dist(x1 / kernel.lengthscale, x2 / kernel.lengthscale, diag, False, True)
    alpha = kernel.alpha if diag else kernel.alpha[..., None]
    return torch.pow(1 + z / (2 * alpha), -alpha)


def _matern(kernel: Any, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
    """Evaluate a Matérn by its Taylor polynomial in the squared distance: the same derivatives, no root."""
    profile = Matern(int(kernel.nu))
    z = profile.rate * kernel.covar_dist(x1 / kernel.lengthscale, x2 / kernel.lengthscale, diag, False, True)
    step, total = z - z.detach(), torch.zeros_like(z)
    slopes = profile.derivatives(z.detach().clamp_min(NEAREST), _TAYLOR_DEGREE)
    for j, slope in reversed(list(enumerate(slopes))):
        total = total * step + slope / math.factorial(j)
    return total
