"""`refine`: its arguments, and how it divides its steps between warm-up and draws."""

import math
import time
from typing import Any

import torch
from torch import Tensor

from ..adapters import as_draws
from ..arguments import check_options
from ..draws.draws import Draws
from ..draws.inputs import to_float64
from ..draws.problem import Problem
from ..errors import check_integer, check_positive, warn
from ..linalg.memory import require
from ..linalg.ranks import Ranks
from ..linalg.tiling import is_gpu
from ..progress import progress_bar
from .batch import Batch
from .kept import FEWEST, Kept
from .model import Model
from .precision import worst_error
from .tuning import tune

_STEPS, _MOST_STEPS, _FEWEST_STEPS = 300, 10_000, 20
# For each process. On a CPU a larger batch is no cheaper for each chain, and longer chains forget more.
_CPU_CHAINS, _GPU_CHAINS, _FEWEST_CHAINS = 1024, 8192, 4
_COPIES = 100  # of the chains' points: a move's temporaries, the map's, and the fewest draws that are kept
_TIMED = 16  # points of a model that loops
_MARGIN = 0.9  # of the precision to aim for, since an estimated error is itself noisy
_GROWTH = 4  # a run that must grow by more than this starts again, which wastes at most a quarter


@torch.no_grad()
def refine(
    draws: Any,
    log_prob: Any = None,
    *,
    steps: int | None = None,
    precision: float | None = None,
    chains: int | None = None,
    sites: Any = None,
    progress: bool | None = None,
    generator: torch.Generator | None = None,
) -> Draws:
    """Carry the draws on as many short chains of Hamiltonian Monte Carlo, all in one batch.

    An interrupt returns what has been kept by then. The result carries no gradient.

    Args:
        draws: A run of Pyro or NumPyro, the draws of `from_pyro`, `from_pymc` with a model or
            `Draws.from_log_prob`, all of which bring their model. Or other `Draws` of one problem.
        log_prob: The unnormalised log density on R^d, Jacobian included, in torch for points `(m, d)`.
        steps: The most batched gradients to spend, warm-up included. By default 300; or as many as
            `precision` needs, up to 10,000.
        precision: Stop once every row's `mcse` in `summary` would be below this share of its standard
            deviation. If the steps run out first, a `SteinWarning` says how far they got.
        chains: How many to run, over all ranks. By default one for each draw, up to 1,024 on each CPU process
            and 8,192 on each GPU.
        sites: A function from points `(m, d)` to a dict of the values to report.
        progress: Whether to show a progress bar. By default one appears after a couple of seconds.
        generator: For the random choices, which are otherwise the same at every call on the same draws.

    Returns:
        New draws, for `summary`, `estimate`, `quantile`, `cdf` and `log_evidence`.
    """
    draws = as_draws(draws, progress)
    ranks = Ranks(draws.process_group)
    with ranks.fail_together():
        check_options(True, True, progress, generator)
        precision = None if precision is None else check_positive("precision", precision)
        steps = (_STEPS if precision is None else _MOST_STEPS) if steps is None else steps
        steps = check_integer("steps", steps, _FEWEST_STEPS)
        chains = None if chains is None else check_integer("chains", chains, _FEWEST_CHAINS)
        if batch_shape := tuple(draws.samples.shape[:-2]):
            raise ValueError(
                f"refine carries on one problem, but the draws are a batch of shape {batch_shape}. If those "
                "are chains, build the Draws with group_by_chain=True; else pass one at a time."
            )
        model = Model.of(draws, log_prob, sites)
    ranks.check_same((steps, precision, chains), "(steps, precision, chains)")
    if Problem.of(draws).varying is not None:
        raise ValueError("A coordinate is the same at every draw, so refine has no scale for it. Drop it.")
    count, total = _share(draws, chains, ranks)
    with ranks.fail_together():
        require(_COPIES * count * draws.samples.shape[1], draws.samples.device, "refine", "Run fewer chains.")
        batch = Batch(draws, model, count, total, _seed(generator))
    if not model.density.batched():
        _warn_of_loop(batch, steps if precision is None else min(steps, _STEPS))
    run = _Run(draws, batch, steps)
    try:
        with progress_bar(steps if precision is None else None, "refine", progress) as batch.advance:
            run.spend() if precision is None else run.reach(precision)
    except KeyboardInterrupt:
        # Ranks would stop at different steps, and then wait for each other for ever.
        if ranks:
            raise
        enough = run.kept is not None and len(run.kept) > 1
        outcome = "what it has kept" if enough else "the draws as they were given"
        warn(f"refine was interrupted after {batch.spent:,} steps, and returns {outcome}.")
        if not enough:
            return run.draws
    assert run.kept is not None
    return run.kept.as_draws()


class _Run:
    """The plan for up to `steps` gradients. `kept` is always the best that an interrupt could return."""

    def __init__(self, draws: Draws, batch: Batch, steps: int) -> None:
        self.draws, self.batch, self.steps = draws, batch, steps
        self.kept: Kept | None = None

    @property
    def left(self) -> int:
        return self.steps - self.batch.spent

    def spend(self) -> None:
        """Use all the steps."""
        kept = self.kept = self._warm_up(self.draws.samples, self.draws.scores, self.left)
        kept.extend(self.left // kept.spacing)

    def reach(self, precision: float) -> None:
        """Keep draws until their error is below `precision`, which falls as the root of their number."""
        kept = self.kept = self._warm_up(self.draws.samples, self.draws.scores, min(self.left, _STEPS))
        kept.extend(min(2 * FEWEST, self.left // kept.spacing))
        while (error := worst_error(kept)) >= precision:
            wanted = len(kept) * min(error / (_MARGIN * precision), _GROWTH) ** 2
            if (planned := int(min(wanted * kept.spacing, self.left))) > _GROWTH * self.batch.spent:
                # A longer run can afford a better kernel, and to leave out draws that remember their start.
                kept = self._warm_up(*kept.points(), planned)
                kept.extend(FEWEST)
                self.kept, wanted = kept, planned / kept.spacing / 2
            elif self.left < kept.spacing or len(kept) >= kept.most:
                cause = "steps" if self.left < kept.spacing else "memory"
                warn(
                    f"refine ran out of {cause} after {self.batch.spent:,} steps. The worst row's mcse is "
                    f"{error:.2g} of its standard deviation, and a precision of {precision:g} needs about "
                    f"{(error / precision) ** 2:,.1f} times as many draws. Allow more, or ask for less."
                )
                return
            kept.extend(min(math.ceil(min(wanted, kept.most)) - len(kept), self.left // kept.spacing))

    def _warm_up(self, x: Tensor, u: Tensor, planned: int) -> Kept:
        """Tune for a run of `planned` steps: a third of a usual one, and a tenth of any more."""
        steps, end = min(planned, _STEPS) // 3 + max(planned - _STEPS, 0) // 10, self.batch.spent + planned
        tuned = tune(self.batch, to_float64(x), to_float64(u), steps)
        return Kept(self.draws, self.batch, tuned, end - self.batch.spent)


def _warn_of_loop(batch: Batch, steps: int) -> None:
    """The model is timed afresh, since its first call may have compiled it."""
    points, began = batch.state.x[:_TIMED], time.perf_counter()
    batch.model(points)
    seconds = (time.perf_counter() - began) * steps * len(batch.state.x) / len(points)
    warn(
        f"The model cannot be evaluated in one batch, so refine loops over the chains: {steps:,} steps will "
        f"take about {seconds:,.0f} seconds. Lower steps or chains if that is too long. A torch model is "
        "batched if it is vectorised, and has no branch on its values."
    )


def _share(draws: Draws, chains: int | None, ranks: Ranks) -> tuple[int, int]:
    """How many chains this rank runs, and how many all do."""
    if chains is None:
        most = _GPU_CHAINS if is_gpu(draws.samples.device) else _CPU_CHAINS
        count = max(min(len(draws.samples), most), _FEWEST_CHAINS)
        return count, ranks.span(count)[1]
    if chains < (size := ranks.span(1)[1]):
        raise ValueError(f"chains must be at least {size}, so that each rank has one, not {chains}.")
    return (chains + ranks.rank) // size, chains


def _seed(generator: torch.Generator | None) -> int:
    if generator is None:
        return 0
    return int(torch.randint(2**31, (), generator=generator, device=generator.device))
