"""Turning what users have into tensors, and refusing what cannot be used."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import check_not_memory


def as_tensor(value: Any, name: str, device: torch.device | None = None) -> Tensor:
    """Convert a tensor, an array, a list or a pandas object to a floating-point tensor.

    Tensors stay where they are; everything else goes to `device`, or stays on the CPU. Integers and
    booleans become float64, which holds them exactly.
    """
    tensor = value if isinstance(value, Tensor) else _convert(value, name)
    if tensor.is_complex():
        raise TypeError(f"{name} is complex. Pass the real and imaginary parts as separate real columns.")
    if device is not None and not _holds_tensors(value):
        tensor = tensor.to(device, widest_float(device) if tensor.dtype == torch.float64 else None)
    return tensor if tensor.is_floating_point() else tensor.to(widest_float(tensor.device))


def widest_float(device: torch.device) -> torch.dtype:
    """Choose the widest float that `device` has: float64, except on Apple's GPUs, which lack it."""
    return torch.float32 if device.type == "mps" else torch.float64


def to_float64(tensor: Tensor) -> Tensor:
    """Convert the tensor to float64, on its own device if that can hold it and otherwise on the CPU."""
    if widest_float(tensor.device) != torch.float64:
        tensor = tensor.cpu()
    # Autograd cannot save a tensor that was made in inference mode, but it can save a copy.
    return tensor.to(torch.float64, copy=tensor.is_inference() and torch.is_grad_enabled())


def result_dtype(samples: Tensor) -> torch.dtype:
    """Choose the dtype of results: float64 for float64 draws, else float32."""
    return torch.float64 if samples.dtype == torch.float64 else torch.float32


def as_result(result: Tensor, samples: Tensor) -> Tensor:
    """Convert `result` to what users get: on the device of their `samples`, and in `result_dtype`."""
    return (result.to(result_dtype(samples)) if result.is_floating_point() else result).to(samples.device)


def _holds_tensors(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and all(isinstance(item, Tensor) for item in value)
    return isinstance(value, Tensor)


def _convert(value: Any, name: str) -> Tensor:
    if isinstance(value, np.ma.MaskedArray) and np.ma.getmaskarray(value).any():
        raise ValueError(f"{name} has masked entries. Drop those draws from every input.")
    if value is None or isinstance(value, Mapping | str):
        raise TypeError(f"{name} must be a tensor or an array of numbers, not {type(value).__name__}.")
    try:
        if _holds_tensors(value):
            return torch.stack(list(value))
        array = np.asarray(value)
        if array.dtype.kind in "USMm":
            raise TypeError(f"its entries are of type {array.dtype}")
        if array.dtype not in (np.float16, np.float32, np.float64, np.complex64, np.complex128):
            array = array.astype(np.complex128 if array.dtype.kind == "c" else np.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        check_not_memory(error)
        raise TypeError(
            f"{name} could not be read as an array of numbers ({error}). Pass a rectangular numeric array."
        ) from error
    # torch takes neither read-only memory nor negative strides.
    if not (array.flags.writeable and array.flags.c_contiguous) or min(array.strides, default=0) < 0:
        array = array.copy()
    return torch.from_numpy(array)


def check_device(tensor: Tensor, name: str, device: torch.device) -> None:
    """Refuse a tensor that is not where the samples are."""
    if tensor.device != device:
        raise ValueError(
            f"Mixed devices: the samples are on {device} and {name} on {tensor.device}. Move them to one "
            "device with .to()."
        )


def check_finite(tensor: Tensor, name: str, draw_dim: int, chains: int = 1) -> None:
    """Refuse NaN and infinity, naming the first draw that holds one. Chains lie end to end on `draw_dim`."""
    # A sum needs no temporary; only when it fails is it worth looking for the entry.
    if math.isfinite(tensor.sum().item()):
        return
    bad = ~torch.isfinite(tensor)
    if not bad.any():
        return
    index = bad.nonzero()[0].tolist()
    chain, draw = divmod(index[draw_dim], tensor.shape[draw_dim] // chains)
    where = f"draw {draw}" + (f" of chain {chain}" if chains > 1 else "")
    if draw_dim:
        where += f" of problem {tuple(index[:draw_dim])}"
    if index[draw_dim + 1 :]:
        where += f", entry {index[draw_dim + 1 :]}"
    kind = "NaN" if tensor[tuple(index)].isnan() else "infinity"
    raise ValueError(
        f"Found {kind} in {name} at {where} ({int(bad.sum())} entries are not finite). Find what overflows "
        "or leaves its domain there; dropping such draws would bias the estimate."
    )


def coordinate_names(samples: Any) -> list[Any]:
    """List the keys of a dict or the columns of a data frame, in order. Anything else has none."""
    return list(samples if isinstance(samples, Mapping) else getattr(samples, "columns", ()))


def as_points_and_scores(samples: Any, scores: Any, grouped: bool) -> tuple[Tensor, Tensor]:
    """Read samples and scores as two tensors (..., n, d) on one device. If `grouped`, chains precede n."""
    x = as_tensor(samples, "samples", scores.device if isinstance(scores, Tensor) else None)
    u = as_tensor(_matching_columns(scores, samples), "scores", x.device)
    check_device(u, "the scores", x.device)
    least = 2 if grouped else 1
    if x.dim() < least:
        expected = "(chains, n, d)" if grouped else "(n, d)"
        raise ValueError(f"samples has shape {tuple(x.shape)}. Pass {expected}, or drop d when it is 1.")
    x, u = (t[..., None] if t.dim() == least else t for t in (x, u))
    check_shapes(x, u)
    return x, u


def _matching_columns(scores: Any, samples: Any) -> Any:
    """Pair up the columns of two data frames by name, as for two dicts, if they have the same names."""
    ours, theirs = coordinate_names(samples), coordinate_names(scores)
    return scores[ours] if ours != theirs and set(ours) == set(theirs) else scores


def check_shapes(x: Tensor, u: Tensor, site: str = "") -> None:
    """Refuse points and scores that are empty, or differ in shape."""
    if x.shape != u.shape:
        remedy = "Pass a score for every entry."
        if x.dim() > 1 and x.mT.shape == u.shape:
            remedy = "One looks transposed: rows must be draws."
        raise ValueError(
            f"samples{site} has shape {tuple(x.shape)} and scores{site} has shape {tuple(u.shape)}. {remedy}"
        )
    if x.numel() == 0:
        raise ValueError(
            f"There are no draws: samples{site} has shape {tuple(x.shape)}. Run the sampler first."
        )
