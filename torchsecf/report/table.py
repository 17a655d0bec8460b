"""What `summary` returns."""

import itertools
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..draws.draws import Run
from ..draws.labels import arviz_labels, row_labels
from ..draws.sites import Shapes, scalar_labels
from ..errors import check_integer, listed, printable
from ..moments import Moments
from .arviz import rank_diagnostics
from .layout import FINEST, Table, digits, shown_rows, two_digits

_MOST_ROWS = 200  # a few screens; a large model would otherwise flood the terminal
PRINTED = 9  # columns. The rest are errors, which the digits show, and `reliable`, which a mark does.
DOUBTED = "?"


class Summary(Mapping[str, dict[str, Tensor]]):
    """What `summary` returns. `table["mu"]["mean"]` is a tensor in the shape of the site `mu`.

    It prints as a table and renders in a notebook, shortened beyond 200 rows.
    """

    _run = Run()
    _chains: Tensor | None = None
    _prob: float | None = None
    _named: list[str] | None = None

    def __init__(
        self,
        shapes: Shapes,
        columns: dict[str, Tensor],
        errors: Tensor,
        found: Moments,
        notes: list[str],
        run: Run | None = None,
        chains: Tensor | None = None,
        prob: float | None = None,
    ) -> None:
        self._run, self._chains, self._prob = run or Run(), chains, prob
        self._named = row_labels(shapes, self._run)
        self._shapes, self._columns, self._moments, self._notes = shapes, columns, found, notes
        self._errors, self._labels = errors, scalar_labels(shapes, self._run.first_index)
        self._sizes = [shape.numel() for shape in shapes.values()]
        stops = itertools.accumulate(self._sizes)
        spans = (range(stop - size, stop) for size, stop in zip(self._sizes, stops, strict=True))
        self._spans = dict(zip(shapes, spans, strict=True))

    def __getstate__(self) -> dict[str, Any]:
        # A stored table keeps what `to_arviz` needs of the draws, and not the draws.
        return {**vars(self), "_by_ranks": self._by_ranks, "_chains": None}

    def __getitem__(self, site: str) -> dict[str, Tensor]:
        if site not in self._shapes:
            raise KeyError(f"There is no site {site!r}. The sites are {listed(list(map(str, self)), 20)}.")
        span, shape = self._spans[site], self._shapes[site]
        return {key: column[span.start : span.stop].reshape(shape) for key, column in self._columns.items()}

    def __iter__(self) -> Iterator[str]:
        return iter(self._shapes)

    def __len__(self) -> int:
        return len(self._shapes)

    def __repr__(self) -> str:
        return self.to_string(_MOST_ROWS)

    def _repr_html_(self) -> str:
        return self._table(_MOST_ROWS).html()

    def to_string(self, max_rows: int | None = None) -> str:
        """Format the table as it prints, with every row unless `max_rows` is given."""
        return self._table(None if max_rows is None else check_integer("max_rows", max_rows, 1)).text()

    def to_pandas(self) -> Any:
        """Export every row, unrounded, to a `pandas.DataFrame` indexed by labels such as `theta[0]`."""
        return _frame(self._columns, self._labels)

    def to_arviz(self) -> Any:
        """Export a `pandas.DataFrame` with the row labels and columns of `arviz.summary`, then `reliable`.

        The interval is equal-tailed, as `eti90_lb` and `eti90_ub`. `ess_bulk`, `ess_tail` and `r_hat` are the
        rank-based ones of the plain draws, but the many short chains of `sample` keep their own `r_hat`.
        """
        own = self._columns
        lower, upper = list(own)[3:5]
        # ArviZ truncates, so 0.975 is eti97. An older stored table has only its columns' names to go by.
        mass = int(float(upper[:-1]) - float(lower[:-1]) + 1e-9 if self._prob is None else self._prob * 100)
        columns = {"mean": own["mean"], "sd": own["std"]}
        columns[f"eti{mass}_lb"], columns[f"eti{mass}_ub"] = own[lower], own[upper]
        columns["ess_bulk"], columns["ess_tail"], by_ranks = self._by_ranks.to(own["mean"].dtype)
        columns["r_hat"], columns["mcse_mean"] = own["r_hat"] if self._run.lockstep else by_ranks, own["mcse"]
        columns["mcse_sd"] = self._errors[1].to(own["std"].dtype).to(own["std"].device)
        columns["mcse_sd"] = columns["mcse_sd"].masked_fill(own["std"].isnan(), torch.nan)
        columns |= {"reliable": own["reliable"]} if "reliable" in own else {}
        return _frame(columns, arviz_labels(self._shapes, self._run.coordinates))

    @property
    def _printed_labels(self) -> list[str]:
        return self._named or self._labels

    @cached_property
    def _by_ranks(self) -> Tensor:
        if self._chains is None:  # a table stored by 0.1.0
            return torch.full_like(self._errors[:3], torch.nan)
        return rank_diagnostics(self._chains)

    def _table(self, most: int | None) -> Table:
        labels, shown = self._printed_labels, shown_rows(self._sizes, most)
        rows: list[list[str] | None] = []
        for previous, row, cells in zip([-1, *shown], shown, self._cells(shown), strict=False):
            rows += [None] * (row > previous + 1) + [[labels[row], *cells]]
        notes = list(self._notes)
        if len(shown) < len(labels):
            rows += [None] * (shown[-1] < len(labels) - 1)
            notes.append(
                f"{len(shown):,} of {len(labels):,} rows; to_string() and to_pandas() give them all."
            )
            r_hat = self._columns["r_hat"].nan_to_num(-1, torch.inf)
            if r_hat[worst := int(r_hat.argmax())] > 0:
                notes.append(
                    f"The largest r_hat of all is {r_hat[worst]:.2f}, at {printable(labels[worst])}."
                )
        return Table(list(self._columns)[:PRINTED], rows, notes)

    def _cells(self, rows: list[int]) -> Iterator[list[str]]:
        """Format each number of these `rows` to the leading digit of its own standard error."""
        most = 15 if self._columns["mean"].dtype == torch.float64 else 8  # the digits that the dtype holds
        numbers = torch.stack(list(self._columns.values())[:PRINTED], 1)
        # A table stored by 0.1.0 has no such column.
        reliable = self._columns.get("reliable", torch.ones_like(self._moments.plain_std))
        fields = (numbers, self._errors.T, self._moments.plain_std, ~reliable & ~numbers[:, 0].isnan())
        for row, (error, std_error, *errors), plain, doubted in zip(
            *(f[rows].tolist() for f in fields), strict=True
        ):
            mean, std, *ends, mcse, gain, n_eff, r_hat = row
            finest = FINEST * std
            yield [
                digits(mean, min(max(error, finest), std), most),
                digits(std, min(max(std_error, finest), std / 10), most) + "*" * plain,
                *(digits(end, end_error, most, std) for end, end_error in zip(ends, errors, strict=True)),
                two_digits(mcse) + DOUBTED * doubted,
                two_digits(gain),
                f"{n_eff:.0f}",
                f"{r_hat:.2f}" if r_hat < 1000 else two_digits(r_hat),
            ]


def _frame(columns: dict[str, Tensor], labels: list[str]) -> Any:
    import pandas

    return pandas.DataFrame({key: column.cpu().numpy() for key, column in columns.items()}, index=labels)
