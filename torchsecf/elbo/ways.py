"""Ways to run a step's particles: one at a time, or under a plate. `vmapped.py` has the usual way.

Each gives Pyro's pairs of traces, whose log densities are multiplied by the particles' weights.
"""

import copy
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from pyro.distributions.score_parts import ScoreParts
from pyro.distributions.util import is_identically_zero
from torch import Tensor

from .particles import Particles
from .sites import NoiseLayout, Supply


class Call(NamedTuple):
    """What a step was asked to run."""

    model: Any
    guide: Any
    args: Any
    kwargs: Any


class Traced(NamedTuple):
    """The model's and the guide's `traces`, and the `layout` of the noise that they asked for."""

    traces: tuple[Any, Any]
    layout: NoiseLayout


class InTurn:
    """Runs particles one at a time, as `Trace_ELBO` does by default. This defines the answer.

    It has its own copy of `elbo`, for plates that are `nesting` deep.
    """

    def __init__(self, elbo: Any, nesting: float) -> None:
        self.elbo = copy.copy(elbo)
        self.elbo.max_plate_nesting = nesting

    def alone(self, call: Call, noise: Tensor) -> Traced:
        """Run one particle from its `noise` (d,), with no weight."""
        with Supply(noise[None], None) as supply:
            return Traced(self.elbo._get_trace(*call), supply.layout)

    def run(self, call: Call, particles: Particles) -> Iterable[Traced]:
        """Run all the particles, with their weights."""
        for i, noise in enumerate(particles.noise):
            weight = None if particles.weights is None else particles.weights[i]
            yield weighted(self.alone(call, noise), weight)


class UnderPlate(InTurn):
    """Runs them along a new leftmost dimension, for a model that was written to expect one."""

    def run(self, call: Call, particles: Particles) -> list[Traced]:
        noise, weights = particles
        nesting = self.elbo.max_plate_nesting
        with Supply(noise, nesting) as supply:
            traced = Traced(self.elbo._get_vectorized_trace(*call), supply.layout)
        return [weighted(traced, None if weights is None else weights.view(-1, *[1] * (nesting - 1)))]


def sample_sites(trace: Any) -> list[Any]:
    """List the trace's sample sites, observed or not."""
    return [site for site in trace.nodes.values() if site["type"] == "sample"]


def weighted(traced: Traced, weights: Tensor | None) -> Traced:
    """Multiply the densities by any `weights`, which go to each density's own device and dtype."""
    if weights is None:
        return traced
    for trace in traced.traces:
        for site in sample_sites(trace):
            log_prob = site["log_prob"]
            dtype = log_prob.dtype if log_prob.is_floating_point() else torch.get_default_dtype()
            own = weights.to(dtype).to(log_prob.device)
            product = log_prob * own
            if math.isinf(site["log_prob_sum"].item()):
                # An impossible particle makes the loss infinite, even if its weight is negative.
                product = torch.where(log_prob.isinf(), log_prob, product)
            site["log_prob"], site["log_prob_sum"] = product, product.sum()
            if "score_parts" in site:
                # The score function is multiplied by the other densities, so it has the weight already.
                _, score, entropy = site["score_parts"]
                entropy = entropy if is_identically_zero(entropy) else entropy * own
                site["score_parts"] = ScoreParts(product, score, entropy)
    return traced
