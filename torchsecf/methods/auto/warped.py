"""A Stein kernel flexible enough to be worth learning."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels.gram import Gram
from ...kernels.radial import FARTHEST
from ...linalg.tiling import split, tile_size
from ...transport.layers import WIDTH

#: The parameters come in this order: these, which all the coordinates share, then each one's `_OWN`.
SHARED = ("rate", "bend", "stretch")
_OWN = (*SHARED, "size", "shift", "tilt", "curvature")
#: Up to this, the draws pin down a kernel that mixes all the coordinates, which then beats one on the hubs.
FEW_DIMENSIONS = 16
_FINEST = 0.25  # standard deviations: the gap between the outermost draws


class Factors(NamedTuple):
    """k0(x, y) = 2^(near(x)·far(y)) left(x)·right(y). Each is (B, n, width); `diagonal` is (B, n)."""

    near: Tensor
    far: Tensor
    left: Tensor
    right: Tensor
    diagonal: Tensor


def count_parameters(d: int) -> int:
    """Count the entries of `WarpedGram.theta` in d dimensions."""
    return len(SHARED) + len(_OWN) * d + (d * d if d <= FEW_DIMENSIONS else 0)


@dataclass(frozen=True, eq=False)
class WarpedGram(Gram):
    """The covariance of div g + u·g, for a random vector field g on whitened coordinates.

    Component j of the field is cⱼ A(x) (G(φ) + kⱼ φⱼ H(φ)), where G and H are independent Gaussian processes
    with the kernel exp(-Σ (φᵢ - φᵢ')² / λᵢ²).

    - φⱼ is a shifted tanh of xⱼ. It can be straight, exponential or sigmoid, which are the shapes that
      Pyro's transforms give to integrands and scores.
    - A is an amplitude that varies smoothly, and offsets a score that grows with a scale parameter.
    - H lets the field stretch along its own coordinate, as it must for a variance.

    All of these are bounded, so Stein's identity holds however heavy the tails.

    Attributes:
        theta: (B, p) parameters, on scales where zero is neutral and one is a modest change.
        lengthscale: (B or 1, 1, 1) every λ when `theta` is zero.
    """

    theta: Tensor
    lengthscale: Tensor

    def resolvable(self, d: int) -> "WarpedGram":
        """Widen each λⱼ where the kernel could hide a needle in a gap between draws.

        Such a needle shifts the estimate and no residual. Learning finds one at a kink in the density.
        """
        ends = [len(SHARED) + j * d for j in (0, 1, 2, 4, 5)]
        shared, rate, bend, between, shift, rest = self.theta.tensor_split(ends, 1)
        nearest = (0.5 * shift.abs() - WIDTH * _bend(bend + shared[:, 1:2])).clamp_min(0)
        steepest = 2 * ((0.5 * shift).cosh() / nearest.cosh()).log() + rate + shared[:, :1]
        excess = (steepest - (self.lengthscale[:, 0] / _FINEST).log()).clamp_min(0)
        return replace(self, theta=torch.cat([shared, rate - excess, bend, between, shift, rest], 1))

    def diagonal(self, x: Tensor, u: Tensor) -> Tensor:
        # The factors take some forty times the memory of the draws.
        slabs = split(x.shape[1], max(tile_size(x.device) // x[:, 0].numel(), 256))
        return torch.cat([self.factors(x[:, rows], u[:, rows]).diagonal for rows in slabs], 1)

    def block(self, x: Tensor, u: Tensor, y: Tensor, v: Tensor) -> Tensor:
        rows, columns = self.factors(x, u), self.factors(y, v)
        return decay(rows.near, columns.far) * (rows.left @ columns.right.mT)

    def factors(self, x: Tensor, u: Tensor) -> Factors:
        """Write the kernel as two thin products, at points and scores (B, n, d).

        Each process enters as αG + β ∂G/∂zⱼ, with z = φ / λ. With r = zⱼ - zⱼ', its covariance is the base
        kernel times (α - 2βr)(α' + 2β'r) + 2ββ', which has rank four.
        """
        d = x.shape[-1]
        ends = [len(SHARED), len(SHARED) + len(_OWN) * d]
        shared, own, mixing = self.theta[:, None].tensor_split(ends, -1)
        all_rates, all_bends, all_stretches = shared.split(1, -1)
        rate, bend, stretch, size, shift, tilt, curvature = own.split(d, -1)
        if mixing.shape[-1]:
            matrix = torch.eye(d, dtype=x.dtype, device=x.device) + 0.05 * mixing.reshape(-1, d, d)
            x, u = x @ matrix, u @ torch.linalg.inv_ex(matrix)[0].mT

        bend, shift = _bend(bend + all_bends), 0.5 * shift
        curve, steepness = torch.addcmul(shift, bend, x).tanh(), shift.cosh().square()
        warp, slope = (curve - shift.tanh()) * (steepness / bend), (1 - curve.square()) * steepness

        level, tilt = (0.5 * x).tanh(), 0.4 * tilt
        curvature = 0.3 * curvature * level
        amplitude = ((level * (tilt + curvature)).sum(-1, keepdim=True) + size).exp()
        shifted_score = torch.addcmul(u, 0.5 * tilt + curvature, 1 - level.square())

        rate, stretch = (rate + all_rates).exp() / self.lengthscale, (stretch + all_stretches - 1).exp()
        alpha, slope, z = amplitude * shifted_score, amplitude * slope, warp * rate
        alpha = torch.stack([alpha, stretch * torch.addcmul(slope, alpha, warp)], -2)
        beta = torch.stack([slope * rate, stretch * slope * z], -2)

        twice = 2 * z
        moment = beta * twice[..., None, :]
        rest = alpha - moment
        cross = torch.addcmul(beta, rest, twice[..., None, :])
        norm = -z.square().sum(-1, keepdim=True)
        one = torch.ones_like(norm)
        return Factors(
            torch.cat([twice, norm, one], -1) * math.log2(math.e),
            torch.cat([z, one, norm], -1),
            torch.cat([rest, moment, cross, beta], -2).flatten(2),
            torch.cat([rest, moment, beta, cross], -2).flatten(2),
            torch.addcmul(alpha.square(), beta, beta, value=2).sum((-2, -1)),
        )


def _bend(parameter: Tensor) -> Tensor:
    return 0.3 * (0.5 * parameter).exp()


def decay(near: Tensor, far: Tensor) -> Tensor:
    """Evaluate the base kernel (B, n, m) from its factors."""
    return (near @ far.mT).clamp_min_(-FARTHEST).exp2_()
