"""Closed-form Stein kernels of a radial base kernel Ψ(z), with z = r'Λr and r = x - y.

The metric Λ is diag(rate / lengthscale²). With one lengthscale, x → √Λ x and u → u / √Λ give the formulas in
`Profile`, times Λ^order. With one a coordinate the operator stays the plain one, and the chain rule gives

    first order:   Ψ u·v - 2Ψ' (tr Λ + (u - v)'Λr) - 4Ψ'' s
    second order:  16Ψ'''' s² + 8Ψ''' (4t + s(a + b)) + 4Ψ'' (ab + 2c) - 2Ψ' u'Λv

where s = r'Λ²r, t = r'Λ³r, a = tr Λ + u'Λr, b = tr Λ - v'Λr and c = tr Λ² + (u - v)'Λ²r.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..linalg.tiling import product_into, tiles
from .gram import Gram, store
from .pairwise import factors
from .profile import NEAREST, Profile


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
        slope, curvature = self.profile.at_zero()
        if self.lengthscale.shape[-1] == 1:
            rate, d, inverse = self.profile.rate, x.shape[-1], self.lengthscale.squeeze(-1).pow(-2)
            squares = u.square().sum(-1)
            if self.order == 1:
                return squares.add(inverse, alpha=-2 * slope * rate * d)
            return squares.add(inverse, alpha=-2 * curvature * rate * d * (d + 2) / slope) * (
                inverse * (-2 * slope * rate)
            )
        metric = self._metric(x)
        trace = metric.sum(-1)
        if self.order == 1:
            return u.square().sum(-1) - 2 * slope * trace
        constant = 4 * curvature * (trace.square() + 2 * metric.square().sum(-1))
        return constant - 2 * slope * (u.square() * metric).sum(-1)

    def block(self, x: Tensor, u: Tensor, y: Tensor, v: Tensor) -> Tensor:
        if self.lengthscale.shape[-1] > 1:
            return self._anisotropic(x, u, y, v)
        pairs, scale = self._factors(x, u, y, v)
        return self.profile.combine(self.order, x.shape[-1], [torch.bmm(*pair) for pair in pairs]) * scale

    def fill(
        self,
        out: Tensor,
        x: Tensor,
        u: Tensor,
        y: Tensor,
        v: Tensor,
        upper: bool = False,
        scale: Tensor | None = None,
        add: bool = False,
    ) -> None:
        if self.lengthscale.shape[-1] > 1:
            return super().fill(out, x, u, y, v, upper, scale, add)
        pairs, own = self._factors(x, u, y, v)
        scale = own if scale is None else own * scale
        pieces = list(tiles(out, upper))
        # Reused buffers stay in the cache.
        buffers = out.new_empty(len(pairs), out[:, pieces[0][0], pieces[0][1]].numel())
        for rows, columns in pieces:
            target = out[:, rows, columns]
            work = list(buffers[:, : target.numel()].unflatten(1, target.shape))
            for (left, right), buffer in zip(pairs, work, strict=True):
                product_into(buffer, left[:, rows], right[..., columns])
            store(target, self.profile.combine(self.order, x.shape[-1], work), scale, add)

    def _metric(self, x: Tensor) -> Tensor:
        metric = self.profile.rate / self.lengthscale.square()
        return metric.expand(*metric.shape[:-1], x.shape[-1])

    def _factors(
        self, x: Tensor, u: Tensor, y: Tensor, v: Tensor
    ) -> tuple[list[tuple[Tensor, Tensor]], Tensor]:
        """The forms in coordinates where z = |r|², and the factor that this change puts on the kernel."""
        unit, centre = self.lengthscale * self.profile.rate**-0.5, y.mean(-2, keepdim=True)
        left = (x - centre) / unit, u * unit
        right = left if x is y and u is v else ((y - centre) / unit, v * unit)
        return factors(self.profile.forms(self.order, x.shape[-1]), *left, *right), unit ** (-2 * self.order)

    def _anisotropic(self, x: Tensor, u: Tensor, y: Tensor, v: Tensor) -> Tensor:
        metric, centre = self._metric(x), y.detach().mean(-2, keepdim=True)
        x, y = x - centre, y - centre

        def along(left: Tensor | None, right: Tensor | None) -> Tensor:
            """left·r - right·r."""
            total = x.new_zeros(())
            if left is not None:
                total = total + (left * x).sum(-1, keepdim=True) - left @ y.mT
            if right is not None:
                total = total + (right * y).sum(-1, keepdim=True).mT - x @ right.mT
            return total

        def squared(power: int) -> Tensor:
            return along(x * metric**power, y * metric**power)

        z = squared(1).clamp_min(NEAREST)
        # Rounding must not lift s or t above their bounds, where a rough profile's derivatives are huge,
        # nor give them a slope where the points coincide.
        most, apart = 2 * metric.detach().amax(-1, keepdim=True), z > NEAREST
        s, trace = torch.minimum(squared(2).clamp_min(0), most * z) * apart, metric.sum(-1, keepdim=True)
        psi = self.profile.derivatives(z, 2 * self.order)
        if self.order == 1:
            return psi[0] * (u @ v.mT) - 2 * psi[1] * (trace + along(u * metric, v * metric)) - 4 * psi[2] * s
        t = torch.minimum(squared(3).clamp_min(0), most.square() * z) * apart
        a, b = trace + along(u * metric, None), trace + along(None, v * metric)
        c = metric.square().sum(-1, keepdim=True) + along(u * metric.square(), v * metric.square())
        return (
            16 * psi[4] * s.square()
            + 8 * psi[3] * (4 * t + s * (a + b))
            + 4 * psi[2] * (a * b + 2 * c)
            - 2 * psi[1] * ((u * metric) @ v.mT)
        )
