"""A minimiser that takes a fixed number of steps and reads no value, so that a GPU is never waited for."""

from collections.abc import Callable

import torch
from torch import Tensor

_BOUND = 8.0  # on each parameter of `adam`, whose units are e-folds


def adam(gradient: Callable[[Tensor], Tensor], theta: Tensor, steps: int) -> Tensor:
    """Run Adam from `theta`, with a rate for each parameter that grows while its gradient keeps its sign.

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
