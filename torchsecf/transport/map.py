"""`Transport`: the units are made standard normal given the hubs, and then the hubs are too."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..draws.folds import FOLDS
from ..draws.problem import Problem
from .basis import HubBasis
from .coupling import neighbourly_order
from .hubs import find_hubs
from .joint import constant_table, learn_joint
from .layers import Layer, Step, chain
from .units import Gaussian, learn_gaussian, learn_shape

FEWEST_DRAWS = 100  # distinct ones, to look for hubs: a unit's regression has up to forty slopes
MOST_DRAWS = 4000  # to learn from; with more, a fit is limited by its form and not by noise
_MOST_JOINT = 64  # coordinates; the joint layers have d² parameters, and would double the cost of a large map


class Moved(NamedTuple):
    """Points `z` and their `scores` (n, d), and `log_volume` (n,), which is log |∂x/∂z|."""

    z: Tensor
    scores: Tensor
    log_volume: Tensor


@dataclass(frozen=True)
class Transport:
    """An invertible map from points x to z, which is nearly N(0, I). It is differentiable in its inputs.

    Attributes:
        hubs: Their coordinates.
        order: (d,) the coordinates that move, hubs first. `centre` and `spread` standardise them.
        basis: Functions of the hubs.
        gaussian, shape: The layers for the units given the hubs, or None and none.
        joint: The last layers, for the first `width` coordinates.
    """

    hubs: list[int]
    order: Tensor
    centre: Tensor
    spread: Tensor
    basis: HubBasis
    gaussian: Gaussian | None = None
    shape: Sequence[Layer] = ()
    joint: Sequence[Layer] = ()
    width: int = 0

    @property
    def layers(self) -> list[Layer]:
        """The units' layers."""
        return [*(self.gaussian.layers if self.gaussian else []), *self.shape]

    def split(self, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Split points and scores (n, d) into standardised hubs and units, then their scores."""
        x, u = (x[:, self.order] - self.centre) / self.spread, u[:, self.order] * self.spread
        cut = len(self.hubs)
        return x[:, :cut], x[:, cut:].contiguous(), u[:, :cut], u[:, cut:].contiguous()

    def __call__(self, x: Tensor, u: Tensor) -> Moved:
        """Map points and scores (n, d)."""
        h, w, _, _ = self.split(x, u)
        units = chain(self.layers, self.basis.at(h), w)
        first, rest = torch.cat([h, units.points], 1).tensor_split([self.width], 1)
        joint = chain(self.joint, constant_table(x), first)
        log_volume, push = self._combined(units, joint)
        return Moved(torch.cat([joint.points, rest], 1), push(u), log_volume)

    def pull(self, z: Tensor) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
        """Give the x (n, d) that go to `z`, log |∂x/∂z| (n,), and a function from the scores at x to z's."""
        joint = chain(self.joint, constant_table(z), z[:, : self.width], inverse=True)
        h, w = torch.cat([joint.points, z[:, self.width :]], 1).tensor_split([len(self.hubs)], 1)
        units = chain(self.layers, self.basis.at(h), w.contiguous(), inverse=True)
        x = self.centre.addcmul(self.spread, torch.cat([h, units.points], 1))
        return x.index_select(1, self.order.argsort()), *self._combined(units, joint)

    def _combined(self, units: Step, joint: Step) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        def push(u: Tensor) -> Tensor:
            u = u.index_select(1, self.order) * self.spread
            hub_scores, scores = u.tensor_split([len(self.hubs)], 1)
            scores, gained = units.push(scores)
            first, rest = torch.cat([hub_scores + gained, scores], 1).tensor_split([self.width], 1)
            return torch.cat([joint.push(first)[0], rest], 1)

        return self.spread.log().sum() + units.log_volume + joint.log_volume, push

    @classmethod
    @torch.no_grad()
    def learn(cls, x: Tensor, u: Tensor, joint: bool = True) -> "Transport":
        """Learn the map from points and scores (n, d), of which no coordinate is constant.

        The `joint` layers take nine tenths of the time.
        """
        (x,), (u,), _ = Problem(x[None], u[None]).evenly_spaced(MOST_DRAWS)
        (n, d), found = x.shape, cls._standardiser(x, u)
        # Each draw gives d equations for the d² parameters.
        small = joint and d <= min(_MOST_JOINT, n // 2 - 1)
        found = found._with_units(x, u, 1) if found.hubs or not small else found
        width = d if small else len(found.hubs) * joint
        return found._with_joint(x, u, width) if width else found

    @classmethod
    @torch.no_grad()
    def of_units(cls, x: Tensor, u: Tensor, varying: list[int] | None) -> "Transport":
        """Learn only the layers that the hubs' marginal score needs, which is quick."""
        found = cls._standardiser(x, u, varying)
        return found._with_units(x, u, FOLDS, warp=bool(found.hubs))

    @classmethod
    @torch.no_grad()
    def given_hubs(cls, x: Tensor, u: Tensor, hubs: list[int]) -> "Transport":
        """Learn the units' layers for these `hubs` from points and scores (n, d), to use at others."""
        return cls._standardiser(x, u, hubs=hubs)._with_units(x, u, 1, warp=False)

    @classmethod
    def _standardiser(
        cls, x: Tensor, u: Tensor, varying: list[int] | None = None, hubs: list[int] | None = None
    ) -> "Transport":
        """Make a map with no layers, of the `varying` coordinates. It finds the `hubs` if none are given."""
        centre, spread = x.mean(0), x.std(0).clamp_min(1e-300)
        x, u = (x - centre) / spread, u * spread
        moving = varying or range(x.shape[1])
        order = [moving[j] for j in neighbourly_order(u if varying is None else u[:, varying])]
        if hubs is None:
            index = torch.tensor(order, device=x.device)
            found = find_hubs(x[:, index], u[:, index], spread[index]) if len(x) >= FEWEST_DRAWS else []
            hubs = [order[j] for j in found]
        index = torch.tensor(hubs + [j for j in order if j not in hubs], device=x.device)
        first, rest = index.tensor_split([len(hubs)])
        basis = HubBasis(x[:, first], spread[first], u[:, rest])
        return cls(hubs, index, centre[index], spread[index], basis)

    def _with_joint(self, x: Tensor, u: Tensor, width: int) -> "Transport":
        z, scores, _ = self(x, u)
        return replace(self, joint=learn_joint(self.basis, z[:, :width], scores[:, :width]), width=width)

    def _with_units(self, x: Tensor, u: Tensor, folds: int, warp: bool = True) -> "Transport":
        _, w, hub_scores, scores = self.split(x, u)
        gaussian = learn_gaussian(self.basis, w, scores, hub_scores, folds)
        shape = learn_shape(self.basis, gaussian, w, scores, folds) if warp else []
        return replace(self, gaussian=gaussian, shape=shape)
