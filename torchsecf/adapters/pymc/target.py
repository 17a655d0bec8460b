"""A PyMC model as a `Target`."""

from functools import cached_property

from torch import Tensor

from ...draws.sites import Sites, draw_at, pack, scalar_labels, unpack
from ...errors import listed, warn
from ...target import Target
from ..assembly import matching
from . import priors, sampled
from .compiled import Compiled
from .layout import Layout


class PyMCTarget(Target):
    """The density of a model whose variables had `values` (n, *shape). A discrete one is held at its first.

    Its sites are those of `reported`, each (chains, n, *shape).
    """

    def __init__(self, compiled: Compiled, layout: Layout, values: Sites, reported: Sites) -> None:
        self._compiled, self._layout, self._draw = compiled, layout, draw_at(values, slice(1))
        self._first = {name: site[0, :1].clone() for name, site in reported.items()}
        self._held = compiled.unconstrain(self._draw)
        self._like = {name: self._held[name] for name in compiled.continuous}
        super().__init__(pack(self._like, 1))
        self.loops = "PyMC compiles it for one point"
        self.labels = scalar_labels({name: site.shape[1:] for name, site in self._like.items()})

    def with_score(self, x: Tensor) -> tuple[Tensor, Tensor]:
        density, scores = self._compiled.with_score(self._named(x))
        return density.to(x), scores.to(x)

    def sites(self, x: Tensor) -> Sites:
        found = self._constrained(x)
        return matching(x, {name: found[name] for name in self._reproduced})

    def unnormalised(self) -> str:
        return priors.doubt(self._compiled, self._draw) or ""

    def _named(self, x: Tensor) -> Sites:
        held = {name: value.expand(len(x), *value.shape[1:]) for name, value in self._held.items()}
        return held | unpack(x.detach().cpu(), self._like)

    def _constrained(self, x: Tensor) -> Sites:
        names = [name for name in self._first if name in self._compiled.model.named_vars]
        return self._layout.to_trace(self._compiled.constrain(self._named(x), names))

    @cached_property
    def _reproduced(self) -> list[str]:
        # Predictions for new data are often written over a deterministic variable of the posterior.
        found, free = self._constrained(pack(self._like, 1)), {rv.name for rv in self._compiled.free}
        kept = [name for name in found if name in free or sampled.agree(found[name], self._first[name])]
        if others := [name for name in self._first if name not in kept]:
            warn(
                f"Left out {listed(others)}: the model does not give the trace's values. Compute them in the "
                "integrand."
            )
        return kept
