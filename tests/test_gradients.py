"""The gradient of an estimate is the derivative of the number returned."""

import pytest
import torch
from gpytorch import kernels as gp

import torchsecf as secf
from tests.targets import generator, integrands, skewed

KERNELS = {
    "rbf": lambda: secf.RBFSteinKernel(lengthscale=0.6),
    "rq": lambda: secf.RQSteinKernel(lengthscale=0.9),
    "imq, first order": lambda: secf.RQSteinKernel(0.5, stein_order=1),
    "matern": lambda: secf.MaternSteinKernel(lengthscale=0.9),
    "roughest matern": lambda: secf.MaternSteinKernel(2.5),
    "roughest matern, first order": lambda: secf.MaternSteinKernel(1.5, stein_order=1),
    "ard": lambda: secf.RQSteinKernel(ard_num_dims=2, lengthscale=[0.7, 1.2]),
    "roughest ard matern": lambda: secf.MaternSteinKernel(2.5, ard_num_dims=2, lengthscale=[0.7, 1.2]),
    "scaled sum": lambda: gp.ScaleKernel(secf.RQSteinKernel()) + secf.RBFSteinKernel(active_dims=[1]),
    "autograd": lambda: secf.AutogradSteinKernel(gp.ScaleKernel(gp.RQKernel()), stein_order=1),
    "autograd, roughest matern": lambda: secf.AutogradSteinKernel(gp.MaternKernel()),
}


def waves(x):
    return torch.cat([x, x.sin()], -1)


def asecf(kernel=None, **options):
    return secf.ASECF(kernel=kernel or KERNELS["rq"](), **{"landmarks": 6, "tol": 1e-12, **options})


METHODS = {
    "mc": secf.MC,
    "zv": lambda: secf.ZV(2),
    "zv, subset": lambda: secf.ZV(3, subset=[1]),
    "zv, basis": lambda: secf.ZV(basis=waves),
    "cf": lambda: secf.CF(KERNELS["rq"]()),
    "secf": lambda: secf.SECF(2, KERNELS["rq"]()),
    "secf, whitened": lambda: secf.SECF(2, KERNELS["rq"](), whiten=True),
    "secf, nugget and basis": lambda: secf.SECF(kernel=KERNELS["rq"](), nugget=1e-2, basis=waves),
    "asecf": asecf,
    "asecf, whitened": lambda: asecf(order=2, whiten=True),
    "asecf, nugget and basis": lambda: asecf(nugget=1e-2, basis=waves),
    "asecf, every draw a landmark": lambda: asecf(landmarks=100, tol=1e-10),
}
every_method = pytest.mark.parametrize("make", METHODS.values(), ids=METHODS)
every_kernel = pytest.mark.parametrize("kernel", KERNELS.values(), ids=KERNELS)


def leaves(n=14, batch=()):
    """Values, samples, scores and log weights."""
    x, u = skewed(n, 2, batch=batch)
    logs = 0.3 * torch.randn(*batch, n, generator=generator(), dtype=torch.float64)
    return [t.requires_grad_() for t in (integrands(x)[..., 1:].clone(), x, u, logs)]


def mean(method, f, x, u, logs=None):
    return secf.estimate(f, secf.Draws(x, u, log_weights=logs), method, diagnostics=False).mean


def weights(method, f, x, u, logs=None):
    return secf.weights(secf.Draws(x, u, log_weights=logs), method)


def check(output, method, inputs, whole=False):
    """gradcheck in `inputs` and the method's parameters, which it perturbs in place."""
    method = method.double()
    assert torch.autograd.gradcheck(
        lambda *tensors: output(method, *tensors[: len(inputs)]),
        [*inputs, *method.parameters()],
        atol=1e-7,
        rtol=1e-4,
        fast_mode=not whole,
        check_undefined_grad=whole,
    )


both_outputs = pytest.mark.parametrize("output", [mean, weights])


@pytest.mark.parametrize("name", ["zv", "secf", "asecf"])
def test_every_entry_of_the_jacobian(name):
    check(mean, METHODS[name](), leaves(9), whole=True)


@every_method
@both_outputs
def test_every_method(make, output):
    check(output, make(), leaves())


@pytest.mark.slow
@every_kernel
@pytest.mark.parametrize("make", [secf.CF, lambda k: secf.SECF(1, k), asecf], ids=["cf", "secf", "asecf"])
def test_every_kernel(kernel, make):
    check(lambda *inputs: torch.cat([mean(*inputs), weights(*inputs)]), make(kernel()), leaves()[:3])


@both_outputs
def test_asecf_on_a_whitened_batch_with_a_nugget(output):
    check(output, asecf(whiten=True, nugget=1e-3), leaves(batch=(2,)))


@every_method
def test_a_batch_whose_problems_differ_in_their_repeats(make):
    index = torch.stack([torch.arange(14), torch.tensor([0, 0, 1, 2, 3, 3, 3, 4, 5, 6, 7, 8, 9, 1])])

    def repeated(method, f, x, u, logs):
        inputs = [t.take_along_dim(index[..., None], 1) for t in (f, x, u)]
        return torch.cat([mean(method, *inputs, logs), weights(method, *inputs, logs)], -1)

    check(repeated, make(), leaves(batch=(2,)))


@pytest.mark.slow
@every_kernel
@pytest.mark.parametrize("gap", [0.0, 1e-13, 1e-7])
def test_gradients_are_finite_where_points_coincide(kernel, gap):
    f, x, u, _ = (torch.cat([t, t[:3] + gap]).detach().requires_grad_() for t in leaves())
    for method in (secf.SECF(1, kernel()), asecf(kernel(), landmarks=[0, 1, 5, 14], tol=1e-5)):
        gradients = torch.autograd.grad(mean(method, f, x, u).sum(), [f, x, u, *method.parameters()])
        assert all(gradient.isfinite().all() for gradient in gradients)


# The Stein kernel of the roughest Matérn that an operator allows has a cusp there.
@pytest.mark.parametrize("name", [name for name in KERNELS if "roughest" not in name])
def test_a_kernel_matrix_is_differentiable_where_points_coincide(name):
    kernel = KERNELS[name]().double()
    for part in kernel.modules():
        part.packed, part.active_dims = True, None
    first = torch.cat(skewed(3, 2), -1).requires_grad_()
    second = first.detach().clone().requires_grad_()
    for diag in (False, True):
        assert torch.autograd.gradcheck(
            lambda a, b, *_, diag=diag: kernel(a, b, diag=diag).to_dense(),
            [first, second, *kernel.parameters()],
            eps=1e-7,
            fast_mode=True,
        )


@pytest.mark.parametrize("name", ["zv", "cf", "secf, whitened", "asecf"])
def test_the_parameters_of_log_prob_and_reparameterised_draws(name):
    noise = skewed(14, 2)[0]

    def through_log_prob(method, shape, shift):
        draws = secf.Draws.from_log_prob(noise + shift, lambda x: (shape * x - x.exp()).sum(-1))
        return secf.estimate(integrands, draws, method, diagnostics=False).mean

    inputs = [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in ([2.0, 3.0], 0.1)]
    check(through_log_prob, METHODS[name](), inputs, whole=True)


@pytest.mark.parametrize(
    "method",
    [secf.SECF(2, secf.RQSteinKernel(lengthscale=2.0, stein_order=1)), secf.Auto()],
    ids=["secf", "auto"],
)
def test_reparameterised_draws_give_the_gradient_of_the_expectation(method):
    # E[exp(x)] = exp(loc + scale² / 2).
    loc, scale = (torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in (0.3, 0.5))
    x = loc + scale * torch.randn(64, 1, generator=generator(), dtype=torch.float64)
    draws = secf.Draws.from_log_prob(x, torch.distributions.Normal(loc, scale))
    found = secf.estimate(lambda x: x[:, 0].exp(), draws, method, diagnostics=False).mean
    expected = (loc + scale**2 / 2).exp()
    torch.testing.assert_close(
        *(torch.autograd.grad(value, [loc, scale]) for value in (found, expected)), rtol=1e-3, atol=0
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda: secf.SECF(nugget=1e-6),
        lambda: secf.CF(tune=[0.5, 1.0, 2.0], whiten=True),
        lambda: secf.ASECF(tol=1e-11, tune=[0.5, 1.0]),
    ],
    ids=["secf", "cf", "asecf"],
)
def test_cross_validation_holds_its_choice(make):
    check(mean, make(), leaves(20, batch=(2,)))


def test_autos_gradient_in_the_integrand_is_a_cubature_rule_even_with_repeats():
    f, x, u, _ = (torch.cat([t, t[:5]]).detach().requires_grad_() for t in leaves(40))
    found = mean(secf.Auto(), f, x, u)
    rule, *others = torch.autograd.grad(found.sum(), [f, x, u])
    torch.testing.assert_close(rule.sum(0), torch.ones_like(found))
    torch.testing.assert_close((rule * f).sum(0), found)
    assert all(gradient.isfinite().all() and gradient.any() for gradient in others)


def test_the_median_heuristic_is_held_constant():
    f, x, u, _ = leaves()
    tuned = secf.estimate(f, secf.Draws(x, u), secf.SECF(tune="median"), diagnostics=False)
    fixed = mean(secf.SECF(1, secf.RQSteinKernel(lengthscale=tuned.info["lengthscale"])), f, x, u)
    torch.testing.assert_close(*(torch.autograd.grad(m.sum(), [f, x, u]) for m in (tuned.mean, fixed)))


@every_method
def test_diagnostics_do_not_change_the_gradient(make):
    method, (f, x, u, _) = make(), leaves(30)
    means = secf.estimate(f, secf.Draws(x, u), method).mean, mean(method, f, x, u)
    found, expected = (torch.autograd.grad(m.sum(), [f, x, u], materialize_grads=True) for m in means)
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", ["rq", "roughest ard matern", "scaled sum"])
def test_a_matrix_made_in_tiles(name):
    f, x, u, _ = (t.detach() for t in leaves(370))

    def moved(method, step):
        return mean(method, f, x + step[0] * x.sin(), u + step[1] * u.cos())

    step = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    check(moved, secf.SECF(1, KERNELS[name](), nugget=1e-3), [step])


@pytest.mark.parametrize("name", ["zv", "secf"])
def test_second_derivatives(name):
    method, inputs = METHODS[name]().double(), leaves()[:3]
    assert torch.autograd.gradgradcheck(lambda *tensors: mean(method, *tensors), inputs, fast_mode=True)


def saved_entries(method, n):
    """How many numbers the graph of an estimate holds."""
    sizes = []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
        mean(method, *leaves(n)[:3])
    return sum(sizes)


def test_asecfs_graph_holds_neither_its_iterations_nor_its_kernel_block():
    loose, tight = (saved_entries(asecf(landmarks=60, tol=tol), 4000) for tol in (1e-2, 1e-7))
    assert loose == tight < 4000 * 60


def test_fixed_draws_give_the_gradient_in_the_target_as_far_as_the_fit_is_accurate():
    # The log of a gamma variable has the mean digamma(shape).
    shape, x = torch.tensor(2.0, dtype=torch.float64, requires_grad=True), skewed(200, 1)[0]
    draws = secf.Draws.from_log_prob(x, lambda x: (shape * x - x.exp()).sum(-1))
    method = secf.SECF(2, secf.RQSteinKernel(lengthscale=3.0, stein_order=1), nugget=1e-10)
    (found,) = torch.autograd.grad(secf.estimate(x[:, 0], draws, method, diagnostics=False).mean, shape)
    torch.testing.assert_close(found, shape.detach().polygamma(1), rtol=0.05, atol=0)
    assert not secf.estimate(x[:, 0], draws, secf.MC()).mean.requires_grad
