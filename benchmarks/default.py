"""The default method's time with diagnostics, against one Cholesky factorisation of size 4,000."""

import warnings
from functools import partial

import torch

import torchsecf as secf

from . import zvcv
from .measure import cholesky_seconds, print_table, seconds, skewed_problem


def run(device: torch.device) -> None:
    floor, rows = cholesky_seconds(device), []
    for n, repeats in ((1000, 5), (4000, 2), (100_000, 1)):
        x, u, values = skewed_problem(n, device)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", secf.SteinWarning)
            ours = seconds(partial(secf.estimate, values, secf.Draws(x, u), progress=False), device, repeats)
        theirs = zvcv.seconds(zvcv.CROSS_VALIDATED, x, u, values) if n == 1000 else None
        rows.append((n, ours, ours / floor, theirs and theirs / floor))
    title = f"Auto, d = 11, 11 integrands, with diagnostics. One Cholesky takes {floor:.3f} s."
    print_table(title, ["draws", "seconds", "Choleskys", "ZVCV's cross-validated SECF, Choleskys"], rows)
