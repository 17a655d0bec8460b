"""Sites that Pyro does not save: deterministic ones, and the originals of reparameterised ones."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import compress

from torch import Tensor

from ...draws.sites import Sites
from ...errors import warn
from ...target.batching import Batched, agree
from ...target.recording import record
from ...target.simplifying import random_outputs
from .isolation import isolated
from .model import Model, is_point_mass, quoted, sample_sites

_MOST_BYTES = 2**30  # for all the draws of one site, which the user never asked Pyro to keep


class Derived:
    """A function from points (m, d) to the derived sites (m, *shape) of `model`.

    One that is no function of the point is left out with a warning: its average is not a posterior mean.

    Args:
        values: From one point to the values of the latent sites.
        examples: (n, d) points at which the model works.
        expected: About how many draws there will be.
        live: The tensors whose changes it follows.
    """

    def __init__(
        self,
        model: Model,
        values: Callable[[Tensor], Sites],
        examples: Tensor,
        expected: int,
        live: Sequence[Tensor],
    ) -> None:
        self._model, self._values, self._kept = model, values, tuple[int, ...]()
        self._names = [name for name, site in sample_sites(model.nodes).items() if is_point_mass(site)]
        if large := [k for k in self._names if model.nodes[k]["value"].nbytes * expected > _MOST_BYTES]:
            warn(
                f"Left out {quoted(large)}: the draws of each would take over {_MOST_BYTES / 2**30:g} GiB. "
                "Compute the entries that you need in the integrand."
            )
        self._names = candidates = [name for name in self._names if name not in large]
        if not candidates:
            return
        scene = partial(isolated, examples.device)
        # Discrete sites get new random values in each run, so they show up as fresh noise does.
        with scene(), suppress(RuntimeError):
            noisy = random_outputs(record(self._run, examples[0]))
            self._names = [name for name, random in zip(candidates, noisy, strict=False) if not random]
        self._batched = Batched(self._run, examples, scene, live)
        twice = self._batched(examples.repeat(2, 1)) if self._names else []
        fixed = [
            agree(own[: len(examples)], own[len(examples) :]) and i not in self._batched.ragged
            for i, own in enumerate(twice)
        ]
        if dropped := [name for name in candidates if name not in compress(self._names, fixed)]:
            cause = f"the summed-out {quoted(model.discrete)} or on " if model.discrete else ""
            warn(
                f"Left out {quoted(dropped)}: not a fixed-shape function of the continuous latent sites. A "
                f"site that depends on {cause}fresh random numbers has no value at a draw. Record its "
                "conditional mean instead."
            )
        # A reparameterised observation is a point mass too, but one that never moves.
        moves = [
            model.nodes[k]["infer"].get("_deterministic") or (v != v[0]).any()
            for k, v in zip(self._names, twice, strict=True)
        ]
        self._kept = tuple(i for i, flags in enumerate(zip(fixed, moves, strict=True)) if all(flags))

    def __call__(self, x: Tensor) -> Sites:
        found = self._batched(x, self._kept) if self._kept else ()
        return {name: value.contiguous() for name, value in zip(self.names, found, strict=True)}

    @property
    def names(self) -> list[str]:
        """The sites that it gives."""
        return [self._names[i] for i in self._kept]

    def at(self, x: Tensor) -> list[Tensor]:
        """Compute the derived sites at one point (d,), by running the model itself."""
        values = self._run(x)
        return [values[i] for i in self._kept]

    def _run(self, x: Tensor) -> list[Tensor]:
        nodes = self._model.run(self._values(x))
        return [nodes[name]["value"] if name in nodes else x[:0] for name in self._names]
