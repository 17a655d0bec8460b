"""Operations that `vmap` refuses or runs slowly, or that a GPU cannot survive, in terms of safer ones."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

aten = torch.ops.aten


def _copy(target: Tensor, source: Tensor, non_blocking: bool = False) -> Tensor:
    return source.to(target).expand_as(target)


def _rows(table: Tensor, indices: Sequence[Tensor | None]) -> Tensor | None:
    """List the rows (r,) of `table` that `indices` pick, if they are one array of whole numbers."""
    if len(indices) != 1 or indices[0] is None or indices[0].dtype != torch.long:
        return None
    return indices[0].where(indices[0] >= 0, indices[0] + len(table)).flatten()


def _index(table: Tensor, indices: Sequence[Any]) -> Any:
    if (rows := _rows(table, indices)) is None:
        return aten.index(table, indices)
    picked = table.gather(0, rows.view(-1, *[1] * (table.dim() - 1)).expand(-1, *table.shape[1:]))
    return picked.reshape((*indices[0].shape, *table.shape[1:]))


def _put(target: Tensor, indices: Sequence[Any], values: Tensor, accumulate: bool = False) -> Any:
    if accumulate and (rows := _rows(target, indices)) is not None:
        values = values.expand((*indices[0].shape, *target.shape[1:])).reshape(len(rows), *target.shape[1:])
        return target.scatter_add(0, rows.view(-1, *[1] * (target.dim() - 1)).expand_as(values), values)
    if not accumulate and len(indices) == 1 and indices[0].dtype == torch.bool and values.numel() == 1:
        mask = indices[0].reshape(indices[0].shape + (1,) * (target.dim() - indices[0].dim()))
        return values.reshape(()).to(target).where(mask, target)
    return aten.index_put(target, indices, values, accumulate)


def _cross_entropy(
    chance: Tensor, outcome: Tensor, weight: Tensor | None = None, reduction: int = 1
) -> Tensor:
    """Compute binary cross entropy without torch's assertion that `chance` is not NaN.

    On a GPU, a failed assertion ends the process's use of it.
    """
    logs = torch.stack([chance.log(), (-chance).log1p()]).clamp_min(-100)  # as torch bounds them
    loss = -(outcome * logs[0] + (1 - outcome) * logs[1]) * (1 if weight is None else weight)
    return (loss, loss.mean(), loss.sum())[reduction]


REWRITES = {
    aten.binary_cross_entropy.default: _cross_entropy,
    # Under vmap this one prints a warning about its buffer at every call.
    aten.log_sigmoid_backward.default: lambda slope, x, buffer: slope * (-x).sigmoid(),
    aten.copy.default: _copy,
    aten.fill.Tensor: _copy,
    aten.zero.default: torch.zeros_like,
    aten.index.Tensor: _index,
    aten.index_put.default: _put,
    # Under vmap this asks about the whole batch, and a guard must ask about each point.
    aten._is_all_true.default: torch.all,
    aten._is_any_true.default: torch.any,
}
