"""The pairwise quantities behind every radial Stein kernel, each as one thin matrix product."""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

_FEW_COORDINATES, _FEW_POINTS = 16, 256  # up to these, one dense product beats many small calls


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
    """For each form, (B, n, w) and (B, w, m) whose product is the form at every pair.

    The terms that depend on a row or a column alone are folded into the product, which saves passes over
    the result. Centre the points first, or |r|² cancels.
    """
    d, left = x.shape[-1], _features(x, u)
    features = left if x is y and u is v else _features(y, v)
    if d <= _FEW_COORDINATES and y.shape[-2] <= _FEW_POINTS:
        rights = _as_matrix(forms, d, y.device).expand(len(y), -1, -1).bmm(features.mT)
        return [(left, right) for right in rights.chunk(len(forms), 1)]
    parts = [_right(form, features) for form in forms]
    return [
        (left.narrow(-1, _start(form, d), r.shape[-1]), r.mT) for form, r in zip(forms, parts, strict=True)
    ]


def _start(form: Form, d: int) -> int:
    """The first of the `_features` that the left factor of `form` needs."""
    return 0 if form.z or form.vr else d + 1


def _features(x: Tensor, u: Tensor) -> Tensor:
    xx = (x * x).sum(-1, keepdim=True)
    return torch.cat([x, xx, torch.ones_like(xx), (u * x).sum(-1, keepdim=True), u], -1)


def _right(form: Form, features: Tensor) -> Tensor:
    """The right factor of `form`, which is linear in the `features` of the columns."""
    d = (features.shape[-1] - 3) // 2
    y, yy, one, vy, v = features.split([d, 1, 1, 1, d], -1)
    right = [form.one * one]
    if form.z or form.vr:
        own = _mix(form.z, yy, -form.vr, vy) + right[0]
        right = [_mix(-2 * form.z, y, form.vr, v), form.z * one, own]
    if form.ur or form.uv:
        right += [form.ur * one, _mix(-form.ur, y, form.uv, v)]
    return torch.cat(right, -1)


@lru_cache(maxsize=64)
@torch.inference_mode(False)
def _as_matrix(forms: tuple[Form, ...], d: int, device: torch.device) -> Tensor:
    """Every right factor, padded with zeros, as one linear map. A small problem is mostly call overhead."""
    identity = torch.eye(2 * d + 3, dtype=torch.float64, device=device)
    matrix = identity.new_zeros(len(forms), *identity.shape)
    for own, form in zip(matrix, forms, strict=True):
        right = _right(form, identity).T
        own.narrow(0, _start(form, d), len(right)).copy_(right)
    return matrix.flatten(0, 1)


def _mix(a: float, first: Tensor, b: float, second: Tensor) -> Tensor:
    if not a:
        return b * second
    return (a * first).add(second, alpha=b) if b else a * first
