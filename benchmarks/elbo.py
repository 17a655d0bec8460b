"""Time to a given gap in the ELBO, and the error of one gradient: `python -m benchmarks.elbo`.

Under a mean-field normal guide each model's ELBO is known, in closed form or by quadrature. The last table,
`network`, gives the cost of a step for a model that does not broadcast over particles.
"""

import argparse
import itertools
import logging
import math
import statistics
import time
from functools import partial

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal, init_to_feasible
from pyro.nn import PyroModule, PyroSample
from torch.nn.functional import logsigmoid

import torchsecf as secf
from torchsecf.elbo.particles import Particles, antithetic

from .measure import print_table

GAP, RATES, SEEDS = 0.01, (0.03, 0.1, 0.01, 0.003), 3
NODES, MASSES = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(16))


class Regression:
    """A generalised linear model with standard normal priors, on covariates with correlation 0.2."""

    def __init__(self, d, rows, counts):
        rng = np.random.default_rng(d)
        x = (0.8**0.5 * rng.normal(size=(rows, d)) + 0.2**0.5 * rng.normal(size=(rows, 1))) / d**0.5
        eta = x @ rng.normal(size=d)
        y = rng.poisson(np.exp(eta)) if counts else eta + rng.logistic(size=rows) > 0
        self.d, self.counts, self.x, self.y = d, counts, torch.tensor(x).float(), torch.tensor(y).float()

    def __call__(self):
        beta = pyro.sample("beta", dist.Normal(0.0, 1.0).expand([self.d]).to_event(1))
        eta = beta @ self.x.T
        pyro.sample(
            "y",
            (dist.Poisson(eta.exp()) if self.counts else dist.Bernoulli(logits=eta)).to_event(1),
            obs=self.y,
        )

    def expected(self, mean, scale):
        """E[log p] up to a constant, for a guide's means and scales (..., d)."""
        x, y = self.x.double(), self.y.double()
        centre, variance = mean @ x.T, scale.square() @ x.T.square()
        if self.counts:
            fit = y * centre - (centre + variance / 2).exp()
        else:
            logits = (2 * y[:, None] - 1) * (centre[..., None] + variance.sqrt()[..., None] * NODES)
            fit = logsigmoid(logits) @ (MASSES / MASSES.sum())
        return fit.sum(-1) - (mean.square() + scale.square()).sum(-1) / 2


class Groups:
    """Counts in groups, whose log rates have a normal prior with an unknown mean and a log-normal scale."""

    def __init__(self, d):
        rng = np.random.default_rng(d)
        self.d, self.y = d, torch.tensor(rng.poisson(np.exp(rng.normal(1, 0.7, d - 2)), (5, d - 2))).float()

    def __call__(self):
        mu, tau = pyro.sample("mu", dist.Normal(0.0, 1.0)), pyro.sample("tau", dist.LogNormal(0.0, 1.0))
        with pyro.plate("groups", self.d - 2):
            rate = pyro.sample("effect", dist.Normal(mu, tau)).exp()
            with pyro.plate("repeats", 5):
                pyro.sample("y", dist.Poisson(rate), obs=self.y)

    def expected(self, mean, scale):
        (mu, tau, effect), (v_mu, v_tau, v) = (t.tensor_split([1, 2], -1) for t in (mean, scale.square()))
        prior = -tau - (2 * v_tau - 2 * tau).exp() * ((effect - mu).square() + v + v_mu) / 2
        fit = self.y.sum(0) * effect - 5 * (effect + v / 2).exp()
        return (prior + fit).sum(-1) - (mu.square() + v_mu + tau.square() + v_tau)[..., 0] / 2


class Network(PyroModule):
    """A regression by one hidden layer, with normal priors on the weights of `nn.Linear`."""

    def __init__(self, rows, width):
        super().__init__()
        self.x = torch.randn(rows, 5, generator=torch.Generator().manual_seed(0))
        self.y = self.x.sum(1).sin()
        self.hidden, self.out = PyroModule[torch.nn.Linear](5, width), PyroModule[torch.nn.Linear](width, 1)
        for layer in self.hidden, self.out:
            for name, shape in [(name, p.shape) for name, p in layer.named_parameters()]:
                setattr(layer, name, PyroSample(dist.Normal(0.0, 1.0).expand(shape).to_event()))

    def forward(self):
        mean = self.out(self.hidden(self.x).tanh()).squeeze(-1)
        with pyro.plate("rows", len(self.y)):
            pyro.sample("y", dist.Normal(mean, 0.3), obs=self.y)


MODELS = {
    "logistic": partial(Regression, 5, 200, False),
    "poisson": partial(Regression, 30, 300, True),
    "groups": partial(Groups, 200),
}


class Antithetic(secf.SteinELBO):
    """Like the next two, it keeps `SteinELBO`'s gradient and changes only the particles."""

    def _particles(self):
        return Particles(antithetic(self.num_particles, (self._layout or [0])[0], NODES), None)


class Sobol(secf.SteinELBO):
    """One scrambled sequence, of which each step takes the next points."""

    def _particles(self):
        self._layout = self._layout and (self._layout[0], False)
        return super()._particles()


class Fitted(secf.SteinELBO):
    """SECF's weights on independent noise, made for 64 steps at once."""

    made = ()

    def _particles(self):
        if self._layout is None:
            return super()._particles()
        if not self.made:
            n, d = self.num_particles, self._layout[0]
            noise, order = (
                torch.randn(64, n, d, dtype=torch.float64),
                sum(math.comb(d + r, r) < 0.7 * n for r in (1, 2)),
            )
            method = secf.SECF(order, secf.RQSteinKernel(lengthscale=2 * d**0.5, stein_order=1))
            self.made = list(
                map(Particles, noise, n * secf.weights(secf.Draws(noise, -noise), method).detach())
            )
        return self.made.pop()


LOSSES = {
    "Trace_ELBO": partial(Trace_ELBO, vectorize_particles=True),
    "Antithetic": Antithetic,
    "Sobol": Sobol,
    "SECF's weights": Fitted,
    "SteinELBO": secf.SteinELBO,
}


def exact_loss(model, raw):
    """Minus the ELBO, at `raw` (..., 2, d): the means, and the scales before their softplus."""
    mean, scale = raw[..., 0, :], torch.nn.functional.softplus(raw[..., 1, :])
    return -model.expected(mean, scale) - scale.log().sum(-1)


def optimum(model):
    raw = torch.tensor([[0.0], [-2.0]], dtype=torch.float64).repeat(1, model.d).requires_grad_()
    optimiser = torch.optim.LBFGS([raw], max_iter=2000, tolerance_change=1e-14, line_search_fn="strong_wolfe")

    def closure():
        optimiser.zero_grad()
        (loss := exact_loss(model, raw)).backward()
        return loss

    optimiser.step(closure)
    return raw.detach()


def fresh_guide(model, seed):
    """An `AutoNormal`, and its parameters in the order of `raw`."""
    pyro.clear_param_store()
    pyro.set_rng_seed(seed)
    guide = AutoNormal(model, init_loc_fn=init_to_feasible)
    guide()
    return guide, list(guide.parameters())


def joined(tensors):
    return torch.cat([t.detach().flatten() for t in tensors]).view(2, -1).double()


def race(model, least, loss, rate, seed, limit):
    """The processor seconds until the gap is first under `GAP`, or infinity if that is over `limit`."""
    guide, parameters = fresh_guide(model, seed)
    svi, spent = SVI(model, guide, pyro.optim.Adam({"lr": rate}), loss), 0.0
    while spent < limit:
        start = time.process_time()
        svi.step()
        spent += time.process_time() - start
        if exact_loss(model, joined(parameters)) - least < GAP:
            return spent
    return math.inf


def best(model, least, make, counts, limit):
    """The least median time over the particle counts and the learning rates, and where it was."""
    found = math.inf, None, None
    for rate, count in itertools.product(RATES, counts):
        times = []
        # A setting whose first run is far behind is given no more.
        while len(times) < SEEDS and times[:1] != [math.inf]:
            times.append(race(model, least, make(count), rate, len(times), min(1.3 * found[0], limit)))
        if statistics.median(times) < found[0]:
            found = statistics.median(times), count, rate
    return found


def gradients(model, raw, loss, repeats):
    """(repeats, 2, d) estimates of the gradient at `raw`."""
    guide, parameters = fresh_guide(model, 0)
    for parameter, part in zip(parameters, raw.flatten().split([p.numel() for p in parameters]), strict=True):
        parameter.data.copy_(part.view_as(parameter))
    return torch.stack(
        [
            joined(torch.autograd.grad(loss.differentiable_loss(model, guide), parameters))
            for _ in range(repeats)
        ]
    )


def step_costs(model, losses, steps=128):
    """The least processor seconds of a step, for each of the named `losses`, in alternating rounds."""
    guide, _ = fresh_guide(model, 0)
    runs = {name: SVI(model, guide, pyro.optim.Adam({"lr": 1e-3}), loss) for name, loss in losses.items()}
    costs = dict.fromkeys(runs, math.inf)
    for _, (name, svi) in itertools.product(range(3), runs.items()):
        start = time.process_time()
        for _ in range(steps):
            svi.step()
        costs[name] = min(costs[name], (time.process_time() - start) / steps)
    return costs


def print_network_costs():
    rows = []
    for size in (100, 16), (1000, 50):
        losses = {
            "Trace_ELBO(), one particle": Trace_ELBO(),
            "Trace_ELBO(32)": Trace_ELBO(32),
            "SteinELBO(), under vmap": secf.SteinELBO(),
            "SteinELBO, one at a time": secf.SteinELBO(vectorize_particles=False),
        }
        costs = step_costs(Network(*size), losses, steps=16)
        single = next(iter(costs.values()))
        rows += [[*size, name, 1000 * cost, cost / single] for name, cost in costs.items()]
    print_table("network", ["Rows", "Hidden units", "Loss", "Step, ms", "Ratio"], rows)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.elbo", description=__doc__)
    parser.add_argument("models", nargs="*", default=[*MODELS, "network"])
    parser.add_argument("--limit", type=float, default=8.0, help="seconds for one run")
    parser.add_argument("--no-race", action="store_true", help="only the cost and the error of a step")
    options = parser.parse_args()
    torch.set_num_threads(1)
    logging.getLogger("pyro").setLevel(logging.WARNING)
    for title in options.models:
        if title == "network":
            print_network_costs()
            continue
        model, rows = MODELS[title](), []
        raw, costs = optimum(model), step_costs(model, {name: make(32) for name, make in LOSSES.items()})
        for name, make in LOSSES.items():
            # The exact gradient is zero there. Errors are in units of the guide's scales.
            found = gradients(model, raw, make(32), 500) * torch.nn.functional.softplus(raw[1])
            bias = (found.mean(0).square() - found.var(0) / len(found)).sum().clamp_min(0).sqrt()
            rows.append(
                [
                    name,
                    1000 * costs[name],
                    costs[name] / costs["Trace_ELBO"],
                    found.square().sum().item() / len(found),
                    bias.item(),
                ]
            )
            counts = {"Trace_ELBO": (512, 128, 2048, 32, 8), "SECF's weights": (32,)}.get(name, (32, 128))
            if not options.no_race:
                rows[-1] += best(model, exact_loss(model, raw), make, counts, options.limit)
        header = [
            "Loss",
            "Step, ms",
            "Ratio",
            "Gradient's MSE",
            "Bias",
            f"Seconds to {GAP}",
            "Particles",
            "Rate",
        ]
        print_table(f"{title}, d = {model.d}", header[: len(rows[0])], rows)


if __name__ == "__main__":
    main()
