"""The batch of chains: where it starts, where it is, and what it has spent."""

import zlib
from collections.abc import Callable

import torch
from torch import Tensor

from ..draws.draws import Draws
from ..draws.inputs import to_float64
from ..errors import warn
from ..linalg.columns import running_sum
from ..linalg.ranks import Ranks
from .hmc import Kernel, Move, State
from .model import Model

_MISMATCH = 0.05  # of a score's typical size: far more than rounding, and less than a missing Jacobian
_TRIALS = 3  # calls at a point or two, which find out whether the model can be batched


class Batch:
    """This process's `count` chains, which start at evenly spaced `draws` and stay in their order.

    Attributes:
        state: Where they are.
        total: How many chains all the ranks have.
        spent: How many batched gradients they have taken.
    """

    def __init__(self, draws: Draws, model: Model, count: int, total: int, seed: int) -> None:
        self.model, self.total, self.ranks = model, total, Ranks(draws.process_group)
        self.advance: Callable[[int], object] = lambda steps: None
        rows = _starts(draws, count)
        x, u = (to_float64(t.detach()[rows]) for t in (draws.samples, draws.scores))
        # With one stream for all, runs from different draws would share their momenta, and so their errors.
        checksum = zlib.crc32(x.sum(1).cpu().numpy().tobytes(), seed + self.ranks.rank)
        self.generator = torch.Generator(x.device).manual_seed(checksum)
        self.state, self.spent = model(x), 1 + _TRIALS
        _check_start(self.state, u)

    def move(self, kernel: Kernel) -> Move:
        """Move every chain once."""
        move = kernel.move(self.state, self.model, self.generator)
        self.state, self.spent = move.state, self.spent + kernel.length
        self.advance(kernel.length)
        return move

    def mean(self, values: Tensor) -> Tensor:
        """(...) the average of `values` (count, ...) over the chains of every rank."""
        return self.ranks.sum(values.sum(0)) / self.total


def _starts(draws: Draws, count: int) -> Tensor:
    """(count,) rising indices of draws, by systematic resampling."""
    device, n = draws.samples.device, len(draws.samples)
    if draws.log_weights is None:
        return (2 * torch.arange(count, device=device) + 1) * n // (2 * count)
    mass = running_sum(to_float64(draws.log_weights.detach()).softmax(0), 0)
    targets = (torch.arange(count, dtype=mass.dtype, device=mass.device) + 0.5) / count
    return torch.searchsorted(mass, targets).clamp_max(n - 1).to(device)


def _check_start(state: State, scores: Tensor) -> None:
    if count := int((~(state.log_p + state.u.sum(1)).isfinite()).sum()):
        raise ValueError(
            f"The log density or its gradient is not finite at {count:,} of the draws. It must be that of "
            "the unconstrained points, with the data that they were sampled with."
        )
    if ((state.u - scores).abs().sum(0) > _MISMATCH * scores.abs().sum(0)).any():
        warn(
            "The gradient of the log density is not the draws' scores, so the chains will move to another "
            "distribution. Check that it has the Jacobian, and the data that the draws were sampled with."
        )
