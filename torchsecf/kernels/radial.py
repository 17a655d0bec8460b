"""Closed-form Stein kernels of a radial base kernel Ψ(z), with z = r'Λr and r = x - y.

The metric Λ is diag(rate / lengthscale²), and u and v are the scores at x and y. The chain rule gives

    first order:   Ψ u·v - 2Ψ' (a + b - tr Λ) - 4Ψ'' s
    second order:  16Ψ'''' s² + 8Ψ''' (4t + s(a + b)) + 4Ψ'' (ab + 2c) - 2Ψ' u'Λv

where s = r'Λ²r, t = r'Λ³r, a = tr Λ + u'Λr, b = tr Λ - v'Λr and c = tr Λ² + (u - v)'Λ²r.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .gram import Gram

FARTHEST = 200.0  # exp(-200) is negligible beside the diagonal; smaller values lead to slow subnormal numbers
NEAREST = 1e-30  # the least z, so that 1 / √z is finite where two points coincide
_ROUNDINGS = 16  # of |x|², which z = |x|² - 2 x·y + |y|² may be off by


class Profile(ABC):
    """A base kernel Ψ(z), with Ψ(0) = 1 and z = rate |x - y|² / lengthscale²."""

    @property
    @abstractmethod
    def rate(self) -> float:
        """The factor in z."""

    @property
    def paper_factor(self) -> float:
        """The lengthscale at which the paper's λ is one."""
        return float(self.rate**0.5)

    @abstractmethod
    def derivatives(self, z: Tensor, count: int) -> list[Tensor]:
        """Evaluate Ψ and its first `count` derivatives at z > 0."""


@dataclass(frozen=True, eq=False)
class RadialGram(Gram):
    """The Stein kernel of `profile`, of `order` 1 or 2. `lengthscale` is (B or 1, 1, d or 1)."""

    profile: Profile
    order: int
    lengthscale: Tensor

    @property
    def parameters(self) -> tuple[Tensor, ...]:
        return (self.lengthscale,)

    def using(self, parameters: Sequence[Tensor]) -> Gram:
        return replace(self, lengthscale=parameters[0])

    def at(self, lengthscale: Tensor, paper: bool = False) -> Gram:
        return replace(self, lengthscale=lengthscale * self.profile.paper_factor if paper else lengthscale)

    def tuned_lengthscale(self) -> Tensor:
        return self.lengthscale.detach()[:, 0, 0]

    def diagonal(self, x: Tensor, u: Tensor) -> Tensor:
        psi, metric = self.profile.derivatives(x.new_full((), NEAREST), self.order), self._metric(x)
        trace = metric.sum(-1)
        if self.order == 1:
            return u.square().sum(-1) - 2 * psi[1] * trace
        constant = 4 * psi[2] * (trace.square() + 2 * metric.square().sum(-1))
        return constant - 2 * psi[1] * (u.square() * metric).sum(-1)

    def block(self, x: Tensor, u: Tensor, y: Tensor, v: Tensor) -> Tensor:
        # The points are centred, or the squared distances would cancel.
        metric, centre = self._metric(x), y.detach().mean(-2, keepdim=True)
        x, y, trace = x - centre, y - centre, metric.sum(-1, keepdim=True)
        z = _squared_distances(x, y, metric)
        # Where two points coincide, a rough profile would take the square root of z's rounding error.
        noise = _ROUNDINGS * torch.finfo(z.dtype).eps * (x.square() * metric).sum(-1, keepdim=True)
        z.masked_fill_(z <= noise + NEAREST, NEAREST)
        a, b = _along(u * metric, x, y, trace), _along(v * metric, y, x, trace, transposed=True)
        psi, both = self.profile.derivatives(z, 2 * self.order), a + b
        isotropic = self.lengthscale.shape[-1] == 1

        def squared(power: int) -> Tensor:
            most = metric.amax(-1, keepdim=True) ** (power - 1) * z
            if isotropic:
                return most
            # Rounding must not lift it above its bound, where a rough profile's derivatives are huge, nor
            # give it a slope where the points coincide.
            return _squared_distances(x, y, metric**power).clamp_min(0).minimum(2 * most) * (z > NEAREST)

        s = squared(2)
        if self.order == 1:
            total = (u @ v.mT).mul_(psi[0]).addcmul_(psi[1], both - trace, value=-2)
            return total.addcmul_(psi[2], s, value=-4)
        if isotropic:
            c = (both - trace).mul_(metric[..., :1])
        else:
            half = metric.square().sum(-1, keepdim=True) / 2
            c = _along(u * metric.square(), x, y, half) + _along(v * metric.square(), y, x, half).mT
        total = (-2 * u * metric @ v.mT).mul_(psi[1]).addcmul_(psi[2], c.addcmul_(a, b, value=0.5), value=8)
        total.addcmul_(psi[3], torch.addcmul(squared(3), s, both, value=0.25), value=32)
        return total.addcmul_(psi[4], s.square(), value=16)

    def _metric(self, x: Tensor) -> Tensor:
        metric = self.profile.rate / self.lengthscale.square()
        return metric.expand(*metric.shape[:-1], x.shape[-1])


def _squared_distances(x: Tensor, y: Tensor, metric: Tensor) -> Tensor:
    """Give r'Λr (B, n, m) by one thin product, where `metric` (B or 1, 1, d) is the diagonal of Λ."""
    xx, yy = ((t.square() * metric).sum(-1, keepdim=True) for t in (x, y))
    left = torch.cat([-2 * x * metric, xx, torch.ones_like(xx)], -1)
    return left @ torch.cat([y, torch.ones_like(yy), yy], -1).mT


def _along(w: Tensor, x: Tensor, y: Tensor, constant: Tensor, transposed: bool = False) -> Tensor:
    """Give `constant` + wᵢ·(xᵢ - yⱼ) by one thin product, as (B, n, m) or `transposed`."""
    left = torch.cat([-w, constant + (w * x).sum(-1, keepdim=True)], -1)
    right = torch.nn.functional.pad(y, (0, 1), value=1.0)
    return right @ left.mT if transposed else left @ right.mT
