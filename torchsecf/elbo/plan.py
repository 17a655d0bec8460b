"""Choosing the fastest way to run a model's particles that gives `Trace_ELBO`'s answer."""

import math
import re
from functools import partial
from typing import Any

import torch
from pyro import poutine

from ..errors import printable, warn
from .calls import Call
from .mixing import mixed_site, sample_sites
from .particles import Particles
from .vmapped import UnderVmap
from .ways import InTurn, Run, UnderPlate

# A weight that starts at zero hides mixing at first. So steps 1, 16, 256 and so on are checked.
_CHECK_GROWTH = 16


class Plan:
    """How the particles of one kind of call are run.

    Attributes:
        ways: The ways of running all at once that have not failed, the fastest first.
        in_turn: The last resort, or None if the model runs only under a plate.
        faults: Why each way that was given up failed.
        layout: What the guide was seen to ask for: see `Supply.layout`.
    """

    def __init__(self, elbo: Any, call: Call) -> None:
        self.no_noise = torch.empty(elbo.num_particles, 0, dtype=torch.float64, device="cpu")
        self.ways: list[UnderPlate | UnderVmap] = []
        self.in_turn: InTurn | None = None
        self.layout = 0, True
        self.faults: list[str] = []
        self._steps = self._next_check = 0
        self._checked: set[str] = set()
        self._seen: set[str] = set()
        with poutine.block():
            self._first_run(elbo, call)

    def _first_run(self, elbo: Any, call: Call) -> None:
        """One particle goes first, so that no parameter is made with the shape of many."""
        nesting = elbo.max_plate_nesting
        if not elbo.vectorize_particles or elbo.num_particles == 1:
            self.in_turn = InTurn(elbo, nesting)
            self.layout = self.in_turn.alone(call, self.no_noise[0]).layout
            return
        plate, errors = UnderPlate(elbo, nesting), []
        if nesting == math.inf:
            plate.elbo._guess_max_plate_nesting(*call)
            self.in_turn = InTurn(elbo, nesting)
        # Pyro has added one for the particles. A depth that is too small need not stop them in turn.
        for depth in nesting - 1, math.inf:
            if self.in_turn is None:
                try:
                    (way := InTurn(elbo, depth)).alone(call, self.no_noise[0])
                    self.in_turn = way
                except Exception as error:
                    errors.append(error)
        self.ways = [plate]
        if self.in_turn is not None:
            self.ways.append(UnderVmap(elbo, self.in_turn.elbo.max_plate_nesting))
            return
        try:
            plate.run(call, Particles(self.no_noise))
        except Exception as error:
            raise errors[0] from error

    def check_if_due(self, call: Call) -> None:
        """Count a step, and now and then drop the ways that are wrong."""
        self._steps += 1
        if self._steps >= self._next_check:
            self._check(call)
            self._next_check = self._steps * _CHECK_GROWTH

    def _check(self, call: Call) -> None:
        faults = []
        for way in self.ways:
            if (fault := self._fault(way, call)) is None:
                break
            faults.append(fault)
        if not faults:
            return
        if self.in_turn is None:
            warn(f"The model runs only under a plate of particles, and {faults[0]}. Doubt the loss.")
            return
        # A fault of the model or the data is raised here, and leaves the plan as it was.
        with poutine.block():
            self.layout = self.in_turn.alone(call, self.no_noise[0]).layout
        self.drop(faults)

    def _fault(self, way: UnderPlate | UnderVmap, call: Call) -> str | None:
        """What goes wrong with all the particles at once, if anything does."""
        alone = None if self.in_turn is None else partial(self.in_turn.elbo._get_trace, *call)
        try:
            with poutine.block(), torch.enable_grad():
                record, self.layout = way.record(call, self.no_noise)
                with torch.random.fork_rng([]):
                    site = mixed_site(record, len(self.no_noise), alone)
        except Exception as error:  # a model can fail in any way, and a fault of its own recurs in turn
            return None if self.in_turn is None else _first_line(error)
        if site is None:
            return None
        fault = "mixes them" if isinstance(way, UnderPlate) else "has another density there"
        return f"site {site!r} {fault}"

    def run_at_once(self, call: Call, particles: Particles) -> tuple[Run | None, list[str]]:
        """All the particles by the first way that works, if any does; and why those before it failed."""
        faults: list[str] = []
        for way in self.ways:
            try:
                run = way.run(call, particles)
            except Exception as error:
                if self.in_turn is None:
                    raise
                faults.append(_first_line(error))
                continue
            unchecked = self.in_turn is not None and (faults or self._has_new_sites(run))
            if not unchecked or (fault := self._fault(way, call)) is None:
                return run, faults
            faults.append(fault)
        return None, faults

    def _has_new_sites(self, run: Run) -> bool:
        """Whether a site has appeared since the first step. A loop's numbered sites count as one."""
        names = {name for trace in run.traces for name in sample_sites(trace)} - self._seen
        self._seen |= names
        stems = {re.sub(r"\d+", "", name) for name in names} - self._checked
        self._checked |= stems
        return bool(stems) and self._steps > 1

    def drop(self, faults: list[str]) -> None:
        """Give up one way for each fault, now that a later way has worked."""
        if not faults:
            return
        self.ways, self.faults = self.ways[len(faults) :], self.faults + faults
        advice = "Index and sum from the right, and check max_plate_nesting"
        if self.ways:
            outcome = f"so they run under vmap, which gives the same answer but is slower. {advice}."
        else:
            outcome = (
                f"and vmap fails too ({self.faults[-1]}), so they run one at a time, which is far slower. "
                f"{advice}; or pass vectorize_particles=False."
            )
        warn(f"The model or the guide does not broadcast over particles ({self.faults[0]}), {outcome}")


def _first_line(error: Exception) -> str:
    return printable(str(error).partition("\n")[0]) or type(error).__name__
