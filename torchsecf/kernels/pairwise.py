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
    """For each form, (..., n, w) and (..., w, m) whose product is the form at every pair.

    The terms that depend on a row or a column alone are folded into the product, which saves passes over
    the result. Centre the points first, or |r|² cancels.
    """
    d, left = x.shape[-1], _features(x, u)
    features = left if x is y and u is v else _features(y, v)
    if d <= _FEW_COORDINATES and y.shape[-2] <= _FEW_POINTS:
        matrix, widths = _as_matrix(forms, d, y.device)
        rights = list((features @ matrix).split(widths, -1))
    else:
        rights = [_right(form, features) for form in forms]
    starts = [0 if form.z or form.vr else d + 1 for form in forms]
    return [(left.narrow(-1, start, r.shape[-1]), r.mT) for start, r in zip(starts, rights, strict=True)]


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
def _as_matrix(forms: tuple[Form, ...], d: int, device: torch.device) -> tuple[Tensor, list[int]]:
    """Every right factor as one linear map, and their widths. A small problem is mostly call overhead."""
    parts = [_right(form, torch.eye(2 * d + 3, dtype=torch.float64, device=device)) for form in forms]
    return torch.cat(parts, -1), [part.shape[-1] for part in parts]


def _mix(a: float, first: Tensor, b: float, second: Tensor) -> Tensor:
    if not a:
        return b * second
    return (a * first).add(second, alpha=b) if b else a * first
