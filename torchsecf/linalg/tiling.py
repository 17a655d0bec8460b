"""Splitting large matrices into pieces that suit the device."""

from collections.abc import Iterator

import torch
from torch import Tensor

_WIDEST_CPU_TILE = 1024  # columns; any wider and a tile that fits the cache would have few rows
_ROW_MULTIPLE = 16  # so that the rows of a tile divide evenly among up to 16 threads


def tile_size(device: torch.device) -> int:
    """Entries in a tile for elementwise work: what a CPU's cache holds, or enough to keep a GPU busy."""
    return 2**18 if device.type == "cpu" else 2**24


def slab_size(device: torch.device) -> int:
    """Entries in a slab of whole rows: enough for fast matrix products, at 16 MiB (256 MiB on a GPU)."""
    return 2**21 if device.type == "cpu" else 2**25


def split(span: slice | int, step: int) -> list[slice]:
    """Consecutive slices of at most `step` that cover `span`."""
    start, stop = (0, span) if isinstance(span, int) else (span.start, span.stop)
    step = max(step, 1)
    return [slice(first, min(first + step, stop)) for first in range(start, stop, step)]


def tiles(matrix: Tensor, upper: bool = False) -> Iterator[tuple[slice, slice]]:
    """The rows and columns of tiles that cover `matrix` (B, n, m), or only its upper triangle."""
    batch, n, m = matrix.shape
    size = tile_size(matrix.device) // batch
    width = min(m, _WIDEST_CPU_TILE) if matrix.device.type == "cpu" else m
    for rows in split(n, max(size // width // _ROW_MULTIPLE, 1) * _ROW_MULTIPLE):
        for columns in split(slice(rows.start if upper else 0, m), width):
            yield rows, columns


def product_into(out: Tensor, left: Tensor, right: Tensor) -> None:
    """Write `left` (B, n, w) @ `right` (B, w, m) to the contiguous tile `out`."""
    threads = torch.get_num_threads()
    if out.device.type == "cpu" and len(out) == 1 and out.shape[1] % threads == 0:
        # As a batch, each thread writes the rows that it gets in elementwise work, so they stay in its cache.
        out, left = (t[0].unflatten(0, (threads, -1)) for t in (out, left))
        right = right.expand(threads, -1, -1)
    torch.bmm(left, right, out=out)


def wants_gradient(*tensors: Tensor | None) -> bool:
    """Whether autograd would record an operation on these."""
    return torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tensors)
