"""Hard posteriors whose expectations are known, and Markov chains on them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

Function = Callable[[Tensor], Tensor]
F64 = torch.float64


@dataclass(frozen=True)
class Posterior:
    """A target on R^d, its integrands, and how to draw from it.

    Attributes:
        dim: d.
        log_prob: Unnormalised log density, (..., d) to (...).
        integrands: (..., d) to (..., k).
        place: Maps the space that the sampler moves in to the target's, (..., d) to (..., d).
        exact: Whether `place` takes a standard normal to the target. If not, it is affine.
        truth: The k expectations, or None to find them by importance sampling.
        step: MALA's step size. Small steps mix slowly.
        draws: The length of a chain.
    """

    dim: int
    log_prob: Function
    integrands: Function
    place: Function
    exact: bool = True
    truth: tuple[float, ...] | None = None
    step: float = 1.0
    draws: int = 1000

    def sample(self, chains: int, draws: int, seed: int = 0) -> Tensor:
        """MALA draws after warm-up, (chains, draws, d)."""
        generator = torch.Generator().manual_seed(seed)

        def evaluate(z: Tensor) -> tuple[Tensor, Tensor]:
            if self.exact:
                return -0.5 * z.square().sum(-1), -z
            return _value_and_gradient(lambda z: self.log_prob(self.place(z)), z)

        z = torch.randn(chains, self.dim, generator=generator, dtype=F64)
        (height, slope), kept = evaluate(z), []
        for _ in range(200 + draws):
            noise = torch.randn(z.shape, generator=generator, dtype=F64)
            proposal = z + self.step**2 / 2 * slope + self.step * noise
            new_height, new_slope = evaluate(proposal)
            back = noise + self.step / 2 * (slope + new_slope)
            log_ratio = new_height - height + (noise.square() - back.square()).sum(-1) / 2
            accept = torch.rand(chains, generator=generator, dtype=F64).log() < log_ratio
            z = torch.where(accept[:, None], proposal, z)
            slope = torch.where(accept[:, None], new_slope, slope)
            height = torch.where(accept, new_height, height)
            kept.append(z)
        return self.place(torch.stack(kept[200:], 1))

    def scores(self, samples: Tensor) -> Tensor:
        """The gradient of the log density at `samples` (..., d)."""
        return _value_and_gradient(self.log_prob, samples)[1]

    def reference(self) -> tuple[Tensor, Tensor]:
        """The expectations and their standard errors, each (k,)."""
        if self.truth is not None:
            truth = torch.tensor(self.truth, dtype=F64)
            return truth, torch.zeros_like(truth)
        replicates, spread = [], 1.4
        for seed in range(16):
            uniform = torch.quasirandom.SobolEngine(self.dim, True, seed).draw(2**16, dtype=F64)
            z = spread * torch.special.ndtri(uniform + 2.0**-31)
            x = self.place(z)
            target = -0.5 * z.square().sum(-1) if self.exact else self.log_prob(x)
            weights = (target + 0.5 * (z / spread).square().sum(-1)).softmax(0)
            replicates.append(weights @ self.integrands(x))
        estimates = torch.stack(replicates)
        return estimates.mean(0), estimates.std(0) / math.sqrt(len(estimates))


def _value_and_gradient(function: Function, x: Tensor) -> tuple[Tensor, Tensor]:
    x = x.detach().requires_grad_()
    value = function(x)
    return value.detach(), torch.autograd.grad(value.sum(), x)[0]


def _columns(*columns: Tensor) -> Tensor:
    return torch.stack([column.to(F64) for column in columns], -1)


def _laplace(log_prob: Function, dim: int) -> Function:
    """The affine map from a standard normal to the Laplace approximation."""
    mode = torch.zeros(dim, dtype=F64)
    for _ in range(40):
        precision = -torch.autograd.functional.hessian(log_prob, mode)
        mode = mode + 0.5 * torch.linalg.solve(precision, _value_and_gradient(log_prob, mode)[1])
    root = torch.linalg.cholesky(precision.inverse())
    return lambda z: mode + z @ root.T


def banana() -> Posterior:
    """The second coordinate follows the square of the first."""

    def log_prob(x: Tensor) -> Tensor:
        a, b, c = x.unbind(-1)
        return -0.5 * (a**2 + ((b - a**2 + 1) / 0.5) ** 2 + c**2)

    def place(z: Tensor) -> Tensor:
        a, b, c = z.unbind(-1)
        return _columns(a, 0.5 * b + a**2 - 1, c)

    def integrands(x: Tensor) -> Tensor:
        a, b, c = x.unbind(-1)
        return _columns(a, b, b**2, a.cos(), (b + c).tanh())

    return Posterior(3, log_prob, integrands, place)


def funnel() -> Posterior:
    """The first coordinate is the log variance of five others."""

    def log_prob(x: Tensor) -> Tensor:
        v, rest = x[..., 0], x[..., 1:]
        return -0.5 * ((v / 1.5) ** 2 + 5 * v + rest.square().sum(-1) * (-v).exp())

    def place(z: Tensor) -> Tensor:
        return torch.cat([1.5 * z[..., :1], z[..., 1:] * (0.75 * z[..., :1]).exp()], -1)

    def integrands(x: Tensor) -> Tensor:
        v = x[..., 0]
        return _columns(v, v**2, (v / 2).exp(), x[..., 1], x[..., 2] ** 2)

    truth = (0.0, 2.25, math.exp(2.25 / 8), 0.0, math.exp(2.25 / 2))
    return Posterior(6, log_prob, integrands, place, truth=truth)


def heavy() -> Posterior:
    """A multivariate Student t with five degrees of freedom."""

    def integrands(x: Tensor) -> Tensor:
        a, b, c, d = x.unbind(-1)
        return _columns(a, b**2, (c + d).sigmoid(), 1 / (1 + x.square().sum(-1) / 5))

    return Posterior(
        4,
        lambda x: -4.5 * (x.square().sum(-1) / 5).log1p(),
        integrands,
        lambda z: z,
        exact=False,
        truth=(0.0, 5 / 3, 0.5, 5 / 9),
        step=1.2,
    )


def skewed(dim: int = 8, correlation: float = 0.5, decades: float = 0.0) -> Posterior:
    """Mixed log-gamma variables, on scales from 10^-decades to 10^decades."""
    shape = torch.linspace(3, 10, dim, dtype=F64)
    scale = torch.logspace(-decades, decades, dim, dtype=F64)
    mixing = torch.linalg.cholesky(correlation + (1 - correlation) * torch.eye(dim, dtype=F64))
    unmixing = mixing.inverse()

    def log_prob(x: Tensor) -> Tensor:
        y = (x / scale) @ unmixing.T
        return (shape * (y - y.exp())).sum(-1)

    def integrands(x: Tensor) -> Tensor:
        y = x / scale
        return _columns(x[..., 0], x[..., -1], y[..., 1] ** 2, y[..., 2].exp())

    mean, variance = shape.digamma() - shape.log(), shape.polygamma(1)
    truth = (
        scale[0] * mixing[0] @ mean,
        scale[-1] * mixing[-1] @ mean,
        (mixing[1] @ mean) ** 2 + mixing[1] ** 2 @ variance,
        ((shape + mixing[2]).lgamma() - shape.lgamma() - mixing[2] * shape.log()).sum().exp(),
    )
    return Posterior(
        dim,
        log_prob,
        integrands,
        lambda z: (z / shape.sqrt()) @ mixing.T * scale,
        exact=False,
        truth=tuple(map(float, truth)),
        step=1.3 / dim ** (1 / 6),
    )


def line() -> Posterior:
    """One log-gamma variable. A fit is nearly exact where the draws are, so all its error is in the tails."""
    shape = torch.tensor(6.0, dtype=F64)
    mean = float(shape.digamma() - shape.log())
    return Posterior(
        1,
        lambda x: (6 * (x - x.exp())).sum(-1),
        lambda x: torch.cat([x, (x - mean) ** 2, (2 * x).exp(), (-x).exp()], -1),
        lambda z: z / math.sqrt(6),
        exact=False,
        truth=(mean, float(shape.polygamma(1)), 7 / 6, 6 / 5),
        step=1.4,
        draws=500,
    )


def indicators() -> Posterior:
    """Tail probabilities and a kink under a Gaussian."""

    def integrands(x: Tensor) -> Tensor:
        a, b, c, d, e = x.unbind(-1)
        return _columns(a > 0, b > 1.5, (c > 0) & (d > 0), x.sum(-1) > math.sqrt(5), e.abs())

    tails = [math.erfc(t / math.sqrt(2)) / 2 for t in (1.5, 1.0)]
    truth = (0.5, tails[0], 0.25, tails[1], math.sqrt(2 / math.pi))
    return Posterior(5, lambda x: -0.5 * x.square().sum(-1), integrands, lambda z: z, truth=truth)


def logistic() -> Posterior:
    """Logistic regression on 60 rows of correlated covariates: coefficients and predictions."""
    generator = torch.Generator().manual_seed(1)
    design = torch.randn(62, 6, generator=generator, dtype=F64)
    design = design + 0.7 * design[:, :1]
    design[:, 0] = 1
    chance = (design @ torch.linspace(-1, 1, 6, dtype=F64)).sigmoid()
    signed = design * (2 * torch.bernoulli(chance, generator=generator) - 1)[:, None]

    def log_prob(x: Tensor) -> Tensor:
        return logsigmoid(x @ signed[:60].T).sum(-1) - x.square().sum(-1) / 12.5

    def integrands(x: Tensor) -> Tensor:
        return torch.cat([x[..., :3], (x @ design[60:].T).sigmoid()], -1)

    return Posterior(6, log_prob, integrands, _laplace(log_prob, 6), exact=False)


def hierarchical(groups: int) -> Posterior:
    """Normal means, not centred, with a half-normal prior on their spread. The truth is by quadrature."""
    generator = torch.Generator().manual_seed(2)
    noise = torch.linspace(0.7, 1.5, groups, dtype=F64)
    observed = 1 + (0.5 + noise**2).sqrt() * torch.randn(groups, generator=generator, dtype=F64)

    def effects(x: Tensor) -> Tensor:
        return x[..., :1] + x[..., 1:2].exp() * x[..., 2:]

    def log_prob(x: Tensor) -> Tensor:
        prior = x[..., 0] ** 2 / 25 + (2 * x[..., 1]).exp() - 2 * x[..., 1] + x[..., 2:].square().sum(-1)
        return -0.5 * (prior + ((observed - effects(x)) / noise).square().sum(-1))

    def integrands(x: Tensor) -> Tensor:
        return torch.cat([x[..., :1], x[..., 1:2].exp(), effects(x)[..., :3]], -1)

    spread = torch.linspace(-25, 3, 4001, dtype=F64).exp()[:, None]
    variance = spread**2 + noise**2
    precision = (1 / variance).sum(1, keepdim=True) + 1 / 25
    centre = (observed / variance).sum(1, keepdim=True) / precision
    misfit = (observed**2 / variance + variance.log()).sum(1, keepdim=True) - precision * centre**2
    weights = (spread.log() - 0.5 * (spread**2 + misfit + precision.log())).softmax(0)
    shrunk = centre + spread**2 / variance * (observed - centre)
    truth = (weights * torch.cat([centre, spread, shrunk[:, :3]], 1)).sum(0)
    start = torch.tensor([1.0, -0.8] + [0.0] * groups, dtype=F64)
    scale = torch.tensor([1.3 / groups**0.5, 0.5] + [0.9] * groups, dtype=F64)
    step = 1.0 / groups ** (1 / 6)
    return Posterior(
        groups + 2, log_prob, integrands, lambda z: start + scale * z, False, tuple(truth.tolist()), step
    )


def regression() -> Posterior:
    """A linear model on 25 rows of uncentred covariates in very different units, and its log noise."""
    generator = torch.Generator().manual_seed(3)
    units = torch.tensor([1.0, 1e3, 1e-2, 30.0], dtype=F64)
    design = (3 + torch.randn(25, 4, generator=generator, dtype=F64)) * units
    design[:, 0] = 1
    response = design @ (1 / units) + torch.randn(25, generator=generator, dtype=F64)
    root = torch.linalg.cholesky((design.T @ design).inverse())
    fitted = root @ root.T @ design.T @ response
    # The precision is gamma, with this shape and rate.
    shape, rate = torch.tensor(10.5, dtype=F64), (response - design @ fitted).square().sum() / 2
    mode = (rate / shape).log() / 2

    def log_prob(x: Tensor) -> Tensor:
        return (
            -25 * x[..., 4]
            - 0.5 * (response - x[..., :4] @ design.T).square().sum(-1) * (-2 * x[..., 4]).exp()
        )

    def place(z: Tensor) -> Tensor:
        return torch.cat([fitted + mode.exp() * z[..., :4] @ root.T, mode + 0.15 * z[..., 4:]], -1)

    def integrands(x: Tensor) -> Tensor:
        return _columns(x[..., 0], x[..., 1], (x[..., 2] - fitted[2]) ** 2, x[..., 4].exp())

    sigma = rate.sqrt() * ((shape - 0.5).lgamma() - shape.lgamma()).exp()
    truth = (fitted[0], fitted[1], root[2].square().sum() * rate / (shape - 1), sigma)
    return Posterior(5, log_prob, integrands, place, False, tuple(map(float, truth)))


def mixture() -> Posterior:
    """Two overlapping Gaussians of unequal weight."""
    offset = torch.tensor([2.5, 1.0, 0.0], dtype=F64)

    def log_prob(x: Tensor) -> Tensor:
        return torch.logaddexp(-0.5 * x.square().sum(-1) + math.log(2), -0.5 * (x - offset).square().sum(-1))

    def integrands(x: Tensor) -> Tensor:
        a, b, c = x.unbind(-1)
        return _columns(a, a * b, (b + c).cos(), a > 1.25)

    tail = math.erfc(1.25 / math.sqrt(2)) / 2
    truth = (2.5 / 3, 2.5 / 3, (2 + math.cos(1)) / (3 * math.e), (1 + tail) / 3)
    return Posterior(3, log_prob, integrands, lambda z: z, False, truth, step=1.4)


POSTERIORS: dict[str, Callable[[], Posterior]] = {
    "banana": banana,
    "funnel": funnel,
    "heavy": heavy,
    "scales": lambda: skewed(decades=4),
    "correlated": lambda: skewed(5, correlation=0.999),
    "line": line,
    "indicators": indicators,
    "short": lambda: replace(skewed(4), draws=50),
    "slow": lambda: replace(skewed(4), step=0.25),
    "wide": lambda: skewed(30),
    "logistic": logistic,
    "hierarchical": lambda: hierarchical(5),
    "groups": lambda: hierarchical(30),
    "regression": regression,
    "mixture": mixture,
}
