"""The dipper model against the paper's formula, and the demo."""

import math
import re

import torch
from pyro.infer.mcmc.util import initialize_model

from examples import dipper as demo
from examples.models import RECAPTURED, RELEASED, dipper, dipper_log_prob
from tests.targets import generator

# By quasi-Monte Carlo importance sampling, in the order that the demo prints: p, phi, phi6_p7.
MEANS = (0.66497, 0.86737, 0.87953, 0.87529, 0.90471, 0.72240, 0.45025, 0.48083, 0.62736, 0.60149, 0.52571)


def log_posterior(logits):
    """The paper's likelihood, with years counted from 1, times the prior of the logits."""
    x = logits.sigmoid().tolist()
    phi, p = dict(enumerate([*x[:5], x[10]], 1)), dict(enumerate([*x[5:10], 1.0], 2))
    total = sum(math.log(value * (1 - value)) for value in x)
    for i in range(1, 7):
        cells = [
            phi[i] * p[k] * math.prod(phi[m] * (1 - p[m]) for m in range(i + 1, k)) for k in range(i + 1, 8)
        ]
        seen = RECAPTURED[i - 1, i - 1 :].tolist()
        total += sum(count * math.log(cell) for count, cell in zip(seen, cells, strict=True))
        total += (RELEASED[i - 1].item() - sum(seen)) * math.log(1 - sum(cells))
    return total


def test_both_forms_of_the_model_are_the_papers():
    logits = torch.randn(4, 11, generator=generator(), dtype=torch.float64)
    expected = logits.new_tensor([log_posterior(z) for z in logits])
    torch.testing.assert_close(dipper_log_prob(logits), expected)
    potential = initialize_model(dipper, initial_params={})[1]
    found = [-potential({"phi": z[:5], "p": z[5:10], "phi6_p7": z[10]}) for z in logits]
    torch.testing.assert_close(torch.stack(found), expected)


def test_the_demo_prints_means_far_closer_than_those_of_nuts_and_no_progress_bar(capsys):
    demo.main(["--draws", "150", "--warmup", "50"])
    output, errors = capsys.readouterr()
    assert "r_hat" in output
    assert "\r" not in output + errors
    rows = re.findall(r"^\S+ +(\S+) ± (\S+) +(\S+) ± (\S+)$", output, re.MULTILINE)
    plain, plain_mcse, mean, mcse = torch.tensor([[float(cell) for cell in row] for row in rows]).T
    exact = torch.tensor(MEANS)
    assert (mean - exact).abs().median() < (plain - exact).abs().median() / 10
    assert (plain_mcse / mcse).min() > 5
    # The exact means are good to their five decimals.
    assert ((mean - exact).abs() < 5 * mcse + 1e-5).all()
