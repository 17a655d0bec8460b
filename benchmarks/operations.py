"""What a call would ask of a GPU, counted on the CPU: `python -m benchmarks operations`."""

import warnings
from collections import Counter
from collections.abc import Callable

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchsecf as secf

from .measure import print_table, skewed_problem

# Operators that read a result, or whose output's shape or success the host must learn before it goes on.
WAITING = ("_local_scalar_dense", "nonzero", "unique", "equal", "masked_select", "check_errors")
CHECKED = ("cholesky_inverse", "eigh", "svd", "lstsq")


class _Operators(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.waits, self.launches = Counter(), 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        self.launches += not (func.is_view or name in ("_unsafe_view", "empty", "empty_like", "new_empty"))
        if any(part in name for part in WAITING + CHECKED):
            self.waits[name] += 1
        elif name == "lift_fresh" and args[0].dim():
            self.waits["a list copied to the device"] += 1
        elif name == "index" and any(i is not None and i.dtype == torch.bool for i in args[1]):
            self.waits["a mask as an index"] += 1
        return func(*args, **(kwargs or {}))


class _Copies(TorchFunctionMode):
    count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.count += getattr(func, "__name__", "") in ("tolist", "cpu")
        return func(*args, **(kwargs or {}))


def count(work: Callable[[], object]) -> tuple[Counter, int]:
    """The waits of `work` by kind, and its launches. It runs twice, since a first call fills caches."""
    work()
    with _Copies() as copies, _Operators() as operators:
        work()
    return operators.waits + Counter({"a copy to the host": copies.count}), operators.launches


def run(device: torch.device) -> None:
    warnings.simplefilter("ignore", secf.SteinWarning)
    x, u, f = skewed_problem(1000, torch.device("cpu"))
    rows = []
    for method in secf.ZV(2), secf.SECF(2, tune="median"), secf.Auto():
        # New draws at each call, since the same ones would keep their map and their score check.
        waits, launches = count(lambda own=method: secf.estimate(f, secf.Draws(x, u), own, progress=False))
        rows.append([type(method).__name__, waits.total(), launches])
    print_table("estimate on 1,000 draws in 11 dimensions", ["Method", "Waits", "Launches"], rows)
