"""`SteinELBO`: Pyro's `Trace_ELBO`, on weighted particles."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import torch
from pyro import poutine
from pyro.infer import Trace_ELBO

from ..errors import check_flag, check_integer, printable, require_fields, warn
from .particles import Particles, stream
from .sites import NoiseLayout
from .vmapped import UnderVmap
from .ways import Call, InTurn, UnderPlate


class SteinELBO(Trace_ELBO):
    """A loss for `pyro.infer.SVI`, in place of `Trace_ELBO`, with far less noise for about the same cost.

    Gaussian sites of the guide, as in the usual autoguides, share one weighted set of particles. The loss and
    its gradient are unbiased. With over 16 particles, and over twice as many as coordinates, they are exact
    where the integrand is a cubic in the noise. Other sites get plain Monte Carlo.

    Args:
        num_particles: How many times the model is evaluated in a step.
        max_plate_nesting: The depth of the model's plates. It is needed only by a model that is written
            for a plate of particles, or that has batch dimensions outside its plates.
        vectorize_particles: False runs the particles one at a time. Otherwise they run under `vmap`, or
            failing that one at a time, with a warning.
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
        require_fields(super(), "_get_traces", "_get_trace", "_get_vectorized_trace")
        # How many Gaussian coordinates the guide has, and whether it has nothing else.
        self._layout: tuple[int, bool] | None = None
        self._stream: Iterator[Particles] | None = None
        self._ways: dict[tuple[Any, ...], InTurn] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_stream": None, "_ways": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"_ways": {}, **state})

    def _get_traces(self, model: Any, guide: Any, args: Any, kwargs: Any) -> Iterator[Any]:
        call = Call(model, guide, args, kwargs)
        # A new `poutine.scale` or lambda around the same code needs no new trial.
        parts = poutine.unwrap(model), poutine.unwrap(guide)
        options = self.num_particles, self.max_plate_nesting, self.vectorize_particles
        key = *(getattr(part, "__code__", type(part)) for part in parts), options
        if key not in self._ways:
            # A trial leaves the generator alone, so that a stored loss carries on as it would have.
            with poutine.block(), torch.random.fork_rng([]):
                self._ways[key] = self._choose_way(call)
        way, particles = self._ways[key], self._particles()
        try:
            runs = way.run(call, particles)
        except Exception:
            # Either the data are at fault, which is raised here, or the model has changed its ways.
            with poutine.block():
                way = self._ways[key] = self._choose_way(call)
            runs = way.run(call, particles)
        retain_graph, last = self.retain_graph, self.num_particles if type(way) is InTurn else 1
        try:
            for count, traced in enumerate(runs, 1):
                # Pyro calls backward for each particle, and an argument's own graph must last until the end.
                self.retain_graph = retain_graph if count == last else True
                self._make_room(traced.layout)
                yield traced.traces
        finally:
            self.retain_graph = retain_graph

    def _choose_way(self, call: Call) -> InTurn:
        """Try one particle, so that no parameter is made with the shape of many, and then try them all."""
        trial = Particles(torch.empty(self.num_particles, 0, dtype=torch.float64, device="cpu"))
        errors = []
        # Pyro has added one for the particles. A depth that is too small need not stop them.
        for nesting in dict.fromkeys([self.max_plate_nesting - self.vectorize_particles, math.inf]):
            try:
                self._make_room(InTurn(self, nesting).alone(call, trial.noise[0]).layout)
            except Exception as error:
                errors.append(error)
            else:
                return self._fastest(call, trial, nesting)
        if self.vectorize_particles and self.max_plate_nesting < math.inf:
            with suppress(Exception):
                plate = UnderPlate(self, self.max_plate_nesting)
                self._make_room(plate.run(call, trial)[0].layout)
                errors.clear()
        if errors:
            raise errors[0]
        warn(
            "The model runs only under a plate of particles, so the loss is wrong if it mixes them, as "
            "z - z.mean() would. Write it for one particle, and check max_plate_nesting."
        )
        return plate

    def _fastest(self, call: Call, trial: Particles, nesting: float) -> InTurn:
        if self.vectorize_particles:
            try:
                (way := UnderVmap(self, nesting)).check(call, trial)
                return way
            except Exception as error:  # a model can fail under vmap in any way
                cause = printable(str(error).partition("\n")[0]) or type(error).__name__
                warn(
                    f"The particles cannot run under vmap ({cause}), so they run one at a time, which is far "
                    "slower. Do not branch on a latent value, or pass vectorize_particles=False."
                )
        return InTurn(self, nesting)

    def _make_room(self, asked: NoiseLayout) -> None:
        """Widen later steps' particles. Until then a new site gets independent noise, with no bias."""
        d, complete = self._layout or (0, True)
        if (layout := (max(d, asked.width), complete and asked.complete)) != self._layout:
            self._layout, self._stream = layout, None

    def _particles(self) -> Particles:
        n, (d, complete) = self.num_particles, self._layout or (0, False)
        if self._stream is None or len((particles := next(self._stream)).noise) != n:
            # Weights would add to the noise of a site that they know nothing of.
            self._stream = stream(n, d, weighted=complete)
            return next(self._stream)
        return particles
