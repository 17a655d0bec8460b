"""The kernels that `Auto` tries, on the hubs or on all the coordinates."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ...draws.whitening import Frame
from ...kernels.radial import RadialGram
from ...kernels.rq import RQ
from .features import Features
from .learning import learn
from .ridge import fit
from .rows import Rows, remoteness
from .stacking import Outcome, variance

#: Of the draws, the share that a polynomial may use up beside a kernel.
POLYNOMIAL_SHARE = 1 / 3
_WIDE, _NARROW = 4.0, 0.7  # lengthscales over sqrt(d), for integrands that are smooth and that jump
_WIDE_NUGGET, _NARROW_NUGGET = 1e-10, 1e-2  # the first interpolates; the second smooths a jump
_MEDIUM, _MEDIUM_NUGGET = 1.5, 1e-3  # between the two
_TEACHERS = 64  # integrands to learn a kernel from; the cost of a step is then set by the draws
_LEARNED_ON = 384  # draws, of a thousand; each step of the learning costs their cube
# Where the learning starts, for smooth and for rough integrands: the lengthscale over sqrt(2d), and the
# nugget.
_STARTS = ((3.0, 1e-6), (1.5, 1e-4))
# Learning from this many draws makes the variance of held-out errors about half of what fresh draws show.
# It takes more where each of many coordinates adds its own parameters.
_OVERFIT, _OVERFIT_PER_COORDINATE = 250, 25


def wide_kernel(frame: Frame, rows: Rows, d: int, landmarks: int, nugget: float = _WIDE_NUGGET) -> Features:
    """A first-order rational quadratic kernel that is nearly a polynomial, in `frame`'s d coordinates."""
    return _radial(
        Features.polynomial(frame, rows, d, POLYNOMIAL_SHARE), rows, _WIDE * d**0.5, nugget, landmarks
    )


def narrow_kernel(frame: Frame, rows: Rows, d: int, landmarks: int) -> Features:
    """The same, but local."""
    features = Features.polynomial(frame, rows, d, POLYNOMIAL_SHARE, most=1)
    return _radial(features, rows, _NARROW * d**0.5, _NARROW_NUGGET, landmarks)


def medium_kernel(frame: Frame, rows: Rows, d: int, landmarks: int) -> Features:
    """The same, for integrands that are smooth but noisy."""
    features = Features.polynomial(frame, rows, d, POLYNOMIAL_SHARE)
    return _radial(features, rows, _MEDIUM * d**0.5, _MEDIUM_NUGGET, landmarks)


def _radial(features: Features, rows: Rows, lengthscale: float, nugget: float, landmarks: int) -> Features:
    gram = RadialGram(RQ(), 1, rows.x.new_full((1, 1, 1), lengthscale))
    return features.with_kernel(gram, rows.x.new_full((1, 2), nugget), rows, landmarks)


def learned_kernel(
    frame: Frame,
    rows: Rows,
    landmarks: int,
    advance: Callable[[int], object],
    members: Tensor | bool = True,
    rough: Tensor | None = None,
) -> Outcome:
    """The fit of a kernel learned from the integrands `members` (B, k), which jump where `rough` (B, 1)."""
    with torch.no_grad():
        frame = _near_the_axes(frame)
        x, u = frame(rows.x, rows.u)
        d, sizes = x.shape[-1], variance(rows.values, rows.mass) * members
        kind = torch.zeros_like(rows.present[:, :1]) if rough is None else rough
        sizes, chosen = sizes.topk(min(_TEACHERS, sizes.shape[1]))
        count = min(int(_LEARNED_ON * min(max(rows.mass.shape[1] / 1000, 1), 4) ** 0.5), landmarks)
        some = replace(rows, x=x, u=u, values=rows.values.take_along_dim(chosen[:, None], 2))
        some = some.thinned(count, remoteness(x, u) * rows.mass.sqrt())
        width, nugget = x.new_tensor(_STARTS)[kind.long()].unbind(-1)
        basis = Features.polynomial(Frame(), some, d, POLYNOMIAL_SHARE)
        gram, nugget = learn(some, basis, sizes > 0, width[..., None] * math.sqrt(2 * d), nugget, advance)
        optimism = (
            1 + (max(_OVERFIT, _OVERFIT_PER_COORDINATE * d) / rows.sizes[:, None, None].to(x)) ** 1.5
        ).sqrt()
    features = Features.polynomial(frame, rows, d, POLYNOMIAL_SHARE).with_kernel(
        gram, nugget, rows, landmarks
    )
    return fit("learned kernel", features, rows).inflated(optimism)


def _near_the_axes(frame: Frame) -> Frame:
    """`frame`, undoing only the strong correlations. A model's own coordinates are the best ones to warp."""
    if frame.mixing is None or frame.scale is None:
        return frame
    covariance = frame.mixing[1] @ frame.mixing[1].mT
    scale = covariance.diagonal(0, 1, 2).sqrt()[:, None]
    correlation = covariance / scale / scale.mT
    values, vectors = torch.linalg.eigh(correlation)
    excess = torch.nn.functional.softshrink(values.clamp_min(1e-16).log(), 1.5)[:, None]
    forward, backward = ((vectors * (sign * excess / 2).exp()) @ vectors.mT for sign in (-1, 1))
    left = (forward @ correlation * forward).sum(-1).sqrt()[:, None]
    return replace(frame, scale=frame.scale * scale, mixing=(forward / left, backward * left))
