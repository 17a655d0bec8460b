import math

import pytest
import torch
from scipy import integrate

from tests.targets import skewed, skewed_log_prob, stein_matrix
from torchsecf.kernels import MaternSteinKernel, RBFSteinKernel, RQSteinKernel
from torchsecf.kernels.binding import bind


def matern(nu, polynomial):
    def profile(r2):
        rho = (2 * nu * r2).sqrt()
        return polynomial(rho) * (-rho).exp()

    return (lambda **options: MaternSteinKernel(nu, **options)), profile


def rq(alpha):
    return (lambda **options: RQSteinKernel(alpha, **options)), lambda r2: (1 + r2 / (2 * alpha)) ** -alpha


KERNELS = {
    "rbf": (RBFSteinKernel, lambda r2: (-r2 / 2).exp()),
    "rq": rq(1.0),
    "imq": rq(0.5),
    "rq2.7": rq(2.7),
    "matern2.5": matern(2.5, lambda r: 1 + r + r**2 / 3),
    "matern3.5": matern(3.5, lambda r: 1 + r + 2 * r**2 / 5 + r**3 / 15),
    "matern4.5": matern(4.5, lambda r: 1 + r + 3 * r**2 / 7 + 2 * r**3 / 21 + r**4 / 105),
    "matern1.5": matern(1.5, lambda r: 1 + r),
}
CASES = [(name, order) for name in KERNELS for order in (1, 2) if (name, order) != ("matern1.5", 2)]
LENGTHSCALES = {"one": {"lengthscale": 0.8}, "ard": {"lengthscale": [0.6, 1.1, 2.3], "ard_num_dims": 3}}
every_kernel = pytest.mark.parametrize(("name", "order"), CASES)
every_lengthscale = pytest.mark.parametrize("options", LENGTHSCALES.values(), ids=LENGTHSCALES)


@every_kernel
@every_lengthscale
def test_equals_the_operator_applied_by_autograd(name, order, options):
    make, profile = KERNELS[name]
    (x, u), (y, v) = skewed(6, 3), skewed(5, 3, seed=1)
    scale = torch.tensor(options["lengthscale"], dtype=torch.float64)
    expected = stein_matrix(lambda a, b: profile(((a - b) / scale).square().sum()), x, u, y, v, order)
    kernel = make(log_prob=skewed_log_prob, stein_order=order, **options)
    torch.testing.assert_close(kernel(x, y).to_dense(), expected, rtol=1e-10, atol=1e-10)
    with torch.no_grad():
        torch.testing.assert_close(kernel(x, y).to_dense(), expected, rtol=1e-10, atol=1e-10)


@every_kernel
@every_lengthscale
def test_diagonal_is_the_limit_of_nearby_pairs(name, order, options):
    x, u = skewed(6, 3)
    kernel = KERNELS[name][0](packed=True, stein_order=order, **options)
    packed = torch.cat([x, u], -1)
    diagonal = kernel(packed, diag=True)
    torch.testing.assert_close(kernel(packed, packed + 1e-7, diag=True), diagonal, rtol=1e-5, atol=0)
    assert torch.equal(kernel(packed).to_dense().diagonal(), diagonal)


@every_kernel
def test_integrates_to_zero_under_a_skewed_density(name, order):
    kernel = KERNELS[name][0](packed=True, stein_order=order, lengthscale=0.7)
    centre = torch.tensor([[0.4, 2 - math.exp(0.4)]], dtype=torch.float64)
    for_each_side = []
    for x in (torch.linspace(a, b, 8001, dtype=torch.float64) for a, b in ((-16, 0.4), (0.4, 4))):
        values = kernel(torch.stack([x, 2 - x.exp()], -1), centre).to_dense().detach()[:, 0]
        for_each_side.append(integrate.simpson((values * (2 * x - x.exp()).exp()).numpy(), x=x.numpy()))
    assert abs(for_each_side[0]) > 1e-3
    assert abs(sum(for_each_side)) < 1e-6


@every_kernel
@every_lengthscale
def test_tiled_triangle_equals_the_whole_block(name, order, options):
    x, u = (t[None] for t in skewed(400, 3))
    gram = bind(KERNELS[name][0](stein_order=order, **options), x)
    whole = gram.block(x, u, x, u)
    torch.testing.assert_close(gram.lower(x, u).tril(-1), whole.tril(-1), rtol=1e-9, atol=1e-9)


def test_an_offset_does_not_cancel_the_distances():
    x, u = skewed(20, 3)
    kernel = RQSteinKernel(packed=True, lengthscale=0.5)
    near, far = (kernel(torch.cat([x + offset, u], -1)).to_dense() for offset in (0, 1e6))
    torch.testing.assert_close(far, near, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(("nu", "order"), [(0.5, 1), (1.5, 2), (3.0, 2), (100.5, 2)])
def test_a_matern_that_cannot_work_is_refused(nu, order):
    with pytest.raises(ValueError, match="nu"):
        MaternSteinKernel(nu, stein_order=order)
