"""Evaluating a function of one draw at every draw: in chunks by `vmap`, or else in a loop."""

import inspect
import math
import sys
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ...draws.sites import Sites
from ...errors import check_not_memory
from ...linalg.memory import available_bytes
from ...linalg.tiling import split
from ...progress import progress_bar

_CHUNK_BYTES = 2**27  # for all the tensors that one chunk's forward pass makes
_GPU_SHARE = 1 / 16  # of a GPU's free memory instead, if that is more: small chunks would leave it idle
ROUNDINGS = 100.0  # allowed between two results whose sums were taken in different orders
_VMAP_EXPONENT = -0.6  # vmap may cost eps^-0.6 roundings, 60% of the digits; another code path costs more
_GET_DATA = inspect.getattr_static(Tensor, "data").__get__  # how a function mode sees `tensor.data`
# These raise for a whole batch if one matrix fails. Their twins report which.
_UNCHECKED = {
    torch.linalg.cholesky: torch.linalg.cholesky_ex,
    torch.linalg.inv: torch.linalg.inv_ex,
}

PerDraw = Callable[[Sites], Sites]


def map_draws(
    function: PerDraw, sites: Sites, title: str, progress: bool | None, verify: bool = False
) -> Sites:
    """Stack `function(draw)` over the draws in `sites`, each `(n, *shape)`.

    An output that is missing from some draws, or whose shape varies, is left out.
    """
    return _run(function, torch.func.vmap(function, randomness="different"), sites, title, progress, verify)


def values_at(potential: Callable[[Sites], Tensor], points: Sites) -> Tensor:
    """(n,) `potential` at unconstrained `points`, each `(n, *shape)`."""
    return map_draws(lambda z: {"value": potential(z).detach().sum()}, points, "", False, True)["value"]


def scores_at(potential: Callable[[Sites], Tensor], points: Sites, progress: bool | None) -> Sites:
    """Minus the gradient of `potential` at unconstrained `points`, each `(n, *shape)`."""

    def score(function: Callable[[Sites], Tensor], draws: Sites) -> Sites:
        return differentiate(function, draws)[1]

    vectorised = partial(score, torch.func.vmap(potential, randomness="different"))
    return _run(partial(score, potential), vectorised, points, "Scores", progress, verify=True)


def differentiate(potential: Callable[[Sites], Tensor], draws: Sites) -> tuple[Tensor, Sites]:
    """Minus `potential` and its gradient, at one draw or at a batch: whichever `potential` takes."""
    leaves = [value.requires_grad_() for value in draws.values()]
    values = -potential(draws)
    # Draws do not interact, so the gradient of the sum holds the gradient of each. Plain autograd
    # also spares the second or two that torch.func.grad takes to import the compiler.
    gradients = torch.autograd.grad(values.sum(), leaves, materialize_grads=True)
    return values.detach(), dict(zip(draws, gradients, strict=True))


class Repeated:
    """A function of one draw that is wanted at many batches, so what suits it is found out once.

    A draw at which it fails gets NaN, and does not spoil the others.

    Args:
        single: The function.
        vectorised: The same for draws `(m, *shape)`.
        examples: Draws `(n, *shape)` at which it is known to work.
    """

    def __init__(self, single: PerDraw, vectorised: PerDraw, examples: Sites) -> None:
        self.single, self.vectorised = single, vectorised
        trial = _attempt(vectorised, draw_at(examples, slice(2)))
        with _Footprint() as footprint:
            self.first = single(draw_at(examples, 0))
        device = next(iter(examples.values())).device
        room = _GPU_SHARE * available_bytes(device) if device.type == "cuda" else 0
        self.chunk = max(footprint.chunk, int(room / footprint.bytes) if math.isfinite(room) else 0)
        if trial is None or trial.keys() != self.first.keys() or not _matches(trial, self.first):
            self.chunk = 1

    def __call__(self, sites: Sites) -> Sites:
        parts = [self._part(sites, rows) for rows in split(num_draws(sites), self.chunk)]
        return {name: torch.cat([part[name] for part in parts]) for name in self.first}

    def _part(self, sites: Sites, rows: slice) -> Sites:
        if (count := rows.stop - rows.start) == 1:
            return {name: value[None] for name, value in self._one(draw_at(sites, rows.start)).items()}
        if (whole := _attempt(self.vectorised, draw_at(sites, rows), lenient=True)) is not None:
            return whole
        halves = [self._part(sites, half) for half in split(rows, -(-count // 2))]
        return {name: torch.cat([half[name] for half in halves]) for name in self.first}

    def _one(self, draw: Sites) -> Sites:
        try:
            return self.single(draw)
        except Exception as error:  # a model may fail in any way far from its draws
            check_not_memory(error)
        return {
            k: torch.full_like(v, torch.nan if v.is_floating_point() else 0) for k, v in self.first.items()
        }


def draw_at(sites: Mapping[str, Tensor], index: int | slice | Tensor) -> Sites:
    """A copy of some draws of `sites`, each `(n, *shape)`, which a model is free to write to."""
    return {name: value[index].clone() for name, value in sites.items()}


def evenly_spaced(sites: Mapping[str, Tensor], count: int) -> Sites:
    """Up to `count` evenly spaced draws of `sites`, each `(n, *shape)`."""
    return draw_at(sites, slice(None, None, -(-num_draws(sites) // count)))


def num_draws(sites: Mapping[str, Tensor]) -> int:
    """The n of `sites`, each `(n, *shape)`."""
    return len(next(iter(sites.values())))


def agree(a: Tensor, b: Tensor, roundings: float = ROUNDINGS) -> bool:
    """Whether `a` and `b`, of any shape, differ by no more than that many rounding errors."""
    if a.shape != b.shape:
        return False
    if not a.is_floating_point() or not a.numel():
        return torch.equal(a, b)
    largest = a.detach().nan_to_num(0.0, 0.0, 0.0).abs().max().item()
    tolerance = roundings * torch.finfo(a.dtype).eps * largest
    return torch.allclose(a, b.to(a), rtol=0.0, atol=tolerance, equal_nan=True)


def _run(
    single: PerDraw, vectorised: PerDraw, sites: Sites, title: str, progress: bool | None, verify: bool
) -> Sites:
    n, done = num_draws(sites), 0
    with _Footprint() as footprint:
        first = single(draw_at(sites, 0))
    result = {name: value.new_empty((n, *value.shape)) for name, value in first.items()}
    with progress_bar(n, title, progress) as advance:
        # The last draw is left to the loop, so that a model which stores its tensors keeps ordinary ones.
        while done < n - 1 and footprint.chunk > 1:
            rows = slice(done, min(done + footprint.chunk, n - 1))
            part = _attempt(vectorised, draw_at(sites, rows))
            if part is None or part.keys() != first.keys():
                break
            # A model that catches vmap's own errors can take another path under it.
            if verify and not done and not _matches(part, first):
                break
            for name, value in part.items():
                result[name][rows] = value
            advance(rows.stop - done)
            done = rows.stop
        for i in range(done, n):
            one = single(draw_at(sites, i))
            for name in list(result):
                if name in one and one[name].shape == first[name].shape:
                    result[name][i] = one[name]
                else:
                    del result[name]
            advance(1)
    return result


def _attempt(vectorised: PerDraw, sites: Sites, lenient: bool = False) -> Sites | None:
    try:
        with warnings.catch_warnings(), _ForVmap(lenient):
            warnings.filterwarnings("ignore", message="There is a performance drop")
            return vectorised(sites)
    except Exception:  # vmap fails in many ways; a fault of the model recurs in the loop
        return None


def _matches(part: Sites, first: Sites) -> bool:
    a, b = (torch.cat([v.flatten() for v in s.values()]) for s in (first, draw_at(part, 0)))
    return agree(a, b, torch.finfo(a.dtype).eps ** _VMAP_EXPONENT) if a.is_floating_point() else a.equal(b)


class _ForVmap(TorchFunctionMode):
    """Replaces two calls that vmap refuses: Pyro's `tensor.data`, and older torch's check of an argument.

    If `lenient`, a matrix that cannot be factorised gives NaN, and not an error.
    """

    def __init__(self, lenient: bool) -> None:
        super().__init__()
        self.lenient = lenient

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if self.lenient and func in _UNCHECKED:
            result, failed = _UNCHECKED[func](*args, **(kwargs or {}))
            return torch.where(failed[..., None, None] > 0, torch.nan, result)
        # Only a check may ask whether all the draws pass. A model's own branch must be taken draw by draw.
        if func is Tensor.all and sys._getframe(1).f_globals is vars(torch.distributions.distribution):
            return torch._is_all_true(args[0])
        return args[0].detach() if func == _GET_DATA else func(*args, **(kwargs or {}))


class _Footprint(TorchFunctionMode):
    """Adds up the bytes of the tensors that torch functions return."""

    def __init__(self) -> None:
        super().__init__()
        self.bytes = 1

    @property
    def chunk(self) -> int:
        return _CHUNK_BYTES // self.bytes

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        for value in result if isinstance(result, tuple) else (result,):
            if isinstance(value, Tensor) and not value._is_view():
                self.bytes += value.numel() * value.element_size()
        return result
