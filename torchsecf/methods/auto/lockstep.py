"""The default for the many chains of `sample` and `refine`: Stein terms in the map that they were tuned with.

The chains are independent. So slopes that were fitted to some of them leave the others' sums unbiased, and
the estimate is the average of those held-out sums. The regression sees means of blocks of draws. That bounds
its cost, and in a long run aims it at the variance of a chain's mean and not that of one draw.
"""

import torch
from torch import Tensor

from ...draws.folds import FOLDS
from ...draws.problem import Problem, once
from ...linalg.ridge import cross_fit
from ...linalg.tiling import slab_size, split
from ...solvers.polynomials import DRAWS_PER_TERM, count_monomials, stein_monomials
from ...transport.units import REACH
from ...uncertainty import between_chains
from ...uncertainty.fit import Fit
from .polynomials import MOST_COLUMNS
from .stacking import PLAIN, SHARPNESS, described
from .unit_terms import hermite_terms

_MOST_TERMS = 500  # beyond the scores themselves, since the cost grows with their square
_MOST_ON_HUBS = 130  # every quartic in five hubs, or cubic in seven


class Terms:
    """Stein terms for n draws in the coordinates z of `problem.map`, as `groups` that add up."""

    def __init__(self, problem: Problem) -> None:
        assert problem.map is not None
        (_, n, d), self._map = problem.x.shape, problem.map
        # With no hubs, a few coordinates are all treated as hubs.
        self._hubs = d if count_monomials(d, 2) <= _MOST_TERMS else len(self._map.hubs)
        room = min(n // DRAWS_PER_TERM, _MOST_TERMS + d) - 2 * d
        most = room if self._hubs == d else min(room, _MOST_ON_HUBS)
        # In few dimensions, what a high degree leaves lies mostly beyond the draws, where no chain sees it.
        self._degree = max(
            r for r in range(1, min(self._hubs + 3, 5)) if r == 1 or count_monomials(self._hubs, r) <= most
        )
        widths = {
            "scores": d if d <= min(n // 3, MOST_COLUMNS) else 0,
            "squares": d if room >= 0 else 0,
            "polynomial": count_monomials(self._hubs, self._degree) - 1 - self._hubs,
        }
        room -= widths["polynomial"]
        widths["cubes"] = d if room >= d and (self._hubs < d or self._degree < 3) else 0
        widths["hub and units"] = 2 * (d - 1) if 0 < self._hubs < d and room >= 3 * d else 0
        self.groups = {name: width for name, width in widths.items() if width}

    def __call__(self, z: Tensor, score: Tensor) -> Tensor:
        """Evaluate a constant and the terms, (m, 1 + p), at the map's points and scores (m, d)."""
        scores, squares, cubes = hermite_terms(z, score, 3)
        hub, q = z[:, :1].clamp(-REACH, REACH), self._hubs
        parts = {
            "scores": lambda: scores,
            "squares": lambda: squares,
            "polynomial": lambda: stein_monomials(z[:, :q], score[:, :q], self._degree)[:, q:],
            "cubes": lambda: cubes,
            "hub and units": lambda: hub * torch.cat([scores[:, 1:], squares[:, 1:]], 1),
        }
        return torch.cat([torch.ones_like(hub), *(parts[name]() for name in self.groups)], 1)


class Blocks:
    """The terms' means over blocks of `size` draws, and each fold's X'X, which every integrand shares."""

    def __init__(self, problem: Problem) -> None:
        self.terms, (z, score), n = Terms(problem), mapped(problem), problem.x.shape[1]
        width, length = 1 + sum(self.terms.groups.values()), n // problem.chains
        # A chain keeps four blocks, whose first and last show drift.
        most = max(min(n // (DRAWS_PER_TERM * width), length // 4), 1)
        self.size = max(size for size in range(1, most + 1) if length % size == 0)
        slabs = split(n, max(slab_size(z.device) // (8 * width * self.size), 1) * self.size)
        self.design = torch.cat([self.means(self.terms(z[rows], score[rows])) for rows in slabs])
        folds, each = min(FOLDS // 2, problem.chains), length // self.size
        self.folds = [slice(*(problem.chains * i // folds * each for i in (f, f + 1))) for f in range(folds)]
        self.grams = torch.stack([self.design[rows].T @ self.design[rows] for rows in self.folds])

    def means(self, columns: Tensor) -> Tensor:
        """Average `columns` (n, k) over each block of draws, to give (n / size, k)."""
        return columns.reshape(-1, self.size, columns.shape[1]).mean(1)


@once
def mapped(problem: Problem) -> tuple[Tensor, Tensor]:
    """Move the points and scores (n, d) of one problem into the coordinates of its map."""
    assert problem.map is not None
    x, u = problem.x[0], problem.u[0]
    parts = [
        problem.map(x[rows], u[rows]) for rows in split(len(x), slab_size(x.device) // (32 * x.shape[1]))
    ]
    return torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])


@once
def _blocks(problem: Problem) -> Blocks:
    return Blocks(problem)


def fit_lockstep(problem: Problem, values: Tensor) -> Fit:
    """Fit `values` (1, n, k) on chains in lockstep. The held-out values are the means of blocks."""
    blocks = _blocks(problem)
    design, targets, folds = blocks.design, blocks.means(values[0]), blocks.folds
    moments = torch.stack([design[rows].T @ targets[rows] for rows in folds])
    # Each fit is judged on four blocks of each chain, or on as near to four as divide it.
    each = len(targets) // problem.chains
    merged = max(size for size in range(1, max(each // 4, 1) + 1) if each % size == 0)
    short, plain = (own.unflatten(0, (-1, merged)).mean(1) for own in (design, targets))
    held_out, whole, width = {PLAIN: plain}, [moments.new_zeros(moments.shape[1:])[1:]], 1
    for name, more in blocks.terms.groups.items():
        width += more
        if name in ("squares", "cubes") and width < design.shape[1]:
            continue
        slopes = cross_fit(blocks.grams[:, :width, :width], moments[:, :width])[:, 1:]
        parts = (
            short[rows.start // merged : rows.stop // merged, 1:width] @ own
            for rows, own in zip(folds, slopes, strict=False)
        )
        held_out[name] = plain - torch.cat(list(parts))
        whole.append(torch.nn.functional.pad(slopes[-1].detach(), (0, 0, 0, design.shape[1] - width)))
    series = torch.stack([*held_out.values()])
    errors = between_chains.variance_of_mean(series.detach(), problem.chains, problem.ranks)
    errors = errors.nan_to_num(torch.inf, torch.inf).clamp_min(1e-100)
    weights = (-SHARPNESS * errors.log()).softmax(0)[:, None]
    rest, slopes = ((weights * own).where(weights > 0, 0).sum(0) for own in (series, torch.stack(whole)))
    mean, terms, transform = rest.mean(0, keepdim=True), blocks.terms, problem.map
    level = mean.detach()

    def interpolant(x: Tensor, u: Tensor) -> Tensor:
        assert transform is not None
        return (level + terms(*transform(x[0], u[0])[:2])[:, 1:] @ slopes)[None]

    chosen = described(list(held_out), weights.movedim(0, -1))
    return Fit(mean, interpolant, rest.detach()[None], info={"chosen": chosen})
