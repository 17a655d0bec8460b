import pytest
import torch

from tests.targets import design, skewed, stein_columns
from torchsecf.solvers.basis import stein_basis
from torchsecf.solvers.polynomials import count_monomials, stein_monomials


@pytest.mark.parametrize(("d", "order"), [(1, 5), (2, 4), (3, 3), (4, 2), (5, 1)])
def test_monomials_equal_the_operator_by_autograd(d, order):
    x, u = skewed(7, d)
    columns = stein_monomials(x, u, order)
    assert columns.shape[-1] + 1 == count_monomials(d, order)
    torch.testing.assert_close(columns, design(x, u, order)[:, 1:])


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_a_basis_gets_the_operator_by_autograd(mode):
    def basis(x):
        return torch.stack([x[..., 0].sin() * x[..., 2], x[..., 1].exp()], -1)

    x, u = skewed(7, 3)
    with mode():
        found = stein_basis(basis, x[None] * 1, u[None] * 1, [0, 1, 2])[0]
    torch.testing.assert_close(found, stein_columns(basis, x, u))
