"""The pairwise quantities behind every radial Stein kernel, each as one thin matrix product."""

from typing import NamedTuple

import torch
from torch import Tensor


class Form(NamedTuple):
    """z |r|² + ur u·r + vr v·r + uv u·v + one, where r = x - y and u, v are the scores at x, y."""

    z: float = 0.0
    ur: float = 0.0
    vr: float = 0.0
    uv: float = 0.0
    one: float = 0.0


def factors(
    forms: tuple[Form, ...], x: Tensor, u: Tensor, y: Tensor, v: Tensor
) -> list[tuple[Tensor, Tensor]]:
    """For each form, (..., n, w) and (..., w, m) whose product is the form at every pair.

    The terms that depend on a row or a column alone are folded into the product, which saves passes over
    the result. Centre the points first, or |r|² cancels.
    """
    d = x.shape[-1]
    xx, ux = (x * x).sum(-1, keepdim=True), (u * x).sum(-1, keepdim=True)
    yy, vy = (xx, ux) if x is y and u is v else ((y * y).sum(-1, keepdim=True), (v * y).sum(-1, keepdim=True))
    left = torch.cat([x, xx, torch.ones_like(xx), ux, u], -1)
    pairs = []
    for form in forms:
        right = [torch.full_like(yy, form.one)]
        if form.z or form.vr:
            own = _mix(form.z, yy, -form.vr, vy) + form.one
            right = [_mix(-2 * form.z, y, form.vr, v), torch.full_like(yy, form.z), own]
        if form.ur or form.uv:
            right += [torch.full_like(yy, form.ur), _mix(-form.ur, y, form.uv, v)]
        joined = torch.cat(right, -1)
        start = 0 if form.z or form.vr else d + 1
        pairs.append((left[..., start : start + joined.shape[-1]], joined.mT))
    return pairs


def _mix(a: float, first: Tensor, b: float, second: Tensor) -> Tensor:
    if not a:
        return b * second
    return (a * first).add(second, alpha=b) if b else a * first
