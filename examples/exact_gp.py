"""Learn a Stein kernel's lengthscale by a gpytorch GP's marginal likelihood, then hand it to SECF.

Run it with `python -m examples.exact_gp`.
"""

import argparse

import gpytorch
import numpy as np
import torch
from torch import Tensor

import torchsecf as secf

# The target: logs of two independent gamma variables.
SHAPES = torch.tensor([3.0, 5.0], dtype=torch.float64)


def log_prob(x: Tensor) -> Tensor:
    return (SHAPES * x - x.exp()).sum(-1)


def integrand(x: Tensor) -> Tensor:
    """The first gamma variable's share of their sum, whose mean is 3/8."""
    return (x[..., 0] - x[..., 1]).sigmoid()


class SteinGP(gpytorch.models.ExactGP):
    """Every function of the kernel integrates to zero, so the constant mean is the integral."""

    def __init__(self, x: Tensor, values: Tensor) -> None:
        noise = gpytorch.constraints.GreaterThan(1e-8)
        super().__init__(x, values, gpytorch.likelihoods.GaussianLikelihood(noise_constraint=noise))
        self.constant = gpytorch.means.ConstantMean()
        self.kernel = gpytorch.kernels.ScaleKernel(secf.RQSteinKernel(log_prob=log_prob, lengthscale=0.2))

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.constant(x), self.kernel(x))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer steps")
    steps = 30 if parser.parse_args(arguments).quick else 100

    x = torch.from_numpy(np.random.default_rng(0).gamma(SHAPES.numpy(), size=(100, 2))).log()
    values, draws = integrand(x), secf.Draws.from_log_prob(x, log_prob)
    model = SteinGP(x, values).double()

    def report(stage: str) -> None:
        with torch.no_grad():
            result = secf.estimate(values, draws, secf.SECF(1, model.kernel))
        lengthscale, error = model.kernel.base_kernel.lengthscale.item(), abs(result.mean - 3 / 8)
        print(f"{stage:10}{lengthscale:12.2f}{result.mean:11.6f}{result.mcse:10.1e}{error:10.1e}")

    print(f"{'':10}{'lengthscale':>12}{'estimate':>11}{'mcse':>10}{'error':>10}")
    print(
        f"{'plain':10}{'':12}{values.mean():11.6f}{values.std() / 10:10.1e}{abs(values.mean() - 3 / 8):10.1e}"
    )
    report("untrained")
    likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimiser = torch.optim.LBFGS(model.parameters(), max_iter=steps, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimiser.zero_grad()
        loss = -likelihood(model(x), values)
        loss.backward()
        return loss

    optimiser.step(closure)
    report("trained")


if __name__ == "__main__":
    main()
