"""The draws that the chains keep under one frozen kernel, and what went wrong on the way."""

import torch
from torch import Tensor

from .batch import Batch
from .warm_up import Tuning

#: Draws a chain, below which nothing shows whether it has forgotten its start.
FEWEST = 4


class Kept:
    """Draws of `batch`, one for every `spacing` moves with its `tuning`.

    Attributes:
        divergences: (m,) how many moves of each chain diverged.
        waits: (m,) the sum, over a chain's moves, of the rejections that it had just had in a row.
    """

    def __init__(self, batch: Batch, tuning: Tuning, spacing: int) -> None:
        self.batch, self.tuning, self.spacing, self.moves = batch, tuning, spacing, 0
        self._rows: list[tuple[Tensor, Tensor]] = []
        self.divergences, self.acceptance, self._wait = (
            torch.zeros_like(batch.state.log_p) for _ in range(3)
        )
        self.history = []

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def cost(self) -> int:
        """The gradients between two draws of a chain."""
        return self.spacing * self.tuning.length

    def extend(self, count: int) -> None:
        """Keep `count` more draws of each chain."""
        batch, like = self.batch, self.batch.target.like
        for _ in range(count):
            for _ in range(self.spacing):
                before, move = batch.state.log_p, batch.move(self.tuning.step_size, self.tuning.length)
                self.divergences += move.diverged
                self.acceptance += move.acceptance
                self.history.append(move.state.log_p == before)
                self.moves += 1
            self._rows.append((batch.state.x.to(like.dtype), batch.state.u.to(like.dtype)))

    def forget(self, count: int) -> None:
        """Drop the first `count` draws of each chain."""
        del self._rows[:count]

    def points(self) -> tuple[Tensor, Tensor]:
        """Points and scores (m, draws, d), in the target's dtype and on its device."""
        x, u = (
            torch.stack(part, 1).to(self.batch.target.like.device) for part in zip(*self._rows, strict=True)
        )
        return x, u
