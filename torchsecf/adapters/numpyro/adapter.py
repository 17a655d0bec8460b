"""`from_numpyro`: the points, scores and sites of a NumPyro run."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...draws.draws import Draws, Run, Source
from ...draws.sites import Sites, draw_at, pack
from ...errors import check_progress, listed
from ...score_check.target import check_target
from ..assembly import assemble
from ..record import mismatch
from ..supports import warn_if_wrapped
from . import run
from .block import Block
from .target import NumPyroTarget

_GIBBS = (
    "This run has Gibbs steps, so its density is only that of some sites given the rest. Sample with NUTS, "
    "which sums discrete sites out."
)
_CHANGED = (
    "The model's arguments, or something else that it reads, have changed since it was sampled. Restore "
    "them, or sample again."
)
_UNWRAPPED = "_unwrapped"  # ends the name under which CircularReparam samples an angle


def from_numpyro(mcmc: Any, *, progress: bool | None = None) -> Draws:
    """Read the draws of a finished `numpyro.infer.MCMC`, which needs no extra fields.

    The model is run again, so its arguments must be as they were. It is refused if its potential is not the
    one that the sampler recorded. Under a Gibbs kernel, the scores are those of the continuous sites given
    the rest.

    Args:
        progress: Whether to show a progress bar. By default, only once the work is slow.

    Returns:
        Draws whose sites are those of `get_samples()`. A `potential_fn` of one array has the one site `x`.
    """
    check_progress(progress)
    run.check(mcmc)
    kernels, names = list(run.blocks(mcmc.sampler, mcmc.last_state)), sorted(run.named(mcmc.last_state.z))
    if not kernels:
        raise ValueError("No site of this run was moved along a gradient, so there are no scores. Use NUTS.")
    sites = run.tensors(run.flattened(mcmc.get_samples(group_by_chain=True)))
    if missing := [name for name in names if name not in sites]:
        raise ValueError(
            f"There are no draws of {listed(missing)}, and the scores need every latent site. Collect them "
            "all."
        )
    lead, latent = sites[names[0]].shape[:2], {name: sites[name].flatten(0, 1) for name in names}
    blocks = [Block(kernel, state, mcmc, latent, progress) for kernel, state in kernels]
    energies = run.extra_fields(mcmc, "potential_energy") if len(blocks) == 1 else []
    points: Sites = {}
    scores: Sites = {}
    for block in blocks:
        own, _, slopes = block.rebuild(latent)
        _check_record(block, latent, slopes, energies, lead)
        points, scores = points | own, scores | slopes

    for name in (name for name in points if name.endswith(_UNWRAPPED)):
        warn_if_wrapped(name.removesuffix(_UNWRAPPED), points[name], "sample it with ProjectedNormal")
    points = dict(sorted(points.items()))
    # A site can have no coordinates: an empty plate, or a simplex of one component.
    kept = [name for name in points if points[name].numel()]
    x, u = ({name: part[name].unflatten(0, lead) for name in kept} for part in (points, scores))
    facts = Run(run.divergences(mcmc))
    if blocks[0].names == names:
        return assemble(x, u, sites, Source.RUN, facts, NumPyroTarget(blocks[0], points, latent, sites))
    fault = max(_conditional_fault(block, points, scores, latent) for block in blocks)
    return assemble(x, u, sites, Source.RUN, replace(facts, fault=fault), _GIBBS)


def _conditional_fault(block: Block, points: Sites, scores: Sites, latent: Sites) -> str:
    """Say what is wrong with one block's density, given the first draw of the other sites."""
    own = {name: points[name] for name in block.names}
    draws = Draws(own, {name: scores[name] for name in own})
    draws._target = NumPyroTarget(block, own, latent, ())
    return check_target(draws)


def _check_record(block: Block, latent: Sites, scores: Sites, energies: list[Any], lead: torch.Size) -> None:
    """Raise unless the potential is the sampler's, at the draws for which it kept its `energies`."""

    def log_density(draws: Sites) -> Tensor:
        return block.rebuild(draws)[1]

    fault = None
    if energies:
        fault = mismatch(
            -torch.from_numpy(np.array(energies[0])), latent, log_density, rough=block.as_sampled
        )
    elif hasattr(block.state, "potential_energy"):
        # Only each chain's last state is kept. That is too little to find a constant from, but if the
        # gradient there is unchanged, a constant is all that the two differ by.
        last = slice(lead[1] - 1, None, lead[1])
        recorded = -torch.from_numpy(np.array(block.state.potential_energy)).flatten()
        fault = mismatch(recorded, draw_at(latent, last), log_density, shifted=False, rough=block.as_sampled)
        if fault and hasattr(block.state, "z_grad"):
            kept = run.tensors(run.named(block.state.z_grad))
            found = pack({name: scores[name] for name in block.names}, 1)
            gaps = found[last] + pack({name: kept[name].reshape(lead[0], -1) for name in block.names}, 1)
            if (gaps.abs() <= torch.finfo(found.dtype).eps ** 0.5 * found.abs().mean(0)).all():
                return
    if fault:
        raise ValueError(f"{fault} {_CHANGED}")
