"""The draws that the chains keep under one frozen kernel, and what went wrong on the way."""

from dataclasses import replace

import torch
from torch import Tensor

from ..draws.draws import Draws, Run, Source
from ..draws.inputs import to_float64
from ..draws.sites import Sites
from ..errors import warn
from ..linalg.memory import available_bytes
from ..uncertainty.short_chains import drifts
from .batch import Batch
from .maps import Linear
from .tuning import Tuned

#: Draws a chain, below which nothing shows whether it has forgotten its start.
FEWEST = 4
# A draw costs the table about as much as so many gradients, so closer ones would not repay it (Owen 2017).
_CLOSEST = 12
_COPIES = 40  # of each draw's coordinates and sites, in float64, that the default method makes
# Shares of the moves that diverge, or of the chains that stand still. The longest of the random steps cause a
# few divergences that are harmless. On eight schools, a neck that is out of reach causes 1% to 3%.
_SUSPECT, _RUINOUS = 0.005, 0.02


class Kept:
    """Draws from `batch`, which was made from `draws`, for a run that is planned to take `steps` gradients.

    Attributes:
        spacing: The gradients between two draws of a chain.
        most: How many draws of a chain the memory has room to summarise.
    """

    def __init__(self, draws: Draws, batch: Batch, tuned: Tuned, steps: int) -> None:
        self.draws, self.batch, x = draws, batch, batch.state.x
        self.kernel = replace(tuned.kernel, length=min(tuned.kernel.length, steps // FEWEST))
        width = x.shape[1] + sum(site[0].numel() for site in batch.model.sites(draws.samples[:2]).values())
        room = available_bytes(x.device) / (8 * _COPIES * batch.total * width)
        self.most = max(int(min(*batch.ranks.gather(room), 1e9)), FEWEST)
        # Thinning to half of the memory adds 2% to the slowest coordinate's variance.
        spacing = min(max(_CLOSEST, tuned.memory / 2, steps / self.most), steps / FEWEST)
        self.spacing = max(int(spacing / self.kernel.length), 1) * self.kernel.length
        self._rows: list[tuple[Tensor, Tensor, Sites]] = []
        self._moves, self._divergences = 0, torch.zeros_like(batch.state.log_p)

    def __len__(self) -> int:
        return len(self._rows)

    def extend(self, count: int) -> None:
        """Keep `count` more draws of each chain."""
        batch, like = self.batch, self.draws.samples
        for _ in range(count):
            for _ in range(self.spacing // self.kernel.length):
                self._divergences += batch.move(self.kernel).diverged
                self._moves += 1
            x, u = (t.to(like.dtype).to(like.device) for t in batch.state[:2])
            self._rows.append((x, u, batch.model.sites(x)))

    def points(self) -> tuple[Tensor, Tensor]:
        """Points and scores (n, d): the chains end to end, in the order of their starts."""
        return _by_chain([row[0] for row in self._rows]), _by_chain([row[1] for row in self._rows])

    def as_draws(self) -> Draws:
        """The result, with a warning if the run went wrong."""
        sites = {key: _by_chain([row[2][key] for row in self._rows]) for key in self._rows[0][2]}
        given, density = self.draws, self.batch.model.density
        draws = Draws(*self.points(), sites=sites or None, process_group=given.process_group)
        draws.labels, draws._names, draws._source = given.labels, given._names, Source.RUN
        draws._density = density
        draws._original = None if density.original is None else density.original(draws.samples)
        draws._run, warning = self._record(to_float64(draws.samples))
        if warning:
            warn(warning)
        return draws

    def _record(self, points: Tensor) -> tuple[Run, str]:
        """What the run that kept `points` (n, d) has to tell, and a warning or none."""
        batch, chains = self.batch, points.unflatten(0, (-1, len(self)))
        counts = torch.stack([self._divergences.sum(), (chains[:, 0] == chains[:, -1]).all(1).sum()])
        (divergences, stuck), moves = map(int, batch.ranks.sum(counts).tolist()), self._moves * batch.total
        kind = "linear" if isinstance(self.kernel.map, Linear) else "learned"
        note = f"refine ran {batch.total:,} short chains for {batch.spent:,} steps, in the {kind} map."
        faults = f"{divergences:,} of {moves:,} moves diverged, and {stuck:,} chain(s) stood still"
        note += f" {faults}." if divergences or stuck else ""
        share, reasons = max(divergences / moves, stuck / batch.total), []
        if drifting := bool(drifts(points[None], len(self), batch.ranks).any()):
            reasons.append("The chains of refine were still drifting from their starts. Allow it more steps.")
        if share > _SUSPECT:
            reasons.append(
                f"In refine, {faults}, so the chains may have missed part of the posterior. Reparameterise "
                "the model, or allow more steps."
            )
        warning = " ".join(reasons)
        return replace(
            self.draws._run,
            divergences=divergences * (share > _SUSPECT),
            short_length=len(self),
            note=note,
            doubt=warning if drifting or share > _RUINOUS else "",
        ), warning


def _by_chain(rows: list[Tensor]) -> Tensor:
    return torch.stack(rows, 1).flatten(0, 1)
