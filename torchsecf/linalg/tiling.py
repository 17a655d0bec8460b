"""Splitting large matrices into pieces that suit the device."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import memory

_WIDEST_CPU_TILE = 1024  # columns; any wider and a tile that fits the cache would have few rows
# A tile with its graph takes some forty copies, and all of those may have a quarter of the free memory.
_BYTES_PER_ENTRY = 8 * 40 * 4
_SMALLEST_GPU_TILE, _GPU_TILE = 2**15, 2**24


def is_gpu(device: torch.device) -> bool:
    """Say whether `device` wants few large operations."""
    return device.type != "cpu"


def tile_size(device: torch.device) -> int:
    """Choose a tile's entries for elementwise work: what a CPU's cache holds, or enough to keep a GPU busy.

    A GPU's tiles shrink with its free memory, so that work which was admitted still fits beside them.
    """
    if not is_gpu(device):
        return 2**18
    room = min(max(memory.available_bytes(device) / _BYTES_PER_ENTRY, _SMALLEST_GPU_TILE), _GPU_TILE)
    # A power of two, so that the rounding does not follow every change in the free memory.
    return 1 << (int(room).bit_length() - 1)


def slab_size(device: torch.device) -> int:
    """Choose the entries in a slab of whole rows: enough for fast products, 16 MiB (up to 256 on a GPU)."""
    return 2 * tile_size(device) if is_gpu(device) else 2**21


def in_half_a_tile(entries: int, device: torch.device) -> bool:
    """Say whether `entries` fill at most half a tile. For the fewest, a GPU is not asked what is free."""
    return 2 * entries <= _SMALLEST_GPU_TILE or 2 * entries <= tile_size(device)


def split(span: slice | int, step: int) -> list[slice]:
    """Cut `span` into consecutive slices of at most `step`."""
    start, stop = (0, span) if isinstance(span, int) else (span.start, span.stop)
    step = max(step, 1)
    return [slice(first, min(first + step, stop)) for first in range(start, stop, step)]


def tiles(matrix: Tensor, upper: bool = False) -> Iterator[tuple[slice, slice]]:
    """Yield the rows and columns of tiles that cover `matrix` (B, n, m), or only its upper triangle."""
    batch, n, m = matrix.shape
    size = tile_size(matrix.device) // batch
    width = m if is_gpu(matrix.device) else min(m, _WIDEST_CPU_TILE)
    for rows in split(n, size // width):
        for columns in split(slice(rows.start if upper else 0, m), width):
            yield rows, columns


def as_list(tensor: Tensor) -> list[Any]:
    """Read a few numbers into a flat list. Inside `torch.func`, older torch can read only one at a time."""
    try:
        return [*np.ravel(tensor.tolist()).tolist()]
    except RuntimeError:
        return [number.item() for number in tensor.flatten()]


def wants_gradient(*tensors: Tensor | None) -> bool:
    """Say whether autograd would record an operation on these tensors."""
    return torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tensors)
