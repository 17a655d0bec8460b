"""Collective operations over a process group, which reduce to nothing when there is none."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


@dataclass(frozen=True)
class Ranks:
    """The processes that share one problem's rows. False when this process works alone."""

    group: Any = None

    def __bool__(self) -> bool:
        return self.group is not None

    @property
    def rank(self) -> int:
        """This process's place in the group."""
        return dist.get_rank(self.group) if self else 0

    def sum(self, tensor: Tensor) -> Tensor:
        """Sum `tensor` elementwise over the ranks."""
        return self._reduce(tensor, "SUM")

    def max(self, tensor: Tensor) -> Tensor:
        """Take the elementwise maximum over the ranks."""
        return self._reduce(tensor, "MAX")

    def bounds(self, tensor: Tensor) -> tuple[Tensor, Tensor]:
        """Find the least and the greatest (B, k) of `tensor` (B, n, k), over every rank's rows."""
        return self._reduce(tensor.detach().amin(1), "MIN"), self.max(tensor.detach().amax(1))

    def _reduce(self, tensor: Tensor, operation: str) -> Tensor:
        if self:
            tensor = tensor.detach().clone(memory_format=torch.contiguous_format)
            dist.all_reduce(tensor, getattr(dist.ReduceOp, operation), self.group)
        return tensor

    def stack(self, tensor: Tensor) -> Tensor:
        """Stack every rank's tensor along a new first dimension."""
        if not self:
            return tensor[None]
        parts = tensor.new_zeros(dist.get_world_size(self.group), *tensor.shape)
        parts[self.rank] = tensor.detach()
        return self.sum(parts)

    def gather(self, item: Any) -> list[Any]:
        """Gather every rank's small Python object, in rank order."""
        if not self:
            return [item]
        items = [None] * dist.get_world_size(self.group)
        dist.all_gather_object(items, item, self.group)
        return items

    def join(self, tensor: Tensor) -> Tensor:
        """Join every rank's rows of `tensor` (n, ...), end to end in rank order."""
        if not self:
            return tensor
        return torch.cat(self.gather(tensor.detach().cpu().clone())).to(tensor.device)

    def span(self, count: int) -> tuple[int, int]:
        """Find where this rank's `count` rows start among all the rows, and how many there are in all."""
        counts = self.gather(count)
        return sum(counts[: self.rank]), sum(counts)

    def rows(self, tensor: Tensor, index: Tensor) -> Tensor:
        """Fetch rows `index` (B, m) of `tensor` (B, n, k), counting through the ranks' rows in order."""
        if not self:
            return tensor.take_along_dim(index[..., None], 1)
        count = tensor.shape[1]
        local = (index - self.span(count)[0])[..., None]
        own = (local >= 0) & (local < count)
        return self.sum(tensor.take_along_dim(local.clamp(0, count - 1), 1) * own)

    def check_same(self, item: Any, name: str) -> None:
        """Refuse, on every rank, a setting on which the ranks differ."""
        items = self.gather(item)
        if any(other != items[0] for other in items):
            raise ValueError(f"The ranks disagree on {name}: {items}. Make the same call on every rank.")

    @contextmanager
    def fail_together(self) -> Iterator[None]:
        """Raise on every rank if the block raises on one. The block must hold no collective operation."""
        try:
            yield
        except Exception as error:
            self.gather(f"{type(error).__name__}: {error}")
            raise
        for rank, message in enumerate(self.gather(None)):
            if message is not None:
                raise ValueError(f"Rank {rank} failed with {message}")
