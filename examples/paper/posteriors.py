"""The paper's two posteriors.

sonar.csv is the data of Gorman and Sejnowski (1988), from the UCI Machine Learning Repository (CC BY 4.0).
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from examples.models import dipper_log_prob

SONAR = Path(__file__).with_name("sonar.csv")


class Posterior(NamedTuple):
    """A log density `(..., d)` to `(...)`, integrands `(..., d)` to `(..., k)`, and each sampler's h."""

    d: int
    log_prob: Callable[[Tensor], Tensor]
    integrand: Callable[[Tensor], Tensor]
    step_sizes: dict[str, float]


def _sonar() -> Posterior:
    table = pd.read_csv(SONAR)
    sign = torch.tensor(table.pop("Class").map({"M": 1.0, "R": -1.0}).to_numpy())
    energies = torch.tensor((0.5 * (table - table.mean()) / table.std()).to_numpy())
    covariates = torch.cat([torch.ones_like(energies[:, :1]), energies], 1)
    signed = (sign[:, None] * covariates).T
    half_precision = 0.5 / sign.new_tensor([20.0] + 60 * [5.0]) ** 2

    def log_prob(beta: Tensor) -> Tensor:
        return logsigmoid(beta @ signed).sum(-1) - beta.square() @ half_precision

    def metal(beta: Tensor) -> Tensor:
        # The paper does not give its covariates. Row 100, like them, has a probability near a half.
        return (beta @ covariates[99:100].T).sigmoid()

    return Posterior(61, log_prob, metal, {"MALA": 0.3, "ULA": 0.9})


POSTERIORS = {
    "dipper": Posterior(11, dipper_log_prob, torch.sigmoid, {"MALA": 0.72, "ULA": 1.1}),
    "sonar": _sonar(),
}
