import pytest
import torch

import torchsecf as secf
from tests.targets import design, generator, integrands, skewed
from torchsecf.draws.problem import Problem


def least_squares(columns, values, weights=None):
    root = 1 if weights is None else weights.sqrt()[:, None]
    return torch.linalg.lstsq(columns * root, values * root, driver="gelsd").solution


def mean(values, draws, method):
    return secf.estimate(values, draws, method, diagnostics=False).mean


@pytest.mark.parametrize("order", [0, 1, 2, 3])
def test_it_is_weighted_least_squares_on_all_the_draws(order):
    x, u = (t.repeat_interleave(1 + torch.arange(60) % 3, 0) for t in skewed(60, 3))
    logs = torch.randn(len(x), generator=generator(), dtype=torch.float64)
    expected = least_squares(design(x, u, order), integrands(x), logs.exp())[0]
    torch.testing.assert_close(mean(integrands, secf.Draws(x, u, log_weights=logs), secf.ZV(order)), expected)


def test_a_subset_uses_only_its_coordinates():
    x, u = skewed(50, 4)
    expected = least_squares(design(x[:, [3, 1]], u[:, [3, 1]], 2), integrands(x))[0]
    torch.testing.assert_close(mean(integrands, secf.Draws(x, u), secf.ZV(2, subset=[3, 1])), expected)


def test_held_out_values_equal_refits():
    x, u = skewed(50, 2)
    values, columns = integrands(x), design(x, u, 2)
    found = secf.ZV(2)._fit(Problem(x[None], u[None]), values[None], True).held_out[0]
    for fold in torch.arange(50).split(10):
        rest = ~torch.isin(torch.arange(50), fold)
        slopes = least_squares(columns[rest], values[rest])[1:]
        torch.testing.assert_close(found[fold], values[fold] - columns[fold, 1:] @ slopes)
