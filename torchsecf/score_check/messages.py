"""What a failed score check saw, and where to look. Nothing here decides whether to warn."""

from typing import NamedTuple

from torch import Tensor

from ..draws.draws import Source
from .identities import Identities

_SUPPORT = (
    "Pass the unconstrained points, with the scores of their whole density: likelihood, prior and log "
    "Jacobian. It must vanish at any boundary. Draws.from_log_prob and from_pyro see to that."
)


class Symptom(NamedTuple):
    """The coordinates (d,) that show something wrong, and the sentences that say what to do."""

    where: Tensor
    text: str


def out_of_step(lags: Tensor, unequal: Tensor) -> Symptom | None:
    """Describe each coordinate's lag (d,), or its scores that differ at repeated draws (d,), if any."""
    if lags.any():
        lag = int(lags[lags != 0].mode().values)
        return Symptom(
            lags != 0,
            f"They are out of step: the score in row i fits the draw in row i {'-' if lag > 0 else '+'} "
            f"{abs(lag)}. Store each score with its own point, and drop the same draws from both.",
        )
    if unequal.any():
        return Symptom(
            unequal,
            "Equal draws have different scores. Keep the rows of both in one order, store the score of the "
            "accepted point and not of the proposal, and compute it from all of the data.",
        )
    return None


def warm_up(early: Tensor, source: Source | None) -> Symptom | None:
    """Describe the coordinates (d,) that start far from where they end, if any."""
    if not early.any():
        return None
    remedy = "Discard each chain's draws, and their scores, until it has settled."
    if source is Source.STAN_SAVED:
        remedy = "Pass CmdStan's original files, whose comments count the warm-up, or raise num_warmup."
    return Symptom(early, f"The first draws are far from the later ones, as if warm-up was left in. {remedy}")


def from_a_sampler(failed: Tensor, source: Source) -> Symptom:
    """Describe `failed` (d,) scores that an adapter found, which rules most mistakes out."""
    if source in (Source.STAN, Source.STAN_SAVED):
        # Stan wrote each gradient beside its point, so the model cannot have changed.
        text = (
            "Likely cause: the density has an edge or a jump that Stan does not know of, or the draws do not "
            "represent it. Coordinates count from 0 along the diagnostic file's parameters. Declare every "
            "bound with <lower=...> or <upper=...>, and look for an improper or periodic density, or a "
            "branch on a parameter. Or run the sampler for longer, with a higher adapt_delta."
        )
    else:
        text = (
            "Likely cause: the model has changed since it was sampled, or the draws do not represent it. Its "
            "data and parameters must be as they were, and any network in the mode that it was in. If they "
            "are, look for an improper or periodic density, or run the sampler for longer."
        )
    return Symptom(failed, text)


def given_by_hand(identities: Identities, failed: Tensor, number: int) -> Symptom:
    """Describe the identity that the `failed` (d,) coordinates of problem `number` break."""
    slope = identities.slope.mean[number]
    if (off_centre := identities.off_centre[number]).any():
        return Symptom(off_centre, f"They do not average to zero. {_SUPPORT}")
    if (sloped := identities.sloped[number] | (failed & (slope < 0))).any():
        return Symptom(
            sloped,
            f"Their slope, -Cov(draw, score), is about {float(slope[sloped].median()):.2g} and should be 1. "
            "It is -1 for negated scores, 0 for rows or columns in another order, and anything else for "
            f"scaled ones, as from a mean over the data in place of a sum. {_SUPPORT}",
        )
    return Symptom(failed, f"Flatten the columns of both in one order, or pass two dicts. {_SUPPORT}")
