"""A NumPyro model as a `Target`."""

from collections.abc import Collection
from typing import Any

from torch import Tensor

from ...draws.sites import Sites, pack, unpack
from ...errors import listed
from ...target import Target
from ...target.chunks import bisecting, no_score
from ..assembly import IMPROPER, NO_MODEL, is_flat, matching
from .batching import Mapped, precision
from .block import Block
from .run import flattened


class NumPyroTarget(Target):
    """The density of one `block`, whose `points` and `latent` values are each (n, *shape).

    Any sites that the block does not move are held at their first draw. Those `reported` are its sites.
    """

    def __init__(self, block: Block, points: Sites, latent: Sites, reported: Collection[str]) -> None:
        self._block, self._reported = block, list(reported)
        self._like, self._draw = (
            {name: site[:1].clone() for name, site in own.items()} for own in (points, latent)
        )
        super().__init__(pack(self._like, 1))
        held = {name: site[0].numpy() for name, site in self._draw.items()}
        self._with_score = Mapped(lambda point: block.with_score(point, held))
        self._sites = Mapped(
            lambda point: flattened(block.kernel.postprocess_fn(block.args, block.kwargs)(point))
        )

    def with_score(self, x: Tensor) -> tuple[Tensor, Tensor]:
        def both(points: Tensor) -> tuple[Tensor, Tensor]:
            values, scores = self._with_score(self._named(points))
            return values.to(x), pack({name: scores[name] for name in self._like}, 1).to(x)

        values, scores = bisecting(both, x, no_score)
        return values, scores

    def sites(self, x: Tensor) -> Sites:
        values = self._sites(self._named(x))
        return matching(x, {name: values[name] for name in self._reported if name in values})

    def unnormalised(self) -> str:
        if self._block.model is None:
            return NO_MODEL
        return IMPROPER.format(listed(improper)) if (improper := _improper(self._block, self._draw)) else ""

    def refresh(self) -> None:
        self._with_score.refresh(self._like)
        self._sites.refresh(self._like)

    def _named(self, x: Tensor) -> Sites:
        return {
            name: part.to(self._like[name].dtype)
            for name, part in unpack(x.detach().cpu(), self._like).items()
        }


def _improper(block: Block, draw: Sites) -> list[str]:
    """List the latent sites that have no proper prior; `draw` has one value (1, *shape) of each."""
    import jax
    from numpyro import handlers

    names: list[str] = []

    def look(values: Any) -> None:
        model = handlers.substitute(handlers.seed(block.model, 0), values)
        sites = handlers.trace(model).get_trace(*block.args, **block.kwargs)
        names.extend(
            name
            for name, site in sites.items()
            if site["type"] == "sample" and not site["is_observed"] and is_flat(site["fn"])
        )

    with precision(draw):
        jax.eval_shape(look, {name: site[0].numpy() for name, site in draw.items()})
    return names
