"""`from_pymc`: the points, scores and sites of a PyMC, nutpie or Bambi run."""

import sys
from collections.abc import Mapping
from functools import cache
from typing import Any

from torch import Tensor

from ...draws.draws import Draws, Source
from ...draws.sites import Sites, pack
from ...errors import check_progress, listed
from ...target import Target
from .. import containers
from ..assembly import assemble, comes_from
from ..supports import warn_if_cut, warn_if_periodic
from . import priors, sampled
from .compiled import Compiled
from .layout import Layout
from .target import PyMCTarget

_NEEDS_MODEL = "A trace has no density, so this needs the model too. Pass from_pymc(trace, model)."
_DISCRETE = (
    "The run sampled discrete variables, so its density is only that of the others given them. Marginalise "
    "them, and sample again."
)
_ON_AN_INTERVAL = "sample it with default_transform=transforms.Interval(-np.pi, np.pi)"
_STAN = "Pass the cmdstanpy fit, or its files to from_cmdstan, after sampling with diagnostic files."
# By the `inference_library` that ArviZ notes.
_OTHER_SAMPLERS = {
    "numpyro": "This trace is NumPyro's, and has no scores. Pass the MCMC object itself.",
    "pyro": "This trace is Pyro's, and has no scores. Pass the MCMC itself, or call from_pyro(model, trace).",
    "cmdstanpy": f"This trace is Stan's, and has no scores. {_STAN}",
    "cmdstan": f"This trace is Stan's, and has no scores. {_STAN}",
}


def from_pymc(trace: Any, model: Any = None, *, progress: bool | None = None) -> Draws:
    """Read the draws of a PyMC run, with the gradients that nutpie stored, or else with the model's.

    The model is given the trace's own data, and is left as found. It is refused if its log density is not
    the one that the sampler recorded.

    Args:
        trace: What `pm.sample`, `nutpie.sample` or Bambi's `fit` returned: an `InferenceData` or a
            `DataTree`. Its posterior alone also serves, but has no data or record to check the model against.
        model: The PyMC or Bambi model; by default that of the enclosing `with` block. If the gradients were
            stored, only `log_evidence` and `refine` need it.
        progress: Whether to show a progress bar. By default, only once the work is slow.

    Returns:
        Draws whose sites are the posterior's free and deterministic variables.
    """
    check_progress(progress)
    if not containers.is_container(trace):
        raise TypeError(
            f"trace must be an InferenceData, a DataTree or their posterior, not {type(trace).__name__}. "
            "Pass what pm.sample returns by default."
        )
    (values, run), stats = containers.posterior(trace), containers.group(trace, "sample_stats")
    stored = "gradient" in stats and "unconstrained_draw" in stats
    model = _model_for(containers.attributes(trace), model, stored)
    # PyMC ends the names of transformed variables with two underscores.
    sites = {name: value for name, value in values.items() if not name.endswith("__")}
    if model is None:
        points, scores = stats["unconstrained_draw"], stats["gradient"]
        draws = assemble(points, scores, sites, Source.SAVED, run, _NEEDS_MODEL)
        stored_points = containers.arrays(trace, "sample_stats")["unconstrained_draw"]
        names = [
            str(label).partition("_circular__")[0] for label in stored_points[stored_points.dims[-1]].values
        ]
        if len(names) == draws.samples.shape[-1]:
            warn_if_periodic(draws.samples, draws.scores, names, _ON_AN_INTERVAL)
        return draws

    layout = Layout(model, {k: array.dims[2:] for k, array in containers.arrays(trace, "posterior").items()})
    compiled = Compiled(layout.model)
    own = layout.to_model({name: site.flatten(0, 1) for name, site in sites.items()})
    backend = containers.attributes(trace).get("modeling_interface") == "bambi" and not layout.is_bambi

    @cache
    def check() -> None:
        _check_variables(compiled, own, backend)
        sampled.match(compiled, trace, own, backend)

    if stored:
        points, scores = stats["unconstrained_draw"], stats["gradient"]
    else:
        check()
        lead = next(iter(sites.values())).shape[:2]
        points, scores = (part.unflatten(0, lead) for part in _points_and_scores(compiled, own, progress))
    for name in (name for name in priors.angles(layout.model) if name in own):
        warn_if_cut(name, own[name], _ON_AN_INTERVAL)
    try:
        check()
        target: Target | str = PyMCTarget(compiled, layout, own, sites)
    except ValueError as error:  # stored scores do not depend on the model
        target = str(error)
    draws = assemble(points, scores, sites, Source.SAVED, run, target)
    draws._target = _DISCRETE if layout.model.discrete_value_vars else target
    return draws


def _model_for(notes: Mapping[str, Any], model: Any, stored: bool) -> Any:
    """Choose the model to use, which may be None if the gradients were `stored`."""
    if model is None and "pymc" in sys.modules:
        model = sys.modules["pymc"].Model.get_context(error_if_none=False)
    if hasattr(model, "free_RVs") or comes_from(model, "bambi") or (model is None and stored):
        return model
    # PyMC names the library of its JAX back ends too, but adds the length of their warm-up.
    advice = None if "tuning_steps" in notes else _OTHER_SAMPLERS.get(notes.get("inference_library", ""))
    if model is not None:
        raise TypeError(
            f"model must be a pymc.Model or a bambi.Model, not {type(model).__name__}. "
            + (advice or "For Pyro, use from_pyro. For NumPyro, pass the MCMC object itself.")
        )
    if notes.get("modeling_interface") == "bambi":
        advice = "The trace has no stored gradients. Call from_pymc(trace, model) with the Bambi model."
    raise ValueError(
        advice
        or "The trace has no stored gradients. Call from_pymc(trace, model); or sample with "
        "nutpie.sample(compiled, store_gradient=True, store_unconstrained=True)."
    )


def _check_variables(compiled: Compiled, values: Sites, bambi_backend: bool) -> None:
    if not compiled.continuous:
        raise ValueError("The model has no continuous free variable, so there are no scores.")
    if missing := [rv.name for rv in compiled.free if rv.name not in values]:
        remedy = "Pass the model that was sampled, and sample without var_names."
        raise ValueError(
            f"The trace has no draws of {listed(missing)}, and the scores need every free variable. "
            + (sampled.BAMBI if bambi_backend else remedy)
        )


def _points_and_scores(compiled: Compiled, values: Sites, progress: bool | None) -> tuple[Tensor, Tensor]:
    """Compute points and scores (n, d) from `values` (n, *shape), given any discrete variables."""
    whole = compiled.unconstrain(values)
    points = {name: whole[name] for name in compiled.continuous}
    scores = compiled.with_score(whole, progress)[1]
    if not scores.isfinite().all(1).any():
        raise ValueError(
            "The model has no finite gradient at any draw. Pass the model that was sampled, with its data as "
            "they were."
        )
    return pack(points, 1).to(scores), scores
