"""A function of one point at many, with no trace. So it may be random, and it keeps its gradients."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..errors import check_not_memory, warn
from ..linalg.settings import full_precision, quiet_vmap
from .program import Function
from .target import Cost

_ENTRIES = 2**25  # in a chunk. It is large since each one pays for all the function's Python.
_QUICK_LOOP = 500  # draws, which take a few seconds
_BLANKS = {torch.empty, torch.empty_like, torch.zeros, torch.zeros_like}
_BLANKS |= {Tensor.new, Tensor.new_empty, Tensor.new_zeros}


def chunked(x: Tensor, cost: Cost) -> tuple[Tensor, ...]:
    """Split points (m, d) into as few parts as the memory allows."""
    return tuple(x.split(max(int(_ENTRIES / cost.entries), 1)))


def vmapped(function: Function, x: Tensor) -> list[Tensor]:
    """Evaluate `function` at points `x` (m, d), to give (m, *shape). It raises if `vmap` cannot run it."""

    def own(point: Tensor) -> list[Tensor]:
        with _OwnBlanks(point):
            return list(function(point))

    with full_precision(x.device), quiet_vmap:
        return torch.vmap(own, randomness="different")(x)


def untraced(function: Function, x: Tensor) -> list[Tensor]:
    """Evaluate `function` as `vmapped` does, or in a loop if that fails."""
    try:
        return vmapped(function, x)
    except Exception as error:  # vmap fails in many ways, and the loop shows any fault of the function's
        check_not_memory(error)
        if len(x) > _QUICK_LOOP:
            cause = str(error).partition(". ")[0]
            warn(f"The model cannot run in one batch ({cause:.200}), so it takes one draw at a time.")
    with full_precision(x.device):
        return [torch.stack(own) for own in zip(*map(function, x), strict=True)]


class _OwnBlanks(TorchFunctionMode):
    """Gives each `point` its own copy of a blank tensor, which noise or the point's values may then fill."""

    def __init__(self, point: Tensor) -> None:
        super().__init__()
        self._point = point

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        # vmap refuses `.data`, which Pyro's enumeration reads at every site.
        if func == Tensor.data.__get__:  # type: ignore[attr-defined]
            return args[0].detach()
        # Its rules for these two go wrong if all the points share the first argument.
        args = (self._own(args[0]), *args[1:]) if func in (torch.bernoulli, torch.binomial) else args
        result = func(*args, **(kwargs or {}))
        return self._own(result) if func in _BLANKS and result.is_floating_point() else result

    def _own(self, shared: Tensor) -> Tensor:
        return shared + self._point.new_zeros((), dtype=shared.dtype, device=shared.device)
