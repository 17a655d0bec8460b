"""Reading a finished `MCMC` object, and refusing one that cannot give a right answer."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch

from ...draws.sites import Sites
from ...errors import require_fields
from ..assembly import comes_from


def check(mcmc: Any) -> None:
    """Raise unless `mcmc` has finished, and has its sampler's own draws."""
    if not (comes_from(mcmc, "numpyro") and hasattr(mcmc, "get_samples")):
        raise TypeError(f"from_numpyro needs a finished numpyro.infer.MCMC, not {type(mcmc).__name__}.")
    if mcmc.last_state is None or any(
        np.max(getattr(state, "i", np.inf)) <= mcmc.num_warmup
        for _, state in blocks(mcmc.sampler, mcmc.last_state)
    ):
        raise ValueError("This MCMC has no draws after its warm-up. Call mcmc.run(...) first.")
    if mcmc.postprocess_fn is not None:
        raise ValueError(
            "This MCMC has a postprocess_fn, so its samples are not the sampler's own. Run it without, and "
            "transform the draws in the integrand."
        )
    require_fields(mcmc, "_args", "_kwargs")


def blocks(kernel: Any, state: Any) -> Iterator[tuple[Any, Any]]:
    """Yield each kernel that moves continuous sites on a potential, with its last state.

    A Gibbs kernel may hold several.
    """
    if type(kernel).__name__ == "HMCECS":
        raise ValueError("HMCECS subsamples the data, so there are no exact scores. Sample with NUTS.")
    if hasattr(state, "block_states"):
        for (inner, _), own in zip(kernel.blocks, state.block_states, strict=True):
            if hasattr(inner, "_potential_fn") or hasattr(own, "hmc_state") or hasattr(own, "block_states"):
                yield from blocks(inner, own)
    elif hasattr(state, "hmc_state"):
        yield from blocks(kernel.inner_kernel, state.hmc_state)
    else:
        require_fields(kernel, "_potential_fn")
        if named(state.z):
            yield kernel, state


def named(state: Any) -> Mapping[str, Any]:
    """Name the sites of a sampler's position. A lone array is the site `x`."""
    sites = state if isinstance(state, Mapping) else {"x": state}
    if not all(hasattr(value, "shape") for value in sites.values()):
        raise TypeError(
            "The run's state must be an array or a flat dict of arrays. Flatten it, and run again."
        )
    return sites


def flattened(samples: Any) -> dict[str, Any]:
    """Flatten `samples` to one array a name. A dict's or tuple's parts become `site.key` and `site.0`."""
    return dict(_leaves("", samples if isinstance(samples, Mapping) else {"x": samples}))


def tensors(arrays: Mapping[str, Any]) -> Sites:
    """Copy JAX's arrays into tensors."""
    return {name: torch.from_numpy(np.array(value)) for name, value in arrays.items()}


def extra_fields(mcmc: Any, name: str) -> list[Any]:
    """Find each array (n,) that was collected under this name, by the kernel or by one inside it."""
    fields = flattened(mcmc.get_extra_fields())
    return [value for key, value in fields.items() if key.rpartition(".")[2] == name]


def divergences(mcmc: Any) -> int:
    """Count the draws that ended in a divergence."""
    return int(np.any(extra_fields(mcmc, "diverging"), axis=0).sum())


def _leaves(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    import jax

    if hasattr(value, "shape"):
        yield name[1:], value
    elif value is not None:
        parts = value._asdict() if hasattr(value, "_asdict") else value
        if not isinstance(parts, Mapping):
            parts = dict(
                enumerate(parts if isinstance(parts, list | tuple) else jax.tree_util.tree_leaves(parts))
            )
        for key, part in parts.items():
            yield from _leaves(f"{name}.{key}", part)
