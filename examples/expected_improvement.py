"""Expected improvement under a fully Bayesian Gaussian process, maximised by L-BFGS.

The acquisition function averages over the posterior of the hyperparameters. `weights` is fitted once, and
each step of the optimiser then costs one product, which is as smooth in the candidate as the plain average.

Run it with `python -m examples.expected_improvement`.
"""

import argparse

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

import torchsecf as secf

X = torch.tensor([0.03, 0.14, 0.3, 0.41, 0.52, 0.66, 0.87, 0.98], dtype=torch.float64)
Y = -((6 * X - 2) ** 2) * torch.sin(12 * X - 4) / 6  # Forrester's function, to be maximised
PRIOR = dist.LogNormal(X.new_tensor([-1.5, 0.0, -2.5]), 0.7).to_event(1)  # lengthscale, scale and noise
DRAWS = 128


def kernel(a: Tensor, b: Tensor, hyper: Tensor) -> Tensor:
    """Matérn 5/2, (..., len(a), len(b)), for `hyper` (..., 3)."""
    r = 5**0.5 * (a[:, None] - b).abs() / hyper[..., 0, None, None]
    return hyper[..., 1, None, None] ** 2 * (1 + r + r**2 / 3) * (-r).exp()


def root(hyper: Tensor) -> Tensor:
    return torch.linalg.cholesky(kernel(X, X, hyper) + hyper[..., 2, None, None] ** 2 * torch.eye(len(X)))


def model() -> None:
    pyro.sample("y", dist.MultivariateNormal(0 * Y, scale_tril=root(pyro.sample("hyper", PRIOR))), obs=Y)


def improvement(candidates: Tensor, hyper: Tensor) -> Tensor:
    """(n, q) the expected improvement at q `candidates`, given each of `hyper` (n, 3)."""
    both = torch.cat([kernel(X, candidates, hyper), Y[:, None].expand(len(hyper), -1, 1)], 2)
    cross, y = torch.linalg.solve_triangular(root(hyper), both, upper=False).split([len(candidates), 1], 2)
    std = (hyper[:, 1:2] ** 2 - cross.square().sum(1)).sqrt()
    z = ((cross * y).sum(1) - Y.max()) / std
    return std * (z * torch.special.ndtr(z) + dist.Normal(0.0, 1.0).log_prob(z).exp())


def maximiser(weights: Tensor, hyper: Tensor, start: Tensor) -> float:
    candidate = start.clone().requires_grad_()
    optimiser = torch.optim.LBFGS([candidate], line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        (value := -weights @ improvement(candidate, hyper)[:, 0]).backward()
        return value

    optimiser.step(loss)
    return candidate.item()


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer repeats")
    repeats = 4 if parser.parse_args(arguments).quick else 20
    # A long run gives the reference, and each of its chains gives one draw to each small set.
    long = secf.sample(model, chains=DRAWS, steps=6000, precision=None, progress=False)
    grid, every = torch.linspace(0, 1, 41, dtype=torch.float64), long.sites["hyper"]
    rule = secf.weights(long)
    truth = rule @ improvement(grid, every)
    start = grid[truth.argmax(), None]
    best, errors = maximiser(rule, every, start), {"plain": [], "weights": []}
    for rows in torch.arange(len(every)).view(DRAWS, -1).T[:: len(every) // DRAWS // repeats][:repeats]:
        draws, hyper = secf.Draws(long.samples[rows], long.scores[rows]), every[rows]
        for name, weights in ("plain", secf.weights(draws, secf.MC())), ("weights", secf.weights(draws)):
            squared = (weights @ improvement(grid, hyper) - truth).square().mean()
            errors[name].append([squared, (maximiser(weights, hyper, start) - best) ** 2])
    print(f"The best candidate is {best:.4f}. Mean squared errors from {DRAWS} draws, in {repeats} repeats:")
    print(f"{'':8}{'improvement':>13}{'candidate':>11}")
    for name, own in errors.items():
        print("{:8}{:13.1e}{:11.1e}".format(name, *torch.tensor(own).mean(0)))


if __name__ == "__main__":
    main()
