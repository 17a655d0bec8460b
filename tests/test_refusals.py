"""Bad input is refused, with its cause and where it lies."""

import gpytorch
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchsecf as secf
from tests.targets import skewed
from torchsecf import ASECF, SECF, ZV, Draws, estimate

X, U = skewed(30, 3)
DRAWS = Draws(X, U)


def spoiled(tensor, value):
    tensor = tensor.clone()
    tensor[17, 1] = value
    return tensor


def chains(tensor):
    return tensor.reshape(2, 15, 3)


def run(method, draws=DRAWS):
    return estimate(draws.samples, draws, method, diagnostics=False)


CASES = {
    "NaN in samples at draw 17": lambda: Draws(spoiled(X, torch.nan), U),
    "infinity in scores at draw 2 of chain 1": lambda: Draws(
        chains(X), chains(spoiled(U, torch.inf)), group_by_chain=True
    ),
    r"NaN in scores at draw 2 of problem \(1,\)": lambda: Draws(chains(X), chains(spoiled(U, torch.nan))),
    r"NaN in samples\['a'\] at draw 17": lambda: Draws({"a": spoiled(X, torch.nan)}, {"a": U}),
    "NaN in the integrand f at draw 17": lambda: estimate(spoiled(X, torch.nan), DRAWS),
    "infinity in the output of the integrand f at draw 17": lambda: estimate(
        lambda x: 1 / spoiled(x, 0), DRAWS
    ),
    "NaN in log_weights at draw 17": lambda: Draws(X, U, log_weights=spoiled(X, torch.nan)[:, 1]),
    "log_weights has shape": lambda: Draws(X, U, log_weights=X),
    r"\(30, 3\) and scores has shape \(29, 3\)": lambda: Draws(X, U[1:]),
    "One looks transposed": lambda: Draws(X, U.T),
    "It looks transposed": lambda: estimate(X.T, DRAWS),
    "samples and scores look transposed": lambda: estimate(X[:, 0], Draws(X.T, U.T)),
    "same keys": lambda: Draws({"a": X}, {"b": U}),
    "samples are on cpu and the scores on meta": lambda: Draws(X, U.to("meta")),
    "samples are on cpu and the integrand f on meta": lambda: estimate(X.to("meta"), DRAWS),
    "no draws": lambda: Draws(X[:0], U[:0]),
    "35 coefficients to fit, and there are only 30 distinct": lambda: run(SECF(4)),
    "only 3 distinct": lambda: run(ZV(), Draws(X[:3].repeat(10, 1), U[:3].repeat(10, 1))),
    "Order 1000000 in 3": lambda: run(ZV(10**6)),
    "chain is stuck": lambda: estimate(X, Draws(X[:1].expand(30, 3), U[:1].expand(30, 3))),
    "Chain 1 is stuck": lambda: estimate(
        X, Draws(*(chains(t[torch.arange(30).clamp_max(15)]) for t in (X, U)), group_by_chain=True)
    ),
    "samples is complex": lambda: Draws(X * 1j, U),
    "integrand f is complex": lambda: estimate(lambda x: (x * 1j).exp(), DRAWS),
    "could not be read": lambda: Draws([[1.0, 2.0], [3.0]], U),
    "output of the integrand f.*vectorized=False": lambda: estimate(lambda x: x[0] * x[1], DRAWS),
    "integrand f failed.*vectorized=False": lambda: estimate(lambda x: x @ x, DRAWS),
    r"asked for 'b'. The sites are \['a'\]": lambda: estimate(lambda s: s["b"], Draws({"a": X}, {"a": U})),
    "log_prob returned shape.*vectorized=False": lambda: Draws.from_log_prob(X, lambda x: -x.square().sum()),
    "log_prob has no gradient": lambda: Draws.from_log_prob(X, lambda x: x.detach().sum(-1)),
    "log_prob is NaN or -inf at draw": lambda: Draws.from_log_prob(X, lambda x: x.log().sum(-1)),
    "basis returned": lambda: run(ZV(basis=lambda x: x.sum())),
    "basis has no gradient": lambda: run(ZV(basis=lambda x: x.detach())),
    "basis has a kink": lambda: run(ZV(basis=lambda x: torch.cat([x, (x[:, 1:] - 1).relu()], 1))),
    "kink or a jump": lambda: run(ZV(penalty="ridge", basis=lambda x: x + x.sign())),
    "depending on the other points": lambda: run(ZV(basis=lambda x: (x - x.mean(0)) ** 2)),
    "each draw of .* under another distribution": lambda: Draws.from_log_prob(
        X.expand(30, 30, 3), torch.distributions.MultivariateNormal(X, torch.eye(3, dtype=X.dtype))
    ),
    r"batch_shape \(3, 2\), and the draws \(2, 3\)": lambda: run(
        SECF(1, secf.RQSteinKernel(batch_shape=torch.Size([3, 2]))), Draws(*skewed(9, 2, batch=(2, 3)))
    ),
    "tune must be": lambda: SECF(tune="best"),
    "lengthscale in tune must be finite and positive": lambda: SECF(tune=[1, -1]),
    "penalty must be": lambda: ZV(penalty="l1"),
    "order must be an integer": lambda: SECF(secf.RQSteinKernel()),
    "order must be at least 0": lambda: ZV(-1),
    "nugget must be": lambda: SECF(nugget=-1),
    "whiten must be True or False": lambda: SECF(whiten="no"),
    "subset=.* is out of range": lambda: run(ZV(subset=[3])),
    "landmarks must be a count": lambda: ASECF(landmarks="leverage"),
    "landmarks holds the index 30": lambda: run(ASECF(landmarks=[0, 30])),
    "tol must be": lambda: ASECF(tol=0),
    "method must be an instance": lambda: estimate(X, DRAWS, SECF),
    "generator must be": lambda: estimate(X, DRAWS, generator=0),
    "must be a Stein kernel": lambda: SECF(kernel=gpytorch.kernels.RBFKernel()),
    "product of kernels": lambda: SECF(kernel=secf.RQSteinKernel() * secf.RQSteinKernel()),
    "no weights of its own": lambda: secf.weights(DRAWS, secf.AutoZV()),
    "cross-validates on an integrand": lambda: secf.weights(DRAWS, SECF(tune="cv")),
}


@pytest.mark.parametrize("message", CASES)
def test_it_is_refused(message):
    with pytest.raises((ValueError, TypeError), match=message):
        CASES[message]()


class Largest(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.entries = max(self.entries, result.numel() if isinstance(result, torch.Tensor) else 0)
        return result


@pytest.mark.parametrize(
    "call", [lambda draws: run(SECF(), draws), lambda draws: secf.weights(draws, secf.CF())]
)
def test_an_exact_solve_too_large_for_the_memory_allocates_nothing(call, monkeypatch):
    monkeypatch.setattr("torchsecf.linalg.memory.available_bytes", lambda device: 64e9)
    draws = Draws(*skewed(200_000, 2))
    with (
        Largest() as largest,
        pytest.raises(ValueError, match=r"200,000 distinct draws needs .* GB.*ASECF.*Auto"),
    ):
        call(draws)
    assert largest.entries <= draws.samples.numel()
