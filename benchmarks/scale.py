"""ASECF on up to a million draws, against one matrix product of the same size."""

from functools import partial

import torch

import torchsecf as secf

from . import zvcv
from .measure import in_new_process, peak_bytes, print_table, product_seconds, seconds, skewed_problem


def measure(n: int, landmarks: int, device: torch.device) -> tuple[float, int]:
    """The time of one solve, and the peak memory of the whole process."""
    x, u, values = skewed_problem(n, device)
    method = secf.ASECF(1, secf.RQSteinKernel(lengthscale=1.0), landmarks=landmarks)
    work = partial(secf.estimate, method=method, diagnostics=False, progress=False)
    work(values[:2000], secf.Draws(x[:2000], u[:2000]))
    return seconds(lambda: work(values, secf.Draws(x, u)), device, 3 if n < 10**6 else 1), peak_bytes(device)


def run(device: torch.device) -> None:
    rows, times = [], {}
    for n, landmarks in ((100_000, 317), (100_000, 1000), (1_000_000, 1000)):
        ours, peak = in_new_process(measure, n, landmarks, device)
        floor, times[n] = product_seconds(device, n, landmarks), ours
        theirs = zvcv.seconds(zvcv.NYSTROM, *skewed_problem(n, device)) if landmarks == 317 else None
        rows.append(
            (
                n,
                landmarks,
                ours,
                ours / floor,
                peak / 1e9,
                theirs and theirs / floor,
                theirs and theirs / ours,
            )
        )
    header = ["draws", "landmarks", "seconds", "products", "peak GB", "ZVCV, products", "speed-up"]
    print_table("ASECF with a given kernel, d = 11, 11 integrands, no diagnostics.", header, rows)
    print(f"\nTen times the draws at 1,000 landmarks: {times[10**6] / times[10**5]:.1f} times the time.")
