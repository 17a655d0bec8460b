import math

import pytest
import torch
from gpytorch import kernels as gp
from scipy import integrate

from tests.targets import generator, skewed, stein_matrix
from torchsecf.kernels import AutogradSteinKernel, MaternSteinKernel, RBFSteinKernel, RQSteinKernel
from torchsecf.kernels.binding import bind

ARD = torch.tensor([0.6, 1.7], dtype=torch.float64)
both_orders = pytest.mark.parametrize("order", [1, 2])


def made(kernel, **values):
    return kernel.double().initialize(
        **{k: torch.as_tensor(v, dtype=torch.float64) for k, v in values.items()}
    )


def rbf(a, b, lengthscale=0.8):
    return (-((a - b) / lengthscale).square().sum() / 2).exp()


def periodic(a, b):
    return (-2 * (math.pi * (a - b) / 2.5).sin().square().sum() / 1.3).exp()


class Custom(gp.Kernel):
    """A kernel as users write them: a function of two batches of points, with no thought for `diag`."""

    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x1, x2, **params):
        return self.function(x1[..., :, None, :], x2[..., None, :, :])


# Each base kernel, and its formula written without gpytorch.
BASES = {
    "rbf": (lambda: made(gp.RBFKernel(), lengthscale=0.8), rbf),
    "ard": (lambda: made(gp.RBFKernel(ard_num_dims=2), lengthscale=ARD), lambda a, b: rbf(a, b, ARD)),
    "rq": (
        lambda: made(gp.RQKernel(), lengthscale=0.8, alpha=1.7),
        lambda a, b: (1 + (a - b).square().sum() / (3.4 * 0.64)) ** -1.7,
    ),
    "periodic": (lambda: made(gp.PeriodicKernel(), lengthscale=1.3, period_length=2.5), periodic),
    "linear": (lambda: made(gp.LinearKernel(), variance=0.4), lambda a, b: 0.4 * a @ b),
    "polynomial": (lambda: made(gp.PolynomialKernel(3), offset=0.5), lambda a, b: (a @ b + 0.5) ** 3),
    "scaled sum": (
        lambda: made(gp.ScaleKernel(BASES["rbf"][0]()), outputscale=3.0) + BASES["linear"][0](),
        lambda a, b: 3 * rbf(a, b) + 0.4 * a @ b,
    ),
    "product": (
        lambda: BASES["linear"][0]() * BASES["periodic"][0]() * BASES["rbf"][0](),
        lambda a, b: 0.4 * a @ b * periodic(a, b) * rbf(a, b),
    ),
    "active_dims": (
        lambda: (
            made(gp.RBFKernel(active_dims=[0]), lengthscale=0.8)
            * made(gp.CosineKernel(active_dims=[1]), period_length=2.0)
        ),
        lambda a, b: rbf(a[0], b[0]) * (math.pi * (a[1] - b[1]) / 2).cos(),
    ),
    "spectral mixture": (
        lambda: made(
            gp.SpectralMixtureKernel(1, ard_num_dims=2),
            mixture_scales=0.2,
            mixture_means=0.1,
            mixture_weights=1.0,
        ),
        lambda a, b: rbf(a, b, 1 / (0.4 * math.pi)) * (0.2 * math.pi * (a - b)).cos().prod(),
    ),
    "custom": (
        lambda: Custom(lambda a, b: (-(a.tanh() - b.tanh()).square().sum(-1) / 1.28).exp()),
        lambda a, b: rbf(a.tanh(), b.tanh()),
    ),
}


def awkward_points():
    """Packed points, among them an exact repeat and pairs ever closer together."""
    x, u = skewed(8, 2)
    x[1], x[2], x[3], x[4] = x[0], x[0] + 1e-12, x[0] + 1e-6, x[0] + 1e-3
    return torch.cat([x, u], -1)


@both_orders
@pytest.mark.parametrize("name", BASES)
def test_equals_the_operator_on_the_plain_formula(name, order):
    make, formula = BASES[name]
    packed = awkward_points()
    x, u = packed.chunk(2, -1)
    expected = stein_matrix(formula, x, u, x, u, order)
    kernel = AutogradSteinKernel(make(), packed=True, stein_order=order)
    torch.testing.assert_close(kernel(packed).to_dense(), expected, rtol=1e-9, atol=1e-9)
    torch.testing.assert_close(kernel(packed, diag=True), expected.diagonal(), rtol=1e-9, atol=1e-9)
    torch.testing.assert_close(kernel(packed[:1]).to_dense(), expected[:1, :1], rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(("nu", "order"), [(1.5, 1), (2.5, 1), (2.5, 2)])
@pytest.mark.parametrize("lengthscale", [ARD[:1], ARD], ids=["one", "ard"])
def test_matern_equals_its_closed_form_even_where_points_coincide(nu, order, lengthscale):
    options = {"ard_num_dims": 2} if len(lengthscale) > 1 else {}
    base = made(gp.MaternKernel(nu, **options), lengthscale=lengthscale)
    kernel = AutogradSteinKernel(base, packed=True, stein_order=order)
    closed = MaternSteinKernel(nu, packed=True, stein_order=order, lengthscale=lengthscale, **options)
    packed = awkward_points()
    torch.testing.assert_close(kernel(packed).to_dense(), closed(packed).to_dense(), rtol=1e-6, atol=1e-9)
    torch.testing.assert_close(kernel(packed, diag=True), closed(packed, diag=True), rtol=1e-12, atol=0)


@both_orders
def test_a_product_with_a_matern_integrates_to_zero_under_a_skewed_density(order):
    base = gp.MaternKernel(order + 0.5) * gp.PolynomialKernel(2)
    kernel = AutogradSteinKernel(base, packed=True, stein_order=order).requires_grad_(False)
    centre = torch.tensor([[0.4, 2 - math.exp(0.4)]], dtype=torch.float64)
    sides = []
    for x in (torch.linspace(a, b, 4001, dtype=torch.float64) for a, b in ((-16, 0.4), (0.4, 4))):
        values = kernel(torch.stack([x, 2 - x.exp()], -1), centre).to_dense()[:, 0]
        sides.append(integrate.simpson((values * (2 * x - x.exp()).exp()).numpy(), x=x.numpy()))
    assert abs(sides[0]) > 1e-2
    assert abs(sum(sides)) < 1e-6


@both_orders
@pytest.mark.parametrize("n", [6, 150], ids=["whole", "in slabs"])
def test_gradients_equal_those_of_the_closed_form(n, order):
    closed = RBFSteinKernel(packed=True, stein_order=order).double()
    kernel = AutogradSteinKernel(gp.RBFKernel(), packed=True, stein_order=order).double()
    packed = torch.cat(skewed(n, 3), -1).requires_grad_()
    weights = torch.randn(n, n, generator=generator(), dtype=torch.float64)
    found, expected = (
        torch.autograd.grad((k(packed).to_dense() * weights).sum(), [packed, *k.parameters()])
        for k in (kernel, closed)
    )
    torch.testing.assert_close(found, expected, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_works_where_autograd_is_off(mode):
    packed = awkward_points()
    expected = AutogradSteinKernel(gp.ScaleKernel(gp.RQKernel()), packed=True)(packed).to_dense()
    with mode():
        kernel = AutogradSteinKernel(gp.ScaleKernel(gp.RQKernel()), packed=True)
        found = kernel(packed.clone()).to_dense()
    assert not found.requires_grad
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("paper", [False, True])
@pytest.mark.parametrize(
    ("base", "closed"),
    [
        (gp.RBFKernel, RBFSteinKernel),
        (gp.MaternKernel, lambda: MaternSteinKernel(2.5)),
        (lambda: made(gp.RQKernel(), alpha=3.0), lambda: RQSteinKernel(3.0)),
    ],
)
def test_tuning_sets_the_lengthscale_as_in_the_closed_form(base, closed, paper):
    x, u = skewed(5, 2, batch=(2,))
    found, expected = (
        bind(kernel, x).at(ARD[:, None, None], paper).cross(x, u, x + 1, u)
        for kernel in (AutogradSteinKernel(base()), closed())
    )
    torch.testing.assert_close(found, expected)


def test_leaves_out_constant_coordinates_as_the_closed_form_does():
    x, u = skewed(5, 3, batch=(1,))
    lengthscale = [0.5, 1.0, 2.0]
    kernels = (
        AutogradSteinKernel(made(gp.RBFKernel(ard_num_dims=3), lengthscale=lengthscale)),
        RBFSteinKernel(ard_num_dims=3, lengthscale=lengthscale),
    )
    found, expected = (bind(kernel, x, [0, 2]).lower(x[..., ::2], u[..., ::2]) for kernel in kernels)
    torch.testing.assert_close(found, expected)


def test_the_base_kernel_is_left_as_it_was():
    base, packed = gp.ScaleKernel(gp.MaternKernel()), awkward_points()
    before = base(packed.float()).to_dense()
    AutogradSteinKernel(base, packed=True)(packed).to_dense()
    assert base.dtype == torch.float32
    assert torch.equal(base(packed.float()).to_dense(), before)


def matern_three_halves(a, b):
    return ((1 + (a - b).abs()) * (-(a - b).abs()).exp()).prod(-1)


def through_relu(a, b):
    return (-(a.relu() - b.relu()).square().sum(-1)).exp()


ROUGH = {
    "matern 1/2": (lambda: gp.MaternKernel(0.5), 1),
    "matern 3/2 in a sum": (lambda: gp.RBFKernel() + gp.ScaleKernel(gp.MaternKernel(1.5)), 2),
    "piecewise": (lambda: gp.PiecewisePolynomialKernel(0), 1),
    "cosine in the plane": (gp.CosineKernel, 1),
    "abs": (lambda: Custom(lambda a, b: (-(a - b).abs().sum(-1)).exp()), 1),
    "a little abs": (lambda: gp.RBFKernel() + Custom(lambda a, b: 1e-3 * matern_three_halves(a, b)), 2),
    "norm": (lambda: Custom(lambda a, b: (-(a - b).norm(dim=-1)).exp()), 1),
    "cdist": (lambda: Custom(lambda a, b: (-torch.cdist(a[..., 0, :], b[..., 0, :, :])).exp()), 2),
    "brownian": (lambda: Custom(lambda a, b: torch.minimum(a, b).prod(-1)), 1),
    "detached": (lambda: gp.RQKernel() + Custom(lambda a, b: (a * b.detach()).sum(-1).exp()), 1),
    "custom backward pass": (gp.keops.RBFKernel, 2),
    "relu": (lambda: Custom(through_relu), 2),
    "a little relu": (lambda: Custom(lambda a, b: (1 + (a * b).sum(-1)) ** 2 + 1e-5 * through_relu(a, b)), 2),
}


@pytest.mark.filterwarnings("ignore:KeOps is not installed")
@pytest.mark.parametrize(("make", "order"), ROUGH.values(), ids=ROUGH)
def test_a_rough_base_kernel_is_refused(make, order):
    with pytest.raises(ValueError, match="not smooth enough"):
        AutogradSteinKernel(make(), packed=True, stein_order=order)(awkward_points()).to_dense()


@pytest.mark.parametrize("lengthscale", [1e-8, 1e8])
def test_a_smooth_kernel_is_not_refused_for_its_scale(lengthscale):
    base = made(gp.RBFKernel(), lengthscale=lengthscale)
    found = AutogradSteinKernel(base, packed=True)(awkward_points(), diag=True)
    expected = RBFSteinKernel(packed=True, lengthscale=lengthscale)(awkward_points(), diag=True)
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=0)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: AutogradSteinKernel(gp.RBFKernel), TypeError, "gpytorch kernel"),
        (lambda: AutogradSteinKernel(RBFSteinKernel()), TypeError, "already a Stein"),
        (lambda: AutogradSteinKernel(gp.RBFKernel(), lengthscale=1.0), TypeError, "on the base kernel"),
        (lambda: AutogradSteinKernel(gp.RFFKernel(4)), ValueError, "num_dims"),
        (lambda: AutogradSteinKernel(gp.RBFKernel(ard_num_dims=3), packed=True), ValueError, "ard_num_dims"),
        (lambda: AutogradSteinKernel(gp.RBFKernelGrad(), packed=True), ValueError, "one number"),
    ],
)
def test_misuse_is_named(make, error, words):
    with pytest.raises(error, match=words):
        make()(awkward_points()).to_dense()
