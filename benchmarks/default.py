"""How the cost of the default `summary` grows, against one Cholesky factorisation of size 4,000."""

import warnings
from copy import copy
from functools import partial

import torch

import torchsecf as secf

from .measure import cholesky_seconds, in_new_process, peak_bytes, print_table, seconds

# Draws, dimensions and rows.
SIZES = (
    (1000, 10, 10),
    (1000, 100, 100),
    (1000, 1000, 1000),
    (1000, 10_000, 10_000),
    (10_000, 100, 100),
    (1000, 100, 1000),
    (100_000, 10, 10),
)


def problem(n: int, d: int, rows: int, device: torch.device) -> secf.Draws:
    """A log-gamma hub that sets the scale of log-gamma units, and smooth functions of the coordinates."""
    gamma = torch._standard_gamma(torch.full((n, d), 6.0).double(), torch.Generator().manual_seed(0)) / 6
    y, slope = gamma.log().to(device), 6 * (1 - gamma).to(device)
    scale = (y[:, :1] / 2).exp()
    x = torch.cat([y[:, :1], y[:, 1:] * scale], 1)
    hub = slope[:, :1] - (slope * y + 1)[:, 1:].sum(1, keepdim=True) / 2
    values = torch.cat([(x / (1 + copy)).exp() for copy in range(rows // d)], 1)
    return secf.Draws(x, torch.cat([hub, slope[:, 1:] / scale], 1), sites={"f": values})


def measure(n: int, d: int, rows: int, device: torch.device) -> list[float]:
    """The seconds with plain quantiles, if that is quick, and with reduced ones; and the peak GB."""
    warnings.simplefilter("ignore", secf.SteinWarning)
    secf.summary(problem(200, 10, 10, device), progress=False)
    draws = problem(n, d, rows, device)

    def work(**options: str) -> None:
        # New draws at each call, since the same ones would keep their map.
        secf.summary(copy(draws), progress=False, **options)

    quick = n * rows <= 10**6 and n <= 10_000
    plain = seconds(partial(work, quantiles="plain"), device, 2) if quick else None
    return [plain, seconds(work, device, 2 if quick else 1), peak_bytes(device) / 1e9]


def run(device: torch.device) -> None:
    floor, table = cholesky_seconds(device), []
    for size in SIZES:
        plain, whole, peak = in_new_process(measure, *size, device)
        table.append((*size, whole, whole / floor, plain and plain / floor, peak))
    header = ["Draws", "Dimensions", "Rows", "Seconds", "Choleskys", "With plain quantiles", "Peak GB"]
    print_table(f"summary. One Cholesky takes {floor:.3f} s.", header, table)
