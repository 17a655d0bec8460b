"""From a candidate's Stein columns to its `Fit`, by the cross-fitted ridge regression."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.checkpoint import checkpoint

from ...draws.folds import FOLDS, Rows, by_fold
from ...linalg.ridge import regress
from ...linalg.tiling import slab_size, split, wants_gradient
from ...solvers.design import with_constant
from ...solvers.flux import edge_flux
from ...uncertainty.fit import Fit, Interpolant

_WINDOW = 10  # draws: about the autocorrelation time of a hub under NUTS


class Columns(NamedTuple):
    """Functions with mean zero.

    Attributes:
        at: From points and scores (B, q, d) to (B, q, p).
        width: p.
        penalised: How many of the first are a kernel's features, whose slopes have a unit ridge.
        noise: For a kernel, from points and scores to the variance (B, q) that it need not explain.
    """

    at: Interpolant
    width: int
    penalised: int = 0
    noise: Interpolant | None = None


def plain(rows: Rows) -> Fit:
    """Give the plain average as a fit."""
    mean = rows.average(rows.values)
    constant, none = mean.detach()[:, None], torch.zeros_like(mean)
    return Fit(mean, lambda x, u: constant.expand(-1, x.shape[1], -1), rows.values.detach(), none, none)


def fit(columns: Columns, rows: Rows, noisy: bool = False) -> Fit:
    """Average the values less their fitted Stein terms.

    Least squares shrinks a control variate that is `noisy`. But its noise averages out much sooner than what
    it cancels, so most of the loss is then on sums of consecutive residuals, as in batch means.
    """
    (batch, m), size = rows.mass.shape, slab_size(rows.x.device)
    # With more draws than fill a slab, a sample finds the slopes as well.
    count = max(size // columns.width, 4 * columns.width, 4 * FOLDS)
    some = rows.thinned(count, remoteness(rows), FOLDS)
    design, weights = columns.at(some.x, some.u), some.mass.where(some.present, 1)
    # A kernel interpolates, so it weights each draw by its noise and not by its mass.
    root = weights.sqrt() if columns.noise is None else columns.noise(some.x, some.u).rsqrt()
    root = (root * some.present)[..., None]
    left, right = by_fold(with_constant(design) * root), by_fold(some.values * root)
    if noisy:
        left, right = _with_window_sums(left), _with_window_sums(right)
    penalty = torch.arange(columns.width + 1, device=root.device) < columns.penalised
    slopes, without = (own[..., :-1, :] for own in regress(left, right, penalty))
    whole = slopes.detach().clone()

    def through(x: Tensor, u: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
        """Compute what some rows of each fold add to the columns' average, and their held-out controls."""
        own = design if some is rows else columns.at(x.flatten(1, 2), u.flatten(1, 2))
        return mass.flatten(1)[:, None] @ own, by_fold(own.detach()) @ without

    # The backward pass makes each slab again, so that memory does not grow with the draws.
    remake = some is not rows and wants_gradient(rows.x, rows.u, rows.mass)
    run = partial(checkpoint, through, use_reentrant=False, preserve_rng_state=False) if remake else through
    slabs = split(m // FOLDS, m if some is rows else size // (batch * FOLDS * columns.width))
    parts = [run(*(by_fold(t)[:, :, slab] for t in (rows.x, rows.u, rows.mass))) for slab in slabs]
    average = torch.stack([part[0] for part in parts]).sum(0)
    held_out = torch.cat([part[1] for part in parts], 2).flatten(1, 2)
    controls = torch.cat([(average[:, None] @ without)[:, :, 0], average @ slopes], 1)
    means = rows.average(rows.values) - controls.movedim(1, 0)
    mean, constant = means[-1], means[-1].detach()[:, None]

    def interpolant(x: Tensor, u: Tensor) -> Tensor:
        slabs = split(x.shape[1], size // (batch * columns.width))
        return constant + torch.cat([columns.at(x[:, s], u[:, s]) @ whole for s in slabs], 1)

    with torch.no_grad():
        flux = torch.zeros_like(mean)
        if columns.penalised:
            flux = edge_flux(interpolant, rows.x, rows.u, rows.present, rows.values, rows.sizes)
        return Fit(mean, interpolant, held_out.neg_().add_(rows.values), jackknife(means), flux)


def fit_out_of_fold(pair: list[Columns], rows: Rows) -> Fit:
    """Fit a `pair` of columns, which were tuned to the values of the even folds and of the odd folds.

    Each would flatter the folds that it was tuned to, so it is judged on the others.
    """
    even, odd = (fit(columns, rows) for columns in pair)
    assert even.held_out is not None and odd.held_out is not None
    held_out = torch.stack([by_fold(odd.held_out)[:, 0::2], by_fold(even.held_out)[:, 1::2]], 2).flatten(1, 3)
    first, second, mean = even.interpolant, odd.interpolant, (even.mean + odd.mean) / 2
    errors = (even.jackknife + odd.jackknife) / 2, (even.extrapolation + odd.extrapolation) / 2
    return Fit(mean, lambda x, u: (first(x, u) + second(x, u)) / 2, held_out, *errors)


def jackknife(means: Tensor) -> Tensor:
    """Sum the squared changes (B, k) in the `means` (F + 1, B, k) as each fold is left out."""
    return (means[:-1] - means[-1]).detach().square().sum(0)


def joined(fits: list[Fit]) -> Fit:
    """Join one fit for each problem into a fit of the batch."""
    keys, interpolants = ("mean", "held_out", "jackknife", "extrapolation"), [own.interpolant for own in fits]
    mean, held_out, *errors = (torch.cat([getattr(own, key) for own in fits]) for key in keys)

    def interpolant(x: Tensor, u: Tensor) -> Tensor:
        return torch.cat([own(x[b, None], u[b, None]) for b, own in enumerate(interpolants)])

    return Fit(mean, interpolant, held_out, errors[0], errors[1])


@torch.no_grad()
def remoteness(rows: Rows) -> Tensor:
    """Give each row a priority (B, m) that favours the tails, where a fit errs most."""
    both = torch.cat([rows.x, rows.u], 2)
    squares = (both - rows.average(both)[:, None]).square_()
    distance = (squares / rows.average(squares)[:, None]).nan_to_num_(0, 0).mean(2)
    return (distance + 1e-6) ** 1.5 * rows.mass.sqrt()


def _with_window_sums(folds: Tensor) -> Tensor:
    """Halve the rows of `folds` (B, F, r, p), and append their sums over overlapping windows."""
    sums = pad(folds, (0, 0, _WINDOW - 1, _WINDOW - 1)).unfold(2, _WINDOW, _WINDOW // 2).sum(-1)
    return torch.cat([folds / 2, sums / 2**0.5], 2)
