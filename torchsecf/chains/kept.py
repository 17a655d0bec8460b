"""The draws that the chains keep after warm-up, and what went wrong on the way."""

import math

import torch
from torch import Tensor

from .batch import Batch
from .warm_up import Tuning

#: Draws a chain, below which nothing shows whether it has forgotten its start.
FEWEST = 4
_STUCK = 5  # rejections in a row, which chance hardly ever gives at the tuned acceptance rate
_MOVES = 8  # between two looks at the rejections, each of which waits for the device
# A wait of w moves, about two standard deviations out, adds 10 w to the autocorrelation time, which is
# otherwise twice the memory. A cut costs 41% more gradients, so it pays above this share of the memory.
_WAITING = 0.08
_CUT, _MOST_CUTS = math.sqrt(2), 5  # no step size is small enough for a wall, so the cuts must end
#: Against exact answers for funnels, the bias was mostly 4 to 11 standard deviations times the
#: share of moves that diverged.
BIAS = 8
_COARSEST = 0.05  # the precision that a run is held to, if it was given none or a coarser one
_SPOILED = 0.015  # with this share of divergences the bias is no longer small, and the draws are doubted
_BY_CHANCE = 3  # divergences, which say nothing of their rate


class Kept:
    """Draws of `batch`, one for every `spacing` moves with its `tuning`.

    A long run finds stiff tails that warm-up did not. If chains stick or diverge there, the step size is cut.

    Attributes:
        moves: Of each chain so far.
    """

    def __init__(self, batch: Batch, tuning: Tuning, spacing: int, precision: float | None) -> None:
        self.batch, self.tuning, self.spacing, self.moves = batch, tuning, spacing, 0
        # The bias may be half of the precision.
        self._allowed = min(precision or _COARSEST, _COARSEST) / (2 * BIAS)
        if precision is None and tuning.mixed:
            # A tuning that has served one run is kept, unless it would spoil this one.
            self._allowed = _SPOILED
        self._rows: list[tuple[Tensor, Tensor]] = []
        self._divergences: list[Tensor] = []
        self._wait = torch.zeros_like(batch.state.log_p)
        # The divergences, the waits beyond `_STUCK` and the acceptances, in the moves since the last cut.
        self._totals, self._since = batch.state.log_p.new_zeros(3), 0

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def cost(self) -> int:
        """The gradients between two draws of a chain."""
        return self.spacing * self.tuning.length

    def add(self, steps: int) -> None:
        """Keep one more draw of each chain, with so many `steps` left in all."""
        batch, tuning = self.batch, self.tuning
        # A cut comes before a draw, so that the last step size always has some moves to be judged by.
        due = self._since % _MOVES < self.spacing <= self._since
        may_cut = due and not self.fully_cut and steps > 2 * FEWEST * self.cost
        if may_cut and (self.diverges(self._allowed) or self._rate(1) > _WAITING * max(tuning.memory, 1)):
            self._cut()
        before = self._totals[0].clone()
        for _ in range(self.spacing):
            move = batch.move(self.tuning.step_size, self.tuning.length)
            self._wait = (self._wait + 1) * ~move.taken
            waits = (self._wait - _STUCK).clamp_min(0)
            self._totals += torch.stack([move.diverged, waits, move.acceptance]).sum(1)
            self.moves, self._since = self.moves + 1, self._since + 1
        dtype = batch.target.like.dtype
        self._rows.append((batch.state.x.to(dtype), batch.state.u.to(dtype)))
        self._divergences.append(self._totals[0] - before)

    def divergences(self) -> tuple[int, int]:
        """Count the moves to the kept draws that diverged, and all those moves, on all ranks."""
        count = self.batch.ranks.sum(torch.stack(self._divergences).sum())
        return int(count), len(self) * self.spacing * self.batch.total

    @property
    def diverging(self) -> float:
        """The share of the moves that diverged, with the present step size."""
        return self._rate(0)

    def diverges(self, share: float = _SPOILED) -> bool:
        """Say whether over a `share` of the moves with this step size diverged, by more than chance."""
        return self.diverging > share + _BY_CHANCE / max(self._since * self.batch.total, 1)

    @property
    def bias(self) -> float:
        """Of the kept draws' plain average, in standard deviations."""
        count, moves = self.divergences()
        return BIAS * count / moves

    @property
    def fully_cut(self) -> bool:
        """Whether the step size is as small as it will be made."""
        return self.tuning.cuts >= _MOST_CUTS

    def forget(self, count: int) -> None:
        """Drop the first `count` draws of each chain."""
        del self._rows[:count], self._divergences[:count]

    def points(self) -> tuple[Tensor, Tensor]:
        """Stack the kept points and scores (m, draws, d), in the target's dtype and on its device."""
        x, u = (
            torch.stack(own, 1).to(self.batch.target.like.device) for own in zip(*self._rows, strict=True)
        )
        return x, u

    def outcome(self, doubted: bool) -> Tuning:
        """Update the tuning for a later run to go on with."""
        mixed = self.tuning.mixed or not doubted
        diverged = self.diverging * self.diverges(0)
        return self.tuning._replace(acceptance=self._rate(2), diverged=diverged, mixed=mixed)

    def _rate(self, total: int) -> float:
        return float(self.batch.ranks.sum(self._totals[total])) / max(self._since * self.batch.total, 1)

    def _cut(self) -> None:
        old = self.tuning
        self.forget(len(self) * self.diverges(2 * self._allowed))
        length = round(old.length * _CUT)
        self.tuning = old._replace(step_size=old.step_size / _CUT, length=length, cuts=old.cuts + 1)
        self._totals, self._wait, self._since = self._totals * 0, self._wait * 0, 0
