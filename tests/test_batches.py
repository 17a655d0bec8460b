"""A batch equals the loop over its problems."""

import pytest
import torch
from gpytorch import kernels as gp
from torch.utils._python_dispatch import TorchDispatchMode

import torchsecf as secf
from tests.targets import generator, hierarchy, integrands, skewed


def rq():
    return secf.RQSteinKernel(lengthscale=0.8)


METHODS = {
    "mc": secf.MC,
    "zv": lambda: secf.ZV(2),
    "zv, basis": lambda: secf.ZV(basis=lambda x: torch.cat([x, x.sin()], -1)),
    "cf": lambda: secf.CF(rq()),
    "secf": lambda: secf.SECF(2, rq(), nugget=1e-6),
    "secf, median": lambda: secf.SECF(tune="median", whiten=True),
    "secf, autograd": lambda: secf.SECF(1, secf.AutogradSteinKernel(gp.MaternKernel(), stein_order=1)),
    "asecf": lambda: secf.ASECF(1, rq(), tol=1e-10),
    "asecf, given landmarks": lambda: secf.ASECF(2, rq(), landmarks=range(0, 16, 2), tol=1e-10, nugget=1e-4),
    "asecf, median": lambda: secf.ASECF(tune="median", whiten=True, tol=1e-10),
}
# Without the nugget the grid's widest kernels are singular, and rounding moves their mcse by 1%.
TUNED = {
    "secf, cv": lambda: secf.SECF(nugget=1e-8),
    "asecf, cv": lambda: secf.ASECF(tune=[0.5, 1.0, 2.0], tol=1e-9),
}
FIELDS = ("mean", "mcse", "mc_mean", "mc_mcse", "gain", "ksd", "bound")


def unlike_problems(n=60):
    """Three problems: no repeats; a third repeats in runs; scattered repeats on another scale."""
    x, u = skewed(n, 2, batch=(3,))
    draws = torch.arange(n)
    index = torch.stack([draws, draws - (draws % 3 == 1).long(), draws % (n - 7)])[..., None]
    scale = torch.tensor([1.0, 1.0, 3.0])[:, None, None]
    return x.take_along_dim(index, 1) * scale, u.take_along_dim(index, 1) / scale


def close(found, expected):
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("make", (METHODS | TUNED).values(), ids=METHODS | TUNED)
@pytest.mark.parametrize("weighted", [False, True], ids=["plain", "weighted"])
def test_every_field_and_the_interpolant(make, weighted):
    method, (x, u), new = make(), unlike_problems(), skewed(4, 2, seed=1)
    logs = 0.1 * torch.randn(x.shape[:2], generator=generator(), dtype=torch.float64)
    together = secf.estimate(integrands, secf.Draws(x, u, log_weights=logs if weighted else None), method)
    for b in range(3):
        alone = secf.estimate(
            integrands, secf.Draws(x[b], u[b], log_weights=logs[b] if weighted else None), method
        )
        for name in FIELDS:
            value = getattr(together, name)
            close(None if value is None else value[b], getattr(alone, name))
        close(together.interpolant(*new)[b], alone.interpolant(*new))


@pytest.mark.parametrize("make", METHODS.values(), ids=METHODS)
def test_weights_and_their_gradients(make):
    method, (x, u) = make(), (t.requires_grad_() for t in unlike_problems(30))
    together = secf.weights(secf.Draws(x, u), method)
    looped = torch.stack([secf.weights(secf.Draws(x[b], u[b]), method) for b in range(3)])
    close(together, looped)
    close(
        *(
            torch.autograd.grad((w * x[..., 0].sin()).sum(), [x, u], materialize_grads=True)
            for w in (together, looped)
        )
    )


@pytest.mark.filterwarnings("ignore::torchsecf.SteinWarning")
def test_auto_credits_no_hubs_to_a_problem_that_has_none():
    x, u = (torch.stack(pair) for pair in zip(hierarchy(360, 34), skewed(360, 34), strict=True))
    noise = torch.randn(2, 360, 1, generator=generator(), dtype=torch.float64)
    info = secf.estimate(torch.cat([x[..., :1], noise], 2), secf.Draws(x, u), diagnostics=False).info
    assert info["hubs"] == [[0], []]
    assert ["hubs" in " ".join(lines) for lines in info["chosen"]] == [True, False]


def test_auto_agrees_with_the_loop_to_a_fraction_of_its_error():
    # Learning a kernel magnifies the rounding that padding changes.
    x, u = unlike_problems()
    together = secf.estimate(integrands, secf.Draws(x, u))
    for b in range(3):
        alone = secf.estimate(integrands, secf.Draws(x[b], u[b]))
        assert ((together.mean[b] - alone.mean).abs() < 0.07 * alone.mcse).all()
        torch.testing.assert_close(together.mcse[b], alone.mcse, rtol=0.05, atol=0)


def test_a_large_batch_gets_the_gradients_of_its_problems():
    method, (x, u) = secf.SECF(1, rq()), (t.requires_grad_() for t in skewed(32, 5, batch=(256,)))
    together, alone = (
        secf.estimate(integrands, secf.Draws(a, b), method, diagnostics=False).mean[-1].sum()
        for a, b in ((x, u), (x[-1:], u[-1:]))
    )
    close(*(torch.autograd.grad(mean, [x, u, *method.parameters()]) for mean in (together, alone)))


def test_an_ill_conditioned_problem_leaves_the_others_alone():
    x, u = skewed(40, 2, batch=(2,))
    x[1, 20:], u[1, 20:] = x[1, :20] + 1e-11, u[1, :20]
    method = secf.SECF(1, rq())
    together = secf.estimate(integrands, secf.Draws(x, u), method, diagnostics=False)
    jitter = torch.tensor(together.info["jitter"])
    assert (jitter[0] == 0).all() and (jitter[1] > 0).all()
    for b, tolerance in enumerate([1e-12, 1e-4]):
        alone = secf.estimate(
            integrands, secf.Draws(x[b, : 40 - 20 * b], u[b, : 40 - 20 * b]), method, diagnostics=False
        )
        torch.testing.assert_close(together.mean[b], alone.mean, rtol=0, atol=tolerance)


@pytest.mark.parametrize("name", ["zv", "secf", "asecf"])
def test_two_batch_dimensions_with_chains_and_a_matrix_integrand(name):
    method, (x, u) = METHODS[name](), skewed(15, 2, batch=(2, 3, 2))
    values = x[..., :, None] * x[..., None, :].sin()
    together = secf.estimate(values, secf.Draws(x, u, group_by_chain=True), method)
    alone = secf.estimate(values[1, 2], secf.Draws(x[1, 2], u[1, 2], group_by_chain=True), method)
    assert together.mean.shape == (2, 3, 2, 2)
    close((together.mean[1, 2], together.mcse[1, 2]), (alone.mean, alone.mcse))


@pytest.mark.parametrize("family", [secf.SECF, secf.ASECF])
@pytest.mark.parametrize(
    "wrap",
    [
        lambda k: gp.ScaleKernel(secf.RBFSteinKernel(**k)),
        lambda k: secf.AutogradSteinKernel(gp.RBFKernel(**k)),
    ],
    ids=["closed", "autograd"],
)
def test_a_kernel_for_each_problem(family, wrap):
    kernel, (x, u) = wrap({"batch_shape": torch.Size([2, 2])}), skewed(20, 2, batch=(2, 2))
    kernel.base_kernel.lengthscale = torch.tensor([0.4, 0.6, 0.8, 1.0]).view(2, 2, 1, 1)
    together = secf.estimate(integrands, secf.Draws(x, u), family(1, kernel), diagnostics=False)
    alone = secf.estimate(
        integrands, secf.Draws(x[1, 0], u[1, 0]), family(1, kernel[1, 0]), diagnostics=False
    )
    close(together.mean[1, 0], alone.mean)
    with pytest.raises(ValueError, match="batch_shape"):
        secf.estimate(integrands, secf.Draws(x[0], u[0]), family(1, kernel), diagnostics=False)


class Operations(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.count += 1
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("name", ["zv", "cf", "secf", "secf, median", "asecf"])
@pytest.mark.parametrize("diagnostics", [False, True])
def test_there_is_no_loop_over_the_batch(name, diagnostics):
    counts = []
    for batch in (2, 32):
        x, u = (t.expand(batch, -1, -1).clone().requires_grad_() for t in skewed(32, 2))
        with Operations() as operations:
            secf.estimate(
                integrands, secf.Draws(x, u), METHODS[name](), diagnostics=diagnostics
            ).mean.sum().backward()
        counts.append(operations.count)
    assert counts[1] < counts[0] + 30
