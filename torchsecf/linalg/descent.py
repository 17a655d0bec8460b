"""Minimisers that take a fixed number of steps and never read a value, so that a GPU is never waited for."""

from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

_HISTORY = 12  # pairs that L-BFGS remembers; Nocedal and Wright suggest 3 to 20
_BOUND = 8.0  # on each parameter of `adam`, whose units are e-folds


def adam(gradient: Callable[[Tensor], Tensor], theta: Tensor, steps: int) -> Tensor:
    """Adam from `theta`, with a rate for each parameter that grows while its gradient keeps its sign.

    That rule (Jacobs 1988) lets some parameters travel far while others sit in a narrow valley. No step
    branches on a comparison, so the result moves smoothly with the data.
    """
    momentum, power, rate = torch.zeros_like(theta), torch.zeros_like(theta), torch.full_like(theta, 0.3)
    for step in range(1, steps + 1):
        slope = gradient(theta)
        squares = slope.square()
        agreement = slope * momentum / torch.addcmul(squares + 1e-8, momentum, momentum)
        rate = (rate * (0.75 * agreement - 0.125).exp()).clamp_max(1)
        momentum, power = momentum.lerp(slope, 0.3), power.lerp(squares, 0.1)
        size = (1 - (step - 1) / steps) / (1 - 0.7**step)
        direction = momentum / ((power / (1 - 0.9**step)).sqrt() + 1e-4)
        theta = theta.addcmul(rate, direction, value=-size).clamp(-_BOUND, _BOUND)
    return theta


def lbfgs(objective: Callable[[Tensor], tuple[Tensor, Tensor]], theta: Tensor, steps: int) -> Tensor:
    """L-BFGS from `theta` (p,), where `objective` gives a value and its gradient.

    In place of a line search, a step that does not descend is discarded, and the next one is shorter.
    """
    (value, slope), history = objective(theta), deque[tuple[Tensor, Tensor, Tensor]](maxlen=_HISTORY)
    rate, scale = torch.ones_like(value), 0.1 / slope.norm().clamp_min(1e-100)
    for _ in range(steps):
        direction, shares = slope, []
        for step, change, weight in reversed(history):
            shares.append(weight * (step @ direction))
            direction = direction.addcmul(shares[-1], change, value=-1)
        direction = scale * direction
        for (step, change, weight), share in zip(history, reversed(shares), strict=True):
            direction = direction.addcmul(share - weight * (change @ direction), step)
        step = -rate * direction
        new_value, new_slope = objective(theta + step)
        better, change = new_value < value, (new_slope - slope).nan_to_num(0, 0, 0)
        curvature = step @ change
        useful = better & (curvature > 1e-100)
        history.append((step, change.where(useful, 0), curvature.reciprocal().where(useful, 0)))
        scale = (curvature / (change @ change)).where(useful, scale)
        rate = (4 * rate).clamp_max(1).where(better, rate / 4)
        theta, value = (theta + step).where(better, theta), new_value.where(better, value)
        slope = slope + change.where(better, 0)
    return theta
