"""Draws as a method sees them: in float64, with one batch dimension. One call prepares them once."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import Any, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from ..errors import warn
from ..linalg.ranks import Ranks
from ..linalg.tiling import as_list
from .draws import NO_WEIGHT, Draws, Run, Source
from .inputs import to_float64
from .repeats import Distinct, find_distinct, fold_slices

T = TypeVar("T")
# A chain is stuck if standing still for so long has under this chance, at the other chains' rate of moving.
_STUCK_CHANCE = 1e-6


class CoordinateChange(Protocol):
    """From points and scores (n, d) to the same in other coordinates, of which the `hubs` come first."""

    hubs: list[int]

    def __call__(self, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor, Tensor]: ...


class Integrands(NamedTuple):
    """What is known of the integrands beyond their values.

    Attributes:
        names: What warnings should call each quantity, or None to number them.
        functions: The columns are some quantities, then `functions` - 1 more functions of each in turn.
        bounded: They have no tail, however lopsided their values look.
        smooth: False if they have kinks, like what Stein terms leave of an indicator. No fit is then close.
    """

    names: list[str] | None = None
    functions: int = 1
    bounded: bool = False
    smooth: bool = True


@dataclass(frozen=True)
class Problem:
    """B independent problems of n draws in d dimensions.

    Attributes:
        x, u: (B, n, d) points and scores.
        weights: (B, n) importance weights that sum to one over all ranks, or None.
        chains: How many chains of equal length lie end to end.
        labels: A name for each coordinate, or None.
        ranks: The processes that share the draws; false for one process.
        generator: The only source of randomness that a method may use.
        progress: Whether to show progress bars; None leaves it to how long the work takes.
        batch: The shape that B was flattened from, or None for (B,).
        integrands: What is known of the integrands.
        source: How an adapter got the draws, or None if the user gave the scores.
        run: What is known of the run beyond its numbers.
        map: For the chains of `sample` and `refine`, their map to a near Gaussian; else None.
        tracked: Whether the caller had autograd on.
        derived: What `once` has kept.
    """

    x: Tensor
    u: Tensor
    weights: Tensor | None = None
    chains: int = 1
    labels: list[str] | None = None
    ranks: Ranks = field(default_factory=Ranks)
    generator: torch.Generator = field(default_factory=lambda: torch.Generator().manual_seed(0))
    progress: bool | None = False
    batch: torch.Size | None = None
    integrands: Integrands = field(default_factory=Integrands)
    source: Source | None = None
    run: Run = field(default_factory=Run)
    map: CoordinateChange | None = None
    tracked: bool = field(default_factory=torch.is_grad_enabled)
    derived: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(
        cls, draws: Draws, generator: torch.Generator | None = None, progress: bool | None = False
    ) -> "Problem":
        """Prepare the problems in `draws`. With no generator, random choices are the same at every call."""
        ranks = Ranks(draws.process_group)
        # One layout, so that the caller's cannot change the rounding.
        x, u = (to_float64(t).contiguous().view(-1, *t.shape[-2:]) for t in (draws.samples, draws.scores))
        if ranks and len(x) > 1:
            raise ValueError("A process_group shares one problem, but the draws hold a batch. Pass (n, d).")
        weights = None
        if draws.log_weights is not None:
            logs = to_float64(draws.log_weights).reshape(x.shape[:2])
            largest = ranks.max(logs.detach().amax(1, keepdim=True))
            if ranks and largest.isneginf().any():
                raise ValueError(NO_WEIGHT)
            weights = (logs - largest).exp()
            weights = weights / ranks.sum(weights.sum(1, keepdim=True))
        if generator is None:
            generator = torch.Generator().manual_seed(0)
        batch = draws.samples.shape[:-2]
        problem = cls(x, u, weights, draws.num_chains, draws.labels, ranks, generator, progress, batch)
        return replace(problem, source=draws._source, run=draws._run, map=draws._tuning and draws._tuning.map)

    def about(self, integrands: Integrands) -> "Problem":
        """Reuse the same draws, and all that is derived from them, for other integrands."""
        twin = copy.copy(self)
        vars(twin).update(integrands=integrands)
        return twin

    def all_distinct(self) -> "Problem":
        """Record that no draw repeats and every coordinate moves, to save looking, and return the problem."""
        batch, n, _ = self.x.shape
        sizes = torch.full((batch,), n, device=self.x.device)
        vars(self).update(varying=None)
        self.derived[_distinct.__name__] = Distinct(None, None, None, None, sizes, n, fold_slices(n))
        return self

    @cached_property
    def span(self) -> tuple[int, int]:
        """Where this rank's draws start among all the draws, and how many there are in all."""
        return self.ranks.span(self.x.shape[1])

    @property
    def distinct(self) -> Distinct:
        """The draws with repeats, and those of weight zero, removed."""
        return _distinct(self)

    @cached_property
    def varying(self) -> list[int] | None:
        """The coordinates that are not constant, or None if all vary.

        Stein's identity fails along a coordinate that never moves, and holds along the rest given it.
        """
        moves = torch.lt(*self.ranks.bounds(self.x))
        if moves.all():
            return None
        if not moves.any(1).all():
            raise ValueError(
                "The chain is stuck: every draw is the same point. Run the sampler for longer, or with a "
                "smaller step size."
            )
        if (moves != moves[0]).any():
            raise ValueError(
                "A coordinate is constant in some problems of the batch and not in others. Estimate those "
                "problems in separate calls."
            )
        return as_list(moves[0].nonzero())

    def check_moves(self) -> None:
        """Refuse draws that never move, and a chain that stands still while the others move freely."""
        length = self.x.shape[1] // self.chains
        with self.ranks.fail_together():
            # A few of the library's own many chains may stand still, and `r_hat` and the doubts show it.
            if self.chains > 1 and length > 1 and not self.run.lockstep:
                steps = self.x.detach().unflatten(1, (self.chains, -1)).diff(dim=2)
                rate = steps.any(3).to(self.x.dtype).mean(2)
                usual = rate.sum(1, keepdim=True) / (rate > 0).sum(1, keepdim=True)
                stuck = (rate == 0) & (rate.numel() * (1 - usual) ** (length - 1) < _STUCK_CHANCE)
                if stuck.any():
                    raise ValueError(
                        f"Chain {int(stuck.nonzero()[0, 1])} is stuck: its {length} draws are one point. "
                        "Drop it, or run it again from another start or with a smaller step size."
                    )
        _ = self.varying
        if self.ranks and self.x.shape[1] > 1:
            ends = self.ranks.stack(self.x[0, [0, -1]].flatten())
            if len(ends.unique(dim=0)) < len(ends):
                warn("Two ranks hold the same draws, so mcse is too small. Give each rank its own seed.")

    def average(self, values: Tensor) -> Tensor:
        """Average `values` (B, n, k) over the draws, with their weights if any, to give (B, k)."""
        if self.weights is None:
            return self.ranks.sum(values.sum(1)) / self.span[1] if self.ranks else values.mean(1)
        return self.ranks.sum((self.weights[:, None] @ values)[:, 0])

    def standardise(self, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Standardise `values` (B, n, k) by a centre and a scale, each (B, k), so offsets cost no digits."""
        low, high = self.ranks.bounds(values)
        with torch.no_grad():
            # The clamp makes the centre of a constant exact.
            centre = self.average(values).clamp(low, high)
            scale = torch.maximum(high - centre, centre - low)
            scale = scale.masked_fill(scale == 0, 1)
        return (values - centre.unsqueeze(1)).div_(scale.unsqueeze(1)), centre, scale

    def distinct_at(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """Fetch the points and scores (B, q, d) at `positions` (B, q) among all ranks' distinct draws."""
        distinct, mask = self.distinct, self.distinct.mask
        if mask is not None:
            if self.ranks:
                shares = self.ranks.gather((mask.shape[1], int(~mask[0, 0])))
                mask = torch.cat([torch.arange(m, device=mask.device) >= skip for m, skip in shares])[None]
            positions = (~mask).byte().argsort(dim=1, stable=True).gather(1, positions)
        x, u = (self.ranks.rows(distinct.select(t), positions) for t in (self.x, self.u))
        return x, u

    def evenly_spaced(self, count: int) -> tuple[Tensor, Tensor, Tensor | None]:
        """Take up to `count` evenly spaced distinct draws: points, scores, and a mask, False for padding."""
        sizes = self.distinct.sizes[:, None]
        most = self.distinct.fewest if self.ranks else self.distinct.folds[-1].stop
        steps, own = torch.arange(min(count, most), device=sizes.device), sizes.clamp_max(count)
        x, u = self.distinct_at(steps % own * sizes // own)
        return x, u, steps < own if self.distinct.fewest < len(steps) else None

    def random(self, count: int) -> Tensor:
        """Draw uniform numbers (count,), the same for every problem, rank and device."""
        generator = self.generator
        if self.ranks:
            generator.set_state(self.ranks.gather(generator.get_state())[0])
        numbers = torch.rand(count, generator=generator, dtype=torch.float64, device=generator.device)
        return numbers.to(self.x.device)


def once(derive: Callable[[Problem], T]) -> Callable[[Problem], T]:
    """Keep the result on the problem, as `cached_property` would, so that every stage of a call shares it."""

    @wraps(derive)
    def cached(problem: Problem) -> T:
        kept: dict[str, T] = problem.derived
        if derive.__name__ not in kept:
            # The first to ask may be under no_grad, and a later one may need the gradient.
            with torch.set_grad_enabled(problem.tracked):
                kept[derive.__name__] = derive(problem)
        return kept[derive.__name__]

    return cached


@once
def _distinct(problem: Problem) -> Distinct:
    live = None if problem.weights is None else problem.weights > 0
    return find_distinct(problem.x, problem.ranks, live=live)
