"""`SteinELBO`: Pyro's `Trace_ELBO`, on weighted particles."""

import math
from collections.abc import Iterator
from typing import Any

from pyro import poutine
from pyro.infer import Trace_ELBO

from ..errors import check_flag, check_integer, check_not_memory, printable, require_fields, warn
from .mixing import Subsamples, mixed_site
from .particles import Particles, stream
from .sites import Supply


class SteinELBO(Trace_ELBO):
    """A loss for `pyro.infer.SVI`, in place of `Trace_ELBO`, with far less noise for about the same cost.

    Gaussian sites of the guide, as in the usual autoguides, share one weighted set of particles. The loss and
    its gradient are unbiased. With over 16 particles, and over twice as many as coordinates, they are exact
    where the integrand is a cubic in the noise. Other sites get plain Monte Carlo.

    Args:
        num_particles: How many times the model is evaluated in a step.
        max_plate_nesting: The depth of the model's plates. By default the first step finds it.
        vectorize_particles: False runs the particles one at a time. So does a model that is found not to
            broadcast, with a warning.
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

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_stream": None}

    def _get_traces(self, model: Any, guide: Any, args: Any, kwargs: Any) -> Iterator[Any]:
        if self._layout is None:
            self._first_run(model, guide, args, kwargs)
        yield from self._run(self._particles(), model, guide, args, kwargs)

    def _first_run(self, model: Any, guide: Any, args: Any, kwargs: Any) -> None:
        """Find the depth of the plates, and the guide's layout."""
        given = self.max_plate_nesting
        self._guess_max_plate_nesting(model, guide, args, kwargs)
        if given != math.inf or not self.vectorize_particles:
            self.max_plate_nesting = given
        with poutine.block():
            fault = self._fault(model, guide, args, kwargs) if self.vectorize_particles else None
            if fault is not None:
                warn(
                    f"The model or the guide does not broadcast over particles ({fault}), so they run one at "
                    "a time, which is far slower. Index and sum from the right, and check max_plate_nesting; "
                    "or pass vectorize_particles=False."
                )
                self.vectorize_particles, self.max_plate_nesting, self._layout = False, math.inf, None
            if self._layout is None:
                next(self._run(self._particles(), model, guide, args, kwargs))

    def _fault(self, model: Any, guide: Any, args: Any, kwargs: Any) -> str | None:
        """What goes wrong with all the particles at once, if anything does."""
        try:
            with Subsamples() as subsamples:
                trace, _ = next(self._run(self._particles(), model, guide, args, kwargs))
        except (RuntimeError, ValueError, IndexError, AssertionError) as error:
            check_not_memory(error)
            return printable(str(error).partition("\n")[0])
        site = mixed_site(model, args, kwargs, trace, subsamples.indices)
        return None if site is None else f"site {site!r} mixes them"

    def _particles(self) -> Particles:
        n, (d, complete) = self.num_particles, self._layout or (0, False)
        # Weights would add to the noise of a site that they know nothing of.
        self._stream = self._stream or stream(n, d, weighted=complete)
        return next(self._stream)

    def _run(self, particles: Particles, model: Any, guide: Any, args: Any, kwargs: Any) -> Iterator[Any]:
        noise, weights = particles
        supplies, trace = [Supply(particles, self.max_plate_nesting)], self._get_vectorized_trace
        if not self.vectorize_particles:
            rows = (
                Particles(row[None], None if weights is None else weights[i]) for i, row in enumerate(noise)
            )
            supplies, trace = [Supply(row, None) for row in rows], self._get_trace
        for supply in supplies:
            with supply:
                traces = trace(model, guide, args, kwargs)
            # A site that the layout lacks gets independent noise, so the step stays unbiased.
            d, complete = self._layout or (0, True)
            if (layout := (max(d, supply.used), complete and supply.complete)) != self._layout:
                self._layout, self._stream = layout, None
            yield traces
