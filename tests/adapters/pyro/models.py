"""One small model of each kind that `from_pyro` supports."""

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer.reparam import LocScaleReparam, TransformReparam
from pyro.nn import PyroModule, PyroParam, PyroSample

from tests import targets

from .runs import double

ZERO, ONE = double(0.0), double(1.0)
DATA = double(0.3, -1.2, 2.1, 0.8, 1.5)
COUNTS = double(3.0, 0.0, 2.0, 5.0, 1.0)
DESIGN = torch.linspace(-1, 1, 10).reshape(5, 2)
SHAPES, UNMIX = targets.shapes(2), targets.mixing(2).inverse()


def skewed_potential(z):
    """Minus `targets.skewed_log_prob` in two dimensions, with its constants made once."""
    y = z["x"] @ UNMIX
    return (y.exp() - SHAPES * y).sum()


def normal(data=DATA, scale=1.0):
    mu = pyro.sample("mu", dist.Normal(ZERO, scale))
    sigma = pyro.sample("sigma", dist.LogNormal(ZERO, 0.5))
    with pyro.plate("data", len(data)):
        pyro.sample("y", dist.Normal(mu, sigma), obs=data)


def conjugate():
    """Posteriors Gamma(13, 6), Beta(6, 9), the same stretched to (2, 5), and Dirichlet(5, 3, 8)."""
    rate = pyro.sample("rate", dist.Gamma(double(2.0), 1.0))
    pyro.sample("counts", dist.Poisson(rate).expand([5]).to_event(1), obs=COUNTS)
    chance = pyro.sample("chance", dist.Beta(double(2.0), 3.0))
    pyro.sample("heads", dist.Binomial(10, chance), obs=double(4.0))
    wide = pyro.sample("wide", dist.Uniform(double(2.0), 5.0))
    pyro.sample("hits", dist.Binomial(13, (wide - 2) / 3), obs=double(5.0))
    shares = pyro.sample("shares", dist.Dirichlet(double(1.0, 2.0, 3.0)))
    pyro.sample("votes", dist.Multinomial(10, shares), obs=double(4.0, 1.0, 5.0))


class OrderedPair(dist.Independent):
    support = dist.constraints.ordered_vector

    def __init__(self, loc, scale):
        super().__init__(dist.Normal(loc, scale), 1)

    def rsample(self, sample_shape=()):
        return super().rsample(sample_shape).sort().values


def ordered():
    """The order statistics of two standard normal variables."""
    cuts = pyro.sample("cuts", OrderedPair(double(0.0, 0.0), 1.0))
    pyro.deterministic("range", cuts[1] - cuts[0])


def ordinal():
    base = dist.Normal(double(0.0, 0.0, 0.0), 1.0)
    cuts = pyro.sample("cuts", dist.TransformedDistribution(base, dist.transforms.OrderedTransform()))
    with pyro.plate("data", 5):
        pyro.sample("y", dist.OrderedLogistic(DATA, cuts), obs=torch.tensor([1, 0, 3, 2, 2]))


def lkj():
    """Each correlation has mean 0 and variance 1/6."""
    root = pyro.sample("root", dist.LKJCholesky(3, double(2.0)))
    pyro.deterministic("correlation", root @ root.mT)


def plates():
    with pyro.plate("rows", 2, dim=-2):
        scale = pyro.sample("scale", dist.HalfNormal(ONE))
        with pyro.plate("columns", 3, dim=-1):
            cell = pyro.sample("cell", dist.Normal(ZERO, scale[..., None].expand(2, 1, 2)).to_event(1))
            pyro.sample("shares", dist.Dirichlet(cell.exp() + 1))
    for i in pyro.plate("steps", 2):
        pyro.sample(f"step_{i}", dist.Exponential(ONE + i))


def mixture():
    weight = pyro.sample("weight", dist.Beta(double(2.0), 2.0))
    means = pyro.sample("means", dist.Normal(double(-1.0, 1.0), 1.0).to_event(1))
    pyro.deterministic("gap", means[1] - means[0])
    with pyro.plate("data", 5):
        label = pyro.sample("label", dist.Bernoulli(weight))
        pyro.sample("y", dist.Normal(means[label.long()], 1.0), obs=DATA)


def hidden_markov():
    moves = pyro.sample("moves", dist.Dirichlet(2 * ONE.expand(2, 2)).to_event(1))
    state = 0
    for t in pyro.markov(range(4)):
        state = pyro.sample(f"state_{t}", dist.Categorical(moves[state]))
        pyro.sample(f"y_{t}", dist.Normal(state.double(), 1.0), obs=DATA[t])


def reparameterised():
    mu = pyro.sample("mu", dist.Normal(ONE, 1.0))
    with poutine.reparam(config={"x": LocScaleReparam(0.0), "size": TransformReparam()}):
        x = pyro.sample("x", dist.Normal(mu, 2.0))
        pyro.sample("size", dist.LogNormal(ZERO, 0.5))
    pyro.sample("y", dist.Normal(x, 1.0), obs=double(4.0))


class Regression(PyroModule):
    def __init__(self):
        super().__init__()
        self.linear = PyroModule[torch.nn.Linear](2, 1)
        self.linear.weight = PyroSample(dist.Normal(0.0, 1.0).expand([1, 2]).to_event(2))
        self.noise = PyroSample(dist.LogNormal(0.0, 0.5))
        self.floor = PyroParam(torch.tensor(0.5), constraint=dist.constraints.positive)

    def forward(self):
        mean = pyro.deterministic("mean", self.linear(DESIGN).squeeze(-1))
        pyro.sample("y", dist.Normal(mean, self.noise + self.floor).to_event(1), obs=DATA.float())


def float32():
    w = pyro.sample("w", dist.Normal(torch.zeros(2), 1.0).to_event(1))
    noise = pyro.sample("noise", dist.Uniform(0.5, 3.0))
    pyro.sample("y", dist.Normal(DESIGN @ w, noise).to_event(1), obs=DATA.float())


def scaled_and_masked():
    mu = pyro.sample("mu", dist.Normal(ZERO, 1.0))
    with pyro.plate("data", 5), poutine.scale(scale=0.5), poutine.mask(mask=DATA > 0):
        pyro.sample("y", dist.Normal(mu, 1.0), obs=DATA)


def fixed_subsample():
    mu = pyro.sample("mu", dist.Normal(ZERO, 1.0))
    with pyro.plate("data", 5, subsample=torch.tensor([0, 3])) as rows:
        pyro.sample("y", dist.Normal(mu, 1.0), obs=DATA[rows])


def branching():
    x = pyro.sample("x", dist.Normal(ZERO, 0.05))
    pyro.factor("kink", pyro.deterministic("bend", -(x**2) if x > 0 else x**3))


def in_place():
    x = pyro.sample("x", dist.Normal(double(0.0, 0.0), 1.0).to_event(1))
    mean = DATA.new_zeros(5)
    mean[:2] = x
    pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=DATA)


def boolean_mask():
    x = pyro.sample("x", dist.Normal(double(0.0, 0.0), 1.0).to_event(1))
    pyro.factor("penalty", -x[x > 0].square().sum())


def validating():
    x = pyro.sample("x", dist.Gamma(double(3.0), 1.0, validate_args=True))
    pyro.sample("y", dist.Normal(x, x, validate_args=True), obs=ONE)


def counted(function):
    """`function`, with the number of times that it has run in `.calls`."""

    def wrapper(*args, **kwargs):
        wrapper.calls += 1
        return function(*args, **kwargs)

    wrapper.calls = 0
    return wrapper
