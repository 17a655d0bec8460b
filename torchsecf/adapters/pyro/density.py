"""A Pyro model's log density, scores and sites at new points."""

from collections.abc import Callable, Collection
from functools import cache, partial

import torch
from torch import Tensor

from ...draws.draws import Density
from ...draws.sites import Sites, pack, unpack
from ..assembly import CUT, IMPROPER, NO_MODEL, matching
from .batching import Repeated, differentiate, draw_at, values_at
from .derived import values_of
from .isolation import isolated
from .model import Model, quoted
from .transforms import Transforms, constrain, not_onto


def density_of(
    potential: Callable[[Sites], Tensor],
    points: Sites,
    model: Model | None,
    transforms: Transforms,
    reported: Transforms,
    derived: Collection[str],
) -> Density:
    """Minus `potential`, at points in the layout of `points`, each `(n, *shape)`.

    `transforms` lead to the values that the model gets, and `reported` to those that the draws show.
    `derived` names the other sites that they show.
    """
    examples = draw_at({name: points[name] for name in sorted(points)}, slice(2))
    device, names = next(iter(examples.values())).device, list(derived)

    def named(x: Tensor) -> Sites:
        return {name: value.to(examples[name]) for name, value in unpack(x.detach(), examples).items()}

    def both(function: Callable[[Sites], Tensor], lead: int, draws: Sites) -> Sites:
        values, scores = differentiate(function, draws)
        return {"value": values, "score": pack(scores, lead)}

    def scalar(draw: Sites) -> Tensor:
        return potential(draw).sum()

    @cache
    def scorer() -> Repeated:
        vectorised = torch.func.vmap(scalar, randomness="different")
        return Repeated(partial(both, scalar, 0), partial(both, vectorised, 1), examples)

    @cache
    def deriver() -> Repeated:
        assert model is not None
        single = partial(values_of, model, names)
        return Repeated(
            single, torch.func.vmap(single, randomness="different"), constrain(examples, transforms)
        )

    def at(x: Tensor) -> Tensor:
        with isolated(device):
            return -values_at(potential, named(x)).to(x.device)

    def with_score(x: Tensor) -> tuple[Tensor, Tensor]:
        with isolated(device):
            result = scorer()(named(x))
        return result["value"].to(x), result["score"].to(x)

    def sites(x: Tensor) -> Sites:
        with isolated(device), torch.no_grad():
            z = named(x)
            result = constrain(z, reported) | (deriver()(constrain(z, transforms)) if names else {})
            if model is not None:
                # A model that stores its tensors is left with ordinary ones, and not with vmap's.
                model.run(constrain(draw_at(examples, 0), transforms))
        return matching(x, result)

    def batched() -> bool:
        with isolated(device):
            return scorer().chunk > 1

    def doubt() -> str | None:
        if model is None:
            return NO_MODEL
        if improper := model.improper():
            return IMPROPER.format(quoted(improper))
        cut = not_onto(model.latent, transforms, draw_at(examples, 0))
        return CUT.format(quoted(cut)) if cut else None

    return Density(at, doubt, with_score, sites, batched)
