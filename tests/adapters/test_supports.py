"""Telling an angle from its scores alone."""

import math

import pytest
import torch
from scipy import stats

from torchsecf import SteinWarning
from torchsecf.adapters.supports import warn_if_periodic

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("turns", [torch.arange(500) > 450, 7 * torch.arange(500)], ids=["once", "roaming"])
def test_an_angle_is_told_from_wide_heavy_and_skewed_densities(seed, turns):
    def draw(distribution):
        return torch.from_numpy(distribution.rvs(500, random_state=seed))

    normal, heavy, skewed = draw(stats.norm()), draw(stats.cauchy()), draw(stats.loggamma(0.5))
    columns = {f"normal {sd}": (sd * normal, -normal / sd) for sd in (0.1, 1.5, 2, 3, 50)}
    columns |= {"heavy": (heavy, -2 * heavy / (1 + heavy**2)), "skewed": (skewed, 0.5 - skewed.exp())}
    columns["flat"] = 10 * normal, 0 * normal

    def check():
        points, scores = (torch.stack(part, 1) for part in zip(*columns.values(), strict=True))
        warn_if_periodic(points, scores, list(columns), "mend it")

    check()
    angle = draw(stats.vonmises(2, 1)) + 2 * math.pi * turns
    columns["heading"] = angle, -2 * (angle - 1).sin()
    with pytest.warns(SteinWarning, match="angle 'heading'") as caught:
        check()
    assert len(caught) == 1
