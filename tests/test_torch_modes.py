"""Autograd modes, autocast, dtypes and memory layouts change no answer; interpolants and bases are right."""

import contextlib
import copy

import pytest
import torch
from gpytorch import kernels as gp

import torchsecf as secf
from tests.targets import dense_secf, integrands, skewed, skewed_log_prob, stein_columns


def waves(x):
    return torch.cat([x, (x / 2).sin(), (x[..., :1] * x[..., 1:] / 4).tanh()], -1)


METHODS = {
    "mc": secf.MC,
    "zv": lambda: secf.ZV(2),
    "zv, basis": lambda: secf.ZV(basis=waves),
    "cf": lambda: secf.CF(gp.ScaleKernel(secf.MaternSteinKernel(ard_num_dims=2))),
    "secf, cv": lambda: secf.SECF(2, whiten=True, tune=[0.5, 1.0]),
    "secf, autograd": lambda: secf.SECF(1, secf.AutogradSteinKernel(gp.RQKernel(), stein_order=1)),
    "asecf": lambda: secf.ASECF(tune="median", nugget=1e-6, tol=1e-9),
    "auto": secf.Auto,
}
every_method = pytest.mark.parametrize("make", METHODS.values(), ids=METHODS)
MODES = {
    "no_grad": torch.no_grad,
    "inference_mode": torch.inference_mode,
    "autocast": lambda: torch.autocast("cpu", torch.bfloat16),
}


def numbers(draws, method, values=None):
    """Everything that an estimate says, in one list."""
    result = secf.estimate(integrands if values is None else values, draws, method)
    fitted = result.interpolant(draws.samples[:3] + 0.5, draws.scores[:3])
    return [t.detach() for t in (result.mean, result.mcse, result.mc_mean, fitted)]


@every_method
@pytest.mark.parametrize("mode", MODES.values(), ids=MODES)
def test_a_mode_changes_nothing(make, mode):
    x, u = (t.float() for t in skewed(50, 2))
    expected = numbers(secf.Draws(x, u), make())
    with mode():
        found = numbers(secf.Draws(x.clone(), u.clone()), make())
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("mode", MODES.values(), ids=MODES)
def test_scores_from_log_prob_are_the_same_in_every_mode(mode):
    x, u = (t.float() for t in skewed(50, 2))
    with mode():
        torch.testing.assert_close(secf.Draws.from_log_prob(x.clone(), skewed_log_prob).scores, u)


@every_method
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_no_graph_is_kept_where_autograd_is_off(make, mode):
    method, draws = make(), secf.Draws(*(t.requires_grad_() for t in skewed(50, 2)))
    with mode():
        assert not secf.estimate(integrands, draws, method).mean.requires_grad
    # Nor does the call leave anything behind that would spoil a later gradient.
    secf.estimate(integrands, draws, method).mean.sum().backward()
    assert draws.samples.grad.abs().sum() > 0


@every_method
def test_draws_made_in_inference_mode_can_be_used_outside_it(make):
    with torch.inference_mode():
        draws = secf.Draws(*(t.clone() for t in skewed(50, 2)))
    torch.testing.assert_close(numbers(draws, make()), numbers(secf.Draws(*skewed(50, 2)), make()))


@every_method
def test_autocast_changes_no_gradient(make):
    gradients = []
    for mode in (contextlib.nullcontext, MODES["autocast"]):
        x, u = (t.float().requires_grad_() for t in skewed(30, 2))
        with mode():
            mean = secf.estimate(integrands, secf.Draws(x, u), make(), diagnostics=False).mean
        gradients.append(torch.autograd.grad(mean.sum(), [x, u], materialize_grads=True))
    torch.testing.assert_close(*gradients)


@every_method
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
def test_narrow_inputs_are_solved_in_float64_and_answered_in_float32(make, dtype):
    x, u = skewed(50, 2)
    narrow = [t.to(dtype).requires_grad_() for t in (integrands(x), x, u)]
    wide = [t.detach().double().requires_grad_() for t in narrow]
    found, expected = (secf.estimate(f, secf.Draws(x, u), make()) for f, x, u in (narrow, wide))
    assert expected.mean.dtype == torch.float64
    torch.testing.assert_close((found.mean, found.mcse), (expected.mean.float(), expected.mcse.float()))
    slopes = torch.autograd.grad(expected.mean.sum(), wide, materialize_grads=True)
    torch.testing.assert_close(
        torch.autograd.grad(found.mean.sum(), narrow, materialize_grads=True), [t.to(dtype) for t in slopes]
    )


@every_method
def test_the_default_dtype_changes_nothing(make):
    method, draws = make(), secf.Draws(*skewed(50, 2))
    expected = numbers(draws, method)
    torch.set_default_dtype(torch.float64)
    try:
        torch.testing.assert_close(numbers(draws, method), expected, rtol=1e-12, atol=1e-12)
    finally:
        torch.set_default_dtype(torch.float32)


@every_method
@pytest.mark.parametrize(
    "layout",
    [lambda t: t.T.contiguous().T, lambda t: t.repeat_interleave(2, 0)[::2]],
    ids=["transposed", "strided"],
)
def test_non_contiguous_input(make, layout):
    x, u = skewed(50, 2)
    found = numbers(secf.Draws(layout(x), layout(u)), make(), layout(integrands(x)))
    torch.testing.assert_close(found, numbers(secf.Draws(x, u), make()), rtol=1e-12, atol=1e-12)


@every_method
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad])
def test_inputs_the_method_and_the_global_generator_are_left_as_they_were(make, mode):
    method, (x, u) = make().double(), skewed(50, 2)
    inputs = [integrands(x), x, u, x[:, 0] / 100]

    def state():
        return [*inputs, method.state_dict(), torch.get_rng_state(), [t._version for t in inputs]]

    before = copy.deepcopy(state())
    with mode():
        mean = secf.estimate(inputs[0], secf.Draws(x, u, log_weights=inputs[3]), method).mean
    if mean.requires_grad:
        mean.sum().backward()
    torch.testing.assert_close(state(), before, rtol=0, atol=0)


@every_method
def test_an_interpolant_outlives_changes_to_the_draws_and_the_kernel(make):
    method, (x, u), new = make().double(), skewed(50, 2), skewed(5, 2, seed=1)
    result = secf.estimate(integrands, secf.Draws(x, u), method, diagnostics=False)
    expected = result.interpolant(*new)
    with torch.no_grad():
        for tensor in (x, u, *method.parameters()):
            tensor.add_(1.0)
    assert torch.equal(result.interpolant(*new), expected)


@every_method
def test_the_expectation_of_the_interpolant_is_the_estimate(make):
    result = secf.estimate(integrands, secf.Draws(*skewed(20, 2)), make(), diagnostics=False)
    # A grid in the coordinates where the target's factors are independent.
    axis = torch.linspace(-7, 3.2, 52, dtype=torch.float64)
    x = torch.cartesian_prod(axis, axis) @ torch.tensor([[1, 0.3], [0, 1]], dtype=torch.float64)
    draws = secf.Draws.from_log_prob(x, skewed_log_prob)
    expectation = skewed_log_prob(x).softmax(0) @ result.interpolant(draws.samples, draws.scores)
    torch.testing.assert_close(expectation, result.mean, rtol=0, atol=1e-4)


@pytest.mark.parametrize("name", ["cf", "secf, cv", "secf, autograd"])
def test_an_exact_interpolant_passes_through_the_values(name):
    x, u = skewed(40, 2)
    result = secf.estimate(integrands, secf.Draws(x, u), METHODS[name](), diagnostics=False)
    torch.testing.assert_close(result.interpolant(x, u), integrands(x), rtol=0, atol=1e-6)


def test_a_basis_gives_the_dense_solution_and_its_interpolant():
    (x, u), (y, v) = skewed(30, 2), skewed(5, 2, seed=1)
    kernel = secf.RQSteinKernel(packed=True)

    def matrices(a, s):
        columns = torch.cat([torch.ones_like(a[:, :1]), stein_columns(waves, a, s)], 1)
        return kernel(torch.cat([a, s], -1), torch.cat([x, u], -1)).to_dense(), columns

    a, b = dense_secf(*matrices(x, u), integrands(x))
    result = secf.estimate(
        integrands, secf.Draws(x, u), secf.SECF(kernel=kernel, basis=waves), diagnostics=False
    )
    torch.testing.assert_close(result.mean, b[0])
    torch.testing.assert_close(result.interpolant(y, v), torch.cat(matrices(y, v), 1) @ torch.cat([a, b]))


@pytest.mark.parametrize("family", [secf.ZV, secf.SECF, secf.ASECF])
def test_the_estimate_is_exact_on_the_span_of_a_basis(family):
    x, u = skewed(40, 2)
    values = 1.5 + stein_columns(waves, x, u) @ torch.linspace(-1, 1, 5, dtype=torch.float64)
    found = secf.estimate(values, secf.Draws(x, u), family(basis=waves), diagnostics=False).mean
    assert found.item() == pytest.approx(1.5, abs=1e-6)


@pytest.mark.parametrize("family", [secf.ZV, secf.SECF, secf.ASECF])
def test_a_basis_can_be_learned(family):
    draws = secf.Draws(*skewed(20, 2))
    options = {} if family is secf.ZV else {"kernel": secf.RQSteinKernel()}
    options |= {"tol": 1e-12} if family is secf.ASECF else {}

    def mean(frequency):
        method = family(basis=lambda x: (frequency * x).sin(), **options)
        return secf.estimate(integrands, draws, method, diagnostics=False).mean

    assert torch.autograd.gradcheck(mean, torch.tensor([0.5, 0.8], dtype=torch.float64, requires_grad=True))


@pytest.mark.parametrize(
    ("n", "make"),
    [
        (60, METHODS["asecf"]),
        (60, lambda: secf.ASECF(2, tune=[0.5, 1.0], whiten=True, tol=1e-9)),
        (800, lambda: secf.SECF(1, secf.RQSteinKernel(lengthscale=0.3), nugget=1e-6)),
        (60, METHODS["secf, cv"]),
        (60, METHODS["zv"]),
    ],
)
def test_reverse_mode_transforms_give_autograds_gradient(n, make):
    (x, u), method = skewed(n, 2), make()

    def mean(theta):
        draws = secf.Draws(x * theta[0], u + theta[1] * x.sin())
        return secf.estimate(integrands(x + theta[2]), draws, method, diagnostics=False).mean

    theta = torch.tensor([1.0, 0.0, 0.3], dtype=torch.float64)
    expected, close = torch.autograd.functional.jacobian(mean, theta), {"atol": 1e-6, "rtol": 1e-5}
    torch.testing.assert_close(torch.func.jacrev(mean)(theta), expected, **close)
    torch.testing.assert_close(torch.func.grad(lambda t: mean(t)[1])(theta), expected[1], **close)
    torch.testing.assert_close(torch.func.vjp(mean, theta)[1](theta)[0], theta @ expected, **close)


def test_a_second_derivative_through_asecf_is_refused_in_a_transform_too():
    x, u = skewed(60, 2)

    def mean(scale):
        return secf.estimate(
            x[:, 0].sin(), secf.Draws(x * scale, u), METHODS["asecf"](), diagnostics=False
        ).mean

    with pytest.raises(ValueError, match="Second derivatives"):
        torch.func.grad(torch.func.grad(mean))(torch.ones((), dtype=torch.float64))


@pytest.mark.parametrize(
    ("n", "name"), [(60, "asecf"), (60, "secf, cv"), (600, "cf"), (60, "cf"), (60, "zv")]
)
def test_forward_mode_is_right_or_refused(n, name):
    (x, u), method = skewed(n, 2), METHODS[name]().requires_grad_(False)

    def mean(scale):
        return secf.estimate((scale * x).sin(), secf.Draws(x * scale, u), method, diagnostics=False).mean

    one = torch.ones((), dtype=torch.float64)
    if (n, name) in ((60, "cf"), (60, "zv")):
        expected = torch.autograd.functional.jacobian(mean, one)
        torch.testing.assert_close(torch.func.jvp(mean, (one,), (one,))[1], expected, atol=1e-6, rtol=1e-5)
    else:
        with pytest.raises(ValueError, match="Forward-mode"):
            torch.func.jvp(mean, (one,), (one,))
