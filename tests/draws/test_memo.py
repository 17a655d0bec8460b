"""What one call derives from the draws serves the next, and never outlives their numbers."""

from unittest import mock

import pytest
import torch

import torchsecf as secf
from tests.targets import gaussian, hierarchy, skewed
from torchsecf.score_check import check
from torchsecf.transport import Transport


def test_the_map_and_the_score_check_are_made_once_and_change_no_answer():
    x, u = hierarchy(213, 20)
    draws = secf.Draws(x, u)
    with (
        mock.patch.object(Transport, "of_units", wraps=Transport.of_units) as maps,
        mock.patch.object(check, "check_identities", wraps=check.check_identities) as checks,
    ):
        secf.estimate(x[:, 0], draws)
        again = secf.estimate(x[:, 1], draws)
    assert maps.call_count == checks.call_count == 1
    fresh = secf.estimate(x[:, 1], secf.Draws(x, u))
    assert (again.mean, again.mcse) == (fresh.mean, fresh.mcse)


def test_no_map_is_learned_once_a_polynomial_has_sufficed():
    x, u, *_ = gaussian(213, 4)
    with mock.patch.object(Transport, "of_units") as maps:
        secf.estimate(x, secf.Draws(x, u))
    assert not maps.called


def test_scores_that_change_behind_torchs_back_are_checked_again_and_warned_of_every_time():
    x, u = skewed(213, 2)
    draws = secf.Draws(x, u)
    assert secf.estimate(x, draws, secf.ZV()).reliable.all()
    draws.scores.numpy()[:] *= -1
    for _ in range(2):
        with pytest.warns(secf.SteinWarning, match="scores do not fit"):
            assert not secf.estimate(x, draws, secf.ZV()).reliable.any()


def test_a_call_in_inference_mode_does_not_spoil_a_later_gradient():
    x, u = hierarchy(213, 20)
    draws, scale = secf.Draws(x, u), torch.ones((), dtype=torch.float64, requires_grad=True)
    with torch.inference_mode():
        mean = secf.estimate(x[:, 1], draws).mean
    (slope,) = torch.autograd.grad(secf.estimate(scale * x[:, 1], draws).mean, scale)
    assert slope == pytest.approx(float(mean), abs=0.02)
