"""The distinct draws of each problem, laid out in contiguous folds."""

from dataclasses import dataclass
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from .linalg.ranks import Ranks

FOLDS = 5
_FEW = 1024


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
    """

    index: Tensor | None
    slot: Tensor | None
    counts: Tensor | None
    mask: Tensor | None
    sizes: Tensor
    fewest: int
    folds: list[slice]

    def select(self, tensor: Tensor) -> Tensor:
        """(B, n, k) to (B, m, k), taking the first of each set of repeats."""
        return tensor if self.index is None else tensor.take_along_dim(self.index[..., None], 1)

    def total(self, tensor: Tensor) -> Tensor:
        """(B, n, k) to (B, m, k), adding up each set of repeats. Padding is zero."""
        if self.slot is None or self.counts is None:
            return tensor
        total = tensor.new_zeros(*self.counts.shape, tensor.shape[-1])
        return total.scatter_add(1, self.slot[..., None].expand_as(tensor), tensor)

    def average(self, tensor: Tensor) -> Tensor:
        """(B, n, k) to (B, m, k), averaging over each set of repeats. Padding is zero."""
        return tensor if self.counts is None else self.total(tensor) / self.counts.clamp_min(1)[..., None]

    def expand(self, tensor: Tensor) -> Tensor:
        """(B, m, k) to (B, n, k), giving every repeat its slot's value."""
        return tensor if self.slot is None else tensor.take_along_dim(self.slot[..., None], 1)

    def share(self, weights: Tensor) -> Tensor:
        """(B, m) to (B, n), dividing each slot's weight equally among its repeats."""
        if self.counts is not None:
            weights = weights / self.counts.clamp_min(1)
        return self.expand(weights[..., None])[..., 0]


def fold_slices(count: int, folds: int = FOLDS, start: int = 0, total: int | None = None) -> list[slice]:
    """Contiguous folds of `total` rows, as slices of the `count` rows from `start` on."""
    total = count if total is None else total
    edges = accumulate(((total + folds - 1 - fold) // folds for fold in range(folds)), initial=0)
    return [slice(*pair) for pair in pairwise(min(max(edge - start, 0), count) for edge in edges)]


def find_distinct(x: Tensor, ranks: Ranks, folds: int = FOLDS) -> Distinct:
    """Find the repeats in `x` (B, n, d), wherever they are, in O(n log n)."""
    x = x.detach()
    batch, n, _ = x.shape
    # In a training loop the hashing below would cost more than the solve, and one coordinate settles it.
    if n <= _FEW and not ranks and x[..., 0].sort().values.diff().all():
        return Distinct(
            None, None, None, None, torch.full((batch,), n, device=x.device), n, fold_slices(n, folds)
        )
    draws = torch.arange(x.shape[1], device=x.device).expand(x.shape[:2])
    keys, order = _hash(x).sort(stable=True)
    fresh = torch.ones_like(keys, dtype=torch.bool)
    fresh[:, 1:] = keys[:, 1:] != keys[:, :-1]
    first = draws
    if not fresh.all():
        leader = order.gather(1, (draws * fresh).cummax(1).values)
        first = torch.empty_like(order).scatter_(1, order, leader)
        # Equal hashes are not proof.
        first = torch.where((x.take_along_dim(first[..., None], 1) == x).all(-1), first, draws)
    kept = first == draws
    sizes = kept.sum(1)
    fewest, most = torch.stack(sizes.aminmax()).tolist()
    if ranks:
        return _across_ranks(x, first, kept, most, ranks, folds)
    slices = fold_slices(most, folds)
    if fewest == x.shape[1]:
        return Distinct(None, None, None, None, sizes, fewest, slices)
    position = (kept.cumsum(1) - 1).gather(1, first)
    if fewest < most:
        widths = (sizes[:, None] + folds - 1 - torch.arange(folds, device=x.device)) // folds
        fold = torch.searchsorted(widths.cumsum(1), position, right=True)
        starts = torch.tensor([piece.start for piece in slices], device=x.device)
        position = position + (starts - widths.cumsum(1) + widths).gather(1, fold)
    index, counts = _fill(position, first, most, x.dtype)
    return Distinct(index, position, counts, counts > 0 if fewest < most else None, sizes, fewest, slices)


def _hash(x: Tensor) -> Tensor:
    """A 64-bit key for each row. Adding zero makes -0.0 equal to 0.0."""
    generator = torch.Generator().manual_seed(0)
    factors = (torch.randint(2**62, x.shape[-1:], generator=generator, device="cpu") * 2 + 1).to(x.device)
    keys = []
    for rows in x.split(max(1, 2**20 // (x.shape[0] * x.shape[2])), 1):
        bits = (rows + 0.0).contiguous().view(torch.int64)
        keys.append((bits ^ (bits >> 29)).mul_(factors).sum(-1))
    return torch.cat(keys, 1)


def _fill(slot: Tensor, first: Tensor, size: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Each slot's first draw, and how many draws it has."""
    index = slot.new_zeros(len(slot), size).scatter_(1, slot, first)
    counts = torch.zeros_like(index).scatter_add_(1, slot, torch.ones_like(slot))
    return index, counts.to(dtype)


def _across_ranks(x: Tensor, first: Tensor, kept: Tensor, size: int, ranks: Ranks, folds: int) -> Distinct:
    """Draws do not travel, so the only repeats found between ranks are where a chain was cut in two."""
    previous = ranks.stack(x[:, -1])[ranks.rank - 1]
    continues = int(ranks.rank > 0 and torch.equal(previous, x[:, 0]))
    slot = (kept.cumsum(1) - 1).gather(1, first)
    index, counts = _fill(slot, first, size, x.dtype)
    mask = (torch.arange(size, device=x.device) >= continues)[None]
    start, total = ranks.span(size - continues)
    slices = fold_slices(size, folds, start - continues, total)
    slices[0] = slice(0, slices[0].stop)
    sizes = torch.full((1,), total, device=x.device)
    if size == x.shape[1]:
        return Distinct(None, None, None, mask, sizes, total, slices)
    return Distinct(index, slot, counts, mask, sizes, total, slices)
