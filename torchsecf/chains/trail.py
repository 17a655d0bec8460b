"""The latest states of the chains during warm-up, which is all that it learns from."""

import math
from collections import deque

import torch
from torch import Tensor

from .batch import Batch
from .hmc import ChainState
from .maps import Map

#: Moves between two looks at the batch.
WINDOW = 4
_POINTS, _MOST_POINTS = 1000, 4000  # to learn a map from; between these, four for each coordinate


class Trail:
    """Moves `batch`, and keeps the states of every rank's chains, so that all ranks decide alike.

    Attributes:
        moves_to_learn: How many moves give enough points for a map.
    """

    def __init__(self, batch: Batch) -> None:
        points = min(max(_POINTS, 4 * batch.state.x.shape[1]), _MOST_POINTS)
        self.batch, self.moves_to_learn = batch, math.ceil(points / batch.total)
        self._states = deque([self._whole()], max(self.moves_to_learn, 4 * WINDOW) + 1)

    def move(self, step_size: Tensor | float, length: int) -> tuple[Tensor, Tensor]:
        """Move once. It gives each chain's acceptance probability, and whether it diverged."""
        result = self.batch.move(step_size, length)
        self._states.append(self._whole())
        return self.batch.ranks.join(result.acceptance), self.batch.ranks.join(result.diverged)

    def window(self, moves: int) -> ChainState:
        """Stack the states after the last `moves`, or as many as are kept, into fields (moves, m, ...)."""
        return ChainState(*map(torch.stack, zip(*list(self._states)[-moves:], strict=True)))

    def points(self, moves: int, chains: Tensor | slice = slice(None)) -> tuple[Tensor, Tensor]:
        """Gather the points and scores (n, d) of some `chains` over the last `moves`."""
        window = self.window(moves)
        return window.x[:, chains].flatten(0, 1), window.u[:, chains].flatten(0, 1)

    def use(self, transform: Map) -> None:
        """Go on in other coordinates."""
        self.batch.use(transform)
        self._states[-1] = self._whole()

    def replace(self, stranded: Tensor, ahead: Tensor) -> Tensor:
        """Make each `stranded` chain (m,) a copy of one of `ahead`. It gives (m,) each chain's source."""
        batch, rows = self.batch, torch.arange(len(stranded), device=stranded.device)
        rows = ahead[stranded.cumsum(0) % len(ahead)].where(stranded, rows)
        self._states = deque((state.take(rows) for state in self._states), self._states.maxlen)
        batch.state = self._states[-1].take(batch.own)
        return rows

    def _whole(self) -> ChainState:
        return ChainState(*map(self.batch.ranks.join, self.batch.state))
