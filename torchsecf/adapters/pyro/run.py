"""Reading a finished `MCMC` object, and refusing one that cannot give a right answer."""

from functools import partial
from typing import Any

import torch
from pyro.infer import HMC, MCMC, RandomWalkKernel
from pyro.infer.mcmc.util import initialize_model

from ...draws.sites import Sites, draw_at, evenly_spaced, num_draws
from ...errors import require_fields, warn
from ...samplers.langevin import LangevinKernel, Record
from ...target.batching import agree
from ..record import mismatch
from .model import Model, quoted
from .target import PyroTarget
from .transforms import Transforms, constrain

_MAKER_FIELDS = (
    "model",
    "model_args",
    "model_kwargs",
    "transforms",
    "trace_prob_evaluator",
    "_compiled_fn",
    "_potential_fn",
)
_ROUNDINGS = 100  # allowed between two results whose sums were taken in different orders
_COMPARED = 32  # draws at which a compiled potential is checked: more catch rarer branches, at more cost


def samples_of(mcmc: MCMC) -> Sites:
    """Read the draws, each site `(chains * n, *shape)`. Raise unless the run has finished with them all."""
    require_fields(mcmc, "_samples", "_diagnostics")
    samples, kernel = mcmc._samples, mcmc.kernel
    if samples is None:
        raise ValueError("This MCMC has not been run. Call mcmc.run(...) first.")
    if getattr(kernel, "model", None) is None and getattr(kernel, "potential_fn", None) is None:
        raise TypeError(
            f"The kernel {type(kernel).__name__} has neither a model nor a potential_fn, so it gives no "
            "scores. Use from_pyro(model, mcmc.get_samples())."
        )
    start = getattr(mcmc.sampler, "initial_params", None) or {}
    if missing := [name for name in start if name not in samples]:
        raise ValueError(
            f"There are no draws of the latent site {quoted(missing)}, and the scores need every site. "
            "Sample again, with a new kernel and without save_params."
        )
    if not samples:
        raise ValueError(
            "This run has no draws of any continuous site, so there are no scores. Sample a model that has "
            "such a site, without save_params."
        )
    # Pyro packs each draw in the order of save_params, and unpacks it in sorted order.
    if hasattr(kernel, "save_params") and list(samples) != sorted(samples):
        raise ValueError(
            f"save_params ({quoted(samples)}) is not sorted, so Pyro has swapped the values of these sites, "
            "in get_samples() too. Sample again, with a new kernel and without save_params."
        )
    return {name: value.detach().flatten(0, 1) for name, value in samples.items()}


def warn_if_interrupted(mcmc: MCMC) -> None:
    """Warn if the sampler was stopped in a later run than the one that made the draws."""
    if isinstance(mcmc.kernel, HMC | LangevinKernel) and mcmc.kernel._t:
        warn(
            "The kernel's last run was interrupted, so the draws come from an earlier run, perhaps with "
            "other arguments than the scores. Let mcmc.run(...) finish."
        )


def divergences(mcmc: MCMC) -> int:
    """Count the divergences that the sampler recorded, in all the chains."""
    chains: list[Any] = [chain for chain in mcmc._diagnostics if not getattr(chain, "harmless", False)]
    return sum(len(chain.get("divergences", ())) for chain in chains if chain)


def recorded(mcmc: MCMC, sites: Sites) -> Record | None:
    """Join the chains' records from MALA or ULA, if they still match `sites`, each `(n, *shape)`."""
    records: list[Any] = [getattr(chain, "record", None) for chain in mcmc._diagnostics]
    if any(record is None or record.points.keys() != sites.keys() for record in records):
        return None
    points = {name: torch.cat([record.points[name] for record in records]) for name in sites}
    if not all(
        agree(value, sites[name], _ROUNDINGS) for name, value in constrain(points, mcmc.transforms).items()
    ):
        return None
    scores = {name: torch.cat([record.scores[name] for record in records]) for name in sites}
    potentials = None if records[0].potentials is None else torch.cat([r.potentials for r in records])
    return Record(points, scores, potentials)


def changed(mcmc: MCMC, record: Record | None, target: PyroTarget, points: Sites) -> str | None:
    """Word a refusal if `target` is not what the kernel recorded at `points`, each `(n, *shape)`.

    MALA and ULA record it at every draw, and a random walk at its last. HMC and NUTS erase theirs.
    """
    kernel, steps = mcmc.kernel, mcmc.num_chains * (mcmc.warmup_steps + mcmc.num_samples)
    if record is not None and record.potentials is not None:
        fault = mismatch(-record.potentials, points, lambda z: target.log_density(target.joined(z)))
    elif isinstance(kernel, RandomWalkKernel) and kernel._t == steps:
        energy, last = kernel._energy_last.detach().reshape(1), draw_at(points, slice(-1, None))
        fault = mismatch(-energy, last, lambda z: target.log_density(target.joined(z)), shifted=False)
    else:
        return None
    return fault and (
        f"{fault} Its arguments or parameters have changed since the run. Restore them, or sample again."
    )


def model_of(mcmc: MCMC, points: Sites, sites: Sites) -> tuple[Model | None, Transforms]:
    """Find the run's model, if it has one, and the transforms that the sampler used with it.

    `points` and `sites` are the run's draws before and after its own transforms, each `(n, *shape)`.
    """
    kernel = mcmc.kernel
    if getattr(kernel, "model", None) is not None:
        # Not the kernel's potential: parallel chains may leave none, and a later run replaces it.
        require_fields(mcmc, "_args", "_kwargs")
        require_fields(kernel, *["_max_plate_nesting"] * isinstance(kernel, HMC))
        function, args, kwargs = kernel.model, mcmc._args or (), mcmc._kwargs or {}
        transforms, nesting = getattr(kernel, "transforms", None), getattr(kernel, "_max_plate_nesting", None)
    elif (maker := _maker_of(kernel)) is not None:
        function, args, kwargs = maker.model, maker.model_args, maker.model_kwargs
        transforms, nesting = maker.transforms, maker.trace_prob_evaluator.max_plate_nesting
    else:
        return None, mcmc.transforms
    first = draw_at(sites, 0) if transforms is None else constrain(draw_at(points, 0), transforms)
    model = Model(function, args, kwargs, first, nesting)
    model.check_sites(sites)
    return model, model.default_transforms() if transforms is None else transforms


def check_compiled(kernel: Any, points: Sites) -> None:
    """Raise if the JIT froze something in the kernel's model; `points` are each `(n, *shape)`."""
    maker = _maker_of(kernel)
    if maker is None or maker._compiled_fn is None:
        return
    some = evenly_spaced(points, _COMPARED)
    draws = [draw_at(some, i) for i in range(num_draws(some))]
    with torch.no_grad(), torch.jit.optimized_execution(False):  # type: ignore[attr-defined]
        compiled = torch.stack([maker._compiled_fn(*(z[name] for name in sorted(z))) for z in draws])
        eager = torch.stack([maker._potential_fn(z) for z in draws])
    if not agree(compiled, eager, _ROUNDINGS):
        raise ValueError(
            "The compiled potential that the sampler used differs from the model's. Either the JIT froze a "
            "value-dependent branch, and the run sampled the wrong density, or the model has changed since. "
            "Sample again with jit_compile=False."
        )


def _maker_of(kernel: Any) -> Any:
    """Find the object behind a potential from `initialize_model`, which knows the model; or give None."""
    potential = getattr(kernel, "potential_fn", None)
    owner = getattr(potential.func if isinstance(potential, partial) else potential, "__self__", None)
    if type(owner).__module__ != initialize_model.__module__:
        return None
    require_fields(owner, *_MAKER_FIELDS)
    return owner
