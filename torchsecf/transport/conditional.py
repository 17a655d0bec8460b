"""Draws seen through the map: the hubs with their marginal score, and the units given the hubs.

In the coordinates (h, z) the hubs' score is ũ, and (h, ũ) obeys Stein's identity whatever the map is. If z is
independent of h, then ũ is the hubs' marginal score. If not, it is that plus noise of mean zero.
"""

from functools import cached_property

import torch
from torch import Tensor

from ..draws.folds import FOLDS, by_fold, fold_rows
from ..draws.problem import Problem, once
from ..linalg.columns import orthonormal
from ..linalg.tiling import slab_size
from .basis import HubBasis, HubTable
from .layers import chain, times
from .map import FEWEST_DRAWS, MOST_DRAWS, Transport
from .varying import MOST_TERMS


class Conditional:
    """Points and scores (m, d) through `transport`, differentiably. Fits are chosen on the `learning_rows`.

    At the draws that it was learned from, a map would bias ũ. So if they are `held_out`, each fold goes
    through the map whose slopes were fitted to the other folds.

    Attributes:
        hubs, hub_scores: (m, q) h and ũ.
        table: Functions of the hubs.
        units, mean: (m, d - q) w and E[w | h].
        outer_scale: What standardised them before they were rotated, or None.
        scale, z, score: What standardised them last, the result before any warp, and its score.
    """

    def __init__(
        self, transport: Transport, x: Tensor, u: Tensor, learning_rows: Tensor, held_out: bool
    ) -> None:
        gaussian = transport.gaussian
        assert gaussian is not None
        self.transport, self.learning_rows = transport, learning_rows
        self.hubs, self.units, hub_scores, scores = transport.split(x, u)
        self.table = transport.basis.at(self.hubs)._replace(without=None if held_out else -1)
        self.z, _, push = chain(gaussian.layers, self.table, self.units)
        self.score, gained = push(scores)
        self.hub_scores = hub_scores + gained + chain(transport.shape, self.table, self.z).push(self.score)[1]
        self.mean, variance, _ = gaussian.inner.moments(self.table)
        self.scale, self.outer_scale = variance.sqrt(), None
        if gaussian.rotation is not None:
            self.mean = times(self.mean, [block.T for block in gaussian.rotation.blocks])
        if gaussian.outer is not None:
            mean, variance, _ = gaussian.outer.moments(self.table)
            self.outer_scale = variance.sqrt()
            self.mean = mean.addcmul(self.outer_scale, self.mean)

    def at(self, x: Tensor, u: Tensor) -> "Conditional":
        """Apply the same map to other points."""
        return Conditional(self.transport, x, u, self.learning_rows, False)

    @cached_property
    @torch.no_grad()
    def basis(self) -> HubBasis:
        """To choose terms at the `learning_rows`."""
        (values, slopes, owner, _), rows = self.table, self.learning_rows
        return self.transport.basis.on(HubTable(values[rows], slopes[rows], owner))

    @cached_property
    def smooth(self) -> tuple[Tensor, Tensor]:
        """Orthonormal smooth functions of the hubs: at every row, and detached at the `learning_rows`."""
        columns = self.table(self.transport.basis.leading(min(MOST_TERMS, len(self.learning_rows) // 10)))
        return orthonormal(columns), orthonormal(columns.detach()[self.learning_rows])


@once
def conditionals(problem: Problem) -> list[Conditional | None]:
    """Send each problem's rows through a map of its own, or give None if it has too few."""
    layout, found = fold_rows(problem), list[Conditional | None]()
    for x, u, present in zip(layout.x, layout.u, layout.present, strict=True):
        count = problem.distinct.fewest if len(layout.x) == 1 else int(present.sum())
        if count < FEWEST_DRAWS:
            found.append(None)
            continue
        # Learning makes hundreds of passes over the points and scores, so a wide problem thins them.
        most = max(slab_size(x.device) // (2 * x.shape[1]), FOLDS * FEWEST_DRAWS)
        # Equally many come from each fold, or a map that leaves one out would still see some of its draws.
        each = min(count, most, MOST_DRAWS) // FOLDS
        numbers = by_fold(torch.arange(len(x), device=x.device), 0)
        distinct = numbers.gather(1, by_fold(~present, 0).byte().argsort(stable=True))
        rows = distinct[:, numbers[0, :each] * (count // FOLDS) // each].flatten()
        found.append(Conditional(Transport.of_units(x[rows], u[rows], problem.varying), x, u, rows, True))
    return found
