"""What a run of the chains has to tell: a note for its table, and any reason to doubt every estimate.

Chains agree with each other when all of them miss a funnel's neck. That shows in their divergences, and in
the hubs' scores in the learned map, from which the units' noise has gone.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..draws.draws import Run
from ..draws.inputs import to_float64
from ..errors import listed
from ..uncertainty.between_chains import drifts, remembers, significant
from .kept import Kept
from .metric import LinearMap

_MOST_DRAWS = 64  # of each chain, evenly spaced, which bounds the cost of the tests
# For Stein's identity, whose terms are skewed. Chains that were never seen to settle are tested harder.
_FALSE_ALARMS, _FALSE_ALARMS_IF_UNSETTLED = 1e-4, 0.02


def described(run: Run, kept: Kept, x: Tensor, u: Tensor, labels: Sequence[str] | None) -> Run:
    """Update the facts of the `run` that the chains started from. Other arguments are as in `doubts`."""
    batch, kind = kept.batch, "linear" if isinstance(kept.tuning.dynamics.map, LinearMap) else "learned"
    count, moves = kept.divergences()
    note = f"The chains ran for {batch.spent:,} steps, in the {kind} map."
    note += f" {count:,} of {moves:,} moves diverged, which mcse allows for." if count else ""
    doubt, bias = " ".join(doubts(kept, x, u, labels)), kept.bias
    return replace(run, divergences=0, lockstep=True, note=note, doubt=doubt, fault=None, bias=bias)


def doubts(kept: Kept, x: Tensor, u: Tensor, labels: Sequence[str] | None) -> list[str]:
    """List the reasons to doubt this rank's points and scores (m, draws, d), with coordinates `labels`."""
    (m, length, _), ranks, reasons = x.shape, kept.batch.ranks, []
    x, u = (to_float64(own[:, :: -(-length // _MOST_DRAWS)]) for own in (x, u))

    def named(flags: Tensor) -> str:
        return listed([labels[j] if labels else f"x[{j}]" for j in flags.nonzero()[:, -1].tolist()])

    distance = (x - ranks.join(x.mean(1)).mean(0)).abs()
    series = torch.cat([x, distance], 2).flatten(0, 1)[None]
    drifting, apart = (test(series, m, ranks).view(2, -1).any(0) for test in (drifts, remembers))
    if drifting.any():
        reasons.append(f"The chains are still drifting in {named(drifting)}. Allow more steps.")
    elif apart.any() and not kept.tuning.mixed:
        reasons.append(
            f"The chains have settled apart in {named(apart)}. If they are in separate modes, they cannot "
            "weigh them: give starts in one mode at a time, or remove the symmetry. Else allow more steps."
        )
    if kept.diverges():
        reasons.append(
            f"{kept.diverging:.1%} of the last moves diverged, so the chains may miss where the density is "
            "too steep for them: a funnel's neck, or a hard bound. Write the model non-centred, and give a "
            "bound as a prior's support."
        )
    if not reasons and _breaks_identity(kept, x, u):
        reasons.append(
            "The draws break Stein's identity, so the chains have missed a part of the posterior, such as a "
            "funnel's neck. Allow more steps, or write the model non-centred."
        )
    return [*reasons, "No estimate from these draws is reliable."] if reasons else []


def _breaks_identity(kept: Kept, x: Tensor, u: Tensor) -> bool:
    """Test E[(z - E z)·score] = -d; and for each hub, E[score] = 0 and E[(z - E z) score] = -1."""
    transform, join = kept.tuning.map, kept.batch.ranks.join
    z, score = (own.view(x.shape) for own in transform(x.flatten(0, 1), u.flatten(0, 1))[:2])
    virial, q = (z - join(z.mean(1)).mean(0)) * score + 1, len(transform.hubs)
    terms = torch.cat([virial.sum(2, keepdim=True), score[..., :q], virial[..., :q]], 2)
    false_alarms = _FALSE_ALARMS if kept.tuning.settled else _FALSE_ALARMS_IF_UNSETTLED
    return bool(significant(join(terms.mean(1)), false_alarms).any())
