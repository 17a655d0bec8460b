"""A guide's base noise and its weights, made for many steps at once. Every rule here is unbiased for N(0, I).

In few coordinates the rule is exact on cubics. Stein's identity for the field xg(x)/|x|² in D dimensions
gives E[g(x)] = E[g(ρq) D/ρ²], with q uniform on the sphere and ρ² ~ χ²(D + 2). Apply that to f less its value
at the centre, and take pairs ±ρq along the rows q of a random orthogonal matrix. The pairs cancel every odd
term, and Σ qq' = I makes the quadratic ones exact. This is the rule of Genz and Monahan (1999). If a step has
fewer pairs than coordinates, consecutive steps share out one matrix, and their errors cancel in their sum.

In many coordinates no few steps can match every pair of them. Scrambled Sobol points do better there, since
they stratify each coordinate on its own.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

_FEWEST_DIMENSIONS = 8  # E[(D/ρ²)²] = D / (D - 2), so spare coordinates keep the weights near one another
_SHARED_STEPS = 4  # well within the ten or so that an optimiser's momentum remembers
_NEAR_CENTRE = 1e-3  # a model may have no gradient at the guide's very mean, as a norm has none at zero
_ENTRIES, _STEPS = 2**18, 128  # the most made at once, unless one step is more


class Particles(NamedTuple):
    """`noise` (n, d), and its `weights` (n,), which average one; or None if they are all one."""

    noise: Tensor
    weights: Tensor | None = None


def stream(n: int, d: int, weighted: bool) -> Iterator[Particles]:
    """Yield n particles in d coordinates for each step, in float64 on the CPU, by the global generator.

    Unless they may be `weighted`, each particle is a standard normal draw. There are at most `SobolEngine`'s
    21,201 columns, and `antithetic` makes up any others.
    """
    steps = max(min(_ENTRIES // (n * max(d, 1)), _STEPS), 1)
    while True:
        if not d:
            yield Particles(_normal(n, 0))
        elif weighted and max(d, _FEWEST_DIMENSIONS) <= _SHARED_STEPS * ((n - 1) // 2):
            yield from _spherical(n, d, steps)
        else:
            yield from _sobol(n, min(d, SobolEngine.MAXDIM), steps)


def _spherical(n: int, d: int, steps: int) -> Iterator[Particles]:
    pairs = (n - 1) // 2
    size = -(-max(d, _FEWEST_DIMENSIONS) // pairs) * pairs
    basis, triangle = torch.linalg.qr(_normal(max(steps * pairs // size, 1), size, d))
    # QR's own choice of signs is not uniform.
    rows = (basis * triangle.diagonal(0, 1, 2).sign()[:, None]).reshape(-1, pairs, d)
    squares = torch.distributions.Chi2(rows.new_tensor(size + 2)).sample(rows.shape[:2])
    half, own = rows * squares.sqrt()[..., None], size / squares * (n / (2 * pairs))
    # The centre's weight has mean zero, so any independent point may stand in for it.
    centre, spare = _NEAR_CENTRE * _normal(len(rows), 1, d), n - 2 * pairs
    rest = ((n - 2 * own.sum(1, keepdim=True)) / spare).expand(-1, spare)
    noise = torch.cat([half, -half, centre, -centre], 1)[:, :n]
    return map(Particles, noise, torch.cat([own, own, rest], 1))


def _sobol(n: int, d: int, steps: int) -> Iterator[Particles]:
    with torch.device("cpu"):
        engine = SobolEngine(d, scramble=True)
    # The sequence's first point is rounded to the default dtype, and skipping a step keeps the strata
    # aligned.
    engine.fast_forward(n)
    for _ in range(2**engine.MAXBIT // (n * steps) - 1):
        cells = engine.draw(n * steps, dtype=torch.float64)
        yield from map(Particles, torch.special.ndtri(cells + 0.5 ** (engine.MAXBIT + 1)).split(n))


def antithetic(n: int, d: int, like: Tensor) -> Tensor:
    """Draw (n, d) normal noise in independent pairs ±x, on the device and in the dtype of `like`."""
    half = torch.randn((n + 1) // 2, d, dtype=like.dtype, device=like.device)
    return torch.cat([half, -half])[:n]


def _normal(*shape: int) -> Tensor:
    return torch.randn(shape, dtype=torch.float64, device="cpu")
