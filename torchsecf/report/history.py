"""One estimate, repeated on longer and longer starts of the chains."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..draws.draws import Draws
from ..draws.integrand import integrand_values
from ..draws.labels import row_labels
from ..draws.sites import scalar_labels
from ..errors import check_flag, collected, listed, printable, warn
from ..estimation import estimate_named
from ..methods import Method
from ..moments import named_values
from ..result import Estimate
from .columns import one_problem

_FEWEST_DRAWS, _FEWEST_A_CHAIN = 20, 4  # a standard error from fewer is not worth drawing
_LENGTHS, _RANGE = 10, 100  # ten fits over two decades show a trend, at a few times the cost of one


@dataclass(frozen=True)
class History:
    """Estimates at m lengths, the last of which is the whole run.

    Attributes:
        sizes: (m,) the number of draws, over all chains.
        results: The estimate at each.
        warned: (m,) whether it drew a `SteinWarning`.
        method: The name of the method.
    """

    sizes: NDArray[np.int64]
    results: list[Estimate]
    warned: NDArray[np.bool_]
    method: str

    def field(self, name: str) -> NDArray[np.float64]:
        """Collect one attribute of each estimate, to give (m,)."""
        return np.array([float(getattr(result, name)) for result in self.results])


def history(f: Any, draws: Any, method: Method | None, vectorized: bool) -> History:
    """Estimate the scalar `f`, or the row of the summary that it names, at geometrically spaced lengths."""
    draws = one_problem(draws, "A plot")
    values = scalar_values(f, draws, vectorized)
    length = len(values) // draws.num_chains
    shortest = min(max(_FEWEST_DRAWS // draws.num_chains, length // _RANGE, _FEWEST_A_CHAIN), length)
    # The whole run goes first, so that what is wrong with the call is raised and not skipped.
    names = [printable(f)] if isinstance(f, str) else None
    whole, doubts = _attempt(values, draws, method, names)
    for doubt in doubts:
        warn(doubt)
    steps = []
    for count in np.unique(np.geomspace(shortest, length, _LENGTHS).round().astype(int))[:-1].tolist():
        try:
            steps.append((count, *_attempt(*_start(values, draws, count), method)))
        except ValueError:
            continue  # too few draws for this method, or none with any weight
    counts, results, said = zip(*steps, (length, whole, doubts), strict=True)
    warned = np.array(list(map(bool, said)))
    return History(np.array(counts) * draws.num_chains, list(results), warned, whole.info["method"])


def _attempt(
    values: Tensor, draws: Draws, method: Method | None, names: list[str] | None = None
) -> tuple[Estimate, list[str]]:
    """Estimate the mean of `values` (n,), and collect the text of its Stein warnings."""
    with torch.no_grad(), collected() as doubts:
        return estimate_named(names, values, draws, method), doubts


def _start(values: Tensor, draws: Draws, count: int) -> tuple[Tensor, Draws]:
    """Cut `values` (n,) and `draws` to the first `count` of each chain."""

    def first(tensor: Tensor) -> Tensor:
        return tensor.reshape(draws.num_chains, -1, *tensor.shape[1:])[:, :count]

    logs = None if draws.log_weights is None else first(draws.log_weights)
    start = Draws(first(draws.samples), first(draws.scores), group_by_chain=True, log_weights=logs)
    if draws._run.lockstep:
        start._run, start._source, start._tuning = draws._run, draws._source, draws._tuning
    return first(values).flatten(), start


def scalar_values(f: Any, draws: Draws, vectorized: bool) -> Tensor:
    """Read the values (n,) of `f`, which may be the label of a row of the summary."""
    check_flag("vectorized", vectorized)
    values = integrand_values(_row(f, draws) if isinstance(f, str) else f, draws, vectorized).detach()
    if values[0].numel() != 1:
        raise ValueError(
            f"A plot follows one number, but f has the shape {tuple(values.shape[1:])} at each draw. "
            "Pick one entry."
        )
    return values.flatten()


def _row(label: str, draws: Draws) -> Tensor:
    known = []
    for name, site in named_values(draws).items():
        # A row goes by its printed label, or by its position.
        labels = row_labels({name: site.shape[1:]}, draws._run)
        if label not in labels and label in (counted := scalar_labels({name: site.shape[1:]})):
            labels = counted
        if label in labels or (label == name and len(labels) == 1):
            return site.reshape(len(site), -1).select(1, labels.index(label) if label != name else 0)
        known += labels
    raise ValueError(f"No scalar is called {label!r}. Choose from {listed(known, 20)}.")
