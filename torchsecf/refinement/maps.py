"""The two maps that the chains can move in: the learned transport, and a linear one."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from ..draws.problem import Problem
from ..draws.whitening import whitening
from ..transport import Transport
from ..transport.hubs import find_hubs
from ..transport.map import FEWEST_DRAWS

Push = Callable[[Tensor], Tensor]


class Map(Protocol):
    """An invertible map between points x and z, each (m, d). The log volume (m,) is log |dx/dz|."""

    def __call__(self, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """z, the scores there, and the log volume."""

    def pull(self, z: Tensor) -> tuple[Tensor, Tensor, Push]:
        """x, the log volume, and a function from the scores at x to those at z."""


class Linear:
    """The whitening of points `x` and scores `u` (n, d). Its log volume is a constant, and is left out."""

    def __init__(self, x: Tensor, u: Tensor) -> None:
        frame = whitening(Problem(x[None], u[None]))
        assert frame.centre is not None and frame.scale is not None
        self._centre, self._scale = frame.centre[0], frame.scale[0]
        self._mixing = None if frame.mixing is None else (frame.mixing[0][0], frame.mixing[1][0])

    def __call__(self, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        z = (x - self._centre) / self._scale
        return z if self._mixing is None else z @ self._mixing[0], self._push(u), x.new_zeros(len(x))

    def pull(self, z: Tensor) -> tuple[Tensor, Tensor, Push]:
        scaled = z if self._mixing is None else z @ self._mixing[1].T
        return self._centre.addcmul(scaled, self._scale), z.new_zeros(len(z)), self._push

    def _push(self, u: Tensor) -> Tensor:
        return u * self._scale if self._mixing is None else (u * self._scale) @ self._mixing[1]


def hubs_of(transform: Map | None) -> list[int]:
    """The coordinates on which a map makes the others depend."""
    return transform.hubs if isinstance(transform, Transport) else []


def learn(x: Tensor, u: Tensor, earlier: Map | None, exploring: bool) -> Transport:
    """The transport of points and scores (n, d), with the hubs of an `earlier` map if that has any.

    A map for `exploring` does not warp its hubs. Scores cannot tell how much mass lies beyond the draws, so a
    warp may send the last draw to the normal's far tail, and hide the rest of a funnel's neck behind it.
    """
    if not isinstance(earlier, Transport) or not (hubs := earlier.hubs):
        earlier = Transport.learn(x, u)
        hubs = max(earlier.hubs, _hubs_away_from_necks(x, u), key=len)
        if not hubs:
            return earlier
    return earlier.refitted(x, u, hubs, joint=not exploring)


def _hubs_away_from_necks(x: Tensor, u: Tensor) -> list[int]:
    """A few huge scores in a funnel's neck hide its scale, so this leaves out the largest third."""
    rows = (u / u.abs().sort(0).values[len(u) // 2]).square().sum(1).argsort()[: 2 * len(x) // 3]
    spread, centre = torch.std_mean(x[rows], 0)
    if len(x[rows, 0].unique()) < FEWEST_DRAWS:
        return []
    return find_hubs((x[rows] - centre) / spread, u[rows] * spread, spread)
