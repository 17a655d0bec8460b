"""Whether a function still does what it did when it was traced, at a small part of the cost of a trace."""

from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.fx.node import map_aggregate
from torch.overrides import TorchFunctionMode

from ..errors import check_not_memory
from .batching import agree
from .program import Function
from .recording import address


class Fingerprint(TorchFunctionMode):
    """Every call of torch that `function` makes at `x`, and a copy of each tensor that it takes from outside.

    The values of the `live` tensors are left out, since a trace reads those as they are.
    """

    def __init__(self, function: Function, x: Tensor, live: Sequence[Tensor]) -> None:
        super().__init__()
        self._live, self._calls, self._inputs = set(map(address, live)), list[Any](), list[Any]()
        # Each tensor is held, so that its id is not used again.
        self._numbers: dict[int, tuple[int, Tensor]] = {}
        try:
            with self:
                function(x)
        except Exception as error:  # it then matches nothing, and the next trace reports any fault
            check_not_memory(error)
            self._calls.append(object())
        self._numbers.clear()

    def changes(self, later: "Fingerprint") -> list[Tensor] | None:
        """List the tensors whose values have changed, or give None if the calls themselves differ."""
        if self._calls != later._calls:
            return None
        pairs = zip(self._inputs, later._inputs, strict=True)
        return [now for (_, a), (now, b) in pairs if not (torch.equal(a, b) or agree(a, b, 0))]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        given = map_aggregate((args, kwargs), self._argument)
        result = func(*args, **(kwargs or {}))
        self._calls.append((func, given, map_aggregate(result, self._name)))
        return result

    def _argument(self, value: Any) -> Any:
        if not isinstance(value, Tensor) or id(value) in self._numbers:
            return self._name(value)
        if address(value) in self._live:
            return self._name(value), address(value), value.shape, value.stride(), value.storage_offset()
        self._inputs.append((value.detach(), value.detach().to_dense().clone()))
        return self._name(value), value.dtype, value.device

    def _name(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            return "tensor", self._numbers.setdefault(id(value), (len(self._numbers), value))[0]
        # An array could change and stay the same object, so it never counts as unchanged.
        return value if isinstance(value, Hashable) else object()
