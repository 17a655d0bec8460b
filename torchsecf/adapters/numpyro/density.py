"""A NumPyro model's log density, scores and sites at new points."""

from collections.abc import Collection
from typing import Any

from torch import Tensor

from ...draws.draws import Density
from ...draws.sites import Sites, pack, unpack
from ...errors import listed
from ..assembly import IMPROPER, NO_MODEL, matching
from .batching import batched, in_one_batch, precision
from .block import Block
from .run import flattened


def density_of(block: Block, points: Sites, latent: Sites, reported: Collection[str]) -> Density:
    """The density of the only block, whose `points` and `latent` values are each (n, *shape)."""
    like, draw = ({name: site[:1].clone() for name, site in sites.items()} for sites in (points, latent))
    names = list(reported)
    log_density, both = batched(block.log_density), in_one_batch(block.with_score)
    constrain = batched(lambda point: flattened(block.kernel.postprocess_fn(block.args, block.kwargs)(point)))

    def named(x: Tensor) -> Sites:
        return {name: part.to(like[name].dtype) for name, part in unpack(x.detach().cpu(), like).items()}

    def with_score(x: Tensor) -> tuple[Tensor, Tensor]:
        values, scores = both(named(x))
        return values.to(x), pack({name: scores[name] for name in like}, 1).to(x)

    def sites(x: Tensor) -> Sites:
        values = constrain(named(x))
        return matching(x, {name: values[name] for name in names})

    def doubt() -> str | None:
        if block.model is None:
            return NO_MODEL
        return IMPROPER.format(listed(improper)) if (improper := _improper(block, draw)) else None

    return Density(lambda x: log_density(named(x)).to(x.device), doubt, with_score, sites)


def _improper(block: Block, draw: Sites) -> list[str]:
    """The latent sites that have no proper prior; `draw` has one value (1, *shape) of each."""
    import jax
    from numpyro import handlers
    from numpyro.distributions import Distribution, ImproperUniform

    def is_flat(part: Any) -> bool:
        if not isinstance(part, Distribution):
            return isinstance(part, list | tuple) and any(map(is_flat, part))
        flat = isinstance(part, ImproperUniform) or getattr(part, "_mask", None) is False
        return flat or any(map(is_flat, vars(part).values()))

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
