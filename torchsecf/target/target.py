"""The one view of a model that the chains, the checks and the evidence have."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .program import Program

Sites = dict[str, Tensor]

# Measured on one core of an AMD EPYC, over the models of benchmarks/race.py. Only their ratio is critical.
_CALL_SECONDS, _ENTRY_SECONDS = 4e-6, 0.7e-9
_START_RADIUS = 2.0  # as in Stan and Pyro
_MISMATCH = 0.05  # of a score's typical size: far more than rounding, and less than a missing Jacobian

IGNORED = (
    "The density ignores some coordinates, as under obs_mask, so it has no integral, and a chain would "
    "wander along them for ever. Write the model without them, and sample again."
)


class Cost(NamedTuple):
    """What a gradient takes: `calls` of torch for the whole batch, and `entries` of tensors for each point.

    These are counted and not timed, so that the choices which follow from them repeat from run to run.
    """

    calls: float
    entries: float

    @classmethod
    def of(cls, program: Program) -> "Cost":
        """Count the cost of a program that takes one point."""
        made = [node for node in program.operations if not getattr(node.target, "is_view", False)]
        return cls(len(program.operations), max(sum(math.prod(n.meta.get("shape", [0])) for n in made), 1))

    @classmethod
    def of_small_model(cls, d: int) -> "Cost":
        """Guess the cost of a model in d dimensions whose cost cannot be counted."""
        return cls(100, 100 * d)

    def seconds(self, points: int) -> float:
        """Estimate how long a CPU takes for a batch of so many points."""
        return _CALL_SECONDS * self.calls + _ENTRY_SECONDS * self.entries * points


class Target:
    """An unnormalised log density on R^d, Jacobian included. A subclass gives at least `with_score`.

    Each method takes points (m, d), and answers on their device and in their dtype. It is quickest if m
    stays the same. A point at which the model fails gets NaN, and spoils no other.

    Attributes:
        like: (0, d) in the model's own dtype and on its device.
        loops: Why it takes the points one at a time, or "" if it takes them together.
        cost: Of a gradient.
    """

    #: Whether `with_score` is all torch operations, which can be compiled.
    in_torch = False
    #: Whether it is a trace, which does not call the user's code and so can be recorded again with more.
    traced = False
    #: Whether results should have a gradient in the `parameters`, through the posterior.
    differentiable = False
    #: It stays the same object for as long as programs that were recorded from the target hold, if any do.
    revision: object = None
    #: A name for each coordinate, such as `theta[0]`, if it has any.
    labels: list[str] | None = None

    def __init__(self, like: Tensor) -> None:
        self.like, self.loops = like.detach()[:0].clone(), ""
        self.cost = Cost.of_small_model(like.shape[-1])

    def with_score(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Evaluate the log density (m,) and the scores (m, d)."""
        raise NotImplementedError

    def log_density(self, x: Tensor) -> Tensor:
        """Evaluate the log density (m,) alone."""
        return self.with_score(x)[0]

    def score(self, x: Tensor) -> Tensor:
        """Evaluate the scores (m, d) alone."""
        return self.with_score(x)[1]

    def sites(self, x: Tensor) -> Sites:
        """Compute the values to report, each (m, *shape): none, if the points themselves are reported."""
        return {}

    def original(self, x: Tensor) -> Tensor | None:
        """Map the points to a distribution's own support, if the target is a distribution."""
        return None

    def observations(self, x: Tensor) -> tuple[Sites, Sites]:
        """Compute each observed site's log likelihood (m, *shape), with its data, if those are known."""
        return {}, {}

    def parameters(self) -> list[Tensor]:
        """List the autograd leaves that the density depends on, if it can be `differentiable` in them."""
        return []

    def attached_log_density(self, x: Tensor) -> Tensor:
        """Compute numbers (m,) with the log density's gradient in the `parameters`, if `differentiable`."""
        raise NotImplementedError

    def attached_sites(self, x: Tensor) -> Sites:
        """Compute the sites that derive from the latent ones, with their gradient in the `parameters`."""
        return {}

    def starts(self, count: int, generator: torch.Generator) -> Tensor:
        """Draw points (count, d) for chains to start from. The density need not be finite at them all."""
        shape = count, self.like.shape[1]
        uniform = torch.rand(shape, generator=generator, dtype=self.like.dtype, device=generator.device)
        return _START_RADIUS * (2 * uniform.to(self.like.device) - 1)

    def unnormalised(self) -> str:
        """Say why the density may not integrate to the model's evidence, or give "" if it does."""
        return ""

    def refresh(self) -> None:
        """Follow whatever has changed in the model or its data. An entry point calls this first."""


def other_scores(found: Tensor, stored: Tensor) -> bool:
    """Say whether the scores (m, d) that a target gives belong to another density than those `stored`."""
    return bool(((found - stored).abs().sum(0) > _MISMATCH * stored.abs().sum(0)).any())


def leaves(tensor: Tensor) -> list[Tensor]:
    """List the tensors that a backward pass from `tensor` would give a gradient."""
    seen, pending = set[Any](), [tensor.view_as(tensor).grad_fn]
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            pending += [parent for parent, _ in node.next_functions]
    return [node.variable for node in seen if hasattr(node, "variable")]
