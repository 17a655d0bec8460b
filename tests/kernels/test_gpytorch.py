"""The kernels behave as gpytorch's own do."""

import copy
import pickle
import unittest

import gpytorch
import pyro
import pytest
import torch
from gpytorch import kernels as gp
from gpytorch.test import base_kernel_test_case

from tests.targets import generator, skewed, skewed_log_prob
from torchsecf.kernels import AutogradSteinKernel, MaternSteinKernel, RBFSteinKernel, RQSteinKernel
from torchsecf.kernels.binding import bind


def autograd(log_prob=None, packed=False, stein_order=2, active_dims=None, **options):
    return AutogradSteinKernel(gp.RQKernel(**options), log_prob, packed, stein_order, active_dims=active_dims)


def holder(kernel):
    """The module that has the lengthscale."""
    return getattr(kernel, "base_kernel", kernel)


def logistic_log_prob(x):
    """Skewed, with bounded scores, which keeps float32 matrices within gpytorch's tolerances."""
    return (x - 3 * torch.nn.functional.softplus(x)).sum(-1)


def dense(kernel, *inputs):
    return kernel(*inputs).to_dense()


def packed_draws(n=7, d=2, batch=()):
    return torch.cat(skewed(n, d, batch=batch), -1)


every_kernel = pytest.mark.parametrize("make", [RBFSteinKernel, RQSteinKernel, MaternSteinKernel, autograd])


class Citizen(base_kernel_test_case.BaseKernelTestCase, unittest.TestCase):
    __test__ = False
    seed = 0

    def create_kernel_no_ard(self, **kwargs):
        return self.make(log_prob=logistic_log_prob, **kwargs)

    def create_kernel_ard(self, num_dims, **kwargs):
        return self.create_kernel_no_ard(ard_num_dims=num_dims, **kwargs)


class TestRBF(Citizen):
    __test__, make = True, RBFSteinKernel


class TestRQ(Citizen):
    __test__, make = True, RQSteinKernel


class TestMatern(Citizen):
    __test__, make = True, MaternSteinKernel


class TestAutograd(Citizen):
    __test__, make = True, staticmethod(autograd)

    def create_data_no_batch(self):
        return torch.randn(6, 10)

    def create_data_double_batch(self):
        return torch.randn(3, 2, 6, 2)


class TestAutogradWithOptionsOnTheWrapper(TestAutograd):
    @staticmethod
    def make(**options):
        return AutogradSteinKernel(gp.ScaleKernel(gp.RBFKernel()), stein_order=1, **options)


@every_kernel
def test_packed_scores_and_log_prob_give_one_matrix(make):
    x, u = skewed(7, 2)
    expected = dense(make(packed=True, ard_num_dims=2), torch.cat([x, u], -1))
    torch.testing.assert_close(dense(make(log_prob=skewed_log_prob, ard_num_dims=2), x), expected)


@every_kernel
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_scores_come_from_log_prob_where_autograd_is_off(make, mode):
    x, u = skewed(7, 2)
    with mode():
        found = dense(make(log_prob=skewed_log_prob), x.clone())
    torch.testing.assert_close(found, dense(make(packed=True), torch.cat([x, u], -1)))


@every_kernel
def test_a_direct_call_needs_scores(make):
    for kernel in (make(), gp.ScaleKernel(make())):
        with pytest.raises(ValueError, match="packed=True"):
            dense(kernel, packed_draws())


@every_kernel
def test_evaluation_is_lazy_and_reads_the_lengthscale_then(make):
    kernel, inputs = make(packed=True), packed_draws()
    lazy = kernel(inputs)
    with gpytorch.settings.lazily_evaluate_kernels(False):
        eager = kernel(inputs)
    before = dense(kernel, inputs)
    holder(kernel).lengthscale = 3.0
    torch.testing.assert_close(eager.to_dense(), before)
    torch.testing.assert_close(lazy.to_dense(), dense(kernel, inputs))
    assert not torch.allclose(lazy.to_dense(), before)


@every_kernel
def test_a_lazy_matrix_can_be_sliced_and_its_diagonal_read(make):
    kernel, inputs = make(packed=True), packed_draws()
    whole = dense(kernel, inputs)
    torch.testing.assert_close(kernel(inputs)[2:5, 1:].to_dense(), whole[2:5, 1:])
    torch.testing.assert_close(kernel(inputs).diagonal(), whole.diagonal())
    torch.testing.assert_close(kernel(inputs, inputs.flip(0), diag=True), whole.flip(1).diagonal())


@every_kernel
def test_active_dims_are_taken_before_the_scores_are(make):
    x, _ = skewed(7, 3)
    found = dense(make(log_prob=skewed_log_prob, active_dims=[0, 2]), x)
    torch.testing.assert_close(found, dense(make(log_prob=skewed_log_prob), x[:, ::2]))


@every_kernel
def test_a_batch_of_n_kernels_has_n_diagonals_on_n_points(make):
    kernel, inputs = make(packed=True, batch_shape=torch.Size([7])), packed_draws(7)
    holder(kernel).lengthscale = torch.linspace(0.5, 2, 7).view(7, 1, 1)
    expected = torch.stack([kernel[i](inputs, diag=True) for i in range(7)])
    torch.testing.assert_close(kernel(inputs, diag=True), expected)
    assert expected[0, 0] > 2 * expected[-1, 0]


@every_kernel
def test_a_batch_of_kernels_broadcasts_against_a_batch_of_points(make):
    kernel, inputs = make(packed=True, batch_shape=torch.Size([3, 1])), packed_draws(batch=(2,))
    holder(kernel).lengthscale = torch.tensor([0.5, 1.0, 2.0]).view(3, 1, 1, 1)
    found = dense(kernel, inputs)
    assert found.shape == (3, 2, 7, 7)
    torch.testing.assert_close(found[2, 0], dense(kernel[2, 0], inputs[0]))


def test_a_lengthscale_is_not_rounded_through_float32():
    assert RBFSteinKernel(lengthscale=0.1).double().lengthscale.item() == pytest.approx(0.1, rel=1e-14)
    kernel = RBFSteinKernel().double()
    kernel.lengthscale = 0.1
    assert kernel.lengthscale.item() == pytest.approx(0.1, rel=1e-14)


@every_kernel
def test_a_constraint_holds_through_training(make):
    kernel = make(packed=True, lengthscale_constraint=gpytorch.constraints.Interval(0.5, 2.0))
    optimiser = torch.optim.SGD([holder(kernel).raw_lengthscale], lr=100.0)
    kernel(packed_draws(), diag=True).sum().backward()
    optimiser.step()
    assert 1.9 < holder(kernel).lengthscale.item() <= 2.0


@pytest.mark.parametrize("lengthscale", [0.0, -1.0, 3.0, float("nan"), [1.0, 1.5]])
def test_an_impossible_lengthscale_is_refused(lengthscale):
    with pytest.raises(ValueError, match="lengthscale"):
        RQSteinKernel(lengthscale=lengthscale, lengthscale_constraint=gpytorch.constraints.Interval(0.5, 2.0))


class Model(gpytorch.models.ExactGP):
    def __init__(self, inputs, values, kernel):
        super().__init__(inputs, values, gpytorch.likelihoods.GaussianLikelihood())
        self.kernel = kernel

    def forward(self, inputs):
        covariance = self.kernel(inputs)
        return gpytorch.distributions.MultivariateNormal(inputs.new_zeros(covariance.shape[:-1]), covariance)


@every_kernel
def test_an_exact_gp_has_the_dense_likelihood_prior_and_prediction(make):
    inputs, prior = packed_draws(9), gpytorch.priors.GammaPrior(2.0, 3.0)
    train, test, values = inputs[:6], inputs[6:], inputs[:6, 0].sin()
    kernel = gp.ScaleKernel(make(packed=True, lengthscale_prior=prior))
    model = Model(train, values, kernel).double()
    covariance = dense(kernel, train) + model.likelihood.noise * torch.eye(6)
    expected = torch.distributions.MultivariateNormal(0 * values, covariance).log_prob(values)
    expected = expected + prior.log_prob(holder(kernel.base_kernel).lengthscale).sum()
    found = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(train), values)
    torch.testing.assert_close(6 * found, expected)
    prediction = dense(kernel, test, train) @ torch.linalg.solve(covariance, values)
    torch.testing.assert_close(model.eval()(test).mean, prediction)


@pytest.mark.parametrize("make", [RBFSteinKernel, autograd])
def test_pyro_can_sample_the_lengthscale_and_load_its_samples(make):
    inputs = packed_draws()
    kernel = make(packed=True, lengthscale_prior=gpytorch.priors.GammaPrior(2.0, 3.0)).double()
    name = next(kernel.named_priors())[0]

    def matrix(lengthscale):
        sampled = pyro.condition(kernel.pyro_sample_from_prior, {name: lengthscale})()
        return dense(sampled, inputs)

    samples = torch.tensor([0.7, 1.9], dtype=torch.float64).view(2, 1, 1)
    expected = torch.stack([matrix(sample) for sample in samples])
    assert torch.autograd.gradcheck(lambda sample: matrix(sample).sum(), samples[0].clone().requires_grad_())
    if make is autograd:
        holder(kernel).raw_alpha.data = holder(kernel).raw_alpha.data.repeat(2, 1)
    kernel.pyro_load_from_samples({name: samples})
    torch.testing.assert_close(dense(kernel, inputs), expected)


@every_kernel
def test_scales_and_sums_are_the_same_called_directly_and_inside_a_method(make):
    first, second, inputs = make(packed=True), RBFSteinKernel(packed=True, stein_order=1), packed_draws()
    scaled = gp.ScaleKernel(first).initialize(outputscale=2.5)
    expected = 2.5 * dense(first, inputs) + dense(second, inputs)
    x, u = inputs[None].chunk(2, -1)
    torch.testing.assert_close(dense(scaled + second, inputs), expected, rtol=1e-6, atol=1e-6)
    torch.testing.assert_close((scaled + second)(inputs, diag=True), expected.diagonal(), rtol=1e-6, atol=0)
    torch.testing.assert_close(bind(scaled + second, x).cross(x, u, x, u)[0], expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    "kernel",
    [gp.RBFKernel(), RBFSteinKernel() * RQSteinKernel(), gp.ScaleKernel(RQSteinKernel() + gp.RBFKernel())],
)
def test_a_kernel_that_does_not_integrate_to_zero_is_refused_by_methods(kernel):
    with pytest.raises(TypeError, match="AutogradSteinKernel"):
        bind(kernel, torch.zeros(1, 3, 2))


def reloaded(kernel):
    return pickle.loads(pickle.dumps(kernel))


@every_kernel
@pytest.mark.parametrize("duplicate", [copy.deepcopy, reloaded])
def test_a_copy_is_equal_and_independent(make, duplicate):
    kernel, (x, _) = make(log_prob=skewed_log_prob, stein_order=1, ard_num_dims=2), skewed(7, 2)
    holder(kernel).lengthscale = torch.rand(2, generator=generator()) + 0.5
    expected = dense(kernel, x)
    twin = duplicate(kernel)
    holder(kernel).lengthscale = 5.0
    assert torch.equal(dense(twin, x), expected)


@every_kernel
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
def test_the_matrix_is_computed_in_float64_and_has_the_dtype_of_the_points(make, dtype):
    kernel, inputs = make(packed=True), packed_draws().to(dtype)
    assert torch.equal(dense(kernel, inputs), dense(kernel, inputs.double()).to(dtype))
