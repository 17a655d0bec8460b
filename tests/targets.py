"""Targets with known expectations, and plainly written Stein operators to test against."""

import itertools

import torch

SHAPES = (2.0, 3.5, 5.0, 2.5, 4.0)


def generator(seed=0):
    return torch.Generator().manual_seed(seed)


def mixing(d):
    return torch.eye(d, dtype=torch.float64) + 0.3 * torch.ones(d, d, dtype=torch.float64).triu(1)


def shapes(d):
    return torch.tensor(list(itertools.islice(itertools.cycle(SHAPES), d)), dtype=torch.float64)


def skewed_log_prob(x):
    """Logs of independent gamma variables, mixed linearly: skewed and correlated, on all of R^d."""
    z = x @ mixing(x.shape[-1]).inverse().to(x)
    return (shapes(x.shape[-1]).to(x) * z - z.exp()).sum(-1)


def skewed(n, d, seed=0, batch=()):
    """Independent draws from `skewed_log_prob` and their scores, both (*batch, n, d)."""
    z = torch._standard_gamma(shapes(d).expand(*batch, n, d).contiguous(), generator(seed)).log()
    return z @ mixing(d), (shapes(d) - z.exp()) @ mixing(d).inverse().T


def skewed_mean(d):
    return shapes(d).digamma() @ mixing(d)


def hierarchy_log_prob(x):
    """A log-gamma hub, then log-gamma units whose scale and location it sets."""
    hub, y = x[..., :1], (x[..., 1:] - 0.5 * x[..., :1]) * (-0.8 * x[..., :1]).exp()
    return 8 * (hub - hub.exp())[..., 0] + (6 * (y - y.exp()) - 0.8 * hub).sum(-1)


def hierarchy(n, d, seed=0, batch=()):
    """Independent draws from `hierarchy_log_prob` and their scores, both (*batch, n, d)."""
    shape = torch.tensor([8.0] + [6.0] * (d - 1), dtype=torch.float64)
    y = (torch._standard_gamma(shape.expand(*batch, n, d).contiguous(), generator(seed)) / shape).log()
    x = torch.cat([y[..., :1], 0.5 * y[..., :1] + (0.8 * y[..., :1]).exp() * y[..., 1:]], -1).requires_grad_()
    return x.detach(), torch.autograd.grad(hierarchy_log_prob(x).sum(), x)[0]


def hierarchy_mean(d):
    hub, unit = (torch.tensor(a, dtype=torch.float64) for a in (8.0, 6.0))
    centre, scale = hub.digamma() - hub.log(), ((hub + 0.8).lgamma() - hub.lgamma()).exp() / hub**0.8
    return torch.stack([centre, *[0.5 * centre + scale * (unit.digamma() - unit.log())] * (d - 1)])


def random_walk(n, d, seed=0):
    """A log-gamma log precision, then a walk of d - 1 steps with that precision, seen with unit noise.

    The observations are zero, and the hub's prior cancels the walk's determinant, so draws are exact.
    """
    hub = (torch._standard_gamma(torch.full((n, 1), 20.0, dtype=torch.float64), generator(seed)) / 5).log()
    steps = torch.eye(d - 1, dtype=torch.float64).diff(dim=0)
    values, vectors = torch.linalg.eigh(steps.T @ steps)
    precision = 1 + hub.exp() * values
    y = torch.randn(n, d - 1, generator=generator(seed + 1), dtype=torch.float64) / precision.sqrt()
    slope = 20 - 5 * hub.exp() + (hub.exp() * values * (1 / precision - y**2)).sum(1, True) / 2
    return torch.cat([hub, y @ vectors.T], 1), torch.cat([slope, -precision * y @ vectors.T], 1)


def funnels(n, d, seed=0):
    """Each even coordinate sets the scale of the next one: too many scales for any to be a hub."""
    return tuple(t.transpose(0, 1).flatten(1) for t in hierarchy(n, 2, seed, batch=(d // 2,)))


def gaussian(n, d, seed=0):
    """Draws and scores of a correlated Gaussian, then its mean and covariance."""
    mean = torch.linspace(-1, 2, d, dtype=torch.float64)
    covariance = mixing(d).T @ mixing(d)
    x = mean + torch.randn(n, d, generator=generator(seed), dtype=torch.float64) @ mixing(d)
    return x, (mean - x) @ covariance.inverse(), mean, covariance


def integrands(x):
    """Three smooth integrands, (..., n, 3), that no method integrates exactly."""
    return torch.stack([x[..., 0], x[..., -1].sin(), (x[..., 0] * x[..., -1]).tanh()], -1)


def stein_columns(functions, x, u):
    """The second-order operator applied by autograd to `functions`, which maps one point (d,) to (m,)."""
    jacobian = torch.func.jacrev(functions)

    def apply(point, score):
        return jacobian(point) @ score + torch.func.jacrev(jacobian)(point).diagonal(0, 1, 2).sum(-1)

    return torch.vmap(apply)(x, u)


def design(x, u, order):
    """The paper's P: a column of ones, then the operator applied to each monomial."""
    if order == 0:
        return torch.ones_like(x[:, :1])
    terms = [
        term
        for r in range(1, order + 1)
        for term in itertools.combinations_with_replacement(range(x.shape[1]), r)
    ]

    def monomials(point):
        values = []
        for term in terms:
            value = point[term[0]]
            for j in term[1:]:
                value = value * point[j]
            values.append(value)
        return torch.stack(values)

    return torch.cat([torch.ones_like(x[:, :1]), stein_columns(monomials, x, u)], 1)


def stein_matrix(base, x, u, y, v, order):
    """The Stein kernel of `base(point, point)` by autograd, for every pair of rows."""
    grad, hessian, jacrev = torch.func.grad, torch.func.hessian, torch.func.jacrev

    def first(a, s, b, t):
        cross = jacrev(grad(base, 0), 1)(a, b).trace()
        return cross + s @ grad(base, 1)(a, b) + t @ grad(base, 0)(a, b) + s @ t * base(a, b)

    def second(a, s, b, t):
        def inner(a):
            return hessian(base, 1)(a, b).trace() + t @ grad(base, 1)(a, b)

        return hessian(inner)(a).trace() + s @ grad(inner)(a)

    pair = first if order == 1 else second
    return torch.vmap(torch.vmap(pair, (None, None, 0, 0)), (0, 0, None, None))(x, u, y, v)


def dense_secf(kernel_matrix, columns, values):
    """The paper's block system by a general solver: the kernel's coefficients, then the polynomial's."""
    n, m = columns.shape
    system = torch.cat(
        [torch.cat([kernel_matrix, columns], 1), torch.cat([columns.T, columns.new_zeros(m, m)], 1)]
    )
    solution = torch.linalg.solve(system, torch.cat([values, values.new_zeros(m, values.shape[1])]))
    return solution[:n], solution[n:]
