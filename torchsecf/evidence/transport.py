"""An invertible map that takes a posterior close to N(0, I), learned from its draws and their scores.

The units are first standardised given the hubs. Then come a warp of each coordinate, a linear map and another
warp. With s the score in the new coordinates z, these minimise the Fisher divergence E|s + z|². That has n d
equations, and no use for the density's constant.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..draws.problem import Problem
from ..draws.whitening import Frame, whitening
from ..hierarchy.conditional import Conditional
from ..hierarchy.structure import learn_structure

_ITERATIONS = 120  # of L-BFGS, which then costs about as much as a fit by `Auto`
_MOST_DRAWS, _MOST_ENTRIES = 1000, 2**17  # to learn from; each iteration costs some hundred passes over them
_DRAWS_PER_MIXED = 2  # a linear map has d² parameters, and each draw gives d equations
_MOST_MIXED = 256
_PRIOR = 1e-3  # on each parameter's square, in draws: it only keeps unused ones from drifting


class Moved(NamedTuple):
    """Points `z` and their `scores` (n, d), and `volume` (n,), which is log |dx/dz|."""

    z: Tensor
    scores: Tensor
    volume: Tensor


@dataclass(frozen=True)
class Warp:
    """z = e^a sinh(e^b asinh((y - c) / e^w) - s) + m, after Jones and Pewsey (2009). `theta` is (6, d)."""

    theta: Tensor

    def __call__(self, y: Tensor, scores: Tensor, volume: Tensor) -> Moved:
        a, b, c, w, s, m = self._parameters()
        t = (y - c) * (-w).exp()
        squares = 1 + t.square()
        inner = b.exp() * t.asinh() - s
        rate, height = (b - w).exp() * squares.rsqrt(), inner.cosh()
        slope, bend = a.exp() * height * rate, inner.tanh() * rate - t * (-w).exp() / squares
        return Moved(a.exp() * inner.sinh() + m, (scores - bend) / slope, volume - slope.log().sum(-1))

    def inverse(self, z: Tensor) -> Tensor:
        a, b, c, w, s, m = self._parameters()
        return c + w.exp() * ((((z - m) * (-a).exp()).asinh() + s) * (-b).exp()).sinh()

    def _parameters(self) -> tuple[Tensor, ...]:
        """At `theta` zero it is the identity, and to first order each row changes one moment."""
        size, tail, c, w, skew, shift = self.theta
        w, s = w + 1, 2 * skew
        return size + w - tail, tail, c, w, s, shift + c + (size + w - tail).exp() * s.sinh()


@dataclass(frozen=True)
class Mix:
    """z = y `matrix`, for a square one."""

    matrix: Tensor

    def __call__(self, y: Tensor, scores: Tensor, volume: Tensor) -> Moved:
        inverse = torch.linalg.inv_ex(self.matrix)[0]
        return Moved(y @ self.matrix, scores @ inverse.T, volume - self.matrix.detach().slogdet()[1])

    def inverse(self, z: Tensor) -> Tensor:
        return torch.mm(z, torch.linalg.inv_ex(self.matrix)[0])


@dataclass(frozen=True)
class Transport:
    """The `structure` if it has hubs or the dimension is high, then a `frame`'s scaling, then `layers`."""

    structure: Conditional | None
    frame: Frame
    layers: tuple[Warp | Mix, ...] = ()

    def __call__(self, x: Tensor, u: Tensor) -> Moved:
        """From points and scores (n, d)."""
        assert self.frame.scale is not None
        volume = x.new_zeros(len(x))
        if self.structure is not None:
            x, u, volume = self.structure.standardised(x, u)
        return _through(self.layers, Moved(*self.frame(x, u), volume + self.frame.scale.log().sum()))

    def inverse(self, z: Tensor) -> Tensor:
        """The points (n, d) that go to `z`."""
        assert self.frame.scale is not None and self.frame.centre is not None
        for layer in reversed(self.layers):
            z = layer.inverse(z)
        y = self.frame.centre + self.frame.scale * z
        return y if self.structure is None else self.structure.inverse(y)

    @classmethod
    def learn(cls, x: Tensor, u: Tensor) -> "Transport":
        """From points and scores (n, d), of which no coordinate is constant."""
        problem = Problem(x[None], u[None])
        (structure,), (n, d) = learn_structure(problem), (problem.distinct.fewest, x.shape[1])
        mixed = d <= min(n / _DRAWS_PER_MIXED - 1, _MOST_MIXED)
        if structure is not None and mixed and not structure.hubs.varying:
            structure = None
        x, u, _ = problem.evenly_spaced(max(min(_MOST_DRAWS, _MOST_ENTRIES // d), 100))
        x, u = (x[0], u[0]) if structure is None else structure.standardised(x[0], u[0])[:2]
        frame = whitening(Problem(x[None], u[None]).all_distinct(), mix=mixed)
        assert frame.centre is not None and frame.scale is not None
        start = cls(structure, Frame(None, frame.centre[0], frame.scale[0]))
        moved = Moved(*start.frame(x, u), x.new_zeros(len(x)))
        return replace(start, layers=_fit(moved, None if frame.mixing is None else frame.mixing[0][0]))


def _through(layers: tuple[Warp | Mix, ...], moved: Moved) -> Moved:
    for layer in layers:
        moved = layer(*moved)
    return moved


def _fit(start: Moved, whitener: Tensor | None) -> tuple[Warp | Mix, ...]:
    """The layers for standardised points. With no `whitener` (d, d) to start from, there is one warp."""
    n, d = start.z.shape
    # The caller may be in inference mode, whose tensors autograd refuses.
    with torch.inference_mode(False), torch.enable_grad():
        start, whitener = Moved(*(t.clone() for t in start)), None if whitener is None else whitener.clone()
        theta = start.z.new_zeros(6 if whitener is None else 12 + d, d, requires_grad=True)
        least, best = torch.inf, theta.detach().clone()

        def layers(theta: Tensor) -> tuple[Warp | Mix, ...]:
            if whitener is None:
                return (Warp(theta),)
            return Warp(theta[:6]), Mix(whitener + whitener @ theta[12:]), Warp(theta[6:12])

        def closure() -> float:
            nonlocal least, best
            z, scores, _ = _through(layers(theta), start)
            loss = ((z + scores).square().sum() + _PRIOR * theta.square().sum()).div(n).log()
            (slope,) = torch.autograd.grad(loss, theta)
            # The line search backs away from an overflow only if it is shown a number.
            theta.grad, value = slope.nan_to_num(0, 0, 0), loss.nan_to_num(1e3, 1e3, -1e3).item()
            if value < least:
                least, best = value, theta.detach().clone()
            return value

        torch.optim.LBFGS([theta], max_iter=_ITERATIONS, history_size=20, line_search_fn="strong_wolfe").step(
            closure
        )
    return layers(best)
