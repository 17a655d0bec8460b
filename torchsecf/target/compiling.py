"""Compiling a function of a batch by `torch.compile`, and with CUDA graphs on a GPU."""

import time
from collections.abc import Sequence
from contextlib import suppress

import torch
from torch import Tensor

from ..linalg.settings import full_precision
from .batching import agree
from .program import Function
from .recording import record
from .simplifying import simplified
from .target import Cost

# Measured with `Cost`, as is the share of a trace's time that compiling saves: from a third to three fifths.
_START_SECONDS, _CALL_SECONDS, _SAVED = 6.0, 0.02, 0.4


def compiling_pays(cost: Cost, seconds: float) -> bool:
    """Say whether compiling would save time, with so many `seconds` of uncompiled gradients left."""
    return _SAVED * seconds > _START_SECONDS + _CALL_SECONDS * cost.calls


def least_seconds(function: Function, x: Tensor, repeats: int = 5) -> float:
    """Time `function` at `x`. Noise only adds to a time, so this is the least of some `repeats`."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        float(function(x)[0].flatten()[0])  # waits for the device
        times.append(time.perf_counter() - began)
    return min(times)


def recorded(function: Function, x: Tensor, compile: bool) -> Function:
    """Record `function` as one program, for batches shaped as `x`. It raises unless the two agree."""
    # A target records its own batches on their second call, and one record cannot be made inside another.
    expected = [function(batch) for batch in (x, x.roll(1, 0))]
    program = simplified(record(function, x))
    if any(node.target is torch.ops.aten.nonzero.default for node in program.operations):
        raise RuntimeError("some of the points take another branch of the model")
    on_gpu, count = compile and x.device.type == "cuda", len(program.reads)
    code = program.code
    if compile:
        code = torch.compile(code, dynamic=False, mode="reduce-overhead" if on_gpu else None)

    def run(x: Tensor) -> Sequence[Tensor] | None:
        outputs = code(x.contiguous(), *program.constants)
        if count and not torch.stack(outputs[-count:]).all():
            return None
        # A CUDA graph writes its next results over these.
        return [own.clone() if on_gpu else own for own in outputs[: len(outputs) - count]]

    for batch, exact in zip((x, x.roll(1, 0)), expected, strict=True):
        if (found := run(batch)) is None:
            raise RuntimeError(f"the model branches on a value, at {program.reads[0]}")
        # float32's tolerance, since a float32 model's results may have been widened.
        if not all(agree(a.float(), b.float()) for a, b in zip(exact, found, strict=True)):
            raise RuntimeError("the compiled model gives other values")

    def safely(x: Tensor) -> Sequence[Tensor]:
        # The function itself deals with a point that fails, or that takes another branch.
        with suppress(RuntimeError, IndexError), full_precision(x.device):
            if (found := run(x)) is not None:
                return found
        return function(x)

    return safely
