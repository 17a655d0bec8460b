"""Evaluating a JAX function of one draw at many, from tensors and to tensors."""

import importlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import numpy as np
import torch

from ...draws.sites import Sites, num_draws
from ...linalg.tiling import split
from ...progress import progress_bar

# Draws at once: enough to amortise a call. A GPU wants more, since each call copies through the host.
_CPU_CHUNK, _GPU_CHUNK = 128, 1024
_CHUNK_BYTES = 2**28  # for the work space of one chunk


class Mapped:
    """A `function` of one draw, for dicts of tensors (n, *shape), in the draws' own dtype.

    Its matrix products are `exact`, or else follow JAX's setting, which means TF32 on a recent GPU.
    """

    def __init__(
        self, function: Callable[[Any], Any], progress: bool | None = False, exact: bool = True
    ) -> None:
        self._function, self._progress, self._exact = function, progress, exact
        self._compiled: Any = None
        self._size, self._source = 0, 0

    def __call__(self, sites: Sites) -> Any:
        import jax

        n, parts = num_draws(sites), []
        with precision(sites, self._exact), progress_bar(n, "NumPyro", self._progress) as advance:
            if self._compiled is None:
                self._compile(sites, _CPU_CHUNK if jax.default_backend() == "cpu" else _GPU_CHUNK)
            for rows in split(n, self._size):
                parts.append(self._compiled(self._chunk(sites, rows.start)))
                advance(rows.stop - rows.start)
        return jax.tree_util.tree_map(lambda *leaves: torch.from_numpy(np.concatenate(leaves)[:n]), *parts)

    def refresh(self, sites: Sites) -> None:
        """Forget the compiled code if the function, or the data that it holds, has changed since."""
        with precision(sites, self._exact):
            if self._compiled is not None and hash(self._lowered(sites).as_text()) != self._source:
                self._compiled = None

    def _compile(self, sites: Sites, size: int) -> None:
        self._size = size
        lowered = self._lowered(sites)
        self._compiled, self._source = lowered.compile(), hash(lowered.as_text())
        pieces = -(-getattr(self._compiled.memory_analysis(), "temp_size_in_bytes", 0) // _CHUNK_BYTES)
        if pieces > 1 and size > 1:
            self._compile(sites, max(size // pieces, 1))

    def _lowered(self, sites: Sites) -> Any:
        import jax

        # A new function, since JAX remembers the data that it saw in an old one.
        function, chunk = partial(self._function), self._chunk(sites, 0)
        try:
            return jax.jit(jax.vmap(function)).lower(chunk)
        except NotImplementedError:  # a callback or a primitive has no rule for vmap
            return jax.jit(partial(jax.lax.map, function)).lower(chunk)

    def _chunk(self, sites: Sites, start: int) -> Any:
        # Every chunk has one shape, so that there is one compilation.
        rows = np.arange(start, start + self._size) % num_draws(sites)
        return {name: site.numpy()[rows] for name, site in sites.items()}


@contextmanager
def precision(sites: Any, exact: bool = True) -> Iterator[None]:
    """Make JAX work in the dtype of `sites` inside this context, with `exact` matrix products."""
    import jax

    switch = importlib.import_module("jax" if hasattr(jax, "enable_x64") else "jax.experimental").enable_x64
    wide = any(site.dtype == torch.float64 for site in sites.values())
    with switch(wide), jax.default_matmul_precision("float32") if exact else nullcontext():
        yield
