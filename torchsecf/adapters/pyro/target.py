"""A Pyro model as a `Target`. Pyro's machinery runs once, to trace it, and not at every gradient."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property

import torch
from torch import Tensor

from ...draws.sites import Sites, draw_at, evenly_spaced, num_draws, pack, scalar_labels, unpack
from ...errors import check_not_memory
from ...target import Target
from ...target.attached import attached, attached_scalar
from ...target.batching import Batched
from ...target.fingerprint import Fingerprint
from ...target.target import leaves
from ..assembly import CUT, IMPROPER, NO_MODEL, matching
from .derived import Derived
from .isolation import isolated
from .likelihood import observations
from .model import Model, bounds, quoted
from .transforms import Transforms, constrain, not_onto, warn_if_not_onto

_EXAMPLES = 32  # points at which a trace is tried: enough to see a branch that a quarter of them take


class PyroTarget(Target):
    """A model, or a bare potential, whose coordinates are its unconstrained sites in order of name.

    Args:
        points: Unconstrained draws, each `(n, *shape)`, at which the density is finite.
        transforms: They lead to the values that the model gets.
        reported: They lead to the values that the draws show.
        expected: About how many draws there will be, which decides whether a derived site is too large.
        differentiable: As for any `Target`.
    """

    in_torch = traced = True
    _fingerprint: Fingerprint | None = None

    def __init__(
        self,
        model: Model | Callable[[Sites], Tensor],
        points: Sites,
        transforms: Transforms,
        reported: Transforms,
        expected: int | None = None,
        differentiable: bool = False,
    ) -> None:
        self.model, self._transforms, self._reported = model, transforms, reported
        self._examples = evenly_spaced({name: points[name] for name in sorted(points)}, _EXAMPLES)
        self._expected = num_draws(points) if expected is None else expected
        self.examples = pack(self._examples, 1)
        self.labels = scalar_labels({name: site.shape[1:] for name, site in self._examples.items()})
        super().__init__(self.examples)
        self.differentiable, self._live = differentiable, list[Tensor]()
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

    def observations(self, x: Tensor) -> tuple[Sites, Sites]:
        if not isinstance(self.model, Model):
            return {}, {}
        return observations(self.model, self.values, x.detach().to(self.like))

    def parameters(self) -> list[Tensor]:
        with isolated(self.like.device):
            return leaves(self._log_density(self.examples[0]))

    def attached_log_density(self, x: Tensor) -> Tensor:
        return self._attached(x.detach().to(self.like))

    def attached_sites(self, x: Tensor) -> Sites:
        if not isinstance(derived := self.derived, Derived) or not derived.names:
            return {}
        found = attached(derived.at, x.detach().to(self.like), self.cost, self._scene)
        return matching(x, dict(zip(derived.names, found, strict=True)))

    def unnormalised(self) -> str:
        if not isinstance(self.model, Model):
            return NO_MODEL
        if improper := self.model.improper():
            return IMPROPER.format(quoted(improper))
        cut = not_onto(self.model.latent, self._transforms, draw_at(self._examples, 0))
        return CUT.format(quoted(cut)) if cut else ""

    def refresh(self) -> None:
        changes = None if self._fingerprint is None else self._fingerprint.changes(self._fingerprinted())
        if changes == []:
            return
        # What has changed once will most likely change again, as a parameter does.
        self._live = [] if changes is None else self._live + changes
        if isinstance(self.model, Model):
            with isolated(self.like.device):
                self.model = self.model.again()
                warn_if_not_onto(self.model.latent, self._transforms, draw_at(self._examples, 0))
        self._trace()
        self.remember()

    def remember(self) -> None:
        """Note what the model does now, so that `refresh` can keep the trace for as long as that holds."""
        self._fingerprint = self._fingerprinted()

    def named(self, x: Tensor) -> Sites:
        """Split points (m, d) into unconstrained sites (m, *shape)."""
        return {name: site.to(self._examples[name].dtype) for name, site in unpack(x, self._examples).items()}

    def joined(self, points: Sites) -> Tensor:
        """Join unconstrained sites (m, *shape) into points (m, d)."""
        return pack({name: points[name] for name in self._examples}, 1)

    @cached_property
    def derived(self) -> Callable[[Tensor], Sites]:
        """From points (m, d) to the sites that Pyro does not save."""
        if not isinstance(self.model, Model):
            return lambda x: {}
        return Derived(self.model, self.values, self.examples, self._expected, self._live)

    def values(self, x: Tensor) -> Sites:
        """Map one point (d,) to the values that the model's latent sites are given."""
        return constrain(self._one(x), self._transforms)

    def _one(self, x: Tensor) -> Sites:
        parts = x.split([site.shape[1:].numel() for site in self._examples.values()])
        pairs = zip(self._examples.items(), parts, strict=True)
        # Copies, since a model may write to its own sites.
        return {name: part.view(like.shape[1:]).to(like.dtype, copy=True) for (name, like), part in pairs}

    def _with_score(self, x: Tensor) -> tuple[Tensor, Tensor]:
        value = self._log_density(leaf := x.detach().requires_grad_())
        if not value.requires_grad:
            return value, 0 * x
        return value, torch.autograd.grad(value, leaf, materialize_grads=True)[0]

    def _log_density(self, x: Tensor) -> Tensor:
        return -self._potential(self._one(x)).sum()

    @cached_property
    def _attached(self) -> Callable[[Tensor], Tensor]:
        return attached_scalar(self._log_density, self.examples, self.cost, self._scene, self._live)

    def _scene(self) -> AbstractContextManager[None]:
        return isolated(self.like.device)

    def _fingerprinted(self) -> Fingerprint:
        with self._scene():
            return Fingerprint(lambda x: [self._log_density(x)], self.examples[0], self._live)

    def _trace(self) -> None:
        model, scene = self.model, self._scene
        if self.differentiable and isinstance(model, Model):
            _check_fixed_supports(model)
        try:
            with scene():
                self._potential = model.potential(self._transforms) if isinstance(model, Model) else model
            self._live += self.parameters() if self.differentiable else []
            self._density = Batched(self._with_score, self.examples, scene, self._live)
        except Exception as error:
            check_not_memory(error)
            raise ValueError(
                f"The model or potential_fn failed at the first draw ({type(error).__name__}: {error}). "
                "Whatever it uses must not have changed since it was sampled."
            ) from error
        self.loops, self.cost = self._density.loops, self._density.cost
        self.revision = object()
        for stale in "derived", "_attached":
            vars(self).pop(stale, None)


def _check_fixed_supports(model: Model) -> None:
    for name, site in model.latent.items():
        if any(bound.requires_grad for bound in bounds(site["fn"].support)):
            raise ValueError(
                f"A bound of site {name!r} requires grad, and differentiable=True cannot follow a support "
                "that moves. Sample on a fixed one and rescale: scale * pyro.sample(..., Uniform(0, 1))."
            )
