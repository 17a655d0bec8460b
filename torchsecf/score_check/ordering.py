"""Mistakes that show in the order of the draws: scores out of step with them, and warm-up left in."""

import math

import torch
from torch import Tensor

from ..linalg.columns import running_sum
from .sample import SHORTEST_CHAIN, Sample, autocorrelation_time, invert, threshold


def compare_steps(sample: Sample) -> tuple[Tensor, Tensor]:
    """How many rows late each coordinate's scores are, and whether they move with it; both (B, d).

    A slow chain hides a small shift from Stein's identities, since neighbours have similar scores. Its
    steps are nearly independent, though, and a score moves against its own draw's step and no other.

    Args:
        sample: Consecutive draws.
    """
    steps, changes = (
        t.unflatten(-1, (sample.chains, -1)).diff().sign() for t in (sample.residual(sample.z), -sample.s)
    )
    batch, d, _, length = steps.shape
    size = 1 << (length + length // 2).bit_length()
    spectrum = (torch.fft.rfft(steps, size).conj() * torch.fft.rfft(changes, size)).sum(2)
    lags = torch.arange(-(length // 2), length // 2 + 1, device=steps.device)
    agreement = torch.fft.irfft(spectrum, size)[..., lags].round()
    moves = steps.abs().sum((2, 3))
    # Steps of independent draws are correlated, which widens the noise by a fifth.
    noise = 1.2 * moves.sqrt()
    peak, index = agreement.max(-1)
    in_step = agreement[..., length // 2]
    shifted = (peak > threshold(batch * d * len(lags)) * noise) & (peak - in_step.abs() > 3 * noise)
    return lags[index] * shifted, in_step < -torch.maximum(threshold(batch * d) * noise, moves / 2)


def find_unequal_repeats(sample: Sample) -> Tensor:
    """(B, d) whether a score changes about as much when the chain stays put as when it moves.

    Args:
        sample: Consecutive draws.
    """
    steps, changes = (t.unflatten(-1, (sample.chains, -1)).diff().flatten(2) for t in (sample.z, sample.s))
    stays = (steps == 0).all(1, keepdim=True)
    count = stays.sum(-1)
    staying = (changes.abs() * stays).sum(-1)
    moving = (changes.abs() * ~stays).sum(-1)
    # Rounding can make different draws equal, but their scores then differ by little.
    unequal: Tensor = (count >= 10) & (staying / count > 0.5 * moving / (steps.shape[-1] - count))
    return unequal


def find_warm_up(sample: Sample) -> Tensor:
    """(B, d) whether a chain starts far from where the chains end, with the score pulling it back.

    The first few draws are compared with the later halves, for several meanings of "few". Distance times
    score is the square of a distance in the target's own units, which a slow chain cannot inflate.
    """
    z, gradient = (t.unflatten(-1, (sample.chains, -1)) for t in (sample.z, sample.gradient))
    d, length = z.shape[1], z.shape[-1]
    if sample.weights is not None or length < SHORTEST_CHAIN:
        return torch.zeros(z.shape[:2], dtype=torch.bool, device=z.device)
    half = length // 2
    z, gradient = (t - t[..., half:].mean((2, 3), keepdim=True) for t in (z, gradient))
    scale = z[..., half:].square().mean((2, 3), keepdim=True).sqrt()
    z, gradient = (z / scale).where(scale > 0, 0.0), gradient * scale
    # A direction picked from many can look well mixed by chance, so none counts as faster than is typical.
    times = autocorrelation_time(z[..., half:])[1][..., None, None]
    time = times.mean(1, keepdim=True)
    found = _starts_in_a_transient(z, gradient, times.maximum(time))
    if sample.precision is not None:
        late = z[..., half:].flatten(2)
        precision = invert(late @ late.mT / late.shape[-1])
        # The later draws overfit their own covariance, by more the fewer of them are independent.
        unseen = (1 + d * time / late.shape[-1]).sqrt()
        residual = precision @ z.flatten(2) / precision.diagonal(0, 1, 2)[..., None]
        found |= _starts_in_a_transient(residual.view_as(z), gradient, times.maximum(time), unseen)
        # In a correlated target no one score need pull back along the longest axis, but their sum does.
        axis = z[..., :1].mean(2, keepdim=True)
        along = (precision @ axis.flatten(2))[..., None]
        position = (along * z).sum(1, keepdim=True) / (along * axis).sum(1, keepdim=True)
        summed = _starts_in_a_transient(
            position, (axis * gradient).sum(1, keepdim=True), time, unseen, freedom=d
        )
        found |= summed & (axis.abs() >= axis.abs().amax(1, keepdim=True) / 2)[..., 0, 0]
    # Sorted points and grids start at an extreme too.
    steps = z.diff().sign()
    found &= (steps.amax((2, 3)) > 0) & (steps.amin((2, 3)) < 0)
    return found


def _starts_in_a_transient(
    z: Tensor, gradient: Tensor, time: Tensor, unseen: Tensor | float = 1.0, freedom: int = 1
) -> Tensor:
    """(B, k) whether the mean of a chain's first 1, 4, 16, ... draws is too far out for a stationary chain.

    `z` and the potential's `gradient` are (B, k, chains, length), centred on their later halves. A mean is
    too far out if its squared distance and its potential energy both exceed a chi-squared limit.
    `time` (B, k, 1, 1) is the autocorrelation time, `unseen` is how much wider the earlier draws may be by
    chance, and `freedom` is the number of dimensions that the direction was picked from.
    """
    batch, k, chains, length = z.shape
    half = length // 2
    late = z[..., half:]
    variance = late.square().mean((2, 3), keepdim=True)
    counts = 4 ** torch.arange(int(math.log(half, 4)) + 1, device=z.device)
    start, slope, side = (
        running_sum(t[..., :half], -1)[..., counts - 1] / counts for t in (z, gradient, z.sign())
    )

    # Both are about `freedom` times `noise` in a stationary chain. Scaling the scores changes neither.
    far = (start / unseen).square() / variance
    stiffness = (variance * gradient[..., half:].square().mean((2, 3), keepdim=True)).sqrt()
    energy = start * slope / stiffness.clamp(min=1.0)
    noise = (time / counts).clamp(max=1.0) + time / (half * chains)
    chance = (1.2 * threshold(batch * k * chains * len(counts)) + math.sqrt(freedom) - 1) ** 2
    limit = (chance * noise * (1 + 4 * time / (half * chains))).clamp(min=1.0)
    # Warm-up begins at its farthest. A chain that leaves and comes back is more likely to be in a tail.
    limit = limit.where(start[..., :2].mean(-1, keepdim=True) / start > 0.8, 2 * limit)
    # On a skewed target one of the two lags behind the other.
    beyond_limit = (torch.minimum(far, energy) > limit / 2) & (far * energy > limit**2)

    # Heavy tails have outliers anywhere: a few draws must beat every later one, and many must agree.
    extreme = (start / unseen).abs() / late.abs().amax((2, 3), keepdim=True)
    unusual = ((extreme > 1.3) | (counts >= 16)) & (side * start.sign() > 0.6)
    # Their gradient is also small, however far out the chain is, so there the distance must do alone.
    outlying = (extreme > 10) & (energy > 0) & (time < half / 10) & (counts > 1)
    found: Tensor = unusual & (beyond_limit | outlying)
    return found.flatten(2).any(-1)
