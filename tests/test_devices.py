"""Device code, run on the devices present and checked by stand-ins for those that are not."""

from functools import partial

import pyro
import pytest
import torch
from gpytorch import kernels as gp
from pyro.distributions import Normal
from pyro.infer import MCMC
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

import torchsecf as secf
from tests.targets import generator, integrands, skewed
from torchsecf import device_check
from torchsecf.__main__ import main
from torchsecf.adapters.record import mismatch
from torchsecf.errors import collected
from torchsecf.linalg import tiling

DEVICES = ["cpu"] + ["cuda"] * torch.cuda.is_available() + ["mps"] * torch.backends.mps.is_available()
METHODS = {
    "zv": lambda: secf.ZV(3),
    "zv, basis": lambda: secf.ZV(basis=torch.sin),
    "cf": lambda: secf.CF(gp.ScaleKernel(secf.MaternSteinKernel()) + secf.RBFSteinKernel(active_dims=[1])),
    "secf": lambda: secf.SECF(2, secf.RQSteinKernel(ard_num_dims=2), subset=[1], nugget=1e-4),
    "secf, median": lambda: secf.SECF(2, tune="median", whiten=True, nugget=1e-4),
    "secf, autograd": lambda: secf.SECF(1, secf.AutogradSteinKernel(gp.MaternKernel(), stein_order=1)),
    "asecf": lambda: secf.ASECF(1, secf.RQSteinKernel(), nugget=1e-4, tol=1e-8),
    "asecf, given landmarks": lambda: secf.ASECF(
        tune="median", whiten=True, landmarks=[0, 1, 5, 9], tol=1e-8
    ),
}
TUNED = {"secf, cv": secf.SECF, "asecf, cv": lambda: secf.ASECF(tune=[0.5, 1.0], tol=1e-8), "auto": secf.Auto}
every_method = pytest.mark.parametrize("name", METHODS | TUNED)


def inputs(n=40):
    """Float32 values, samples, scores and log weights of two problems, one of them with repeats."""
    x, u = skewed(n, 2, batch=(2,))
    x[1, 1:4], u[1, 1:4] = x[1, 0], u[1, 0]
    return [t.float() for t in (integrands(x), x, u, x[..., 0] / 50)]


def everything(name, method, tensors):
    """Every tensor that the public calls give, forward and backward."""
    f, x, u, logs = (t.detach().requires_grad_() for t in tensors)
    draws = secf.Draws(x, u, log_weights=logs)
    result = secf.estimate(f, draws, method)
    found = [result.mean, result.mcse, result.gain, result.interpolant(x[:, :3], u[:, :3])]
    if name in METHODS:
        found.append(secf.weights(draws, method))
    return [*found, *torch.autograd.grad(result.mean.sum(), [f, x, u])]


@every_method
@pytest.mark.parametrize("device", DEVICES)
def test_a_device_gives_the_float64_answer_and_keeps_it(name, device):
    method = (METHODS | TUNED)[name]()
    expected = everything(name, method, [t.double() for t in inputs()])
    found = everything(name, method.to(device), [t.to(device) for t in inputs()])
    assert {t.device.type for t in found} == {device}
    torch.testing.assert_close([t.cpu() for t in found], [t.float() for t in expected], rtol=1e-4, atol=1e-5)


class NoMeta(TorchDispatchMode):
    """With meta as the default device, a meta tensor is one that was made without `device=`."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        strays = [t for t in tree_leaves((args, kwargs, result)) if isinstance(t, torch.Tensor) and t.is_meta]
        assert not strays, f"{func} met a tensor on the default device"
        return result


def test_the_check_catches_a_tensor_made_without_a_device():
    x = torch.ones(2, 2)
    with pytest.raises(AssertionError), torch.device("meta"), NoMeta():
        x @ torch.eye(2)


@pytest.mark.slow
@every_method
def test_no_tensor_is_made_on_the_default_device(name):
    method, tensors = (METHODS | TUNED)[name](), inputs()
    with torch.device("meta"), NoMeta():
        found = everything(name, method, tensors)
    torch.testing.assert_close(found, everything(name, method, tensors))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cf", "secf", "asecf"])
def test_nor_on_the_paths_of_large_problems(name):
    method, tensors = METHODS[name](), inputs(300)
    with torch.device("meta"), NoMeta():
        assert all(t.isfinite().all() for t in everything(name, method, tensors))


@pytest.mark.parametrize(
    "make",
    [
        lambda: secf.RQSteinKernel(log_prob=lambda x: (x - x.exp()).sum(-1)),
        lambda: secf.AutogradSteinKernel(gp.RBFKernel(), packed=True),
    ],
)
def test_nor_by_a_kernel_called_directly(make):
    kernel, x = make(), skewed(5, 2)[0]
    with torch.device("meta"), NoMeta():
        found = kernel(x).to_dense(), kernel(x, x + 1, diag=True)
    torch.testing.assert_close(found, (kernel(x).to_dense(), kernel(x, x + 1, diag=True)))


class Synchronisations(TorchFunctionMode):
    """Counts the calls that would make the host wait for a GPU, and the most numbers that one brings back."""

    COPIES = frozenset({"tolist", "cpu", "numpy", "__array__"})
    WAITS = COPIES | {"item", "__bool__", "__float__", "__int__", "__index__", "nonzero", "unique", "equal"}
    count = largest = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name = getattr(func, "__name__", "")
        self.count += name in self.WAITS
        self.largest = max(self.largest, args[0].numel() if name in self.COPIES else 0)
        return func(*args, **(kwargs or {}))


class Scalars(TorchDispatchMode):
    """Counts the scalars read from tensors, also inside torch's own operators and backward passes."""

    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.count += func is torch.ops.aten._local_scalar_dense.default
        return func(*args, **(kwargs or {}))


def synchronisations(method, n, k, diagnostics):
    x, u = (t.requires_grad_() for t in skewed(n, 2))
    values = (x[:, :1] * torch.linspace(0.5, 1.5, k)).sin()
    with Synchronisations() as calls, Scalars() as scalars:
        secf.estimate(values, secf.Draws(x, u), method, diagnostics=diagnostics).mean.sum().backward()
    assert calls.largest < n, "the draws left the device"
    return calls.count, scalars.count


@pytest.mark.parametrize("name", ["zv", "cf", "secf, median", "asecf"])
@pytest.mark.parametrize("diagnostics", [False, True])
def test_synchronisations_are_few_and_grow_with_neither_tiles_nor_integrands(name, diagnostics, monkeypatch):
    monkeypatch.setattr(tiling, "_WIDEST_CPU_TILE", 64)
    # Wording a warning reads which integrands it is about, once.
    monkeypatch.setattr("torchsecf.uncertainty.doubts.named", lambda problem, flagged: "f")
    # Each retry with jitter and each CG iteration is one more; these settings hold both counts fixed.
    method = METHODS[name]()
    method.nugget, method.tol = 1e-4, 1e-4
    small, large = (
        synchronisations(method, 100, 1, diagnostics),
        synchronisations(method, 500, 20, diagnostics),
    )
    assert large[0] <= small[0] <= (70 if diagnostics else 30)
    assert large[1] <= small[1] <= (70 if diagnostics else 30)


@pytest.mark.slow
@pytest.mark.parametrize("diagnostics", [False, True])
def test_autos_synchronisations_grow_with_neither_draws_nor_integrands(diagnostics, monkeypatch):
    monkeypatch.setattr("torchsecf.uncertainty.doubts.named", lambda problem, flagged: "f")
    found = []
    for n, k in (200, 2), (600, 20):
        x, u = skewed(n, 2)
        with Synchronisations() as calls, Scalars() as scalars:
            secf.estimate(
                (x[:, :1] * torch.linspace(0.5, 1.5, k)).sin(), secf.Draws(x, u), diagnostics=diagnostics
            )
        found += [calls.count, scalars.count]
    assert max(found) <= 30, found


@pytest.mark.slow
def test_the_gpu_command_checks_each_job_and_says_when_there_is_none(capsys, monkeypatch):
    assert main(["gpu", "--device", DEVICES[-1], "--draws", "200"]) == 0
    assert capsys.readouterr().out.count("  ok\n") == 16
    monkeypatch.setattr(device_check, "first_gpu", lambda: None)
    assert main(["gpu"]) == 1
    assert "There is no GPU" in capsys.readouterr().err


def test_the_gpu_command_reports_a_device_that_disagrees(monkeypatch):
    monkeypatch.setattr(secf.Draws, "to", lambda self, device: secf.Draws(self.samples + 0.01, self.scores))
    assert next(device_check.checks(torch.device("cpu"), 200)).difference > device_check.TOLERANCE


def test_the_gpu_command_reports_chains_whose_draws_are_wrong_but_whose_scores_are_right():
    def run(stretch, device):
        x = 0.3 * stretch + torch.randn(2001, 1, generator=generator())
        return secf.Draws({"x": x}, {"x": -x}), {"x": torch.zeros(1)}

    right, wrong = (device_check._check_chains("", partial(run, s), torch.device("cpu")) for s in (0, 1))
    assert right.difference <= right.tolerance and not wrong.difference <= wrong.tolerance


class TF32(TorchDispatchMode):
    """Rounds the factors of float32 matrix products to ten bits if torch allows it, as a GPU does."""

    PRODUCTS = frozenset({"mm", "bmm", "addmm", "baddbmm"})

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        allowed = torch.get_float32_matmul_precision() != "highest"
        if allowed and func._opname in self.PRODUCTS and args[-1].dtype == torch.float32:
            args = (*args[:-2], *((t.view(torch.int32) + 2**12 & -(2**13)).view(t.dtype) for t in args[-2:]))
        return func(*args, **(kwargs or {}))


@pytest.fixture
def tf32_allowed():
    torch.set_float32_matmul_precision("high")
    yield
    assert torch.get_float32_matmul_precision() == "high"
    torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("way", ["from_log_prob", "from_pyro", "refine", "sample"])
def test_tf32_does_not_reach_the_scores(way, tf32_allowed):
    design = torch.randn(37, 3, generator=generator()) + 1
    y = design.double().sum(1).float() * 20

    def log_prob(w):
        return -((w @ design.T - y).square().sum(-1) + w.square().sum(-1) / 900) / 2

    def model():
        w = pyro.sample("w", Normal(torch.zeros(3), 30.0).to_event(1))
        pyro.sample("y", Normal((design @ w[:, None])[:, 0], 1.0).to_event(1), obs=y)

    precision = design.double().T @ design.double() + torch.eye(3) / 900
    mean = torch.linalg.solve(precision, design.double().T @ y.double())
    noise = torch.randn(101, 3, generator=generator(1), dtype=torch.float64)
    x = (mean + noise @ torch.linalg.cholesky(precision.inverse()).T).float()
    ways = {
        "from_log_prob": lambda: secf.Draws.from_log_prob(x, log_prob),
        "from_pyro": lambda: secf.from_pyro(model, {"w": x}),
        "refine": lambda: secf.refine(secf.Draws.from_log_prob(x, log_prob), steps=60, chains=13),
        "sample": lambda: secf.sample(model, precision=None, steps=60, chains=13, compile=False),
    }

    def error(points, scores):
        exact = (mean - points.double()) @ precision
        return ((scores - exact).norm(dim=1) / exact.norm(dim=1).clamp_min(10)).max()

    with TF32(), collected():
        draws = ways[way]()
        rounded = torch.autograd.grad(log_prob(x.requires_grad_()).sum(), x)[0]
    assert error(draws.samples, draws.scores) < 1e-4 < 1e-2 < error(x, rounded)


@pytest.mark.parametrize("way", ["MALA", "sample"])
def test_a_model_on_the_cpu_is_read_under_another_default_device(way):
    zero = torch.zeros(2, device="cpu")

    def model():
        pyro.sample(
            "y",
            Normal(pyro.sample("x", Normal(zero, zero + 1).to_event(1)), zero + 1).to_event(1),
            obs=zero + 3,
        )

    pyro.set_rng_seed(0)
    (mcmc := MCMC(secf.MALA(model, step_size=0.8), 41, 0, disable_progbar=True)).run()
    with torch.device("meta"), collected():
        draws = (
            secf.from_pyro(mcmc) if way == "MALA" else secf.sample(model, precision=None, steps=40, chains=7)
        )
    torch.testing.assert_close(draws.scores, 3 - 2 * draws.samples)


def test_a_record_is_compared_under_another_default_device():
    x = torch.randn(31, generator=generator())
    with torch.device("meta"):
        assert "differs" in mismatch(-(x**2), {"x": x}, lambda sites: -((sites["x"] - 1) ** 2))


def test_a_gpu_takes_a_large_matrix_as_one_tile():
    assert len(list(tiling.tiles(torch.empty(1, 4000, 4000, device="meta"), upper=True))) == 1


MPS = torch.device("mps")


class OnMPS(torch.Tensor):
    """A CPU tensor that says it is on Apple's GPU."""

    __torch_function__ = torch._C._disabled_torch_function_impl
    device = MPS


class FakeMPS(TorchFunctionMode):
    """Follows `OnMPS` tensors through every call, refusing float64 and mixed devices as MPS does."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        given = tree_leaves((args, kwargs))
        places = {isinstance(t, OnMPS) for t in given if isinstance(t, torch.Tensor) and t.dim()}
        there = any(isinstance(t, OnMPS) for t in given)
        name, targets = getattr(func, "__name__", ""), [t for t in given if isinstance(t, torch.device)]
        if name == "__get__":
            return func(*args)
        if name == "cpu" or targets:
            there = MPS in targets
        elif name != "to":
            assert len(places) < 2, f"{name} mixed devices"
        args, kwargs = tree_map(lambda t: "cpu" if isinstance(t, torch.device) else t, (args, kwargs or {}))

        def placed(t):
            if not isinstance(t, torch.Tensor) or isinstance(t, OnMPS) == there:
                assert not (isinstance(t, OnMPS) and t.dtype == torch.float64)
                return t
            assert not (there and t.dtype == torch.float64), f"{name} made a float64 tensor on MPS"
            return t.as_subclass(OnMPS if there else torch.Tensor)

        result = func(*args, **kwargs)
        return placed(result) if not there else tree_map(placed, result)


@pytest.mark.parametrize("misuse", [lambda x: x.double(), lambda x: x + x.cpu()])
def test_the_stand_in_refuses_what_mps_does(misuse):
    with pytest.raises(AssertionError), FakeMPS():
        misuse(torch.ones(2).to(MPS))


@pytest.mark.slow
@every_method
def test_without_float64_the_solve_runs_on_the_cpu_and_the_result_goes_back(name):
    method = (METHODS | TUNED)[name]()
    expected = everything(name, method, inputs())
    with FakeMPS():
        found = everything(name, method, [t.to(MPS) for t in inputs()])
    assert all(isinstance(t, OnMPS) for t in found)
    torch.testing.assert_close([t.as_subclass(torch.Tensor) for t in found], expected)
