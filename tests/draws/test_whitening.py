import torch

from tests.targets import gaussian, generator, skewed
from torchsecf.draws.problem import Problem
from torchsecf.draws.whitening import whitened


def test_a_gaussian_becomes_standard_however_badly_it_was_sampled():
    _, _, mean, covariance = gaussian(1, 4)
    x = torch.rand(50, 4, generator=generator(), dtype=torch.float64) * torch.tensor([0.1, 1, 3, 0.5])
    u = (mean - x) @ covariance.inverse()
    y, v = whitened(Problem(x[None], u[None]))(x[None], u[None])
    torch.testing.assert_close(v - v.mean(1), -y, atol=1e-6, rtol=0)


def test_units_and_offsets_make_no_difference():
    x, u = skewed(60, 3, batch=(1,))
    scale = torch.tensor([1e-4, 1, 1e4], dtype=torch.float64)
    moved = (x + 100) * scale, u / scale
    torch.testing.assert_close(whitened(Problem(*moved))(*moved), whitened(Problem(x, u))(x, u))


def test_the_scores_follow_the_points():
    x, u = skewed(60, 3, batch=(1,))
    y, v = whitened(Problem(x, u))(x, u)
    torch.testing.assert_close(y.diff(dim=1) @ v.mT, x.diff(dim=1) @ u.mT)
