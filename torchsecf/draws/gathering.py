"""The chains of every rank in one process, for the calls that need all the draws at once."""

import copy

from ..linalg.ranks import Ranks
from .draws import Draws


def gathered(draws: Draws) -> Draws:
    """Make a result of `sample` or `refine` whole on every rank. Other draws stay as they are."""
    if draws.process_group is None or not draws._run.lockstep:
        return draws
    whole, join = copy.copy(draws), Ranks(draws.process_group).join
    whole.process_group, whole.samples, whole.scores = None, join(draws.samples), join(draws.scores)
    whole.num_chains = Ranks(draws.process_group).span(draws.num_chains)[1]
    whole.sites = None if draws.sites is None else {name: join(site) for name, site in draws.sites.items()}
    whole._original = None if draws._original is None else join(draws._original)
    return whole
