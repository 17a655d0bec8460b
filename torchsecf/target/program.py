"""A function of one tensor as a straight line of torch's primitive operations."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torch import Tensor
from torch.fx import Graph, GraphModule, Node
from torch.fx.node import map_arg

Function = Callable[[Tensor], Sequence[Tensor]]

# These are several times quicker to call as methods than as `torch.ops.aten` operators.
_METHODS = {"add", "div", "exp", "expand", "log", "mul", "neg", "permute", "pow", "select", "squeeze", "sub"}
_METHODS |= {"sum", "transpose", "unsqueeze", "reshape", "split_with_sizes"}


def as_live(tensor: Tensor) -> Tensor:
    """Make a constant that shares the memory of `tensor`, marked so that no program copies or folds it."""
    alias = tensor.detach()
    vars(alias).update(live=True)
    return alias


def is_live(tensor: Tensor) -> bool:
    """Say whether `tensor` came from `as_live`."""
    return "live" in vars(tensor)


@dataclass(frozen=True)
class Program:
    """A recorded function, whose outputs hold only where all its guards are true.

    Attributes:
        graph: It takes the argument and then the `constants`, and returns the outputs and then the guards.
            A node that gives a tensor has its `shape` and `dtype` in `meta`.
        constants: The tensors that did not come from the argument.
        reads: For each guard, where the function read the value that the guard compares.
    """

    graph: Graph
    constants: list[Tensor]
    reads: list[str]

    def __call__(self, x: Tensor) -> tuple[Tensor, ...]:
        return self.code(x, *self.constants)  # type: ignore[no-any-return]

    @cached_property
    def code(self) -> Callable[..., Any]:
        """The graph as a Python function."""
        graph = Graph()
        graph.output(graph.graph_copy(self.graph, {}))
        for node in graph.nodes:
            name = getattr(node.target, "_opname", None)
            if name in _METHODS and node.target.namespace == "aten" and isinstance(node.args[0], Node):
                node.op, node.target = "call_method", name
        return GraphModule({}, graph).forward

    @property
    def operations(self) -> list[Node]:
        """The nodes that compute something."""
        return [node for node in self.graph.nodes if node.op == "call_function"]

    def interpret(self, x: Tensor, rewrites: Mapping[Any, Any]) -> tuple[Tensor, ...]:
        """Run with no code to generate, and with `rewrites` in place of some operations."""
        *nodes, last = self.graph.nodes
        values = dict(zip(nodes, (x, *self.constants), strict=False))
        for node in nodes[len(values) :]:
            args, kwargs = map_arg((node.args, node.kwargs), values.__getitem__)
            values[node] = rewrites.get(node.target, node.target)(*args, **kwargs)
        return tuple(values[node] for node in last.args[0])
