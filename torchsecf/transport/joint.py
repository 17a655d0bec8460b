"""Learning the last layers, which treat a few coordinates jointly: a warp, a linear map and another warp.

With s the score in the new coordinates z, they minimise the Fisher divergence E|s + z|². That has n d
equations, and no use for the density's constant.
"""

from typing import Any

import torch
from scipy.optimize import minimize
from torch import Tensor

from ..draws.problem import Problem
from ..draws.whitening import whitening
from .basis import HubBasis, HubTable, HubTerms
from .layers import Affine, Layer, Linear, Warp, chain
from .varying import Varying

_STEPS = 100  # of L-BFGS, which take most of `log_evidence`'s time


def learn_joint(basis: HubBasis, x: Tensor, u: Tensor) -> list[Layer]:
    """Learn from nearly standardised points and scores (n, d). Only the constant of `basis` is used."""
    (n, d), frame = x.shape, whitening(Problem(x[None], u[None]).all_distinct())
    assert frame.centre is not None and frame.scale is not None
    centre, precision = frame.centre[0].T, frame.scale[0].T ** -2
    natural = Varying([basis.constant] * 2, [(centre * precision)[None], -precision[None]])
    start = Affine(natural, 0 * precision[:, 0])
    table = constant_table(x)
    points, _, push = start(table, x)
    root = torch.eye(d, dtype=x.dtype, device=x.device) if frame.mixing is None else frame.mixing[1][0]
    # The caller may be in inference mode, whose tensors autograd refuses.
    with torch.inference_mode(False), torch.enable_grad():
        points, scores, root, table = points.clone(), push(u)[0].clone(), root.clone(), constant_table(x)
        constant = [HubTerms(*(t.clone() for t in basis.constant))] * 4

        def layers(theta: Tensor) -> list[Layer]:
            *warps, mixing = theta.view(d, -1).split([4, 4, d], 1)
            first, last = (Warp(Varying(constant, own[None].split(1, 2))) for own in warps)
            return [first, Linear.of([root + root @ mixing]), last]

        def divergence(theta: Any) -> tuple[float, Any]:
            z, _, push = chain(layers(leaf := x.new_tensor(theta).requires_grad_()), table, points)
            # The prior only keeps unused parameters from drifting.
            value = ((z + push(scores)[0]).square().sum() + leaf.square().sum() / n).log()
            # The line search backs away from an overflow only if it is shown a number.
            slope = torch.autograd.grad(value, leaf)[0].nan_to_num(0, 0, 0)
            return value.nan_to_num(1e3, 1e3).item(), slope.cpu().numpy()

        zeros = [0.0] * d * (8 + d)
        found = minimize(divergence, zeros, jac=True, method="L-BFGS-B", options={"maxfun": _STEPS})
        return [start, *layers(x.new_tensor(found.x))]


def constant_table(like: Tensor) -> HubTable:
    """Make the table of no hubs, whose one row serves every point."""
    return HubTable(like.new_ones(1, 1), like.new_zeros(1, 1), like.new_zeros(1, 0))
