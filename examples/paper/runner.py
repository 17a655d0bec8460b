"""Run methods on replicate chains, and score them as the paper does."""

import math
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch.nn import Module
from tqdm.auto import tqdm

import torchsecf as secf

from .cases import Case


@dataclass(frozen=True)
class Runner:
    """The options of the command line, which `--help` explains."""

    output: Path
    replicates: int
    quick: bool = False
    resume: bool = False
    skip: Sequence[str] = ()

    def grid(self, values: Sequence[int]) -> Sequence[int]:
        """`values`, or in quick mode the first two."""
        return values[:2] if self.quick else values

    def run(
        self,
        cases: Sequence[Case],
        sizes: Sequence[int],
        methods: Mapping[str, Module],
        diagnostics: bool = False,
    ) -> pd.DataFrame:
        """One row for each case, replicate, size and method. The sizes are prefixes of one chain."""
        rows, length = [], max(sizes)
        names = [name for name in methods if name not in self.skip]
        total = len(cases) * self.replicates * len(sizes) * len(names)
        with tqdm(total=total, desc="Estimates", leave=False) as bar:
            for case, seed in product(cases, range(self.replicates)):
                folder = f"{case.name}/{length}-{seed}"
                x, u, step = self._stored(f"{folder}/chain", partial(_chain, case, length, seed))
                for n, name in product(sizes, names):
                    call = partial(_estimate, case, secf.Draws(x[:n], u[:n]), methods[name], diagnostics)
                    if row := self._stored(f"{folder}/{name}-{n}-{diagnostics}", call):
                        labels = {"case": case.name, "d": x.shape[1], "n": n, "method": name}
                        error = (row["mean"] - case.truth).numpy()
                        rows.append({**labels, **row, "error": error, "sampling": n * step})
                    bar.update()
        # A method is scored only where every replicate had enough distinct draws for it.
        cells = pd.DataFrame(rows).groupby(["case", "n", "method"])
        return cells.filter(lambda cell: len(cell) == self.replicates)

    def _stored(self, key: str, compute: Callable[[], Any]) -> Any:
        path = self.output / "runs" / f"{key}.pt"
        if self.resume and path.exists():
            return torch.load(path)
        result = compute()
        path.parent.mkdir(parents=True, exist_ok=True)
        torch.save(result, path.with_suffix(".part"))
        path.with_suffix(".part").replace(path)
        return result


def efficiencies(runs: pd.DataFrame) -> pd.DataFrame:
    """Each method's efficiency over MC's.

    `statistical` is the mean over the integrands, `low` to `high` its 90% bootstrap interval, and `worst` the
    least. `pooled` sums the squared errors first, so that the hard integrands count most.
    """
    rows = []
    for (d, n), same_draws in runs.groupby(["d", "n"]):
        plain = same_draws[same_draws.method == "MC"]
        resamples = np.random.default_rng(0).integers(len(plain), size=(1000, len(plain)))
        for method, own in same_draws.groupby("method", sort=False):
            base, squares = (np.stack(part.error) ** 2 for part in (plain, own))
            each = base.mean(0) / squares.mean(0)
            resampled = (base[resamples].mean(1) / squares[resamples].mean(1)).mean(1)
            low, high = np.quantile(resampled, [0.05, 0.95])
            sampling, seconds = own.sampling.median(), own.seconds.median()
            slowdown = (sampling + seconds) / (sampling + plain.seconds.median())
            rows.append(
                {"d": d, "n": n, "method": method, "statistical": each.mean(), "low": low, "high": high}
                | {"worst": each.min(), "pooled": base.sum() / squares.sum()}
                | {"computational": each.mean() / slowdown, "rmse": squares.mean() ** 0.5}
                | {"sampling": sampling, "seconds": seconds, "warned": own.warned.mean()}
            )
    return pd.DataFrame(rows)


def _chain(case: Case, length: int, seed: int) -> tuple[torch.Tensor, torch.Tensor, float]:
    """Points, scores, and the CPU seconds of one step."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        start = time.process_time()
        draws = case.sample(length)
        return draws.samples, draws.scores, (time.process_time() - start) / (case.warmup + length)


def _estimate(case: Case, draws: secf.Draws, method: Module, diagnostics: bool) -> dict[str, Any] | None:
    """None if the method's polynomial has as many coefficients as there are distinct draws."""
    distinct, d = draws.samples.unique(dim=0).shape
    if math.comb(d + getattr(method, "order", 0), d) >= distinct:
        return None
    with warnings.catch_warnings(record=True) as caught, torch.no_grad():
        warnings.simplefilter("always", secf.SteinWarning)
        start = time.process_time()
        result = secf.estimate(case.integrand, draws, method, diagnostics=diagnostics, progress=False)
        seconds = time.process_time() - start
    warned = any(issubclass(warning.category, secf.SteinWarning) for warning in caught)
    return {
        "mean": result.mean,
        "mcse": result.mcse,
        "bound": result.bound,
        "seconds": seconds,
        "warned": warned,
    }
