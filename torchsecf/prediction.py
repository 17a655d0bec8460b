"""`predict`: the table of what a Pyro model gives at new arguments.

For a site y that the draws x lack, E[y] = E[m(x)] and Var(y) = Var(m(x)) + E[v(x)], where m and v are the
mean and variance of y's own distribution. Both are smooth in x, so Stein terms reduce their error. They could
do nothing for the noise of a simulated y, which is therefore used only for the quantiles.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from torch import Tensor

from .adapters.pyro.isolation import isolated
from .adapters.pyro.model import Model, Nodes, innermost, is_point_mass, quoted, sample_sites
from .adapters.pyro.target import PyroTarget
from .draws.labels import row_labels
from .draws.sites import Sites
from .errors import check_model_kwargs, check_not_memory, check_progress, warn
from .linalg.tiling import split
from .methods import Auto
from .moments import GivenDraw, TableRows, chosen_sites, rows_of
from .pipeline import prepare, slab_width
from .progress import progress_bar
from .report import Summary
from .report.columns import one_problem, tabulate
from .target.target import Cost
from .target.untraced import chunked, untraced

_HELD = 2**29  # bytes of values, means and variances. A larger table takes several passes over the model.
_TEMPORARIES = 10  # tensors the size of the sites that a run of the model makes
_CIRCULAR = dist.VonMises, dist.ProjectedNormal  # whose `mean` is no expectation


@torch.no_grad()
def predict(
    draws: Any,
    *args: Any,
    model_kwargs: Mapping[str, Any] | None = None,
    sites: Iterable[str] | None = None,
    progress: bool | None = None,
) -> Summary:
    """Summarise a Pyro model at new arguments: its deterministic sites, and those that the draws lack.

    `mean` and `std` are variance-reduced. The quantiles are those of one simulation at each draw.

    Args:
        draws: A Pyro run, or a result of `sample`, `refine` or `from_pyro`.
        args: The model's new arguments. Pass None for the observations that are to be predicted.
        model_kwargs: Its keyword arguments.
        sites: The names of the sites to tabulate, in that order. By default, all of them.
        progress: Whether to show a progress bar. By default one appears after a couple of seconds.
    """
    check_progress(progress)
    check_model_kwargs(model_kwargs)
    draws = one_problem(draws, "predict", progress)
    if not (isinstance(target := draws._target, PyroTarget) and isinstance(target.model, Model)):
        raise ValueError(
            "predict needs a Pyro model, which these draws lack. If they were stored, give it back with "
            "from_pyro(model, draws, model_args=...). For another library's model, write the predictions as "
            "a function, and pass that to summary as sites."
        )
    x = draws.samples.to(target.like)
    predictor = _Predictor(target, target.model, args, model_kwargs or {}, x[0], sites)
    labels, problem, method = row_labels(predictor.shapes, draws._run), prepare(draws, None), Auto()

    def slabs() -> Iterator[TableRows]:
        with progress_bar(len(labels), "predict", progress) as advance:
            for held in split(len(labels), max(_HELD // (3 * x[:, 0].nbytes), 1)):
                found = predictor.rows(x, held)
                for rows in split(held.stop - held.start, slab_width(len(x))):
                    values, *moments = found[..., rows].to(draws.samples.device, copy=True)
                    yield rows_of(draws, problem, values, labels[held][rows], method, GivenDraw(*moments))
                    advance(values.shape[1])
                del found

    return tabulate(draws, predictor.shapes, slabs(), method, 0.9, "plain")


class _Predictor:
    """A `model` with new arguments, which is tried at one `point`.

    Attributes:
        shapes: Of the `sites` that it predicts.
    """

    def __init__(
        self, target: PyroTarget, model: Model, args: Any, kwargs: Any, point: Tensor, sites: Any
    ) -> None:
        self._target, self._function, self._args, self._kwargs = target, model.function, args, kwargs
        try:
            with isolated(point.device):
                nodes = self._run(point)
        except Exception as error:
            check_not_memory(error)
            raise ValueError(
                f"The model failed at the new arguments ({type(error).__name__}: {error})."
            ) from error
        lacking = [k for k, v in nodes.items() if not v["is_observed"] and k not in model.latent]
        values = {k: v["value"] for k, v in nodes.items() if k in lacking or is_point_mass(v)}
        if not any(value.numel() for value in values.values()):
            raise ValueError(
                "There is nothing to predict: the model has no deterministic site, and the draws or the "
                "arguments give all the others. Pass None in place of the observations."
            )
        self.shapes = {name: value.shape for name, value in chosen_sites(values, sites).items()}
        self._cost = Cost(0, _TEMPORARIES * sum(site["value"].numel() for site in nodes.values()))
        old = [k for k in model.discrete if k in lacking and values[k].shape == model.nodes[k]["value"].shape]
        if old:
            warn(
                f"The summed-out {quoted(old)} is drawn from its prior, given the other sites. That is right "
                "for new units, and wrong for any that the data inform."
            )

    def rows(self, x: Tensor, rows: slice) -> Tensor:
        """Compute some `rows` of the simulated values, means and variances at points `x`, as (3, m, k)."""

        def at(point: Tensor) -> list[Tensor]:
            nodes = self._run(point)
            parts = zip(*(_with_moments(nodes[name]) for name in self.shapes), strict=True)
            return [torch.cat([own.flatten() for own in part])[rows] for part in parts]

        found, parts = x.new_empty(3, len(x), rows.stop - rows.start), chunked(x, self._cost)
        with isolated(x.device), torch.no_grad():
            for part, place in zip(parts, found.split(len(parts[0]), 1), strict=True):
                place.copy_(torch.stack(untraced(at, part)))
        return found

    def _run(self, point: Tensor) -> Nodes:
        with poutine.trace() as tracer, _Posterior(self._target.values(point)):
            self._function(*self._args, **self._kwargs)
        return sample_sites(dict(tracer.trace.nodes))


class _Posterior(Messenger):
    """Gives the latent sites their `values`, and leaves the others to be simulated."""

    def __init__(self, values: Sites) -> None:
        super().__init__()
        self.values = values

    def _pyro_sample(self, msg: Any) -> None:
        if (value := self.values.get(msg["name"])) is None or msg["is_observed"]:
            return
        if (shape := msg["fn"].batch_shape + msg["fn"].event_shape).numel() != value.numel():
            raise ValueError(
                f"site {msg['name']!r} was sampled with shape {tuple(value.shape)}, and now has "
                f"{tuple(shape)}. Give the latent values of new units a site with another name"
            )
        msg["value"] = value


def _with_moments(site: Any) -> tuple[Tensor, Tensor, Tensor]:
    """Give a site's value, mean and variance. If its distribution lacks those, the value is its own mean."""
    value = site["value"]
    if not (site["is_observed"] or isinstance(innermost(site), _CIRCULAR)):
        with suppress(NotImplementedError, AttributeError):
            mean, variance = site["fn"].mean, site["fn"].variance
            known = (mean + variance).isfinite().expand_as(value)
            return value, mean.where(known, value), variance.where(known, 0)
    return value, value, torch.zeros_like(value)
