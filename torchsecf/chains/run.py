"""A run of the chains: warm-up, and then draws until the steps are spent or a precision is reached."""

import math
from collections.abc import Callable
from typing import NamedTuple

from ..errors import check_not_memory, warn
from ..target.compiling import compiling_pays, least_seconds
from .batch import Batch
from .kept import FEWEST, Kept
from .warm_up import Tuning, warm_up

_DRAW_STEPS = 200  # gradients after warm-up, if neither steps nor a precision is given
_MOST_STEPS, _MOST_WARM_UP = 100_000, 10_000
_FIRST_LOOK = 1500  # draws: enough to fit the Stein terms of a hundred coordinates
# A neck fills slowly, and may be there if there are hubs or divergences. Each chain then makes so many moves,
# after a quarter as many that are dropped. With 32, Brownian motion with unknown scales was 7 errors out.
_NECK_MOVES = 128
_MEMORIES = 8  # that a chain must run for, before its first and last quarters can be told apart
_MARGIN = 0.95  # of the precision to aim for, since an estimated error is itself noisy
_GROWTH = 6  # of the draws between two looks, since the Stein terms gain more as the draws allow more of them
_LONGEST_MEMORY = 16  # moves; chains that seem to remember for longer have most likely settled apart
_DRAW_COST = 12  # gradients that take about as long as a draw's share of the table
_BLOCK = 8  # a number of draws with this factor divides into the estimator's blocks
_FALLING = 0.85  # twice the draws should leave 0.71 of the error
_FEWEST_TO_COMPILE = 500  # steps, of which timing the gradient takes a hundredth
_PATIENCE = 2  # doublings of the run, after which a doubt, or an error that stays, is taken to be the model's


class Verdict(NamedTuple):
    """Of the table so far: the worst row's `error` in standard deviations, and the `doubts` about any row."""

    error: float
    doubts: list[str]


class Schedule:
    """Up to `steps` gradients of `batch`. `kept` is always the best that an interrupt could return.

    Args:
        most: How many draws of each chain the memory has room to summarise.
        compile: Whether to compile, or None to do so if the work that is left repays it.
        tell: It is given the phase, for a progress bar.
    """

    def __init__(
        self, batch: Batch, steps: int | None, most: int, compile: bool | None, tell: Callable[[str], None]
    ) -> None:
        self.batch, self.steps, self.most, self.compile, self.tell = batch, steps, most, compile, tell
        self.kept: Kept | None = None

    @property
    def left(self) -> int:
        """The gradients that may still be spent."""
        return (self.steps or _MOST_STEPS) - self.batch.spent

    def spend(self, tuning: Tuning | None) -> None:
        """Use all the steps, or a few hundred after warm-up."""
        tuning = tuning or self._warm_up()
        usual = max(_DRAW_STEPS, int(_MEMORIES * min(tuning.memory, _MEMORIES) * tuning.length))
        steps = self.left if self.steps else usual
        spacing = max(round(_DRAW_COST / tuning.length), math.ceil(steps // tuning.length / self.most))
        self._extend(steps // self._start(tuning, steps, spacing, None).cost)

    def reach(self, tuning: Tuning | None, precision: float, judge: Callable[[Kept], Verdict]) -> str:
        """Keep draws until `judge` finds their error below `precision`. If it never does, this says why."""
        tuning = tuning or self._warm_up()
        kept = self._start(tuning, self.left, 1, precision)
        strikes, before, doubled = 0, math.inf, False
        enough = min(_FIRST_LOOK, 2 / precision**2) / self.batch.total
        wanted = max(enough, 4 * FEWEST, _MEMORIES * min(tuning.memory, _LONGEST_MEMORY) / kept.spacing)
        self._extend(FEWEST)
        if tuning.map.hubs or kept.diverging:
            wanted = max(wanted, _NECK_MOVES / kept.spacing)
            self._extend(min(math.ceil(wanted / 4), self.most))
            kept.forget(len(kept) * (not tuning.mixed and self.left > wanted * kept.cost))
        while True:
            self._extend(min(_BLOCK * math.ceil(wanted / _BLOCK), self.most))
            error, doubts = judge(kept)
            self.tell(f"precision {error:.2g} of {precision:g}")
            # A doubt costs no patience while the error has still to fall, and falls.
            strikes += (bool(doubts) and error < precision) or (doubled and error > _FALLING * before)
            if error < precision and not doubts:
                return ""
            # More draws would only lower the noise, which is already the smaller part of the error.
            biased = kept.fully_cut and error < math.sqrt(2) * kept.bias
            if cause := self._exhausted(kept, strikes) or ("kept diverging" if biased and not doubts else ""):
                break
            needed, before = len(kept) * max((error / (_MARGIN * precision)) ** 2, 1), error
            wanted = 2 * len(kept) if doubts else min(needed, (2 if strikes else _GROWTH) * len(kept))
            doubled = wanted >= 2 * len(kept)
            if doubts:
                # What is left of the way there is in the first draws.
                kept.forget(len(kept) // 4)
            else:
                self._consider_compiling(min((needed - len(kept)) * kept.cost, self.left))
        reached = (
            f"The chains {cause} after {self.batch.spent:,} steps. The worst row's mcse is {error:.2g} of "
            "its standard deviation"
        )
        if doubts:
            return f"{reached}, but is in doubt. {' '.join(doubts)}"
        if biased:
            return f"{reached}, which more draws would hardly lower. Write the model non-centred."
        return (
            f"{reached}, and a precision of {precision:g} needs about {(error / precision) ** 2:,.1f} times "
            "as many draws. Allow more, or ask for less."
        )

    def _start(self, tuning: Tuning, steps: int, spacing: int, precision: float | None) -> Kept:
        """Begin to keep draws, at least `spacing` moves apart, and at least the fewest in so many `steps`."""
        tuning = tuning._replace(length=min(tuning.length, max(steps // FEWEST, 1)))
        # Thinning to the memory adds 8% to the slowest statistic's variance.
        spacing = max(spacing, int(min(tuning.memory, _LONGEST_MEMORY)))
        self.kept = Kept(
            self.batch, tuning, max(min(spacing, steps // (FEWEST * tuning.length)), 1), precision
        )
        self.tell("sampling")
        return self.kept

    def _exhausted(self, kept: Kept, strikes: int) -> str:
        """Say why the run cannot go on, or give "" if it can."""
        if self.left < kept.cost:
            return "ran out of steps"
        return "ran out of memory" if len(kept) >= self.most else "gave up" if strikes > _PATIENCE else ""

    def _warm_up(self) -> Tuning:
        self.tell("warm-up")
        return warm_up(self.batch, min(self.left * 2 // 3, _MOST_WARM_UP))

    def _extend(self, count: int) -> None:
        """Keep draws until each chain has so many, if the steps last."""
        kept = self.kept
        assert kept is not None
        self._consider_compiling((count - len(kept)) * kept.cost)
        while len(kept) < count and (len(kept) < FEWEST or self.left >= kept.cost):
            kept.add(self.left)

    def _consider_compiling(self, steps: float) -> None:
        """Compile if that was asked for, or if it pays with so many `steps` to come."""
        batch, dynamics = self.batch, self.batch.dynamics
        if self.compile is False or dynamics.compiled or not (self.compile or self._pays(steps)):
            return
        self.tell("compiling")
        try:
            batch.compile()
        except Exception as error:  # compilers fail in many ways, and none is needed
            check_not_memory(error)
            if self.compile:
                cause = str(error).strip().partition("\n")[0]
                warn(f"The model was not compiled ({cause:.200}), so it runs as it is.")
        self.tell("sampling")

    def _pays(self, steps: float) -> bool:
        batch, cost = self.batch, self.batch.target.cost
        if batch.target.loops or not batch.target.in_torch or steps < _FEWEST_TO_COMPILE:
            return False
        return compiling_pays(cost, steps * least_seconds(batch.dynamics.force, batch.state.z))
