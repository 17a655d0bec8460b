"""Recording what a function does, its backward passes included, as a `Program`.

A function that reads a value may branch on it, and the record would then hold one branch alone. So each read
becomes a guard: a test that the value is the one that was recorded. A write in place becomes a new tensor.

torch's `make_fx` has no such guards. It and `functionalize` also take seconds to import, and a millisecond
for each operation, which is most of a quick run.
"""

import operator
import sys
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.fx import Graph, Node
from torch.fx.node import map_aggregate
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from .program import Function, Program, as_live, is_live

aten = torch.ops.aten

_LIBRARIES = tuple(str(folder) for folder in (Path(torch.__file__).parent, Path(__file__).parent))
# These read a tensor without any operation that the dispatcher sees.
_HIDDEN_READS = {Tensor.tolist, Tensor.numpy, Tensor.__array__, Tensor.__deepcopy__, Tensor.__dlpack__}
_FROM_LISTS = {torch.tensor, torch.as_tensor, torch.asarray, Tensor.new_tensor}
# These use only the shape of their argument. Following it would keep a whole forward pass for its gradient.
_FACTORIES = {aten.empty_like, aten.full_like, aten.ones_like, aten.zeros_like}
_FACTORIES |= {aten.new_empty, aten.new_empty_strided, aten.new_full, aten.new_ones, aten.new_zeros}
_ALIASES = {aten.detach.default, aten.alias.default, aten.lift_fresh.default}


def record(function: Function, x: Tensor, live: Sequence[Tensor] = ()) -> Program:
    """Record what `function` does at `x`. The program follows any later change to the `live` tensors."""
    recorder = _Recorder(x := x.detach().clone(), set(map(address, live)))
    with recorder, _Reads(recorder):
        outputs = function(x)
    recorder.graph.output((*map(recorder.node, outputs), *recorder.guards))
    return Program(recorder.graph, recorder.constants, list(recorder.guards.values()))


class _Memory(NamedTuple):
    """Some memory: the `owner` is the first tensor seen in it, and `node` that tensor's latest value."""

    owner: Tensor
    node: Node


class _Recorder(TorchDispatchMode):
    """Adds each operation to a graph whose argument is `x`."""

    def __init__(self, x: Tensor, live: set[int]) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self._live = live
        self.graph, self.constants, self.guards = Graph(), list[Tensor](), dict[Node, str]()
        self._last_input, self._memories = self.graph.placeholder("x"), dict[int, _Memory]()
        # Each tensor, which keeps its id from being used again, with its node and its memory at that time.
        self._seen: dict[int, tuple[Tensor, Node, _Memory]] = {}
        self._bind(x, self._last_input)

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        # Otherwise torch imports its compiler, which takes seconds.
        return False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func.overloadpacket is aten.set_:
            # This is how a deep copy takes over its storage. The copy then counts as a constant.
            self._seen.pop(id(args[0]), None)
        if func.overloadpacket is aten.set_ or func.overloadpacket in _FACTORIES:
            return func(*args, **kwargs)
        # Python can read a shape unseen, so what decides one is guarded and then held constant.
        held = {id(value): self.read(value) for value in _shaping(func, args)}
        nodes = map_aggregate((args, kwargs), lambda value: held.get(id(value)) or self.node(value))
        result = func(*args, **kwargs)
        if func._schema.is_mutable:
            self._write(func, result, nodes)
        elif func in _ALIASES:
            self._bind(result, nodes[0][0])
        elif func is aten.as_strided.default:
            self._bind(result, self._view(result))
        elif isinstance(result, Tensor | tuple | list):
            self._bind(result, self.graph.call_function(func, *nodes))
        elif func is aten.allclose.default or (func is aten.equal.default and args[0].shape == args[1].shape):
            compare = torch.eq if func is aten.equal.default else torch.isclose
            self._guard(self._call(torch.all, self.graph.call_function(compare, *nodes)), result)
        elif func in (aten._local_scalar_dense.default, aten._linalg_check_errors.default):
            self._guard(nodes[0][0], 0 if result is None else result)
        return result

    def node(self, value: Any) -> Any:
        """Find the node of a tensor's present value. A new tensor is copied, since it may yet change."""
        if not isinstance(value, Tensor):
            return value
        if id(value) not in self._seen:
            with self.graph.inserting_after(self._last_input):
                self._last_input = self.graph.placeholder(f"constant_{len(self.constants)}")
            live = is_live(value) or address(value) in self._live
            self.constants.append(as_live(value) if live else value.detach().clone())
            self._bind(value, self._last_input)
        elif self._seen[id(value)][2] is not self._memories[address(value)]:
            self._bind(value, self._view(value))
        return self._seen[id(value)][1]

    def read(self, value: Tensor) -> Node:
        """Guard all of a tensor, and give the constant that it must equal."""
        with _disable_current_modes():
            constant: Node = self.node(value.detach().clone())
            self._guard(self.node(value), constant)
        return constant

    def _guard(self, node: Node, expected: Any) -> None:
        frame: Any = sys._getframe()
        while frame.f_back and frame.f_code.co_filename.startswith(_LIBRARIES):
            frame = frame.f_back
        guard = self._call(torch.all, self._call(torch.eq, node, expected))
        self.guards[guard] = f"line {frame.f_lineno} of {Path(frame.f_code.co_filename).name}"

    def _write(self, func: Any, target: Any, nodes: Any) -> None:
        """Record `func`, which has changed `target`, by its twin that makes a new tensor."""
        if not func._opname.endswith("_") or not isinstance(target, Tensor):
            raise RuntimeError(f"it calls {func._opname} with out=")
        value = self.graph.call_function(_twin(func), *nodes)
        if torch.Tag.inplace_view not in func.tags:
            if any(own.meta["dtype"] != target.dtype for own in value.all_input_nodes):
                value = self._call(aten.to.dtype, value, target.dtype)
            owner, whole = self._memories[address(target)]
            if _layout(owner) == _layout(target):
                whole = value
            else:
                whole = self._call(_put, whole, self.node(_places(owner, target).flatten()), value)
            whole.meta.update(shape=owner.shape, dtype=owner.dtype)
            self._memories[address(target)] = _Memory(owner, whole)
        self._bind(target, value)

    def _view(self, view: Tensor) -> Node:
        owner, whole = self._memories[address(view)]
        same = _layout(owner) == _layout(view)
        return whole if same else self._call(_take, whole, self.node(_places(owner, view)))

    def _call(self, function: Any, *args: Any) -> Node:
        return self.graph.call_function(function, args)

    def _bind(self, result: Any, node: Node) -> None:
        if isinstance(result, Tensor):
            if (place := address(result)) not in self._memories:
                self._memories[place] = _Memory(result.detach(), node)
            self._seen[id(result)] = result, node, self._memories[place]
            node.meta.update(shape=result.shape, dtype=result.dtype)
        elif isinstance(result, tuple | list):
            for i, part in enumerate(result):
                self._bind(part, self._call(operator.getitem, node, i))


class _Reads(TorchFunctionMode):
    """Tells the recorder of the reads that it cannot see."""

    def __init__(self, recorder: _Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _HIDDEN_READS:
            self.recorder.read(args[0])
        elif func in _FROM_LISTS:
            lists = [arg for arg in args if isinstance(arg, list | tuple)]
            map_aggregate(lists, lambda item: self.recorder.read(item) if isinstance(item, Tensor) else None)
        return func(*args, **(kwargs or {}))


@cache
def _twin(func: Any) -> Any:
    """Find the out-of-place twin of `func`. One with none stays, and is refused only if it is needed."""

    def signature(overload: Any) -> list[str]:
        return [str(argument.type) for argument in overload._schema.arguments]

    # Not by the overload's name: pow_.Scalar has a scalar exponent, and pow.Scalar a scalar base.
    packet = getattr(aten, func._opname[:-1], None)
    overloads = [getattr(packet, name) for name in packet.overloads()] if packet else []
    twins = (own for own in overloads if not own._schema.is_mutable and signature(own) == signature(func))
    return next(twins, func)


def _shaping(func: Any, args: Any) -> list[Tensor]:
    """List the arguments whose values decide the shape of the result."""
    if func is aten.index.Tensor:
        return [index for index in args[1] if index is not None and index.dtype in (torch.bool, torch.uint8)]
    if func is aten.masked_select.default:
        return [args[1]]
    dynamic = torch.Tag.dynamic_output_shape in func.tags and func is not aten.linalg_lstsq.default
    return [arg for arg in args if dynamic and isinstance(arg, Tensor)]


def address(tensor: Tensor) -> int:
    """Identify a tensor's memory, by a number that all the tensors which share it have in common."""
    return tensor.untyped_storage()._cdata if tensor.layout is torch.strided else id(tensor)


def _layout(tensor: Tensor) -> tuple[Any, Any, Any]:
    return tensor.shape, tensor.stride(), tensor.storage_offset()


def _places(owner: Tensor, view: Tensor) -> Tensor:
    """Locate each entry of `view` in the flattened `owner`."""
    memory = torch.arange(owner.untyped_storage().nbytes() // owner.element_size(), device=owner.device)
    places = torch.full_like(memory, -1)
    places[memory.as_strided(*_layout(owner)).flatten()] = torch.arange(owner.numel(), device=owner.device)
    return places.as_strided(*_layout(view)).clone()


def _take(whole: Tensor, places: Tensor) -> Tensor:
    return whole.flatten().index_select(0, places.flatten()).reshape(places.shape)


def _put(whole: Tensor, places: Tensor, values: Tensor) -> Tensor:
    return whole.flatten().index_copy(0, places, values.flatten()).reshape(whole.shape)
