"""A neck that every chain misses, shown to the doubts as exact draws of the rest."""

from types import SimpleNamespace

import pytest
import torch

from tests.targets import generator
from torchsecf.chains.doubts import doubts
from torchsecf.chains.maps import LearnedMap, hubs_among
from torchsecf.linalg.ranks import Ranks


def funnel(count, lowest, seed):
    noise = torch.randn(2 * count, 9, generator=generator(seed), dtype=torch.float64)
    noise = noise[noise[:, 0] > lowest][:count]
    hub, z = noise[:, :1], noise[:, 1:]
    return torch.cat([hub, hub.exp() * z], 1), torch.cat(
        [z.square().sum(1, True) - 8 - hub, -z / hub.exp()], 1
    )


@pytest.mark.parametrize(("lowest", "missed"), [(-torch.inf, False), (-1.8, True)])
def test_the_hubs_scores_show_a_missing_neck(lowest, missed):
    x, u = funnel(1009, lowest, 0)
    tuning = SimpleNamespace(map=LearnedMap(x, u, hubs_among(x, u)), settled=True, mixed=False)
    kept = SimpleNamespace(tuning=tuning, batch=SimpleNamespace(ranks=Ranks(None)), diverges=lambda: False)
    found = doubts(kept, *(own.view(127, 31, 9) for own in funnel(127 * 31, lowest, 1)), None)
    assert ("funnel's neck" in " ".join(found)) == missed == bool(found)
