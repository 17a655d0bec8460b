"""Timing, peak memory, tables, and the problem that the speed benchmarks share."""

import multiprocessing
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

DIMENSION = 11
SHAPES = torch.linspace(2, 7, DIMENSION, dtype=torch.float64)


def skewed_problem(n: int, device: torch.device, seed: int = 0) -> tuple[Tensor, Tensor, Tensor]:
    """Logs of 11 gamma variables: n draws, their scores, and 11 integrands."""
    gamma = torch._standard_gamma(SHAPES.expand(n, -1), torch.Generator().manual_seed(seed)).to(device)
    x = gamma.log()
    return x, gamma.neg_().add_(SHAPES.to(device)), x.sigmoid()


def seconds(work: Callable[[], object], device: torch.device, repeats: int = 3) -> float:
    """The least time that `work` takes. Noise only ever adds."""
    times = []
    for _ in range(repeats):
        start = _now(device)
        work()
        times.append(_now(device) - start)
    return min(times)


def cholesky_seconds(device: torch.device, n: int = 4000) -> float:
    """The floor for exact solves: one float64 Cholesky factorisation."""
    rows = torch.randn(n, 64, dtype=torch.float64, generator=torch.Generator().manual_seed(0)).to(device)
    matrix = rows @ rows.T
    matrix.diagonal().add_(n)
    return seconds(lambda: torch.linalg.cholesky(matrix), device, 5)


def product_seconds(device: torch.device, n: int, width: int) -> float:
    """The floor for ASECF: a float64 (width × n) by (n × width) product, timed on a slice if n is large."""
    rows = min(n, 40_000_000 // width)
    block = torch.ones(rows, width, dtype=torch.float64, device=device)
    return seconds(lambda: block.T @ block, device) * n / rows


def peak_bytes(device: torch.device) -> int:
    """The most memory that this process has held on `device` so far."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    if sys.platform == "linux":
        # getrusage would count what the parent held when it started this process.
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    """Call `function` where earlier work has not raised the peak of memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print a Markdown table, with floats to three figures and None as a dash."""
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(_cell, row)) + " |", flush=True)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return "–" if value is None else f"{value:,}" if isinstance(value, int) else str(value)


def _now(device: torch.device) -> float:
    if device.type != "cpu":
        getattr(torch, device.type).synchronize()
    return time.perf_counter()
