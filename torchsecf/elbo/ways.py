"""Ways to run a step's particles: one at a time, or under a plate. `vmapped.py` has a third.

Each gives Pyro's pairs of traces, whose log densities are multiplied by the particles' weights.
"""

import copy
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from pyro.distributions.score_parts import ScoreParts
from pyro.distributions.util import is_identically_zero
from torch import Tensor

from .calls import Call
from .mixing import Record, Recorder, sample_sites
from .particles import Particles
from .sites import Supply


class Run(NamedTuple):
    """The model's and the guide's `traces`, and the `layout` of the noise that they asked for."""

    traces: tuple[Any, Any]
    layout: tuple[int, bool]


class Way:
    """Runs particles by its own copy of `elbo`, for plates that are `nesting` deep."""

    def __init__(self, elbo: Any, nesting: float) -> None:
        self.elbo = copy.copy(elbo)
        self.elbo.max_plate_nesting = nesting

    def alone(self, call: Call, noise: Tensor) -> Run:
        """One particle, from its `noise` (d,), with no weight."""
        with Supply(noise[None], None) as supply:
            return Run(self.elbo._get_trace(*call), supply.layout)


class InTurn(Way):
    """One at a time, as `Trace_ELBO` runs them by default. This defines the answer."""

    def runs(self, call: Call, particles: Particles) -> Iterator[Run]:
        for i, noise in enumerate(particles.noise):
            run = self.alone(call, noise)
            yield run if particles.weights is None else weighted(run, particles.weights[i])


class UnderPlate(Way):
    """All at once, along a new leftmost dimension. It is the fastest, but the model must broadcast."""

    def run(self, call: Call, particles: Particles) -> Run:
        noise, weights = particles
        nesting = self.elbo.max_plate_nesting
        with Supply(noise, nesting) as supply:
            run = Run(self.elbo._get_vectorized_trace(*call), supply.layout)
        return run if weights is None else weighted(run, weights.view(-1, *[1] * (nesting - 1)))

    def record(self, call: Call, noise: Tensor) -> tuple[Record, tuple[int, bool]]:
        with Recorder(differentiable=True) as recorder:
            run = self.run(call, Particles(noise))
        record = recorder.record(run.traces)
        indices = {name: t.expand(len(noise), *t.shape) for name, t in record.indices.items()}
        return record._replace(indices=indices), run.layout


def weighted(run: Run, weights: Tensor) -> Run:
    """`run` with its densities times `weights`, which go to each density's own device and dtype."""
    moved: dict[tuple[torch.dtype, torch.device], Tensor] = {}
    for trace in run.traces:
        for site in sample_sites(trace).values():
            log_prob = site["log_prob"]
            dtype = log_prob.dtype if log_prob.is_floating_point() else torch.get_default_dtype()
            if (key := (dtype, log_prob.device)) not in moved:
                moved[key] = weights.to(dtype).to(log_prob.device)
            product = log_prob * moved[key]
            if math.isinf(site["log_prob_sum"].item()):
                # An impossible particle makes the loss infinite, even if its weight is negative.
                product = torch.where(log_prob.isinf(), log_prob, product)
            site["log_prob"], site["log_prob_sum"] = product, product.sum()
            if "score_parts" in site:
                # The score function is multiplied by the other densities, so it has the weight already.
                _, score, entropy = site["score_parts"]
                entropy = entropy if is_identically_zero(entropy) else entropy * moved[key]
                site["score_parts"] = ScoreParts(product, score, entropy)
    return run
