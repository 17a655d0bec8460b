"""What comes after the table: a step of persistent chains, and predictions. Both run on the CPU."""

import time
from statistics import median

import pyro
import pyro.distributions as dist
import torch

import torchsecf as secf

from .measure import in_new_process, peak_bytes, print_table

STEPS, CPU = 20, torch.device("cpu")


def step_cost(groups, rows):
    """Milliseconds for a step of `refine` while the prior moves, and for its gradients alone."""
    random = torch.Generator().manual_seed(0)
    hours = torch.rand(rows, groups, generator=random)
    counts, log_prior = torch.poisson(2 * hours, random), torch.zeros(2, requires_grad=True)

    def model():
        with pyro.plate("groups", groups):
            rate = pyro.sample("rate", dist.Gamma(*log_prior.exp()))
            with pyro.plate("rows", rows):
                pyro.sample("counts", dist.Poisson(rate * hours), obs=counts)

    draws, steps, gradients = secf.sample(model, chains=128, differentiable=True, progress=False), [], []
    for _ in range(30):
        log_prior.data += 0.01
        began = time.process_time()
        draws = secf.refine(draws, steps=STEPS)
        steps.append(time.process_time() - began)
        began = time.process_time()
        for _ in range(STEPS):
            draws._target.with_score(draws.samples[:128])
        gradients.append(time.process_time() - began)
    return [groups, rows, 1e3 * median(steps), 1e3 * median(gradients), median(steps) / median(gradients)]


def prediction(rows):
    """The median gain over simulation of `predict`, and of the mean by hand; its seconds and peak memory."""
    random = torch.Generator().manual_seed(0)
    x, new = (torch.randn(count, 5, generator=random) for count in (100, rows))
    y = torch.poisson((x.sum(1) / 4).exp(), random)

    def model(x, y=None):
        beta = pyro.sample("beta", dist.Normal(0.0, 1.0).expand([5]).to_event(1))
        with pyro.plate("rows", len(x)):
            pyro.sample("y", dist.Poisson(pyro.deterministic("rate", (x @ beta).exp(), 0)), obs=y)

    draws, began = secf.sample(model, x, y, precision=None, chains=256), time.process_time()
    table = secf.predict(draws, new, progress=False)["y"]
    seconds, peak = time.process_time() - began, peak_bytes(CPU) / 1e9
    by_hand = secf.estimate(lambda s: (s["beta"] @ new[:100].T).exp(), draws).mcse
    simulated = table["std"][:100] / len(draws.samples) ** 0.5
    gains = [float((simulated / own).square().median()) for own in (table["mcse"][:100], by_hand)]
    return [rows, len(draws.samples), *gains, seconds, peak]


def run(device):
    header = ["Groups", "Rows in each", "Step, ms", "Its gradients, ms", "Ratio"]
    sizes = (10, 1), (30, 30), (30, 100)
    print_table("refine(draws, steps=20)", header, [in_new_process(step_cost, *size) for size in sizes])
    header = ["New rows", "Draws", "Gain", "Gain by hand", "Seconds", "GB"]
    print_table("predict", header, [in_new_process(prediction, rows) for rows in (100, 10_000)])
