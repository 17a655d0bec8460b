"""`from_numpyro`: the points, scores and sites of a NumPyro run."""

import importlib
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..draws.draws import Density, Draws, Run, Source
from ..draws.sites import Sites, pack, unpack
from ..errors import listed, require_fields
from ..linalg.tiling import split
from ..progress import progress_bar
from .assembly import IMPROPER, NO_MODEL, assemble, comes_from, matching

_CHUNK = 128  # draws at once: enough to amortise a call, and few enough for a model with much data
_ROUNDED = 1e-4  # how far a float32 simplex may miss a sum of one
_CHUNK_BYTES = 2**28  # for the work space of one batch of gradients
_GIBBS = (
    "This run has Gibbs steps, so its density is only that of some sites given the rest. Sample with NUTS, "
    "which sums discrete sites out."
)


def from_numpyro(mcmc: Any) -> Draws:
    """The draws of a finished `numpyro.infer.MCMC`, which needs no extra fields.

    The model is run again, so its arguments must be as they were. Under a Gibbs kernel, the scores are those
    of the continuous sites given the rest.

    Returns:
        Draws whose sites are those of `get_samples()`. A `potential_fn` of one array has the one site `x`.
    """
    _check(mcmc)
    from numpyro import handlers
    from numpyro.infer.util import unconstrain_fn

    kernel, args, kwargs = getattr(mcmc.sampler, "inner_kernel", mcmc.sampler), mcmc._args, mcmc._kwargs
    given, model = mcmc.get_samples(group_by_chain=True), getattr(kernel, "_model", None)
    sites = {k: torch.from_numpy(np.array(v)) for k, v in _named(given).items()}
    lead, flat = next(iter(sites.values())).shape[:2], {k: v.flatten(0, 1) for k, v in sites.items()}
    last = mcmc.last_state
    names = sorted(_named(last.hmc_state.z if hasattr(last, "hmc_state") else last.z))
    gibbs = [name for name in _named(last.z) if name not in names]

    if missing := [name for name in names + gibbs if name not in flat]:
        raise ValueError(
            f"There are no draws of {listed(missing)}, and the scores need every latent site. Collect them "
            "all."
        )
    simplexes = [name for name in names if _is_simplex(flat[name])]

    def arguments(draw: Any) -> Any:
        return {**kwargs, "_gibbs_sites": {name: draw[name] for name in gibbs}} if gibbs else kwargs

    def potential(point: Any, draw: Any) -> Any:
        if getattr(kernel, "_potential_fn_gen", None) is not None:
            return kernel._potential_fn_gen(*args, **arguments(draw))(point)
        return kernel._potential_fn(point if isinstance(given, Mapping) else point["x"])

    def point_and_gradient(draw: Any) -> Any:
        point = {name: draw[name] for name in names}
        if model is not None:
            # Enumerated sites are sampled on the way, and so need a seed.
            point = unconstrain_fn(handlers.seed(model, 0), args, arguments(draw), point)
            shrunk = (name for name in simplexes if point[name].shape[-1] == draw[name].shape[-1] - 1)
            point |= {name: _unbroken(draw[name]) for name in shrunk}
        return point, _value_and_gradient(kernel, partial(potential, draw=draw), point)[1]

    points, gradients = _batched(point_and_gradient)({name: flat[name] for name in names + gibbs})
    points = {name: points[name] for name in names if points[name].numel()}
    empty = {name: gradients[name][:1] for name in names if name not in points}

    def named(x: Tensor) -> Sites:
        parts = {k: v.to(points[k].dtype) for k, v in unpack(x.detach().cpu(), points).items()}
        return parts | {k: v.expand(len(x), *v.shape[1:]) for k, v in empty.items()}

    potentials = _batched(lambda point: potential(point, None))
    both = _in_one_batch(lambda point: _value_and_gradient(kernel, partial(potential, draw=None), point))
    constrained = _batched(lambda point: kernel.postprocess_fn(args, kwargs)(point))

    def with_score(x: Tensor) -> tuple[Tensor, Tensor]:
        values, slopes = both(named(x))
        return -values.to(x), -pack({name: slopes[name] for name in points}, 1).to(x)

    def sites_at(x: Tensor) -> Sites:
        values = constrained(named(x))
        return matching(x, {name: values[name] for name in sites})

    density: Density | str = _GIBBS
    if not gibbs:
        density = Density(
            lambda x: -potentials(named(x)).to(x.device),
            lambda: NO_MODEL if model is None else _improper(model, args, kwargs, flat),
            with_score,
            sites_at,
        )
    run = Run(int(np.sum(mcmc.get_extra_fields().get("diverging", 0))))
    x = {name: point.unflatten(0, lead) for name, point in points.items()}
    return assemble(x, {k: -gradients[k].unflatten(0, lead) for k in x}, sites, Source.RUN, run, density)


def _check(mcmc: Any) -> None:
    if not (comes_from(mcmc, "numpyro") and hasattr(mcmc, "get_samples")):
        raise TypeError(f"from_numpyro needs a finished numpyro.infer.MCMC, not {type(mcmc).__name__}.")
    state = getattr(mcmc.last_state, "hmc_state", mcmc.last_state)
    if state is None or np.max(getattr(state, "i", np.inf)) <= mcmc.num_warmup:
        raise ValueError("This MCMC has no draws after its warm-up. Call mcmc.run(...) first.")
    if mcmc.postprocess_fn is not None:
        raise ValueError(
            "This MCMC has a postprocess_fn, so its samples are not the sampler's own. Run it without, and "
            "transform the draws in the integrand."
        )
    if type(mcmc.sampler).__name__ == "HMCECS":
        raise ValueError("HMCECS subsamples the data, so there are no exact scores. Sample with NUTS.")
    require_fields(mcmc, "_args", "_kwargs")
    require_fields(getattr(mcmc.sampler, "inner_kernel", mcmc.sampler), "_potential_fn")


def _named(state: Any) -> Mapping[str, Any]:
    named = state if isinstance(state, Mapping) else {"x": state}
    if not all(hasattr(value, "shape") for value in named.values()):
        raise TypeError(
            "The run's state must be an array or a flat dict of arrays. Flatten it, and run again."
        )
    return named


def _is_simplex(site: Tensor) -> bool:
    return site.dim() > 1 and bool((site >= 0).all() and ((site.sum(-1) - 1).abs() < _ROUNDED).all())


def _unbroken(shares: Any) -> Any:
    """The inverse of stick-breaking. NumPyro's subtracts from one, which wipes out small float32 shares."""
    import jax.numpy as jnp

    left = jnp.cumsum(shares[..., :0:-1], -1)[..., ::-1]
    return jnp.log(shares[..., :-1] / left * jnp.arange(left.shape[-1], 0, -1))


def _value_and_gradient(kernel: Any, potential: Callable[[Any], Any], point: Any) -> Any:
    import jax

    if getattr(kernel, "_forward_mode_differentiation", False):
        return potential(point), jax.jacfwd(potential)(point)
    return jax.value_and_grad(potential)(point)


def _batched(function: Callable[[Any], Any]) -> Callable[[Sites], Any]:
    """From a function of one draw to one of sites (n, *shape), as tensors, in the draws' own precision."""
    import jax

    return partial(_in_chunks, jax.jit(jax.vmap(function)), _CHUNK, None)


def _in_one_batch(function: Callable[[Any], Any]) -> Callable[[Sites], Any]:
    """As `_batched`, for many calls with the same n: it compiles for all n at once, if memory allows."""
    import jax

    traced, plans = jax.jit(jax.vmap(function)), {}

    def plan(sites: Sites, size: int) -> tuple[Any, int]:
        with _precision(sites):
            compiled = traced.lower({name: site[:size].numpy() for name, site in sites.items()}).compile()
        pieces = -(-getattr(compiled.memory_analysis(), "temp_size_in_bytes", 0) // _CHUNK_BYTES)
        return (compiled, size) if pieces <= 1 else (traced, -(-size // pieces))

    def each(sites: Sites) -> Any:
        if (n := len(next(iter(sites.values())))) not in plans:
            plans[n] = plan(sites, n)
        return _in_chunks(*plans[n], False, sites)

    return each


def _in_chunks(compiled: Callable[[Any], Any], size: int, progress: bool | None, sites: Sites) -> Any:
    import jax

    n, parts = len(next(iter(sites.values()))), []
    with _precision(sites), progress_bar(n, "NumPyro", progress) as advance:
        for rows in split(n, size):
            # Every chunk has one shape, so that there is one compilation.
            index = np.arange(rows.start, rows.start + size) % n
            parts.append(compiled({name: site.numpy()[index] for name, site in sites.items()}))
            advance(rows.stop - rows.start)
    return jax.tree_util.tree_map(lambda *leaves: torch.from_numpy(np.concatenate(leaves)[:n]), *parts)


def _precision(sites: Sites) -> Any:
    """A context in which JAX works in the dtype of `sites`."""
    import jax

    switch = importlib.import_module("jax" if hasattr(jax, "enable_x64") else "jax.experimental").enable_x64
    return switch(any(site.dtype == torch.float64 for site in sites.values()))


def _improper(model: Any, args: Any, kwargs: Any, sites: Sites) -> str | None:
    """A doubt about the evidence, if a latent site has no proper prior."""
    import jax
    from numpyro import handlers

    names = []

    def look(draw: Any) -> None:
        for name, site in (
            handlers.trace(handlers.substitute(handlers.seed(model, 0), draw))
            .get_trace(*args, **kwargs)
            .items()
        ):
            fn = site["fn"] if site["type"] == "sample" and not site["is_observed"] else None
            while fn is not None:
                if type(fn).__name__ == "ImproperUniform" or getattr(fn, "_mask", None) is False:
                    names.append(name)
                fn = getattr(fn, "base_dist", None)

    jax.eval_shape(look, {name: site[0].numpy() for name, site in sites.items()})
    return IMPROPER.format(listed(names)) if names else None
