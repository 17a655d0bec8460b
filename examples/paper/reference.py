"""Reference values from long runs with no control variate: `python -m examples.paper.reference`."""

import json
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine
from tqdm.auto import trange

from .posteriors import POSTERIORS, Posterior

PATH = Path(__file__).with_name("reference.json")
CHAINS = 256


def load(name: str) -> dict[str, Tensor]:
    """The integrals `truth`, their standard `error`, and the posterior's `mean` and `covariance`."""
    stored = json.loads(PATH.read_text())[name]
    return {key: torch.tensor(value, dtype=torch.float64) for key, value in stored.items()}


def hamiltonian(posterior: Posterior, steps: int) -> dict[str, Tensor]:
    """What `load` returns, from `steps` draws of each of many HMC chains, which move as one batch."""
    generator, step_size = torch.Generator().manual_seed(0), 0.05
    root = torch.eye(posterior.d, dtype=torch.float64)
    x = root.new_zeros(CHAINS, posterior.d)
    for _ in range(20):
        draws, rates = zip(*_transitions(posterior, x, root, step_size, 5, generator), strict=True)
        x, root = draws[-1], torch.linalg.cholesky(torch.cat(draws).T.cov())
        step_size *= 2 ** (2 * (sum(rates) / len(rates) - 0.8))
    chains = torch.stack([x for x, _ in _transitions(posterior, x, root, step_size, steps, generator)])
    pooled = chains.flatten(0, 1)
    moments = {"mean": pooled.mean(0), "covariance": pooled.T.cov()}
    return _combined(posterior.integrand(chains).mean(0)) | moments


def importance(posterior: Posterior, moments: dict[str, Tensor], points: int) -> dict[str, Tensor]:
    """`truth` and `error` from 32 scramblings of so many Sobol points: far more precise in few dimensions."""
    variances, axes = torch.linalg.eigh(moments["covariance"])
    # Logistic noise has the exponential tails of a posterior of logits. 0.66 makes it a fifth wider.
    root = axes * (0.66 * variances.sqrt()) @ axes.T
    estimates = []
    for seed in trange(32, desc="Importance sampling", leave=False):
        uniform = SobolEngine(posterior.d, True, seed).draw(points, dtype=torch.float64) + 2.0**-31
        x = moments["mean"] + uniform.logit() @ root
        log_prob = torch.cat([posterior.log_prob(block) for block in x.split(4096)])
        weights = (log_prob - (uniform * (1 - uniform)).log().sum(1)).softmax(0)
        estimates.append(weights @ posterior.integrand(x))
    return _combined(torch.stack(estimates))


def _transitions(
    posterior: Posterior, x: Tensor, root: Tensor, step_size: float, count: int, generator: torch.Generator
) -> Iterator[tuple[Tensor, float]]:
    """Each new state `(chains, d)` and the share of chains that moved. `root` is the preconditioner's."""

    def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
        log_prob = posterior.log_prob(x := x.detach().requires_grad_())
        return log_prob.detach(), torch.autograd.grad(log_prob.sum(), x)[0] @ root

    for _ in trange(count, desc="HMC", leave=False, delay=2):
        jitter, uniform = torch.rand(2, len(x), generator=generator, dtype=x.dtype)
        h, momentum = (
            step_size * (0.5 + jitter[:, None]),
            torch.randn(x.shape, generator=generator, dtype=x.dtype),
        )
        new, (log_prob, force) = x, evaluate(x)
        start = log_prob - momentum.square().sum(1) / 2
        for _ in range(6):
            momentum = momentum + h / 2 * force
            new = new + h * momentum @ root.T
            log_prob, force = evaluate(new)
            momentum = momentum + h / 2 * force
        moved = uniform.log() < log_prob - momentum.square().sum(1) / 2 - start
        x = new.where(moved[:, None], x)
        yield x, float(moved.double().mean())


def _combined(estimates: Tensor) -> dict[str, Tensor]:
    return {"truth": estimates.mean(0), "error": estimates.std(0) / len(estimates) ** 0.5}


def main() -> None:
    """Compute the reference values, and store them beside this file."""
    dipper = hamiltonian(POSTERIORS["dipper"], 400)
    results = {
        "dipper": dipper | importance(POSTERIORS["dipper"], dipper, 2**19),
        "sonar": hamiltonian(POSTERIORS["sonar"], 2000),
    }
    stored = {
        name: {key: value.numpy().round(8).tolist() for key, value in result.items()}
        for name, result in results.items()
    }
    PATH.write_text(json.dumps(stored) + "\n")
    for name, result in stored.items():
        for truth, error in zip(result["truth"], result["error"], strict=True):
            print(f"{name} {truth:.6f} ± {error:.6f}")


if __name__ == "__main__":
    main()
