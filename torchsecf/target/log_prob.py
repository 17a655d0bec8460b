"""The target of a user's own `log_prob`, which takes a batch already and so needs no trace."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..errors import check_not_memory
from ..linalg.settings import full_precision
from .chunks import in_chunks, no_score
from .recording import record
from .target import Cost, Target

_NO_GRADIENT = (
    "log_prob has no gradient with respect to the samples. Write it in torch operations, without "
    ".detach(), .item(), .numpy() or no_grad; or compute the scores yourself and call Draws(samples, scores)."
)


class LogProbTarget(Target):
    """`log_prob`, from points (m, d) to (m,), with scores by autograd. It works at `examples` (n, d).

    Args:
        original: From points to a distribution's own support, if `log_prob` came from one.
        vectorized: False if `log_prob` loops over the points.
    """

    in_torch = True

    def __init__(
        self,
        log_prob: Callable[[Tensor], Any],
        examples: Tensor,
        original: Callable[[Tensor], Tensor | None] | None = None,
        vectorized: bool = True,
    ) -> None:
        self._log_prob, self._original = log_prob, original
        self._examples = examples.detach().flatten(0, -2)[:2].clone()
        super().__init__(self._examples)
        self.loops = "" if vectorized else "log_prob is written for one draw"

    def with_score(self, x: Tensor) -> tuple[Tensor, Tensor]:
        with full_precision(self.like.device):
            both = partial(value_and_gradient, self._log_prob)
            values, scores = in_chunks(both, x.to(self.like), self.cost, no_score)
        return values.to(x), scores.to(x)

    def log_density(self, x: Tensor) -> Tensor:
        def values(points: Tensor) -> list[Tensor]:
            return [self._log_prob(points.clone()).detach().flatten()]

        # With gradients on, as in a sampler: a density may differentiate inside itself.
        with full_precision(self.like.device), torch.enable_grad():
            found = in_chunks(values, x.detach().to(self.like), self.cost, lambda x: no_score(x)[:1])
        return found[0].to(x.device)

    def original(self, x: Tensor) -> Tensor | None:
        found = self._original and self._original(x.to(self.like))
        return None if found is None else found.detach().to(x)

    def refresh(self) -> None:
        both, examples = partial(value_and_gradient, self._log_prob), self._examples
        try:
            with full_precision(examples.device):
                both(examples)
        except (RuntimeError, IndexError, ValueError, TypeError) as error:
            check_not_memory(error)
            raise ValueError(
                f"log_prob failed on {examples.dtype} points of shape {tuple(examples.shape)} ({error}). It "
                "must be written in torch for points (m, d) on R^d, and give one number for each."
            ) from error
        # What cannot be recorded keeps the cost of a small model.
        with suppress(RuntimeError):
            self.cost = Cost.of(record(both, examples[:1]))


def value_and_gradient(
    log_prob: Callable[[Tensor], Any], x: Tensor, tracked: bool = False
) -> tuple[Tensor, Tensor]:
    """Evaluate `log_prob` (...) and its gradient at `x` (..., d), which keeps a graph if `tracked`.

    This looks at no value, so it never waits for the device.
    """

    def values_at(points: Tensor) -> Tensor:
        values = log_prob(points)
        if not (isinstance(values, Tensor) and values.requires_grad):
            raise ValueError(_NO_GRADIENT)
        if values.numel() != x.shape[:-1].numel():
            raise ValueError(f"it returned shape {tuple(values.shape)}")
        return values.reshape(x.shape[:-1])

    if torch.is_inference_mode_enabled():
        # Plain autograd could not save what `log_prob` holds, if that was made in this mode.
        with torch.inference_mode(False), torch.no_grad():
            values, backward = torch.func.vjp(values_at, x.clone())[:2]
            return values, backward(torch.ones_like(values))[0]
    with torch.enable_grad():
        # A tracked `x` is copied, so that only the dependence through the argument counts.
        values = values_at(points := (x.clone() if tracked else x.detach()).requires_grad_())
        (scores,) = torch.autograd.grad(values.sum(), points, create_graph=tracked, allow_unused=True)
    if scores is None:
        raise ValueError(_NO_GRADIENT)
    return values.detach(), scores
