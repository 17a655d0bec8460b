"""Properties that hold for any input, checked by Hypothesis."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsecf as secf
from tests.targets import generator, integrands, skewed

pytestmark = pytest.mark.filterwarnings("ignore::torchsecf.SteinWarning")
quick = settings(max_examples=25, deadline=None, derandomize=True, database=None)

seeds, dimensions = st.integers(0, 10**6), st.integers(2, 4)
samples = st.builds(skewed, st.integers(20, 40), dimensions, seeds)
magnitudes = st.integers(-8, 8).map(lambda power: 10.0**power)


def kernels(lengthscales):
    return st.builds(
        lambda kind, **options: kind(packed=True, **options),
        st.sampled_from([secf.RBFSteinKernel, secf.RQSteinKernel, secf.MaternSteinKernel]),
        stein_order=st.sampled_from([1, 2]),
        lengthscale=lengthscales,
    )


orders, narrow = st.integers(0, 2), kernels(st.floats(0.1, 0.6))
exact = st.one_of(st.builds(secf.ZV, orders), st.builds(secf.SECF, orders, narrow, whiten=st.booleans()))
linear = st.one_of(exact, st.builds(secf.ASECF, orders, narrow, tol=st.just(1e-10)))
any_method = st.one_of(
    st.sampled_from([secf.Auto(), secf.SECF(), secf.CF(whiten=True), secf.ASECF(), secf.ZV(penalty="ridge")]),
    st.builds(secf.SECF, orders, kernels(magnitudes)),
)


def mean(values, x, u, method):
    return secf.estimate(values, secf.Draws(x, u), method, diagnostics=False).mean


@quick
@given(samples, exact, seeds)
def test_the_order_of_the_draws_makes_no_difference(sample, method, seed):
    x, u = sample
    order = torch.randperm(len(x), generator=generator(seed))
    torch.testing.assert_close(mean(integrands, x[order], u[order], method), mean(integrands, x, u, method))


@quick
@given(samples, linear, st.floats(-10, 10), st.floats(-10, 10))
def test_the_estimate_is_linear_in_the_integrand(sample, method, slope, offset):
    values, parts = integrands(sample[0]), mean(integrands, *sample, method)
    combined = mean(values[:, 0] + slope * values[:, 1] + offset, *sample, method)
    torch.testing.assert_close(combined, parts[0] + slope * parts[1] + offset)


@quick
@given(samples, any_method, st.floats(-1e300, 1e300))
def test_constants_are_exact(sample, method, constant):
    assert mean(torch.full_like(sample[0][:, 0], constant), *sample, method).item() == constant


@quick
@given(samples, kernels(st.floats(0.01, 100)))
def test_kernels_are_positive_semidefinite(sample, kernel):
    matrix = kernel(torch.cat(sample, 1)).to_dense()
    torch.testing.assert_close(matrix, matrix.T, atol=1e-12 * matrix.max().item(), rtol=0)
    assert torch.linalg.eigvalsh(matrix)[0] > -1e-12 * matrix.trace()


@pytest.mark.slow
@settings(quick, max_examples=60)
@given(samples, any_method, magnitudes, st.floats(0.01, 100), st.integers(-200, 200), st.integers(1, 3))
def test_finite_input_gives_no_nan(sample, method, length, slope, power, repeats):
    x, u = (t.repeat_interleave(repeats, 0) for t in sample)
    result = secf.estimate(integrands(x) * 10.0**power, secf.Draws(x * length, u * slope / length), method)
    assert result.mean.isfinite().all()
    assert not torch.stack([result.mcse, result.mc_mcse, result.gain]).isnan().any()
