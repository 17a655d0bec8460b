"""The distinct draws of each problem, laid out in contiguous folds."""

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

    Problems with fewer distinct draws than the largest are padded at the end of each fold, so that one
    slice is the same fold in all of them.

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
        """(B, n, k) to (B, m, k), taking the first of each set of repeats."""
        return take_rows(tensor, self.index)

    def total(self, tensor: Tensor) -> Tensor:
        """(B, n, k) to (B, m, k), adding up each set of repeats. Padding is zero."""
        if self.slot is None or self.counts is None:
            return tensor
        tensor = tensor if self.live is None else tensor * self.live[..., None]
        total = tensor.new_zeros(*self.counts.shape, tensor.shape[-1])
        return total.scatter_add(1, self.slot[..., None].expand_as(tensor), tensor)

    def average(self, tensor: Tensor) -> Tensor:
        """(B, n, k) to (B, m, k), averaging over each set of repeats. Padding is zero."""
        return tensor if self.counts is None else self.total(tensor) / self._members()[..., None]

    def expand(self, tensor: Tensor) -> Tensor:
        """(B, m, k) to (B, n, k), giving every repeat its slot's value."""
        return take_rows(tensor, self.slot)

    def share(self, weights: Tensor) -> Tensor:
        """(B, m) to (B, n), dividing each slot's weight equally among its repeats."""
        if self.counts is None:
            return weights
        shared = self.expand((weights / self._members())[..., None])[..., 0]
        return shared if self.live is None else shared * self.live

    def _members(self) -> Tensor:
        assert self.counts is not None
        if self.live is None:
            return self.counts.clamp_min(1)
        return self.total(self.live[..., None].to(self.counts))[..., 0].clamp_min(1)


def fold_slices(
    count: int, folds: int = _PAPER_FOLDS, start: int = 0, total: int | None = None
) -> list[slice]:
    """Contiguous folds of `total` rows, as slices of the `count` rows from `start` on."""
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
    widths = (sizes[:, None] + folds - 1 - torch.arange(folds, device=x.device)) // folds
    fold = torch.searchsorted(widths.cumsum(1), kept.cumsum(1) - 1, right=True)
    index, slot, counts = _padded(first, fold, widths, most, x.dtype)
    return replace(whole, index=index, slot=slot, counts=counts, mask=counts > 0 if fewest < most else None)


def _padded(
    first: Tensor, fold: Tensor, widths: Tensor, size: int, dtype: torch.dtype
) -> tuple[Tensor, Tensor, Tensor]:
    """`index`, `slot` and `counts` of a layout of `size` slots, with each fold as wide as its widest.

    `first` (B, n) is each draw's first appearance, `fold` (B, n) its fold, and `widths` (B, folds) how many
    distinct draws each fold has.
    """
    kept, padding = first == torch.arange(first.shape[1], device=first.device), widths.amax(0) - widths
    slot = (kept.cumsum(1) - 1 + (padding.cumsum(1) - padding).gather(1, fold)).gather(1, first)
    index = slot.new_zeros(len(slot), size).scatter_(1, slot, first)
    return index, slot, torch.zeros_like(index).scatter_add_(1, slot, torch.ones_like(slot)).to(dtype)


def _hash(x: Tensor) -> Tensor:
    """A 64-bit key for each row. Adding zero makes -0.0 equal to 0.0."""
    generator = torch.Generator().manual_seed(0)
    factors = (torch.randint(2**62, x.shape[-1:], generator=generator, device="cpu") * 2 + 1).to(x.device)
    bits = (x + 0.0).contiguous().view(torch.int64)
    return bits.bitwise_xor_(bits >> 29).mul_(factors).sum(-1)


def _across_ranks(
    x: Tensor, first: Tensor, kept: Tensor, live: Tensor | None, ranks: Ranks, folds: int
) -> Distinct:
    """Ranks do not exchange draws, so repeats between them are found only where a chain was cut in two."""
    previous, size = ranks.stack(x[:, -1])[ranks.rank - 1], int(kept.sum())
    # A share with no weight at all has one slot, which is masked in the same way.
    weightless = live is not None and not live.any()
    continues = int((ranks.rank > 0 and torch.equal(previous, x[:, 0])) or weightless)
    index, slot, counts = _padded(first, torch.zeros_like(first), kept.sum(1, True), size, x.dtype)
    mask = (torch.arange(size, device=x.device) >= continues)[None]
    start, total = ranks.span(size - continues)
    slices = fold_slices(size, folds, start - continues, total)
    slices[0] = slice(0, slices[0].stop)
    sizes = torch.full((1,), total, device=x.device)
    if size == x.shape[1] and live is None:
        return Distinct(None, None, None, mask, sizes, total, slices)
    return Distinct(index, slot, counts, mask, sizes, total, slices, live)
