"""Ridge, lasso and elastic-net regression, with the penalty chosen by cross-validation for each response.

Each takes `folds`: for each, the rows (B, r, 1 + m + k) of [1, X, Y], times the roots of their weights. The
intercept is free. The loss is half the weighted mean square, and X should have columns of about unit size.
"""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

_RIDGE_GRID = (4, -12, 49)  # for `logspace`: three a decade, from nearly no fit to nearly least squares
_SHARES = np.logspace(0, -5.75, 24)  # four a decade, down from the least lasso penalty that zeroes all slopes
_STAGE = 3  # penalties tried between checks of the error: more save calls, and overshoot its minimum further
_TOLERANCE = 1e-3  # on the duality gap, relative to the unexplained variance: enough to rank the penalties
_PRODUCTS = 10**6  # the budget at each penalty, where a sweep of m columns costs m²
_FEWEST_SWEEPS, _MOST_SWEEPS = 8, 100  # whatever the budget; few suffice as each fit starts from the last
_FINAL_PRECISION, _FINAL_SWEEPS = 10, 5  # only one fit is returned, so it is so many times tighter and longer


class Penalised(NamedTuple):
    """The result for B problems, m columns and k responses.

    Attributes:
        slopes: (B, m, k) fitted to every row.
        left_out: (B, folds, m, k) fitted without each fold, at the penalty that the other folds prefer.
        strength: (B, k) the penalty that `slopes` has.
    """

    slopes: Tensor
    left_out: Tensor
    strength: Tensor


def compress(rows: Tensor) -> Tensor:
    """Reduce `rows` (B, r, c) to at most c rows, with the same inner products between the columns."""
    return torch.linalg.qr(rows, mode="r")[1] if rows.shape[1] > rows.shape[2] else rows


def ridge(folds: list[Tensor], m: int, advance: Callable[[int], object]) -> Penalised:
    """Fit a ridge, whose penalty is `strength` times half the squared norm. One SVD serves every strength."""
    grid = torch.logspace(*_RIDGE_GRID, dtype=folds[0].dtype, device=folds[0].device)
    spectra, errors = [], []
    for train, test in _splits(folds):
        left, singular, right = torch.linalg.svd(train[..., :m], full_matrices=False)
        basis, projected = right.mT, singular[..., None] * (left.mT @ train[..., m:])
        values, rotated = singular[..., None].square(), test[..., :m] @ basis
        spectra.append((basis, projected, values))
        errors.append([(rotated @ (projected / (values + s)) - test[..., m:]).square().sum(1) for s in grid])
    chosen = grid[_choose(torch.stack([torch.stack(row) for row in errors]))]
    slopes = [v @ (p / (e + s[:, None])) for (v, p, e), s in zip(spectra, chosen, strict=True)]
    advance(chosen[-1].numel())
    return Penalised(slopes[-1], torch.stack(slopes[:-1], 1), chosen[-1])


def lasso(folds: list[Tensor], m: int, advance: Callable[[int], object], l1_ratio: float = 1.0) -> Penalised:
    """Fit a lasso or an elastic net, by scikit-learn's coordinate descent on the CPU.

    The penalty is `strength` times: `l1_ratio` of the 1-norm, and the rest of half the squared norm.
    """
    from sklearn import config_context

    like = folds[0]
    batch, k = len(like), like.shape[2] - 1 - m
    slopes, strength = np.zeros((batch, len(folds) + 1, m, k)), np.zeros((batch, k))
    with _limit_is_intended(), config_context(skip_parameter_validation=True):
        for b in range(batch):
            own = [fold[b, None].cpu() for fold in folds]
            splits = [_Split(train[0], test[0], m, l1_ratio) for train, test in _splits(own)]
            for j in range(k):
                slopes[b, ..., j], strength[b, j] = _search(splits, j)
                advance(1)
    result = torch.from_numpy(slopes).to(like)
    return Penalised(result[:, -1], result[:, :-1], torch.from_numpy(strength).to(like))


@contextmanager
def _limit_is_intended() -> Iterator[None]:
    """Silence scikit-learn's warning at the limit on sweeps, since cross-validation judges that fit."""
    from sklearn.exceptions import ConvergenceWarning

    # Not `catch_warnings`, which would put back a stale list over what another thread has done meanwhile.
    filters: Any = warnings.filters
    own = "ignore", re.compile("Objective did not converge"), ConvergenceWarning, None, 0
    filters.insert(0, own)
    try:
        yield
    finally:
        with suppress(ValueError):
            filters.remove(own)


def _splits(folds: list[Tensor]) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield training and test rows of [X, Y], less the training mean. The last split trains on every row."""
    for left, test in enumerate([*folds, folds[0][:, :0]]):
        train = torch.cat(folds[:left] + folds[left + 1 :], 1)
        train = train / train[..., :1].norm(dim=1, keepdim=True).clamp_min(1e-150)  # not 0 / 0
        mean = train[..., :1].mT @ train[..., 1:]
        yield train[..., 1:] - train[..., :1] * mean, test[..., 1:] - test[..., :1] * mean


def _choose(errors: Tensor) -> Tensor:
    """Choose each split's penalty (splits, ...) by the other splits' `errors` (splits, penalties, ...)."""
    others = 1 - torch.eye(len(errors), dtype=errors.dtype, device=errors.device)
    return torch.argmin(torch.tensordot(others, errors, 1), 1)


class _Split:
    """Training and test rows (r, m + k) as scikit-learn wants them."""

    def __init__(self, train: Tensor, test: Tensor, m: int, l1_ratio: float) -> None:
        self.l1_ratio = l1_ratio
        x, y = train[:, :m], train[:, m:]
        self.x, self.y = np.asfortranarray(x.numpy()), np.ascontiguousarray(y.mT.numpy())
        self.gram = (x.mT @ x).numpy() if m <= len(x) else False
        self.moments = (y.mT @ x).numpy()
        self.test_x, self.test_y = test[:, :m], test[:, m:]
        # Given none, scikit-learn would advance NumPy's global generator.
        self.state = np.random.RandomState(0)

    def path(self, j: int, strengths: np.ndarray, start: np.ndarray, tol: float, sweeps: int) -> np.ndarray:
        """Fit slopes (m, len(strengths)) for response j, each warm-started, the first from `start`."""
        from sklearn.linear_model import enet_path

        result: np.ndarray = enet_path(
            self.x,
            self.y[j],
            l1_ratio=self.l1_ratio,
            alphas=strengths / len(self.x),
            precompute=self.gram,
            Xy=self.moments[j],
            coef_init=start.copy(),
            check_input=False,
            tol=tol,
            max_iter=sweeps,
            random_state=self.state,
        )[1]
        return result

    def errors(self, j: int, slopes: np.ndarray) -> Tensor:
        """Sum the test rows' squared errors, for each column of `slopes`."""
        return (self.test_x @ torch.from_numpy(slopes) - self.test_y[:, j, None]).square().sum(0)


def _search(splits: list[_Split], j: int) -> tuple[np.ndarray, float]:
    """Choose the penalty for response j; give each split's slopes (splits, m) and the last one's strength."""
    m = splits[0].x.shape[1]
    strengths = np.abs(splits[-1].moments[j]).max(initial=0) / splits[-1].l1_ratio * _SHARES
    if strengths[0] == 0:
        return np.zeros((len(splits), m)), 0.0
    paths = [np.zeros((m, 1)) for _ in splits]
    errors = torch.stack([split.errors(j, path) for split, path in zip(splits, paths, strict=True)])
    best, tol, sweeps = 0, _TOLERANCE, min(max(_PRODUCTS // m**2, _FEWEST_SWEEPS), _MOST_SWEEPS)
    # Weak penalties are the slow ones, so stop once the error has passed its minimum.
    while (done := errors.shape[1]) < len(strengths) and done - best < _STAGE:
        new = [
            split.path(j, strengths[done : done + _STAGE], path[:, -1], tol, sweeps)
            for split, path in zip(splits, paths, strict=True)
        ]
        paths = [np.hstack(pair) for pair in zip(paths, new, strict=True)]
        latest = torch.stack([split.errors(j, path) for split, path in zip(splits, new, strict=True)])
        errors = torch.cat([errors, latest], 1)
        total = errors.sum(0)
        best = int(total.argmin())
        # The tolerance is relative to the response's variance, most of which may be explained by now.
        tol = _TOLERANCE * float(total[best] / total[0])
    slopes = np.stack([path[:, i] for path, i in zip(paths, _choose(errors).tolist(), strict=True)])
    tol, sweeps = tol / _FINAL_PRECISION, _FINAL_SWEEPS * sweeps
    slopes[-1] = splits[-1].path(j, strengths[best, None], slopes[-1], tol, sweeps)[:, 0]
    return slopes, strengths[best]
