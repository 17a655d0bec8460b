"""Evaluating a JAX function of one draw at many, from tensors and to tensors."""

import importlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch

from ...draws.sites import Sites, num_draws
from ...linalg.tiling import split
from ...progress import progress_bar

_CHUNK = 128  # draws at once: enough to amortise a call, and few enough for a model with much data


class Mapped:
    """A `function` of one draw, for dicts of tensors (n, *shape), in the draws' own precision."""

    def __init__(self, function: Callable[[Any], Any], progress: bool | None = False) -> None:
        import jax

        self._progress = progress
        self._compiled = jax.jit(jax.vmap(function))
        self._in_turn = jax.jit(partial(jax.lax.map, function))

    def __call__(self, sites: Sites) -> Any:
        import jax

        n, parts = num_draws(sites), []
        with precision(sites), progress_bar(n, "NumPyro", self._progress) as advance:
            for rows in split(n, _CHUNK):
                # Every chunk has one shape, so that there is one compilation.
                index = np.arange(rows.start, rows.start + _CHUNK) % n
                parts.append(self._chunk({name: site.numpy()[index] for name, site in sites.items()}))
                advance(rows.stop - rows.start)
        return jax.tree_util.tree_map(lambda *leaves: torch.from_numpy(np.concatenate(leaves)[:n]), *parts)

    def _chunk(self, draws: Any) -> Any:
        try:
            return self._compiled(draws)
        except NotImplementedError:  # a callback or a primitive has no rule for vmap
            self._compiled = self._in_turn
            return self._compiled(draws)


@contextmanager
def precision(sites: Any) -> Iterator[None]:
    """A context in which JAX works in the dtype of `sites`."""
    import jax

    switch = importlib.import_module("jax" if hasattr(jax, "enable_x64") else "jax.experimental").enable_x64
    with switch(any(site.dtype == torch.float64 for site in sites.values())):
        yield
