"""A run of the chains: warm-up, and then draws until the steps are spent or a precision is reached."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

from ..errors import check_not_memory, warn
from ..target.compiling import compiling_pays
from .batch import Batch
from .kept import FEWEST, Kept
from .warm_up import Tuning, warm_up

_DRAW_STEPS = 200  # gradients after warm-up, if neither steps nor a precision is given
_MOST_STEPS, _MOST_WARM_UP = 100_000, 10_000
_FIRST_LOOK = 1500  # draws: enough to fit the Stein terms of a hundred coordinates
_MEMORIES = 8  # that a chain must run for, before its first and last quarters can be told apart
_MARGIN = 0.9  # of the precision to aim for, since an estimated error is itself noisy
_GROWTH = 6  # of the draws between two looks, since the Stein terms gain more as the draws allow more of them
_PATIENCE = 3  # doublings of the run, after which a doubt is taken to be the model's and not the run's


class Verdict(NamedTuple):
    """The table of the draws so far: the worst row's `error` in standard deviations, and whether any is `doubted`."""

    error: float
    doubted: bool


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
        self._seconds = 0.0

    @property
    def left(self) -> int:
        """The gradients that may still be spent."""
        return (self.steps or _MOST_STEPS) - self.batch.spent

    def spend(self, tuning: Tuning | None) -> None:
        """Use all the steps, or a few hundred after warm-up."""
        tuning = tuning or self._warm_up()
        steps = (
            self.left
            if self.steps
            else max(_DRAW_STEPS, int(_MEMORIES * min(tuning.memory, 8) * tuning.length))
        )
        tuning = tuning._replace(length=min(tuning.length, max(steps // FEWEST, 1)))
        moves = steps // tuning.length
        spacing = max(min(self._spacing(tuning, 12), moves // FEWEST), math.ceil(moves / self.most), 1)
        self.kept = Kept(self.batch, tuning, spacing)
        self.tell("sampling")
        self._extend(moves // spacing)

    def reach(self, tuning: Tuning | None, precision: float, judge: Callable[[Kept], Verdict]) -> None:
        """Keep draws until `judge` finds their error below `precision`. It falls as the root of their number."""
        tuning = tuning or self._warm_up()
        tuning = tuning._replace(length=min(tuning.length, max(self.left // FEWEST, 1)))
        spacing = max(min(self._spacing(tuning, 0), self.left // (FEWEST * tuning.length)), 1)
        kept = self.kept = Kept(self.batch, tuning, spacing)
        wanted = max(
            min(_FIRST_LOOK, 2 / precision**2) / self.batch.total,
            4 * FEWEST,
            _MEMORIES * min(tuning.memory, 50) / spacing,
        )
        doubted = 0
        self.tell("sampling")
        while True:
            # A multiple of eight divides into blocks.
            self._extend(
                min(8 * math.ceil(wanted / 8), self.most, len(kept) + self.left // kept.cost) - len(kept)
            )
            verdict = judge(kept)
            self.tell(f"precision {verdict.error:.2g} of {precision:g}")
            doubted = doubted + 1 if verdict.doubted else 0
            if (verdict.error < precision and not doubted) or doubted > _PATIENCE:
                cause = "gave up on a doubt"
                break
            if self.left < kept.cost or len(kept) >= self.most:
                cause = "ran out of steps" if self.left < kept.cost else "ran out of memory"
                break
            needed = len(kept) * max((verdict.error / (_MARGIN * precision)) ** 2, 2 if doubted else 1)
            self._consider_compiling(min((needed - len(kept)) * kept.cost, self.left) / 2)
            wanted = min(needed, _GROWTH * len(kept))
        if verdict.error >= precision:
            warn(
                f"The chains {cause} after {self.batch.spent:,} steps. The worst row's mcse is "
                f"{verdict.error:.2g} of its standard deviation, and a precision of {precision:g} needs about "
                f"{(verdict.error / precision) ** 2:,.1f} times as many draws."
                + (
                    " The table's warning has the cause."
                    if verdict.doubted
                    else " Allow more, or ask for less."
                )
            )

    def _warm_up(self) -> Tuning:
        self.tell("warm-up")
        return warm_up(self.batch, min(self.left * 2 // 3, _MOST_WARM_UP))

    def _spacing(self, tuning: Tuning, least_steps: int) -> int:
        """Moves between draws. Thinning to the memory adds 8% to the slowest statistic's variance."""
        return max(int(min(tuning.memory, 50)), round(least_steps / tuning.length), 1)

    def _extend(self, count: int) -> None:
        """Keep so many more draws. The first few of a run are timed, to decide on compiling."""
        kept = self.kept
        assert kept is not None
        for _ in range(timed := min(count, 3) * (not self._seconds)):
            began = time.perf_counter()
            kept.extend(1)
            float(self.batch.state.log_p[0])  # waits for the device
            self._seconds = min(self._seconds or math.inf, (time.perf_counter() - began) / kept.cost)
        self._consider_compiling((count - timed) * kept.cost)
        kept.extend(count - timed)

    def _consider_compiling(self, steps: float) -> None:
        batch, target, dynamics = self.batch, self.batch.target, self.batch.dynamics
        if self.compile is False or dynamics.compiled is not None:
            return
        if not self.compile and (
            target.loops or not target.in_torch or not compiling_pays(target.cost, steps * self._seconds)
        ):
            return
        self.tell("compiling")
        try:
            if target.loops or not target.in_torch:
                raise RuntimeError(target.loops or "it is not written in torch")
            dynamics.compile(batch.state.z)
        except Exception as error:  # compilers fail in many ways, and none is needed
            check_not_memory(error)
            if self.compile:
                warn(
                    f"The model was not compiled ({str(error).strip().splitlines()[0]:.200}), so it runs as it is."
                )
        self.compile = False
        self.tell("sampling")
