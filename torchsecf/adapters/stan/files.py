"""One of CmdStan's CSV files: its settings, its column names, and the rows after the warm-up."""

import csv
import gzip
import io
import itertools
import re
import zlib
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from ...errors import printable
from ...linalg.memory import require
from .columns import find_gradients, is_variable, tidy

_SETTING = re.compile(r"#\s*(\w+)\s*(?:=\s*(.*?)\s*(?:\(Default\))?)?\s*$")
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])|```")  # a spreadsheet's error in the first column is not one
_SEPARATORS = ",;\t|"
_BLANK = _SEPARATORS + ' \r\n"\x1a'
_NUMBERS_PER_BYTE = 0.5  # ten bytes of text make a float64, which is copied some five times on its way
_LONGEST_LINE = 2**27  # characters: ten million columns
# R writes NA for nan, and pandas nothing.
_NAN = ["", "NA", "nan", "-nan", "+nan", "NaN", "NAN", "nan(ind)", "-nan(ind)"]
_HEADER = re.compile(r'(?:^|[,;|\s"])lp(?:_approx)?__"?(?:$|[,;|\s])', re.IGNORECASE)
_CHAIN = ("chain", "chain__", ".chain", "chain_id")
_SHORTEST_CHAIN = 10  # draws
_NUMBER_LIKE = r"\W*[\d.,' \u00a0\u202f]*\d\.?(?:[eE][-+]?\d+)?\W*"  # in any country's style
# The names that cmdstanpy, under Python's tempfile, and CmdStanR give to data that was passed in memory.
_TEMPORARY = re.compile(r"(?:^|[\\/])(?:tmp\w{8}[\\/]\w{8}(?:_\d+)?|Rtmp\w+[\\/].+|standata-\w+)\.json$")
_OUTPUT_ONLY = ("Adaptation terminated", "Step size")


class NotDrawsError(ValueError):
    """A file is something other than MCMC draws, rather than damaged."""


class Chain(NamedTuple):
    """One chain's n draws after the warm-up.

    Attributes:
        file: Where they came from.
        names: The model's columns, or a diagnostic file's d coordinates.
        values: (n, columns), or (n, 2d) the points and then the gradients.
        marks: (n, 2) `lp__` and the acceptance statistic, which the two files of a chain share.
        divergent: (n,) one at a divergence.
    """

    file: "StanFile"
    names: list[str]
    values: NDArray[np.float64]
    marks: NDArray[np.float64]
    divergent: NDArray[np.float64]

    def last(self, n: int) -> "Chain":
        """Take the last `n` draws."""
        return self.rows(slice(-n, None))

    def rows(self, index: Any) -> "Chain":
        """Take the draws that `index` picks."""
        return Chain(self.file, self.names, self.values[index], self.marks[index], self.divergent[index])


class StanFile:
    """A file whose head has been read.

    Attributes:
        settings: CmdStan's arguments by name, from the comments. The data's `file` is `data`.
        names: The columns.
        is_diagnostic: Whether it is a diagnostic file.
        warm_up: How many rows of warm-up `read` dropped.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.settings, self._comments = path, dict[str, str](), list[str]()
        self.warm_up = 0
        check_size([path])
        with closing(self._lines()) as lines:
            head = [line for _, line in itertools.islice(self._from_header(lines), 2)]
        self._read_settings()
        if not head:
            raise self.error(
                "is not CmdStan's output: it has no header with lp__. Pass the sampler's CSV files",
                ValueError if "model" in self.settings else NotDrawsError,
            )
        self._separator = max(_SEPARATORS, key=head[0].count) if re.search("[,;\t|]", head[0]) else " "
        self.names = self._read_names(head[0], head[-1])
        self._gradients = find_gradients(self.names)
        others = sum(map(is_variable, self.names)) - 3 * len(self._gradients)
        # A model may itself have parameters called x, p_x and g_x, and a user may have added columns.
        self.is_diagnostic = (
            bool(self._gradients)
            and (others <= len(self._gradients) or "diagnostic" in path.name.lower())
            and not any(mark in comment for comment in self._comments for mark in _OUTPUT_ONLY)
        )
        self._check_names()

    def error(self, cause: str, kind: type[ValueError] = ValueError) -> ValueError:
        """Make an error that names the file."""
        return kind(printable(f"{self.path} {cause}."))

    def read(self) -> list[Chain]:
        """Read the draws after the warm-up. A table from R or pandas may hold several chains."""
        self._comments.clear()
        with closing(self._lines()) as lines:
            rows = dict(self._checked(itertools.islice(self._from_header(lines), 1, None)))
        if not rows:
            raise self.error("has no draws. Let the sampler finish")
        self.warm_up = self._warm_up(len(rows), next(reversed(rows.values())).endswith("\n"))
        marks = [self.names.index(name) for name in ("lp__", "accept_stat__")]
        divergent = [j for j, name in enumerate(self.names) if name.endswith("divergent__")]
        labels = [j for j, name in enumerate(self.names) if name.lower() in _CHAIN]
        own = [j for j, name in enumerate(self.names) if is_variable(name)]
        if self.is_diagnostic:
            own = [columns[k] for k in (0, 2) for columns in self._gradients]
        table = self._parse(rows, sorted({*marks, *divergent, *labels, *own}))
        if not (finite := np.isfinite(table[marks[0]].to_numpy(np.float64))).all():
            raise self.error(f"has nan or inf in lp__ at draw {finite.argmin() + 1}. Use CmdStan's original")
        # A model's own variable may be called chain, but it does not stay at a label for long stretches.
        labels = [j for j in labels if _labels_chains(table[j])]
        if not self.is_diagnostic:
            own = [j for j in own if j not in labels and not _was_added(table[j])]
        if not own:
            raise self.error("has none of the model's variables. Use CmdStan's original")
        names = [self.names[j] for j in own[: len(self._gradients) if self.is_diagnostic else None]]
        values, lp, flags = (self._numbers(table, columns, rows) for columns in (own, marks, divergent))
        whole = Chain(self, names, values, lp, np.nansum(flags, 1))
        if not labels:
            return [whole]
        return [whole.rows((table[labels[0]] == label).to_numpy()) for label in table[labels[0]].unique()]

    def _parse(self, rows: dict[int, str], columns: list[int]) -> Any:
        """Parse those `columns` after the warm-up into a data frame. What is not a number stays text."""
        import pandas

        text = "".join(itertools.islice(rows.values(), self.warm_up, None)).encode()
        # As R's write.csv2 saves. No sampler's numbers are all whole, so these commas do not group thousands.
        commas = self._separator != "," and b"," in text and not re.search(rb"\d\.\d", text)
        try:
            table = pandas.read_csv(
                io.BytesIO(text),
                sep=self._separator,
                decimal="," if commas else ".",
                header=None,
                usecols=columns,
                na_values=_NAN,
                keep_default_na=False,
                skipinitialspace=True,
                low_memory=False,
            )
        except ValueError as error:
            raise self.error(f"has rows that cannot be read ({error}). Use CmdStan's original") from None
        self._numbers(table, [self.names.index("lp__")], rows)
        return table

    def _numbers(self, table: Any, columns: list[int], rows: dict[int, str]) -> NDArray[np.float64]:
        try:
            numbers: NDArray[np.float64] = table[columns].to_numpy(np.float64)
        except ValueError as error:
            bad = re.search("could not convert string to float: '(.*)'", str(error))
            line = next((number for number, row in rows.items() if bad and bad[1] and bad[1] in row), None)
            found = f"has {bad[1][:40]!r} on line {line}" if bad and line else "has a damaged cell"
            raise self.error(
                f"{found}, which cannot be read for certain as a number. If a spreadsheet saved it with "
                "other separators, use CmdStan's original"
            ) from None
        return numbers

    def _lines(self) -> Generator[tuple[int, str], None, None]:
        """Yield the numbered lines that are neither blank nor comments."""
        try:
            with gzip.open(self.path) if _is_gzip(self.path) else self.path.open("rb") as raw:
                encoding = "utf-16" if raw.peek(2)[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
                text = io.TextIOWrapper(raw, encoding, errors="replace")
                for number, line in enumerate(iter(lambda: text.readline(_LONGEST_LINE), ""), 1):
                    # A spreadsheet quotes comments, and pads them and empty rows with separators.
                    if _COMMENT.match(start := line.lstrip(_BLANK)):
                        self._comments.append(start.rstrip(_BLANK))
                    elif start:
                        yield number, line
        except (OSError, EOFError, zlib.error) as error:
            raise self.error(f"is cut off or damaged ({error}). Copy it again") from None

    def _from_header(self, lines: Iterator[tuple[int, str]]) -> Iterator[tuple[int, str]]:
        # What comes first may be a title, or a spreadsheet's "sep=".
        for number, line in itertools.islice(lines, 5):
            if _HEADER.search(line):
                return itertools.chain([(number, line)], lines)
        return iter(())

    def _fields(self, line: str) -> list[str]:
        try:
            return next(csv.reader([line.strip("\r\n ")], delimiter=self._separator, skipinitialspace=True))
        except csv.Error as error:
            raise self.error(f"has a line that cannot be read ({error}). Use CmdStan's original") from None

    def _read_names(self, header: str, row: str) -> list[str]:
        # Some writers leave the comma in a[1,2] unquoted.
        header = re.sub(r"\[([\d, ]+)\]", lambda m: "." + m[1].replace(" ", "").replace(",", "."), header)
        names = list(map(tidy, self._fields(header)))
        # R's write.table gives its quoted row names no heading.
        if re.match(r'"\d+"', row) and len(self._fields(row)) == len(names) + 1:
            names.insert(0, "")
        return names

    def _check_names(self) -> None:
        if "accept_stat__" not in self.names or "lp__" not in self.names:
            raise self.error(
                "has no draws from HMC, as after variational inference, optimisation or fixed_param, or has "
                "lost its column accept_stat__. Use the files that method=sample wrote",
                NotDrawsError,
            )
        used = [name for name in self.names if is_variable(name) or name in ("lp__", "accept_stat__")]
        # Only CmdStan's order tells a parameter p_x from the momentum of x.
        order = [columns[k] for k in range(3) for columns in self._gradients]
        in_order = self.is_diagnostic and order == sorted(order)
        if len(set(used)) < len(used) and not in_order:
            raise self.error("has a column whose name is repeated. Use CmdStan's original")
        extra = [self.names[j] for j in sorted({*range(len(self.names))} - {*order}) if self.is_diagnostic]
        if lone := [name for name in extra if name.lower().startswith(("p_", "g_")) and is_variable(name)]:
            raise self.error(
                f"has {lone[0]} without the rest of its point, momentum and gradient. Use CmdStan's original"
            )

    def _read_settings(self) -> None:
        previous = None
        for match in filter(None, map(_SETTING.match, self._comments)):
            name, value = match.groups()
            key = "data" if (previous, name) == ("data", "file") else name
            if value is not None and key not in self.settings:
                self.settings[key] = value
            previous = name
        method = self.settings.get("method", "sample")
        if not method.startswith("sampl"):
            raise self.error(
                f"is output of the method {method!r}, and not MCMC draws. Run the model with method=sample",
                NotDrawsError,
            )
        if self.settings.get("algorithm") == "fixed_param":
            raise self.error("has no draws from HMC, but from fixed_param. Run the sampler", NotDrawsError)

    def _checked(self, rows: Iterator[tuple[int, str]]) -> Iterator[tuple[int, str]]:
        for number, line in rows:
            width = len(self.names)
            # Counting is quick, and is wrong only if a quoted cell holds a separator, or cells are padded.
            if line.count(self._separator) + 1 != width and (count := len(self._fields(line))) != width:
                cause = "was cut off in mid-row. Let the sampler finish, or copy the file again"
                if count > width:
                    cause = (
                        "may have been saved with other separators, such as decimal commas. Use "
                        "CmdStan's original"
                    )
                raise self.error(
                    f"has {count} fields on line {number} and {width} in its header, so it {cause}"
                )
            yield number, line

    def _warm_up(self, rows: int, ended: bool) -> int:
        """Count the warm-up among the `rows`, if they are all there and the last one `ended` its line."""
        try:
            # RStan says `warmup`, and `iter` for the total.
            settings, thin = self.settings, int(self.settings.get("thin", 1))
            saved = settings.get("save_warmup", "0").lower() in ("1", "true")
            warm = int(settings.get("num_warmup", settings.get("warmup", "unknown" if saved else 0)))
            kept = int(settings.get("num_samples", int(settings.get("iter", warm)) - warm))
            kept, warm = -(-kept // thin), -(-warm // thin) * saved
        except (ValueError, ZeroDivisionError):
            raise self.error(
                "has thin, num_samples or num_warmup damaged in its comments. Use CmdStan's original"
            ) from None
        finished = any("Elapsed Time" in comment for comment in self._comments)
        if not finished and kept and (rows < warm + kept or not ended):
            raise self.error(
                f"was cut off at row {rows:,} of {warm + kept:,}. Let the sampler finish, or copy "
                "the file again"
            )
        if warm and rows != warm + kept:
            raise self.error(
                f"has {rows:,} rows where its comments promise {warm + kept:,}, so the warm-up cannot be "
                "told apart. Use CmdStan's original"
            )
        if rows == warm:
            raise self.error("has only warm-up. Run the model with num_samples above zero")
        return warm


def is_temporary(path: str) -> bool:
    """Say whether a file in the settings is one that an interface wrote for a single job."""
    return bool(_TEMPORARY.search(path))


def _labels_chains(column: Any) -> bool:
    """Say whether a pandas column gives each of a few labels to equally many rows."""
    counts = column.value_counts(dropna=False)
    return bool(counts.nunique() == 1 and counts.iloc[0] >= _SHORTEST_CHAIN and column.notna().all())


def _was_added(column: Any) -> bool:
    """Say whether a pandas column holds text or counts the rows, so that Stan did not write it."""
    if column.dtype.kind in "iu":
        steps = np.diff(column.to_numpy())
        # The count starts again with each chain.
        return len(steps) >= _SHORTEST_CHAIN and bool((steps == 1).mean() > 1 - 1 / _SHORTEST_CHAIN)
    return column.dtype.kind not in "fb" and not column.dropna().astype(str).str.fullmatch(_NUMBER_LIKE).any()


def check_size(paths: Sequence[Path]) -> None:
    """Refuse files that are missing, or that would not fit in memory, without reading them."""
    total = 0
    for path in paths:
        try:
            size = path.stat().st_size
            if _is_gzip(path):
                with path.open("rb") as raw:
                    # The last four bytes hold the text's size, but for whole multiples of 4 GiB.
                    raw.seek(max(size - 4, 0))
                    whole = int.from_bytes(raw.read(), "little")
                # In a file that was cut off they hold anything; deflate packs at most 1,032 to one.
                size = max(2 * size, whole if whole < 1032 * size else 0)
        except OSError as error:
            raise ValueError(
                printable(f"{path} cannot be read ({error.strerror}). Check the path.")
            ) from None
        total += size
    work = printable(f"Reading {paths[0]}" + f" and {len(paths) - 1} more" * (len(paths) > 1))
    require(total * _NUMBERS_PER_BYTE, torch.device("cpu"), work, "Thin the run, or save fewer quantities.")


def _is_gzip(path: Path) -> bool:
    with path.open("rb") as raw:
        return raw.read(2) == b"\x1f\x8b"
