"""Variational inference for a logistic regression, with the ELBO's expectation taken by SECF.

Run it with `python -m examples.variational`, adding `--figure loss.png` for the loss curves.
"""

import argparse
import time

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

import torchsecf as secf

D, OBSERVATIONS = 5, 200
START = torch.tensor([[0.0] * D, [-2.0] * D], dtype=torch.float64)  # q's means, then its log scales
METHOD = secf.SECF(2, secf.RQSteinKernel(lengthscale=4.0, stein_order=1)).requires_grad_(False)
ESTIMATORS = {"plain, 32 draws": (32, None), "plain, 512 draws": (512, None), "SECF, 32 draws": (32, METHOD)}


def simulate() -> Tensor:
    """Covariates (observations, D), each row times its label of ±1."""
    rng = np.random.default_rng(0)
    covariates = rng.normal(size=(OBSERVATIONS, D))
    labels = np.sign(covariates @ np.linspace(-1, 1, D) + rng.logistic(size=OBSERVATIONS))
    return torch.from_numpy(covariates * labels[:, None])


DATA = simulate()


def divergence(q: Tensor) -> Tensor:
    """KL(q, prior) for a standard normal prior, where `q` (..., 2, D) is as `START`."""
    mean, log_scale = q.unbind(-2)
    return ((mean.square() + (2 * log_scale).exp() - 1) / 2 - log_scale).sum(-1)


def loss(q: Tensor, count: int, method: secf.SECF | None, generator: torch.Generator) -> Tensor:
    """Minus the ELBO from `count` draws, by `method` or else by the plain average."""
    noise = torch.randn(*q.shape[:-2], count, D, dtype=q.dtype, generator=generator)
    coefficients = q[..., :1, :] + q[..., 1:, :].exp() * noise
    values = logsigmoid(coefficients @ DATA.T).sum(-1)
    if method is None:
        return divergence(q) - values.mean(-1)
    # The draws are the base noise, whose score is -noise whatever q is.
    return divergence(q) - secf.estimate(values, secf.Draws(noise, -noise), method, diagnostics=False).mean


def exact_loss(q: Tensor) -> Tensor:
    """The limit of a long run. Each logit is Gaussian under q, so quadrature gives it."""
    nodes, weights = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(16))
    centre, spread = q[..., 0, :] @ DATA.T, ((2 * q[..., 1, :]).exp() @ DATA.T.square()).sqrt()
    values = logsigmoid(centre[..., None] + spread[..., None] * nodes) @ (weights / weights.sum())
    return divergence(q) - values.sum(-1)


def optimum() -> Tensor:
    """The q of least exact loss."""
    q = START.clone()
    for _ in range(12):
        hessian = torch.autograd.functional.hessian(exact_loss, q).reshape(2 * D, 2 * D)
        slope = torch.autograd.functional.jacobian(exact_loss, q).flatten()
        q -= torch.linalg.solve(hessian, slope).view(2, D)
    return q


def gradient_error(q: Tensor, count: int, method: secf.SECF | None, repeats: int) -> float:
    """The mean squared error of the gradient at `q`. The repeats run in batches of 50."""
    copies, generator = q.repeat(repeats, 1, 1).requires_grad_(), torch.Generator().manual_seed(0)
    for start in range(0, repeats, 50):
        loss(copies[start : start + 50], count, method, generator).sum().backward()
    return (copies.grad - torch.autograd.functional.jacobian(exact_loss, q)).square().sum().item() / repeats


def train(count: int, method: secf.SECF | None, rate: float, steps: int) -> tuple[Tensor, float]:
    """The exact loss (steps,) after each step of Adam, and the processor time that one step takes."""
    q, generator, path = START.clone().requires_grad_(), torch.Generator().manual_seed(0), []
    optimiser = torch.optim.Adam([q], rate)
    start = time.process_time()
    for _ in range(steps):
        optimiser.zero_grad()
        loss(q, count, method, generator).backward()
        optimiser.step()
        path.append(q.detach().clone())
    cost = (time.process_time() - start) / steps
    return exact_loss(torch.stack(path)), cost


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer repeats, steps and learning rates")
    parser.add_argument("--figure", help="where to save the loss curves")
    options = parser.parse_args(arguments)
    repeats, steps, rates = (200, 200, [0.03]) if options.quick else (1000, 1000, [0.1, 0.03, 0.01, 0.003])
    best, gaps, curves = optimum(), (1e-1, 1e-2, 1e-3, 1e-4), {}

    print("Gradient MSE at the start and the optimum; ms a step; ms until the loss is within each gap of")
    print("its least, at the best learning rate for that gap.\n")
    print(f"{'':18}{'start':>10}{'optimum':>10}{'step':>8}" + "".join(f"{gap:>8g}" for gap in gaps))
    for name, (count, method) in ESTIMATORS.items():
        errors = [gradient_error(q, count, method, repeats) for q in (START, best)]
        losses, costs = zip(*(train(count, method, rate, steps) for rate in rates), strict=True)
        excess, cost = torch.stack(losses) - exact_loss(best), 1000 * min(costs)
        curves[name] = excess[rates.index(0.03)]
        reached = [(excess < gap).any(0).nonzero() for gap in gaps]
        times = "".join(f"{(at[0].item() + 1) * cost:8.0f}" if len(at) else f"{'never':>8}" for at in reached)
        print(f"{name:18}{errors[0]:10.2e}{errors[1]:10.2e}{cost:8.2f}{times}")

    if options.figure:
        from matplotlib.figure import Figure

        ax = Figure(layout="constrained").subplots()
        for name, curve in curves.items():
            ax.semilogy(curve, label=name)
        ax.set(xlabel="step of Adam, learning rate 0.03", ylabel="loss above its least (nats)")
        ax.legend()
        ax.figure.savefig(options.figure)


if __name__ == "__main__":
    main()
