"""Two Pyro models on real data, in float64. Each runs with no arguments."""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

# European dippers (Marzolin 1988): the birds released in years 1 to 6, and for each of those years
# how many were first recaptured in years 2 to 7.
RELEASED = torch.tensor([22, 60, 78, 80, 88, 98], dtype=torch.float64)
RECAPTURED = torch.tensor(
    [
        [11, 2, 0, 0, 0, 0],
        [0, 24, 1, 0, 0, 0],
        [0, 0, 34, 2, 0, 0],
        [0, 0, 0, 45, 1, 2],
        [0, 0, 0, 0, 51, 0],
        [0, 0, 0, 0, 0, 52],
    ],
    dtype=torch.float64,
)

# The effect of coaching on test scores in eight schools, and its standard error (Rubin 1981).
EFFECTS = torch.tensor([28, 8, -3, 7, -1, 1, 18, 12], dtype=torch.float64)
STANDARD_ERRORS = torch.tensor([15, 10, 16, 11, 9, 11, 10, 18], dtype=torch.float64)


def dipper() -> None:
    """The Cormack-Jolly-Seber model of the dipper data, with uniform priors, as in South et al. (2022).

    `phi` is the probability of surviving each of years 1 to 5, and `p` that of being caught in each of
    years 2 to 6. Of the last pair only the product, `phi6_p7`, is identified.
    """
    uniform = dist.Uniform(RELEASED.new_zeros(()), RELEASED.new_ones(()))
    five = uniform.expand([5]).to_event(1)
    x = torch.cat([pyro.sample("phi", five), pyro.sample("p", five), pyro.sample("phi6_p7", uniform)[None]])
    pyro.factor("recaptures", _log_likelihood(torch.cat([x.log(), (-x).log1p()])))


def dipper_log_prob(logits: Tensor) -> Tensor:
    """The same posterior without Pyro, at `(..., 11)` logits of (phi, p, phi6_p7), up to a constant."""
    logs = logsigmoid(torch.cat([logits, -logits], -1))
    return _log_likelihood(logs) + logs.sum(-1)


def eight_schools(effects: Tensor = EFFECTS, standard_errors: Tensor = STANDARD_ERRORS) -> None:
    """The non-centred hierarchical model of `(schools,)` effects, in their dtype and on their device."""
    zero = effects.new_zeros(())
    mu = pyro.sample("mu", dist.Normal(zero, 5.0))
    tau = pyro.sample("tau", dist.HalfCauchy(zero + 5.0))
    with pyro.plate("schools", len(effects)):
        eta = pyro.sample("eta", dist.Normal(zero, 1.0))
        theta = pyro.deterministic("theta", mu + tau * eta, event_dim=0)
        pyro.sample("effects", dist.Normal(theta, standard_errors), obs=effects)


def _factors(release: int, recapture: int) -> Tensor:
    """Which of the 22 numbers (x, 1 - x) multiply to the probability of one cell of `RECAPTURED`."""
    factors = RELEASED.new_zeros(2, 11)
    factors[0, release : min(recapture + 1, 5)] = 1  # it survived each year,
    factors[1, 5 + release : 5 + recapture] = 1  # was missed until the last,
    factors[0, 5 + recapture] = 1  # and was then caught
    return factors.flatten()


_ROWS, _COLUMNS = torch.triu_indices(6, 6)
_FACTORS = torch.stack([_factors(i, k) for i, k in zip(_ROWS.tolist(), _COLUMNS.tolist(), strict=True)], 1)
_COHORTS = torch.eye(6, dtype=torch.float64)[_ROWS]
_SEEN, _NEVER_SEEN = RECAPTURED[_ROWS, _COLUMNS], RELEASED - RECAPTURED.sum(1)


def _log_likelihood(logs: Tensor) -> Tensor:
    """At the `(..., 22)` logarithms of the 11 probabilities and of their complements."""
    cells = logs @ _FACTORS.to(logs)
    never_seen = (-cells.exp() @ _COHORTS.to(logs)).log1p()
    return cells @ _SEEN.to(logs) + never_seen @ _NEVER_SEEN.to(logs)
