"""A function of one point, evaluated at many: traced once and mapped over the batch, or else in a loop.

A trace never changes an answer. A point that would take another branch fails a guard, and goes to the
function itself. Whatever else a trace might miss shows when the two are compared at other points.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..errors import check_not_memory
from ..linalg.settings import full_precision, quiet_vmap
from .chunks import blanks, in_chunks
from .program import Function, Program
from .recording import record
from .rewrites import REWRITES
from .simplifying import simplified
from .target import Cost

Scene = Callable[[], AbstractContextManager[Any]]

_COMPARED = 3  # points, spread over the examples
_LOST_DIGITS = 0.6  # the share that summing in another order may cost; another code path costs more
# Of the points. A rarer branch, such as a second try at a Cholesky factor, is not worth a warning.
_RARE = 0.25


class Batched:
    """`function`, from a point (d,) to some tensors, for points (m, d). It works at the first of `examples`.

    An output is NaN, or zero if it holds whole numbers, where the function fails or gives it another shape.
    The function itself runs only inside `scene()`. The trace follows changes to the `live` tensors.

    Attributes:
        loops: Why many points must be taken one at a time, or "".
        cost: Of all the outputs.
        ragged: The numbers of the outputs whose shape has been seen to change.
    """

    def __init__(
        self,
        function: Function,
        examples: Tensor,
        scene: Scene = nullcontext,
        live: Sequence[Tensor] = (),
    ) -> None:
        self._function, self._scene, self._live, self.ragged = function, scene, live, set[int]()
        self._programs: dict[tuple[int, Sequence[int]], Function] = {}
        self._asked: set[tuple[int, Sequence[int]]] = set()
        self._single: Program | None = None
        self._parts: dict[tuple[int, ...], Program] = {}
        self.cost = Cost.of_small_model(examples.shape[1])
        with scene(), full_precision(examples.device):
            self._first = [output.detach() for output in function(examples[0].clone())]
            try:
                self.loops = self._trace(examples.detach())
            except Exception as error:  # tracing and vmap fail in many ways, and the loop does not need them
                check_not_memory(error)
                self._single, self.loops = None, f"it cannot be traced ({str(error).partition('. ')[0]:.200})"

    def __call__(self, x: Tensor, wanted: tuple[int, ...] | None = None) -> list[Tensor]:
        """Evaluate the outputs numbered `wanted`, or all, each (m, *shape). Do not write to them."""
        wanted = tuple(range(len(self._first))) if wanted is None else wanted
        with full_precision(x.device):
            if self._single is None or not len(x):
                return self._loop(x, wanted)
            # A size of batch that comes again is recorded, so that the work of vmap is done once too.
            guarded = partial(self._guarded, wanted, (len(x), wanted) in self._asked)
            self._asked.add((len(x), wanted))
            return in_chunks(guarded, x, self.cost, partial(self._loop, wanted=wanted))

    def _trace(self, examples: Tensor) -> str:
        self._single = simplified(record(self._function, examples[0], self._live))
        self.cost, count = Cost.of(self._single), len(self._first)
        outputs = in_chunks(partial(_mapped, self._single), examples, self.cost)
        guards = torch.stack([torch.ones_like(examples[:, 0], dtype=torch.bool), *outputs[count:]])
        rows = guards.all(0).nonzero()[:, 0].flip(0)
        rows = rows[:: -(-len(rows) // _COMPARED)]
        for own, exact in zip(outputs, self._loop(examples[rows], range(count)), strict=False):
            if not all(map(agree, own[rows], exact)):
                raise RuntimeError("its trace gives other values, as when it is random or leaves torch")
        share, worst = (~guards).float().mean(1).max(0)
        read = "it reads a value that depends on the point, at {}, and may branch on it"
        return read.format(self._single.reads[int(worst) - 1]) if share >= _RARE else ""

    def _guarded(self, wanted: tuple[int, ...], again: bool, x: Tensor) -> list[Tensor]:
        assert self._single is not None
        if wanted not in self._parts:
            self._parts[wanted] = simplified(self._single, wanted)
        mapped = partial(_mapped, self._parts[wanted])
        if again and (key := (len(x), wanted)) not in self._programs:
            self._programs[key] = mapped  # in case it cannot be recorded
            self._programs[key] = simplified(record(mapped, x.contiguous()))
        outputs = self._programs.get((len(x), wanted), mapped)(x.contiguous())
        found, guards = list(outputs[: len(wanted)]), outputs[len(wanted) :]
        if guards and not (passed := torch.stack([*guards]).all(0)).all():
            rows = (~passed).nonzero()[:, 0]
            exact = self._loop(x[rows], wanted)
            return [own.index_copy(0, rows, other) for own, other in zip(found, exact, strict=True)]
        return found

    def _loop(self, x: Tensor, wanted: Sequence[int]) -> list[Tensor]:
        found = blanks([self._first[i] for i in wanted], len(x))
        rows = {}
        with self._scene():
            for row in x.isfinite().all(1).nonzero()[:, 0].tolist():
                try:
                    rows[row] = [output.detach() for output in self._function(x[row].clone())]
                except Exception as error:  # a model may fail in any way far from its draws
                    check_not_memory(error)
        for row, outputs in rows.items():
            for own, i in zip(found, wanted, strict=True):
                if outputs[i].shape == own.shape[1:]:
                    own[row] = outputs[i]
                else:
                    self.ragged.add(i)
        return found


def _mapped(program: Program, x: Tensor) -> Sequence[Tensor]:
    with quiet_vmap:
        return torch.vmap(partial(program.interpret, rewrites=REWRITES))(x)


def agree(a: Tensor, b: Tensor, roundings: float | None = None) -> bool:
    """Say whether `a` and `b` differ by no more than so many rounding errors of their largest entry."""
    if a.shape != b.shape or not a.is_floating_point() or not a.numel():
        return a.shape == b.shape and torch.equal(a, b.to(a))
    eps, largest = torch.finfo(a.dtype).eps, a.detach().nan_to_num(0.0, 0.0, 0.0).abs().max().item()
    tolerance = (eps**-_LOST_DIGITS if roundings is None else roundings) * eps * largest
    return torch.allclose(a, b.to(a), rtol=0.0, atol=tolerance, equal_nan=True)
