"""Evaluating a JAX function of one draw at many, from tensors and to tensors."""

import importlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

from ...draws.sites import Sites
from ...linalg.tiling import split
from ...progress import progress_bar

_CHUNK = 128  # draws at once: enough to amortise a call, and few enough for a model with much data
_CHUNK_BYTES = 2**28  # for the work space of one batch of gradients


def batched(function: Callable[[Any], Any], progress: bool | None = False) -> Callable[[Any], Any]:
    """From a function of one draw to one of dicts of tensors (n, *shape), in the draws' own precision."""
    import jax

    return partial(_in_chunks, jax.jit(jax.vmap(function)), _CHUNK, progress)


def in_one_batch(function: Callable[[Any], Any]) -> Callable[[Sites], Any]:
    """As `batched`, for many calls with the same n: it compiles for all n at once, if memory allows."""
    import jax

    traced, plans = jax.jit(jax.vmap(function)), {}

    def plan(sites: Sites, size: int) -> tuple[Any, int]:
        with precision(sites):
            compiled = traced.lower({name: site[:size].numpy() for name, site in sites.items()}).compile()
        pieces = -(-getattr(compiled.memory_analysis(), "temp_size_in_bytes", 0) // _CHUNK_BYTES)
        return (compiled, size) if pieces <= 1 else (traced, -(-size // pieces))

    def each(sites: Sites) -> Any:
        if (n := len(next(iter(sites.values())))) not in plans:
            plans[n] = plan(sites, n)
        return _in_chunks(*plans[n], False, sites)

    return each


def _in_chunks(compiled: Callable[[Any], Any], size: int, progress: bool | None, sites: Any) -> Any:
    import jax

    n, parts = len(jax.tree_util.tree_leaves(sites)[0]), []
    with precision(sites), progress_bar(n, "NumPyro", progress) as advance:
        for rows in split(n, size):
            # Every chunk has one shape, so that there is one compilation.
            index = np.arange(rows.start, rows.start + size) % n
            parts.append(compiled(jax.tree_util.tree_map(partial(_rows, index), sites)))
            advance(rows.stop - rows.start)
    return jax.tree_util.tree_map(lambda *leaves: torch.from_numpy(np.concatenate(leaves)[:n]), *parts)


def _rows(index: Any, site: torch.Tensor) -> Any:
    return site.numpy()[index]


def precision(sites: Any) -> Any:
    """A context in which JAX works in the dtype of `sites`."""
    import jax

    switch = importlib.import_module("jax" if hasattr(jax, "enable_x64") else "jax.experimental").enable_x64
    return switch(any(site.dtype == torch.float64 for site in jax.tree_util.tree_leaves(sites)))
