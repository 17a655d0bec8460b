"""Mistakes that show in the order of the draws: scores out of step with them, and warm-up left in."""

import torch
from torch import Tensor

from ..uncertainty.autocorrelation import effective_sample_size
from .identities import REPEATS
from .sample import Sample, threshold

_STEP_NOISE = 1.2  # steps of independent draws are correlated, which widens the noise by a fifth
_CLEAR_LEAD = 3.0  # standard errors, by which a lag must fit better than no lag
_FIRST = 4  # draws of a chain that must all lie far out, since a heavy tail can put one anywhere
_SETTLED = 10  # effective draws in the later halves, below which they do not show where the chains end


def compare_steps(sample: Sample) -> tuple[Tensor, Tensor]:
    """Find how many rows late each coordinate's scores are, and whether they move with it; both (B, d).

    A slow chain hides a small shift from Stein's identities, since neighbours have similar scores. Its
    steps are nearly independent, though, and a score moves against its own draw's step and no other.

    Args:
        sample: Consecutive draws.
    """
    moving = sample.residual(sample.z), -sample.s
    steps, changes = (t.unflatten(-1, (sample.chains, -1)).diff().sign() for t in moving)
    batch, d, _, length = steps.shape
    size = 1 << (length + length // 2).bit_length()
    spectrum = (torch.fft.rfft(steps, size).conj() * torch.fft.rfft(changes, size)).sum(2)
    lags = torch.arange(-(length // 2), length // 2 + 1, device=steps.device)
    agreement = torch.fft.irfft(spectrum, size)[..., lags].round()
    moves = steps.abs().sum((2, 3))
    noise = _STEP_NOISE * moves.sqrt()
    peak, index = agreement.max(-1)
    in_step = agreement[..., length // 2]
    shifted = (peak > threshold(batch * d * len(lags)) * noise) & (peak - in_step.abs() > _CLEAR_LEAD * noise)
    return lags[index] * shifted, in_step < -torch.maximum(threshold(batch * d) * noise, moves / 2)


def find_unequal_repeats(sample: Sample) -> Tensor:
    """Find the scores (B, d) that change about as much when the chain stays put as when it moves.

    Args:
        sample: Consecutive draws.
    """
    steps, changes = (t.unflatten(-1, (sample.chains, -1)).diff().flatten(2) for t in (sample.z, sample.s))
    stays = (steps == 0).all(1, keepdim=True)
    count = stays.sum(-1)
    staying = (changes.abs() * stays).sum(-1)
    moving = (changes.abs() * ~stays).sum(-1)
    # Rounding can make different draws equal, but their scores then differ by little.
    unequal: Tensor = (count >= REPEATS) & (staying / count > 0.5 * moving / (steps.shape[-1] - count))
    return unequal


def find_warm_up(sample: Sample) -> Tensor:
    """Find where (B, d) a chain's first draws lie beyond all the later halves, with the score pulling back.

    Distance times score is a squared distance in the target's own units, which a heavy tail cannot inflate.
    """
    z, gradient = (t.unflatten(-1, (sample.chains, -1)) for t in (sample.z, sample.gradient))
    half = z.shape[-1] // 2
    if sample.weights is not None or half < 2 * _FIRST:
        return torch.zeros_like(z[..., 0, 0], dtype=torch.bool)
    z, gradient = (t - t[..., half:].mean((2, 3), keepdim=True) for t in (z, gradient))
    early, late = z[..., :_FIRST], z[..., half:]
    beyond = (early.amin(3) > late.amax((2, 3))[..., None]) | (early.amax(3) < late.amin((2, 3))[..., None])
    limit = threshold(z.shape[:3].numel()) ** 2
    far = early.mean(3).square() > limit * late.square().mean((2, 3))[..., None]
    pulled = early.mean(3) * gradient[..., :_FIRST].mean(3) > limit / 2
    settled = effective_sample_size(late.movedim(1, -1)) > _SETTLED
    early_start: Tensor = beyond & far & pulled
    return early_start.any(2) & settled
