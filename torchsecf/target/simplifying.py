"""Taking out of a recorded program the work that does not depend on the point, or that nothing needs."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.fx import Graph, Node
from torch.fx.node import map_arg

from .program import Program, is_live

aten = torch.ops.aten
# With this second argument, an operation returns its first.
_NEUTRAL = {aten.add: 0, aten.sub: 0, aten.mul: 1, aten.div: 1, aten.pow: 1}
_ELEMENTWISE = {*_NEUTRAL, aten.digamma, aten.exp, aten.lgamma, aten.log, aten.log1p, aten.neg, aten.sqrt}
_SAME_IF_SHAPED = {aten.expand, aten.reshape, aten.sum}


def simplified(program: Program, wanted: Iterable[int] | None = None) -> Program:
    """Simplify `program`, keeping only the outputs numbered `wanted` and the guards."""
    argument, *nodes, last = program.graph.nodes
    count = len(last.args[0]) - len(program.reads)
    outputs = [last.args[0][i] for i in (range(count) if wanted is None else wanted)]
    guards = dict(zip(last.args[0][count:], program.reads, strict=True))
    needed = _ancestors(nodes, [*outputs, *guards])
    builder = _Builder(argument, dict(zip(nodes, program.constants, strict=False)))
    for node in filter(needed.__contains__, program.operations):
        builder.add(node)
    guards = {node: read for node, read in guards.items() if node not in builder.known}
    results = [builder.place(node) for node in (*outputs, *guards)]
    builder.graph.output(tuple(results))
    needed = _ancestors(list(builder.graph.nodes), results)
    for node in reversed(builder.graph.nodes):
        if node.op == "call_function" and node not in needed:
            builder.graph.erase_node(node)
    return Program(builder.graph, builder.constants, list(guards.values()))


def random_outputs(program: Program) -> list[bool]:
    """Say whether each output, and then each guard, depends on random numbers."""
    *nodes, last = program.graph.nodes
    return [any(map(_is_random, _ancestors(nodes, [output]))) for output in last.args[0]]


def _is_random(node: Node) -> bool:
    return torch.Tag.nondeterministic_seeded in getattr(node.target, "tags", ())


def _ancestors(nodes: list[Node], results: list[Node]) -> set[Node]:
    needed = set(results)
    for node in reversed(nodes):
        needed.update(node.all_input_nodes if node in needed else ())
    return needed


class _Builder:
    """Copies nodes to a new graph. It computes those whose inputs are `known`, and repeats none."""

    def __init__(self, argument: Node, constants: dict[Node, Tensor]) -> None:
        self.graph, self.constants = Graph(), list[Tensor]()
        self.known: dict[Node, Any] = {node: value for node, value in constants.items() if not is_live(value)}
        self._last_input = self.graph.node_copy(argument)
        self._moved, self._made = {argument: self._last_input}, dict[str, Node]()
        self._moved |= {node: self._constant(value) for node, value in constants.items() if is_live(value)}
        #: For a node that only broadcasts a smaller tensor, that tensor's new node.
        self._narrow: dict[Node, Node] = {}

    def add(self, node: Node) -> None:
        target: Any = node.target
        if _is_random(node):
            raise RuntimeError("it draws random numbers")
        if hasattr(target, "_schema") and target._schema.is_mutable:
            raise RuntimeError(f"it calls {target._opname}")
        # A batch, or a tensor that is broadcast late, may lie in memory in another order.
        target = aten.reshape.default if target in (aten.view.default, aten._unsafe_view.default) else target
        if all(own in self.known for own in node.all_input_nodes):
            args, kwargs = map_arg((node.args, node.kwargs), self.known.__getitem__)
            self.known[node] = target(*args, **kwargs)
        elif target is aten.expand.default:
            self._broadcast(node, self._narrowed(node.all_input_nodes[0]))
        elif getattr(target, "overloadpacket", None) in _ELEMENTWISE and _has_one_dtype(node):
            # A distribution broadcasts its scale to every observation, and only then takes its logarithm.
            args, kwargs = map_arg((node.args, node.kwargs), self._narrowed)
            shapes = [self._narrowed(own).meta["shape"] for own in node.all_input_nodes]
            shape = torch.Size(np.broadcast_shapes(*shapes))
            self._broadcast(node, self._call(target, args, kwargs, node.meta | {"shape": shape}))
        else:
            self._moved[node] = self._call(target, *map_arg((node.args, node.kwargs), self.place), node.meta)

    def place(self, node: Node) -> Node:
        """Find the new node for an old one, adding a constant if its value is known."""
        if node not in self._moved:
            self._moved[node] = self._constant(self.known[node])
        return self._moved[node]

    def _narrowed(self, node: Node) -> Node:
        if node not in self._narrow and node in self.known:
            value = self.known[node]
            if value.numel() and (value == (first := value[(slice(1),) * value.dim()])).all():
                self._narrow[node] = self._constant(first.clone())
                self._narrow[node].meta["number"] = first.item()
        return self._narrow.get(node) or self.place(node)

    def _broadcast(self, node: Node, narrow: Node) -> None:
        self._narrow[node] = narrow
        self._moved[node] = self._call(aten.expand.default, (narrow, node.meta["shape"]), {}, node.meta)

    def _constant(self, value: Tensor) -> Node:
        with self.graph.inserting_after(self._last_input):
            self._last_input = self.graph.placeholder(f"constant_{len(self.constants)}")
        self._last_input.meta.update(shape=value.shape, dtype=value.dtype)
        self.constants.append(value)
        return self._last_input

    def _call(self, target: Any, args: Any, kwargs: Any, meta: dict[str, Any]) -> Node:
        kind = getattr(target, "overloadpacket", None)
        for first, *rest in [args, args[::-1]][: 1 + (kind in (aten.add, aten.mul))] if not kwargs else []:
            if isinstance(first, Node) and all(first.meta.get(k) == meta.get(k) for k in ("shape", "dtype")):
                numbers = [own.meta.get("number") if isinstance(own, Node) else own for own in rest]
                if kind in _SAME_IF_SHAPED or (kind in _NEUTRAL and numbers == [_NEUTRAL[kind]]):
                    return first
        if (key := repr((target, args, kwargs))) not in self._made:
            self._made[key] = self.graph.call_function(target, args, kwargs)
            self._made[key].meta = meta
        return self._made[key]


def _has_one_dtype(node: Node) -> bool:
    """Say whether `node` and its inputs share a dtype. If not, its own depends on which have dimensions."""
    return "dtype" in node.meta and all(
        own.meta.get("dtype") == node.meta["dtype"] for own in node.all_input_nodes
    )
