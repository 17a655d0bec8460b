"""`from_pyro`: the points, scores and sites of a Pyro run."""

import copy
from collections.abc import Callable, Mapping, Sequence
from itertools import compress
from typing import Any

import torch
from pyro.infer import MCMC
from pyro.infer.mcmc.api import StreamingMCMC
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel

from ...draws.draws import Draws, Run, Source
from ...draws.inputs import check_finite
from ...draws.sites import Sites, draw_at
from ...errors import check_flag, check_model_kwargs, check_progress
from ...progress import progress_bar
from ...target import Target
from ...target.target import IGNORED, other_scores
from ..assembly import assemble
from ..containers import data, is_container, posterior
from . import run, saved
from .checks import check_angles, check_model
from .isolation import isolated
from .model import Model
from .target import PyroTarget
from .transforms import constrain, unconstrain, warn_if_not_onto

_LOOPED_AT_ONCE = 32  # draws between two updates of the progress bar


def from_pyro(
    model: MCMC | Callable[..., Any],
    samples: Any = None,
    *,
    model_args: Sequence[Any] = (),
    model_kwargs: Mapping[str, Any] | None = None,
    group_by_chain: bool = False,
    differentiable: bool = False,
    progress: bool | None = None,
) -> Draws:
    """Read the draws of a Pyro run: `from_pyro(mcmc)`, or `from_pyro(model, samples)`.

    The model is run again, so its arguments and parameters must be as they were when it was sampled.
    The run, the random generators, the parameter store and Pyro's validation setting are left as found.

    Args:
        model: A finished `pyro.infer.MCMC`, or the model that `samples` came from.
        samples: Saved `get_samples()` output, each site `(n, *shape)`, in the order drawn. Or an ArviZ
            `InferenceData` or `DataTree` whose posterior holds them. Or `Draws` that were stored, and so
            have lost their model.
        model_args: The positional arguments that the model was sampled with.
        model_kwargs: Its keyword arguments.
        group_by_chain: Each site in `samples` is `(chains, n, *shape)`.
        differentiable: Whether `estimate` and `log_evidence` have a gradient, through the posterior, in the
            tensors and parameters that the model uses.
        progress: Whether to show a progress bar. By default, only once the work is slow.

    Returns:
        The unconstrained points, sites in order of name, and their scores. An integrand sees the sites of
        `get_samples()`, the deterministic ones, and the originals of reparameterised ones.
    """
    check_flag("group_by_chain", group_by_chain)
    check_flag("differentiable", differentiable)
    check_progress(progress)
    if isinstance(model, StreamingMCMC):
        raise TypeError("StreamingMCMC keeps no draws. Sample with pyro.infer.MCMC instead.")
    if isinstance(model, MCMC):
        if samples is not None or len(model_args) or model_kwargs or group_by_chain:
            raise TypeError(
                "An MCMC run knows its own samples, arguments and chains. Call from_pyro(mcmc), or "
                "from_pyro(model, samples, ...) with the model itself."
            )
        sites = run.samples_of(model)
        with isolated(next(iter(sites.values())).device):
            return _from_run(model, draw_at(sites, slice(None)), differentiable, progress)
    facts, observed, constant = Run(), {}, {}
    if stored := isinstance(samples, Draws) and samples:
        samples, group_by_chain = stored.get_samples(group_by_chain=True), True
    elif is_container(samples):
        observed, constant = data(samples, "observed_data"), data(samples, "constant_data")
        (samples, facts), group_by_chain = posterior(samples), True
    if not callable(model) or isinstance(model, MCMCKernel) or not isinstance(samples, Mapping):
        raise TypeError(
            "from_pyro needs a finished MCMC, or a model and the dict from get_samples(), but got "
            f"{type(model).__name__} and {type(samples).__name__}."
        )
    if not isinstance(model_args, tuple | list):
        raise TypeError("model_args must be a tuple. For one argument, write model_args=(data,).")
    check_model_kwargs(model_kwargs)
    sites, chains = saved.join_chains(samples, group_by_chain)
    with isolated(next(iter(sites.values())).device):
        traced = Model(model, model_args, model_kwargs or {}, draw_at(sites, 0))
        traced.warn_of_new_params()
        saved.check_observed(traced, sites, observed)
        saved.warn_if_other_arguments(traced, constant)
        draws = _from_saved(traced, sites, chains, facts, differentiable, progress)
    return _restored(stored, draws) if stored else draws


def _restored(stored: Draws, read: Draws) -> Draws:
    """Copy the `stored` draws, and give them the model that has just been `read` at them."""
    if read.labels != stored.labels or other_scores(read.scores, stored.scores):
        raise ValueError(
            "The model does not give the scores that were stored with these draws. Pass the model, the "
            "arguments and the parameters that they were sampled with."
        )
    draws = copy.copy(stored)
    draws._target, draws._sites_at, draws._tuning = read._target, None, None
    return draws


def _from_run(mcmc: MCMC, sites: Sites, differentiable: bool, progress: bool | None) -> Draws:
    record = run.recorded(mcmc, sites)
    points = unconstrain(sites, mcmc.transforms) if record is None else record.points
    model, transforms = run.model_of(mcmc, points, sites)
    if model is not None:
        model.warn_of_new_params()
        # MCMC(transforms=) changes what get_samples() returns, but not what the model was given.
        values = sites if transforms is mcmc.transforms else constrain(points, transforms)
        check_model(model, values)
        check_angles(model, values)
        run.check_compiled(mcmc.kernel, points)
        warn_if_not_onto(model.latent, transforms, draw_at(points, 0))
    target = PyroTarget(
        model or mcmc.kernel.potential_fn, points, transforms, mcmc.transforms, None, differentiable
    )
    derived = target.derived(target.joined(points))
    # A kernel's own scores outlive a change to the model, but the sites that are derived from it do not.
    changed = None if model is None else run.changed(mcmc, record, target, points)
    if changed and (record is None or derived or differentiable):
        raise ValueError(changed)
    scores = _scores(target, points, progress) if record is None else record.scores
    run.warn_if_interrupted(mcmc)
    facts = Run(run.divergences(mcmc))
    return _assemble(points, scores, mcmc.num_chains, sites | derived, Source.RUN, facts, changed or target)


def _from_saved(
    model: Model, sites: Sites, chains: int, facts: Run, differentiable: bool, progress: bool | None
) -> Draws:
    values = saved.latent_values(model, sites)
    check_model(model, values)
    check_angles(model, values)
    transforms = model.default_transforms()
    points = unconstrain(values, transforms)
    target = PyroTarget(model, points, transforms, transforms, None, differentiable)
    scores, derived = _scores(target, points, progress), target.derived(target.joined(points))
    draws = _assemble(points, scores, chains, values | derived, Source.SAVED, facts, target)
    saved.warn_if_resampled(draws.samples)
    return draws


def _scores(target: PyroTarget, points: Sites, progress: bool | None) -> Sites:
    x, scores = target.joined(points), []
    with progress_bar(len(x), "Scores", progress) as advance:
        for part in x.split(_LOOPED_AT_ONCE if target.loops else len(x)):
            scores.append(target.score(part))
            advance(len(part))
    return target.named(torch.cat(scores))


def _assemble(
    points: Sites,
    scores: Sites,
    chains: int,
    sites: Sites,
    source: Source,
    facts: Run,
    target: Target | str,
) -> Draws:
    """Build `Draws` from three dicts whose entries are each `(chains * n, *shape)`."""
    # A site can have no coordinates: an empty plate, or a simplex of one component.
    names = [name for name in sorted(points) if points[name].numel()]
    for name in names:
        check_finite(scores[name], f"the score of site {name!r}", 0, chains)
    x, u = ({name: part[name].unflatten(0, (chains, -1)) for name in names} for part in (points, scores))
    sites = {name: site.unflatten(0, (chains, len(site) // chains)) for name, site in sites.items()}
    draws = assemble(x, u, sites, source, facts, target)
    # A score that is always zero marks an entry that the density ignores, such as a placeholder of obs_mask.
    # It wanders without limit, and says nothing about the rest.
    used = draws.scores.any(0)
    if used.any() and not used.all() and draws.labels is not None:
        draws.samples, draws.scores = draws.samples[:, used], draws.scores[:, used]
        draws.labels = list(compress(draws.labels, used.tolist()))
        draws._target = IGNORED
    return draws
