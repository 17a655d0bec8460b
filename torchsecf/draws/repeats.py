"""The one fold plan: each problem's distinct draws, in contiguous folds.

Folds are contiguous because neighbouring draws predict each other too well, and are of distinct draws because
a repeat predicts its twin.
"""

from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from ..linalg.columns import take_rows
from ..linalg.ranks import Ranks
from ..linalg.tiling import as_list

_PAPER_FOLDS = 5  # as in the paper's cross-validation


@dataclass(frozen=True)
class Distinct:
    """Where each problem's distinct draws sit in a (B, m) layout, in order of first appearance.

    A fold that is short of draws is padded with copies of its own, so that one slice is the same fold in
    every problem.

    Attributes:
        index: (B, m) the first draw of each slot, or None if no draw repeats.
        slot: (B, n) the slot of each draw, or None likewise.
        counts: (B, m) how many draws share each slot, or None likewise.
        mask: (B, m) False where a slot is padding, or None if none is.
        sizes: (B,) how many distinct draws each problem has, over all ranks.
        fewest: The least of `sizes`.
        folds: Slices of the slots, some empty if the draws are few or shared between ranks.
        live: (B, n) False for draws of weight zero, which count for nothing in their slot; or None.
    """

    index: Tensor | None
    slot: Tensor | None
    counts: Tensor | None
    mask: Tensor | None
    sizes: Tensor
    fewest: int
    folds: list[slice]
    live: Tensor | None = None

    def select(self, tensor: Tensor) -> Tensor:
        """Take the first of each set of repeats, from (B, n, k) to (B, m, k)."""
        return take_rows(tensor, self.index)

    def total(self, tensor: Tensor) -> Tensor:
        """Add up each set of repeats, from (B, n, k) to (B, m, k). Padding is zero."""
        if self.slot is None or self.counts is None:
            return tensor
        tensor = tensor if self.live is None else tensor * self.live[..., None]
        total = tensor.new_zeros(*self.counts.shape, tensor.shape[-1])
        return total.scatter_add(1, self.slot[..., None].expand_as(tensor), tensor)

    def average(self, tensor: Tensor) -> Tensor:
        """Average over each set of repeats, from (B, n, k) to (B, m, k). Padding is zero."""
        return tensor if self.counts is None else self.total(tensor) / self._members()[..., None]

    def expand(self, tensor: Tensor) -> Tensor:
        """Copy each slot's value to all its repeats, from (B, m, k) to (B, n, k)."""
        return take_rows(tensor, self.slot)

    def share(self, weights: Tensor) -> Tensor:
        """Divide each slot's weight equally among its repeats, from (B, m) to (B, n)."""
        if self.counts is None:
            return weights
        shared = self.expand((weights / self._members())[..., None])[..., 0]
        return shared if self.live is None else shared * self.live

    def in_equal_folds(self, n: int, count: int) -> "Distinct":
        """Lay the same n draws out again, in `count` folds of one length."""
        folds = fold_slices(-(-self.folds[-1].stop // count) * count, count)
        if self.slot is None and n == folds[-1].stop:
            return replace(self, folds=folds)
        numbers = torch.arange(n, device=self.sizes.device).expand(len(self.sizes), n)
        index, slot, counts = _laid_out(self.expand(self.select(numbers[..., None]))[..., 0], folds)
        return replace(self, index=index, slot=slot, counts=counts, mask=counts > 0, folds=folds)

    def _members(self) -> Tensor:
        assert self.counts is not None
        if self.live is None:
            return self.counts.clamp_min(1)
        return self.total(self.live[..., None].to(self.counts))[..., 0].clamp_min(1)


def fold_slices(
    count: int, folds: int = _PAPER_FOLDS, start: int = 0, total: int | None = None
) -> list[slice]:
    """Cut `total` rows into contiguous folds, given as slices of the `count` rows from `start` on."""
    total = count if total is None else total
    edges = accumulate(((total + folds - 1 - fold) // folds for fold in range(folds)), initial=0)
    return [slice(*pair) for pair in pairwise(min(max(edge - start, 0), count) for edge in edges)]


@torch.no_grad()
def find_distinct(x: Tensor, ranks: Ranks, folds: int = _PAPER_FOLDS, live: Tensor | None = None) -> Distinct:
    """Find the repeats in `x` (B, n, d), wherever they are, in O(n log n).

    Where `live` (B, n) is False, a draw joins the slot of a live neighbour, and so takes no part in a fit.
    """
    batch, n, _ = x.shape
    live = None if live is None or live.all() else live
    source = draws = torch.arange(n, device=x.device).expand(batch, n)
    if live is not None:
        source = draws.where(live, live.long().argmax(1, keepdim=True)).cummax(1).values
        x = x.take_along_dim(source[..., None], 1)
    keys, order = _hash(x).sort(stable=True)
    fresh = torch.ones_like(keys, dtype=torch.bool)
    fresh[:, 1:] = keys[:, 1:] != keys[:, :-1]
    first = draws
    if not fresh.all():
        leader = order.gather(1, (draws * fresh).cummax(1).values)
        first = torch.empty_like(order).scatter_(1, order, leader)
        # Different rows can share a hash, so compare the rows too.
        first = torch.where((x.take_along_dim(first[..., None], 1) == x).all(-1), first, draws)
    first = first if live is None else source.gather(1, first)
    kept = first == draws
    sizes = kept.sum(1)
    fewest, most = as_list(torch.stack(sizes.aminmax()))
    if ranks:
        return _across_ranks(x, first, kept, live, ranks, folds)
    whole = Distinct(None, None, None, None, sizes, fewest, fold_slices(most, folds), live)
    if fewest == n:
        return whole
    index, slot, counts = _laid_out(first, whole.folds)
    return replace(whole, index=index, slot=slot, counts=counts, mask=counts > 0 if fewest < most else None)


def _laid_out(first: Tensor, folds: list[slice]) -> tuple[Tensor, Tensor, Tensor]:
    """Give the `index`, `slot` and `counts` of draws that `first` (B, n) appear at those places."""
    rank = (first == torch.arange(first.shape[1], device=first.device)).cumsum(1) - 1
    # Each fold takes its share of the distinct draws, and spreads them evenly over its slots.
    widths = (rank[:, -1:] + len(folds) - torch.arange(len(folds), device=first.device)) // len(folds)
    lengths = torch.tensor([fold.stop - fold.start for fold in folds], device=first.device)
    slots = torch.arange(folds[-1].stop, device=first.device)
    fold = torch.searchsorted(lengths.cumsum(0), slots, right=True)
    offsets = (slots - (lengths.cumsum(0) - lengths)[fold]) * widths[:, fold] // lengths[fold]
    held = ((widths.cumsum(1) - widths)[:, fold] + offsets).minimum(rank[:, -1:]).contiguous()
    index, slot = torch.searchsorted(rank, held), torch.searchsorted(held, rank.gather(1, first))
    return index, slot, torch.zeros_like(index).scatter_add_(1, slot, torch.ones_like(slot)).double()


def _hash(x: Tensor) -> Tensor:
    """Hash each row to a 64-bit key. Adding zero makes -0.0 equal to 0.0."""
    generator = torch.Generator().manual_seed(0)
    factors = (torch.randint(2**62, x.shape[-1:], generator=generator, device="cpu") * 2 + 1).to(x.device)
    bits = (x + 0.0).contiguous().view(torch.int64)
    return bits.bitwise_xor_(bits >> 29).mul_(factors).sum(-1)


def _across_ranks(
    x: Tensor, first: Tensor, kept: Tensor, live: Tensor | None, ranks: Ranks, folds: int
) -> Distinct:
    """Lay out this rank's distinct draws within the folds of all the ranks.

    Ranks do not exchange draws, so repeats between them are found only where a chain was cut in two.
    """
    previous, size = ranks.stack(x[:, -1])[ranks.rank - 1], int(kept.sum())
    # A share with no weight at all has one slot, which is masked in the same way.
    weightless = live is not None and not live.any()
    continues = int((ranks.rank > 0 and torch.equal(previous, x[:, 0])) or weightless)
    index, slot, counts = _laid_out(first, [slice(0, size)])
    mask = (torch.arange(size, device=x.device) >= continues)[None]
    start, total = ranks.span(size - continues)
    slices = fold_slices(size, folds, start - continues, total)
    slices[0] = slice(0, slices[0].stop)
    sizes = torch.full((1,), total, device=x.device)
    if size == x.shape[1] and live is None:
        return Distinct(None, None, None, mask, sizes, total, slices)
    return Distinct(index, slot, counts, mask, sizes, total, slices, live)
