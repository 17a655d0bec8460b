"""The likely cause of a failed score check, and its remedy. Nothing here decides whether to warn."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..draws.draws import Source
from .identities import Identities
from .sample import Sample

_TRANSFORM = (
    "Draws.from_log_prob maps a constrained distribution to all of R^d, and from_pyro does so for a model."
)
_OR_MIXING = "If the scores are right, the draws do not represent the target: run the sampler for longer."


@dataclass(frozen=True)
class Cause:
    """A mistake, the coordinates (d,) that show it, and what to do about it."""

    where: Tensor
    name: str
    remedy: str


def out_of_step(lags: Tensor, unequal: Tensor) -> Cause | None:
    """From each coordinate's lag (d,), and whether its scores differ at repeated draws (d,)."""
    if lags.any():
        lag = int(lags[lags != 0].mode().values)
        return Cause(
            lags != 0,
            "the rows of the scores are out of step with the draws",
            f"The score in row i fits the draw in row i {'-' if lag > 0 else '+'} {abs(lag)}. Store each "
            "score with the point where it was computed, and drop the same draws from both.",
        )
    if unequal.any():
        return Cause(
            unequal,
            "the rows of the scores belong to other points, since equal draws have different scores",
            "Keep the two in one order, store the score of the accepted point and not of the proposal, and "
            "compute it from all of the data.",
        )
    return None


def warm_up(early: Tensor, source: Source | None) -> Cause | None:
    """From the coordinates (d,) that start far from where they end."""
    if not early.any():
        return None
    remedy = "Discard each chain's draws, and their scores, until it has settled."
    if source is Source.STAN_SAVED:
        remedy = "Pass CmdStan's original files, whose comments count the warm-up, or raise num_warmup."
    elif source is not None:
        remedy = "Discard each chain's draws until it has settled, or tune for longer."
    return Cause(early, "warm-up was left in", f"The first draws are far from the later ones. {remedy}")


def from_a_sampler(failed: Tensor, source: Source) -> Cause:
    """For `failed` (d,) scores that an adapter found, which rules most mistakes out."""
    if source in (Source.STAN, Source.STAN_SAVED):
        # Stan wrote each gradient beside its point, so the model cannot have changed.
        return Cause(
            failed,
            "the density has an edge or a jump that Stan does not know of, or the draws do not represent it",
            "Coordinates count from 0 along the diagnostic file's parameters. Declare every bound with "
            "<lower=...> or <upper=...>, and look for an improper or periodic density, or a branch on a "
            "parameter. Or run the sampler for longer, with a higher adapt_delta.",
        )
    return Cause(
        failed,
        "the model has changed since it was sampled, or the draws do not represent it",
        "Its data and parameters must be as they were, and any network in the mode that it was in. If they "
        "are, look for an improper or periodic density, or run the sampler for longer.",
    )


def explain(sample: Sample, identities: Identities, failed: Tensor) -> Cause:
    """The first mistake that accounts for some of the `failed` (d,) coordinates of a batch of one."""
    slope, error = identities.slope.mean[0], identities.slope.error[0]
    off_centre = identities.off_centre[0]
    # A test of a pair fails for both of its coordinates, though one may be right.
    sloped = (identities.shallow | identities.steep)[0] | (failed & ((slope < 0.7) | (slope > 1.4)))
    unrelated = slope.abs() <= 3.5 * error
    factor = float(slope[sloped].median())
    swapped = _swapped(sample)
    constrained = identities.constrained[0] | (
        sloped & ~off_centre & ~unrelated & _fits_transform(sample, slope, error)
    )
    # Among many scaled scores, one may fit a transform by chance.
    constrained &= constrained.sum() >= (sloped & ~off_centre & ~constrained).sum()
    candidates = [
        Cause(
            swapped & (swapped & failed).any(),
            "the columns of the scores are swapped, or in another order than those of the draws",
            "Flatten both in the same order, or pass two dicts with the same keys.",
        ),
        Cause(
            constrained,
            "the draws are constrained but the scores are for the unconstrained space",
            "Pass the points that the sampler moved (logs, logits), with the scores of their density, "
            f"Jacobian included. {_TRANSFORM}",
        ),
        Cause(
            failed & _at_edge(sample, identities),
            "the density does not vanish at the boundary of its support",
            "The draws stop at a hard edge, where Stein's identity fails. Transform them (log, logit), and "
            f"add the log Jacobian to the log density. {_TRANSFORM}",
        ),
        Cause(
            sloped & (slope < -2 * error) & (~unrelated | ((slope + 1).abs() < 0.6)),
            "the scores are negated",
            "They look like the gradient of the potential energy or of a loss. Flip the sign, to pass the "
            "gradient of the log density.",
        ),
        Cause(
            failed & (sample.score_sd[0] == 0) & (identities.mean.mean[0] == 0),
            "the scores are zero",
            "Look for a detached gradient, a missing Jacobian, or a flat density between boundaries.",
        ),
        Cause(
            sloped & unrelated & (~off_centre | (error < 0.15)),
            "the rows of the scores are in another order than the draws, or come from another run",
            "The two are unrelated. Shuffle, thin and concatenate both in the same way.",
        ),
        Cause(
            off_centre,
            "the log density lacks a term, such as the Jacobian of a transform",
            "The scores do not average to zero. Differentiate the whole log density of the points that were "
            f"passed: likelihood, prior and log Jacobian. {_OR_MIXING}",
        ),
        Cause(
            sloped,
            f"the scores are scaled by a constant, about {factor:.2g}",
            "Look for a mean over the data where a sum was meant, or a temperature. In a few coordinates, "
            "look for a missing Jacobian, or for draws in other units or another space than the scores. "
            + ("ULA with far too large a step looks the same." if factor > 1 else _OR_MIXING),
        ),
        Cause(
            failed,
            "some columns of the scores are swapped or scaled",
            "Together they are not the gradient of one function. Compare them with Draws.from_log_prob.",
        ),
    ]
    return next(cause for cause in candidates if cause.where.any())


def _swapped(sample: Sample) -> Tensor:
    """(d,) the columns of the scores that follow another coordinate, whose own column does too."""
    closeness, owner = sample.closeness()[0].abs().max(0)
    moved = owner != torch.arange(len(owner), device=owner.device)
    moved &= closeness > (3 / sample.effective_size[0].sqrt()).clamp(0.25, 0.5)
    # Each owner has one column, which tells a permutation from chance correlations.
    return moved & moved[owner] & (owner.bincount(minlength=len(owner))[owner] == 1)


def _fits_transform(sample: Sample, slope: Tensor, error: Tensor) -> Tensor:
    """(d,) whether the slope is the mean derivative of exp or of the sigmoid, and x is in their range."""
    x = sample.centre + sample.scale * sample.z
    positive, below_one = x[0].amin(1) > 0, x[0].amax(1) < 1
    exp, sigmoid = (
        (slope - sample.mean(t)[0, :, 0]).abs() < 4 * error + 0.1 * slope for t in (x, x * (1 - x))
    )
    return positive & (exp | (below_one & sigmoid))


def _at_edge(sample: Sample, identities: Identities) -> Tensor:
    """(d,) whether draws crowd against an edge, and the scores' mean is what the edges would give."""
    z = sample.z[0].sort().values
    count = max(z.shape[1] // 25, 3)
    share = count / z.shape[1]
    # The density over the outermost draws, in units of the standard deviation: 0.03 for a Gaussian.
    lower, upper = share / (z[:, count] - z[:, 0]), share / (z[:, -1] - z[:, -1 - count])
    mean, off_centre = identities.mean.mean[0], identities.off_centre[0]
    one_sided = off_centre & (lower.where(mean < 0, upper) > torch.clamp(mean.abs() / 4, min=0.08))
    return one_sided | ((lower > 0.09) & (upper > 0.09) & (identities.slope.mean[0] > -0.1))
