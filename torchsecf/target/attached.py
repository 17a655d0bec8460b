"""A function of one point at many, with a gradient in the parameters that it uses."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint, set_checkpoint_early_stop

from ..errors import check_not_memory
from .batching import Batched, Scene
from .program import Function
from .target import Cost, leaves
from .untraced import chunked, untraced, vmapped


def attached(function: Function, x: Tensor, cost: Cost, scene: Scene) -> list[Tensor]:
    """Evaluate `function` inside `scene()` at points `x` (m, d), to give (m, *shape) with gradients."""

    def run(part: Tensor) -> list[Tensor]:
        with scene():
            return untraced(function, part)

    parts = chunked(x, cost)
    # The backward pass makes each part again, so that memory does not grow with the draws.
    remade = partial(checkpoint, run, use_reentrant=False, preserve_rng_state=False)
    # An early stop is an exception, which would look like a failure of vmap.
    with set_checkpoint_early_stop(False):
        found = list(map(run if len(parts) == 1 else remade, parts))
    return [torch.cat(own) for own in zip(*found, strict=True)]


def attached_scalar(
    function: Callable[[Tensor], Tensor], examples: Tensor, cost: Cost, scene: Scene, live: Sequence[Tensor]
) -> Callable[[Tensor], Tensor]:
    """Batch a scalar `function` so that points (m, d) give (m,) with its gradient, if not its value.

    What `vmap` cannot run, such as Pyro's enumeration, is traced with its gradient as `Batched` does it.
    """
    with scene():
        parameters = leaves(function(examples[0]))
        try:
            vmapped(lambda point: [function(point)], examples[:2])
            return lambda x: attached(lambda point: [function(point)], x, cost, scene)[0]
        except Exception as error:  # vmap fails in many ways
            check_not_memory(error)
    if not parameters:
        return lambda x: x.new_zeros(len(x))
    slopes = Batched(
        lambda point: torch.autograd.grad(function(point), parameters, retain_graph=True),
        examples,
        scene,
        live,
    )

    def linearised(x: Tensor) -> Tensor:
        pairs = zip(slopes(x), parameters, strict=True)
        return torch.stack([slope.reshape(len(x), -1) @ own.flatten() for slope, own in pairs]).sum(0)

    return linearised
