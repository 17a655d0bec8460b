"""A Pyro model as a `Target`. Pyro's machinery runs once, to trace it, and not at every gradient."""

from collections.abc import Callable
from functools import cached_property, partial

import torch
from torch import Tensor

from ...draws.sites import Sites, draw_at, evenly_spaced, num_draws, pack, scalar_labels, unpack
from ...errors import check_not_memory
from ...target import Target
from ...target.batching import Batched
from ..assembly import CUT, IMPROPER, NO_MODEL, matching
from .derived import Derived
from .isolation import isolated
from .model import Model, quoted
from .transforms import Transforms, constrain, not_onto, warn_if_not_onto

_EXAMPLES = 32  # points at which a trace is tried: enough to see a branch that a quarter of them take


class PyroTarget(Target):
    """A model, or a bare potential, whose coordinates are its unconstrained sites in order of name.

    Args:
        points: Unconstrained draws, each `(n, *shape)`, at which the density is finite.
        transforms: They lead to the values that the model gets.
        reported: They lead to the values that the draws show.
        expected: About how many draws there will be, which decides whether a derived site is too large.
    """

    in_torch = traced = True

    def __init__(
        self,
        model: Model | Callable[[Sites], Tensor],
        points: Sites,
        transforms: Transforms,
        reported: Transforms,
        expected: int | None = None,
    ) -> None:
        self.model, self._transforms, self._reported = model, transforms, reported
        self._examples = evenly_spaced({name: points[name] for name in sorted(points)}, _EXAMPLES)
        self._expected = num_draws(points) if expected is None else expected
        self.examples = pack(self._examples, 1)
        self.labels = scalar_labels({name: site.shape[1:] for name, site in self._examples.items()})
        super().__init__(self.examples)
        self._trace()

    def with_score(self, x: Tensor) -> tuple[Tensor, Tensor]:
        values, scores = self._density(x.detach().to(self.like))
        return values.to(x), scores.to(x)

    def log_density(self, x: Tensor) -> Tensor:
        return self._density(x.detach().to(self.like), (0,))[0].to(x)

    def score(self, x: Tensor) -> Tensor:
        return self._density(x.detach().to(self.like), (1,))[0].to(x)

    def sites(self, x: Tensor) -> Sites:
        points = x.detach().to(self.like)
        return matching(x, constrain(self.named(points), self._reported) | self.derived(points))

    def unnormalised(self) -> str:
        if not isinstance(self.model, Model):
            return NO_MODEL
        if improper := self.model.improper():
            return IMPROPER.format(quoted(improper))
        cut = not_onto(self.model.latent, self._transforms, draw_at(self._examples, 0))
        return CUT.format(quoted(cut)) if cut else ""

    def refresh(self) -> None:
        if isinstance(self.model, Model):
            with isolated(self.like.device):
                self.model = self.model.again()
                warn_if_not_onto(self.model.latent, self._transforms, draw_at(self._examples, 0))
        self._trace()

    def named(self, x: Tensor) -> Sites:
        """Points (m, d) as unconstrained sites (m, *shape)."""
        return {name: site.to(self._examples[name].dtype) for name, site in unpack(x, self._examples).items()}

    def joined(self, points: Sites) -> Tensor:
        """Unconstrained sites (m, *shape) as points (m, d)."""
        return pack({name: points[name] for name in self._examples}, 1)

    @cached_property
    def derived(self) -> Callable[[Tensor], Sites]:
        """From points (m, d) to the sites that Pyro does not save."""
        if not isinstance(self.model, Model):
            return lambda x: {}
        return Derived(self.model, self._values, self.examples, self._expected)

    def _one(self, x: Tensor) -> Sites:
        parts = x.split([site.shape[1:].numel() for site in self._examples.values()])
        pairs = zip(self._examples.items(), parts, strict=True)
        # Copies, since a model may write to its own sites.
        return {name: part.view(like.shape[1:]).to(like.dtype, copy=True) for (name, like), part in pairs}

    def _values(self, x: Tensor) -> Sites:
        return constrain(self._one(x), self._transforms)

    def _trace(self) -> None:
        def with_score(x: Tensor) -> tuple[Tensor, Tensor]:
            value = -potential(self._one(leaf := x.detach().requires_grad_())).sum()
            moves = value.requires_grad
            return value, torch.autograd.grad(value, leaf, materialize_grads=True)[0] if moves else 0 * x

        scene = partial(isolated, self.like.device)
        try:
            with scene():
                potential = (
                    self.model.potential(self._transforms) if isinstance(self.model, Model) else self.model
                )
            self._density = Batched(with_score, self.examples, scene)
        except Exception as error:
            check_not_memory(error)
            raise ValueError(
                f"The model or potential_fn failed at the first draw ({type(error).__name__}: {error}). "
                "Whatever it uses must not have changed since it was sampled."
            ) from error
        self.loops, self.cost = self._density.loops, self._density.cost
        vars(self).pop("derived", None)
