"""`SteinELBO`: Pyro's `Trace_ELBO`, on weighted particles."""

import math
from collections.abc import Hashable, Iterator
from typing import Any

import torch
from pyro.infer import Trace_ELBO

from ..errors import check_flag, check_integer, require_fields
from .calls import Call
from .particles import Particles, stream
from .plan import Plan

_MOST_PLANS = 64  # a loss that is given a new model at every step must not grow for ever


class SteinELBO(Trace_ELBO):
    """A loss for `pyro.infer.SVI`, in place of `Trace_ELBO`, with far less noise for about the same cost.

    Gaussian sites of the guide, as in the usual autoguides, share one weighted set of particles. The loss and
    its gradient are unbiased. With over 16 particles, and over twice as many as coordinates, they are exact
    where the integrand is a cubic in the noise. Other sites get plain Monte Carlo.

    Args:
        num_particles: How many times the model is evaluated in a step.
        max_plate_nesting: The depth of the model's plates. By default the first step finds it.
        vectorize_particles: False runs the particles one at a time. Otherwise a model that is found not
            to broadcast runs under `vmap`, or failing that one at a time, with a warning.
        **options: `Trace_ELBO`'s others, such as `retain_graph`.
    """

    def __init__(
        self,
        num_particles: int = 32,
        max_plate_nesting: float | None = math.inf,
        *,
        vectorize_particles: bool = True,
        **options: Any,
    ) -> None:
        nesting = math.inf if max_plate_nesting is None else max_plate_nesting
        count = check_integer("num_particles", num_particles, 1)
        super().__init__(
            count,
            nesting if nesting == math.inf else check_integer("max_plate_nesting", nesting, 0),
            vectorize_particles=check_flag("vectorize_particles", vectorize_particles) and count > 1,
            **options,
        )
        require_fields(
            super(), "_get_traces", "_get_trace", "_get_vectorized_trace", "_guess_max_plate_nesting"
        )
        # How many Gaussian coordinates the guide has, and whether it has nothing else.
        self._layout: tuple[int, bool] | None = None
        self._stream: Iterator[Particles] | None = None
        self._plans: dict[Hashable, Plan] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_stream": None, "_plans": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"_plans": {}, **state})

    def _get_traces(self, model: Any, guide: Any, args: Any, kwargs: Any) -> Iterator[Any]:
        call = Call(model, guide, args, kwargs)
        plan = self._plan(call)
        particles = self._particles()
        run, faults = plan.run_at_once(call, particles)
        if run is not None:
            plan.drop(faults)
            self._make_room(run.layout)
            yield run.traces
            return
        assert plan.in_turn is not None
        retain_graph = self.retain_graph
        try:
            for count, run in enumerate(plan.in_turn.runs(call, particles), 1):
                # Pyro calls backward for each particle, and an argument's own graph must last until the end.
                self.retain_graph = retain_graph if count == self.num_particles else True
                self._make_room(run.layout)
                yield run.traces
        finally:
            self.retain_graph = retain_graph
        plan.drop(faults)

    def _plan(self, call: Call) -> Plan:
        kind = call.kind(), self.num_particles, self.max_plate_nesting, self.vectorize_particles
        # Later checks leave the generator alone, so that a stored loss carries on as it would have.
        with torch.random.fork_rng([], enabled=self._layout is not None):
            if (plan := self._plans.get(kind)) is None:
                if len(self._plans) == _MOST_PLANS:
                    self._plans.clear()
                plan = self._plans[kind] = Plan(self, call)
            plan.check_if_due(call)
        self._make_room(plan.layout)
        return plan

    def _make_room(self, asked: tuple[int, bool]) -> None:
        """Widen later steps' particles. Until then a new site gets independent noise, with no bias."""
        d, complete = self._layout or (0, True)
        if (layout := (max(d, asked[0]), complete and asked[1])) != self._layout:
            self._layout, self._stream = layout, None

    def _particles(self) -> Particles:
        n, (d, complete) = self.num_particles, self._layout or (0, False)
        if self._stream is None or len((particles := next(self._stream)).noise) != n:
            # Weights would add to the noise of a site that they know nothing of.
            self._stream = stream(n, d, weighted=complete)
            return next(self._stream)
        return particles
