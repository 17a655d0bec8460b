"""What a run of the chains has to tell: a note for its table, and any reason to doubt every estimate."""

from torch import Tensor

from .kept import Kept
from .maps import LinearMap


def note(kept: Kept) -> str:
    """The sentence under the table."""
    batch, kind = kept.batch, "linear" if isinstance(kept.tuning.dynamics.map, LinearMap) else "learned"
    text = f"The chains ran for {batch.spent:,} steps, in the {kind} map."
    if count := int(batch.ranks.sum(kept.divergences.sum())):
        text += f" {count:,} of {kept.moves * batch.total:,} moves diverged."
    return text


def doubts(kept: Kept, x: Tensor, u: Tensor) -> list[str]:
    return []
