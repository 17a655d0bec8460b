"""What a GPU would refuse, or be slow at, found by watching the operations on a CPU."""

import weakref

import pyro
import pytest
import torch
from gpytorch import kernels as gp
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchsecf as secf
from tests.targets import generator, hierarchy, integrands, skewed
from torchsecf.adapters.pyro.isolation import isolated
from torchsecf.linalg import columns, memory, tiling


class Operations(TorchDispatchMode):
    """Lists each operation with its tensors' dtypes and shapes, and follows the memory that they hold."""

    def __init__(self):
        super().__init__()
        self.calls, self.storages, self.held, self.peak = [], set(), 0, 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        given = [t for t in tree_leaves(args) if isinstance(t, torch.Tensor)]
        self.calls.append(
            (func.__name__, given[0].dtype if given else None, given[0].shape if given else None)
        )
        for storage in (t.untyped_storage() for t in tree_leaves(result) if isinstance(t, torch.Tensor)):
            if id(storage) not in self.storages:
                self.storages.add(id(storage))
                self.held += storage.nbytes()
                weakref.finalize(storage, self.release, id(storage), storage.nbytes())
        self.peak = max(self.peak, self.held)
        return result

    def release(self, key, size):
        self.storages.discard(key)
        self.held -= size


@pytest.fixture
def as_gpu(monkeypatch):
    monkeypatch.setattr(tiling, "is_gpu", lambda device: True)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("kernel", [secf.RQSteinKernel, secf.RBFSteinKernel])
def test_a_small_estimate_takes_few_operations_whatever_its_size(order, kernel):
    def operations(n, d, diagnostics=False):
        x, u = (t.float().requires_grad_() for t in skewed(n, d))
        values, method = x.sin().sum(-1), secf.SECF(order, kernel(lengthscale=2.0))
        for watch in Operations(), Operations():
            with watch:
                secf.estimate(values, secf.Draws(x, u), method, diagnostics=diagnostics)
        return len(watch.calls)

    assert operations(37, 3) == operations(61, 6) < operations(61, 6, diagnostics=True) / 10


BUDGETED = {
    "SECF": (2700, lambda: secf.SECF(1, secf.RQSteinKernel())),
    "SECF, lengthscale a coordinate": (1500, lambda: secf.SECF(1, secf.MaternSteinKernel(ard_num_dims=3))),
    "SECF, autograd": (400, lambda: secf.SECF(1, secf.AutogradSteinKernel(gp.RBFKernel(), stein_order=1))),
    "ASECF": (20_000, lambda: secf.ASECF(1, secf.RQSteinKernel(), landmarks=400)),
    "Auto": (1000, secf.Auto),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", BUDGETED)
def test_a_gpus_tiles_keep_within_the_free_memory(name, as_gpu, monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda device: 69e6)
    n, make = BUDGETED[name]
    x, u = (t.requires_grad_(name != "Auto") for t in skewed(n, 3))
    with Operations() as watch:
        mean = secf.estimate(integrands, secf.Draws(x, u), make(), diagnostics=False).mean
        if mean.requires_grad:
            mean.sum().backward()
    assert 1e6 < watch.peak < 1.5 * 69e6


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchsecf.SteinWarning")
def test_nothing_runs_that_cuda_refuses_or_loops_over():
    x, u = hierarchy(120, 5, batch=(2,))
    x[1, 1], u[1, 1] = x[1, 0], u[1, 0]

    def answers():
        draws, weighted = secf.Draws(x, u), secf.Draws(x, u, log_weights=x[..., 0] / 9)
        return [
            *(secf.estimate(x, draws, method).mcse for method in (secf.SECF(tune="median"), secf.Auto())),
            *(secf.quantile(x, own, 0.3).mean for own in (draws, weighted)),
            secf.ksd(draws),
        ]

    expected = answers()
    torch.use_deterministic_algorithms(True)
    try:
        with Operations() as watch:
            torch.testing.assert_close(answers(), expected, atol=1e-6, rtol=1e-3)
    finally:
        torch.use_deterministic_algorithms(False)
    refused = {
        name
        for name, dtype, shape in watch.calls
        if name.startswith(
            ("median.dim", "nanmedian.dim", "kthvalue", "histc", "bincount", "put", "unique_dim")
        )
        or (name.startswith("cumsum") and dtype.is_floating_point)
        or (name.startswith(("sort", "argsort")) and dtype == torch.bool)
        or (name.startswith("linalg_qr") and shape[:-2].numel() > 1)
    }
    assert not refused


@pytest.mark.parametrize("condition", [1e2, 1e8, 1e13])
def test_the_batched_qr_is_as_accurate_as_householders(condition):
    left, right = (
        torch.linalg.qr(torch.randn(3, n, 12, generator=generator(n), dtype=torch.float64))[0]
        for n in (50, 12)
    )
    matrix = left * condition ** torch.linspace(0, -1, 12, dtype=torch.float64) @ right
    q, r = columns.thin_qr(matrix)
    assert (
        max((q @ r - matrix).abs().max(), (q.mT @ q - torch.eye(12)).abs().max(), r.tril(-1).abs().max())
        < 1e-14
    )


def exhausted(error):
    def function(*args):
        raise error

    return function


@pytest.mark.parametrize(
    "error", [torch.cuda.OutOfMemoryError("CUDA"), RuntimeError("MPS backend out of memory"), MemoryError()]
)
@pytest.mark.parametrize(
    "call",
    [
        lambda f, x, u: secf.estimate(f, secf.Draws(x, u)),
        lambda f, x, u: secf.Draws.from_log_prob(x, f),
        lambda f, x, u: secf.estimate(x, secf.Draws(x, u), secf.ZV(basis=f)),
        lambda f, x, u: secf.from_pyro(f, {"x": x}),
    ],
)
def test_running_out_of_memory_in_a_callable_is_reported_as_that(call, error):
    with pytest.raises(type(error)) as caught:
        call(exhausted(error), *skewed(20, 2))
    assert caught.value is error


def test_a_device_with_no_autocast_is_not_asked_for_it():
    with pytest.raises(RuntimeError):
        torch.autocast("meta", enabled=False)
    assert columns.screening_product(*torch.ones(2, 3, 4, device="meta")).shape == (4, 4)


def test_a_devices_generator_is_seeded_for_a_model_and_then_restored(monkeypatch):
    states = [torch.tensor([7], dtype=torch.uint8)]
    monkeypatch.setattr(torch.cuda, "get_rng_state", lambda device: states[-1])
    monkeypatch.setattr(torch.cuda, "set_rng_state", lambda state, device: states.append(state))
    seeded, make = generator(0).get_state(), torch.Generator
    monkeypatch.setattr(torch, "Generator", lambda device: make())
    with isolated(torch.device("cuda")):
        assert torch.equal(states[-1], seeded)
    assert states[-1] is states[0]


def test_a_renamed_field_of_pyros_adapter_fails_loudly(monkeypatch):
    adapter = pyro.infer.mcmc.adaptation.WarmupAdapter
    original = adapter.__init__

    def renamed(self, *args, **kwargs):
        original(self, *args, **kwargs)
        del self._adapt_end_buffer

    monkeypatch.setattr(adapter, "__init__", renamed)
    with pytest.raises(RuntimeError, match="_adapt_end_buffer"):
        secf.MALA(potential_fn=lambda z: z["x"].square().sum())
