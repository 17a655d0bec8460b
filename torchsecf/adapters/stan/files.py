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

import numpy as np
import torch
from numpy.typing import NDArray

from ...errors import printable
from ...linalg.memory import require

_SETTING = re.compile(r"#\s*(\w+)\s*(?:=\s*(.*?)\s*(?:\(Default\))?)?\s*$")
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])")  # a spreadsheet's error in the first column is not one
_SEPARATORS = ",;\t|"
_BLANK = _SEPARATORS + ' \r\n"\x1a'
_NUMBERS_PER_BYTE = 0.5  # ten bytes of text make a float64, which is copied some five times on its way
_LONGEST_LINE = 2**27  # characters: ten million columns
_NAN = ["nan", "-nan", "+nan", "NaN", "NAN", "nan(ind)", "-nan(ind)"]
_OUTPUT_ONLY = ("Adaptation terminated", "Step size")


class StanFile:
    """A file whose head has been read.

    Attributes:
        settings: CmdStan's arguments by name, from the comments. The data's `file` is `data`.
        names: The columns.
        first: How many of those, at the start, are the sampler's own.
        is_diagnostic: Whether it is a diagnostic file.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.settings, self._comments = path, dict[str, str](), list[str]()
        check_size([path])
        with closing(self._lines()) as lines:
            head = [line for _, line in itertools.islice(self._from_header(lines), 2)]
        if not head:
            raise self.error(
                "is not CmdStan's output: it has no header that starts with lp__. Pass the sampler's CSV "
                "files"
            )
        self._separator = max(_SEPARATORS, key=head[0].count)
        self.names = self._read_names(head[0])
        self.first = sum(1 for _ in itertools.takewhile(lambda name: name.endswith("__"), self.names))
        self._read_settings()
        own = self.names[self.first :]
        points = own[: len(own) // 3]
        # A model may itself have parameters called x, p_x and g_x.
        self.is_diagnostic = own == [
            prefix + name for prefix in ("", "p_", "g_") for name in points
        ] and not any(mark in comment for comment in self._comments for mark in _OUTPUT_ONLY)

    def error(self, cause: str) -> ValueError:
        """An error that names the file."""
        return ValueError(printable(f"{self.path} {cause}."))

    def read(self, columns: Sequence[int] | None = None) -> NDArray[np.float64]:
        """(n, columns) the rows after the warm-up."""
        import pandas

        self._comments.clear()
        with closing(self._lines()) as lines:
            rows = dict(self._checked(itertools.islice(self._from_header(lines), 1, None)))
        if not rows:
            raise self.error("has no draws. Let the sampler finish")
        warm = self._warm_up(len(rows), next(reversed(rows.values())).endswith("\n"))
        try:
            table: NDArray[np.float64] = pandas.read_csv(
                io.BytesIO("".join(itertools.islice(rows.values(), warm, None)).encode()),
                sep=self._separator,
                header=None,
                usecols=range(len(self.names))
                if columns is None and self._width > len(self.names)
                else columns,
                na_values=_NAN,
                keep_default_na=False,
                skipinitialspace=True,
                low_memory=False,
            ).to_numpy(np.float64)
        except ValueError as error:
            bad = re.search("could not convert string to float: '(.*)'", str(error))
            line = next((number for number, row in rows.items() if bad and bad[1] and bad[1] in row), None)
            found = f"has {bad[1][:40]!r} on line {line}" if bad and line else "has an empty or damaged cell"
            raise self.error(
                f"{found}, which cannot be read for certain as a number. If a spreadsheet saved it with "
                "other separators, use CmdStan's original"
            ) from None
        if not (finite := np.isfinite(table[:, 0])).all():
            raise self.error(f"has nan or inf in lp__ at draw {finite.argmin() + 1}. Use CmdStan's original")
        return table

    def _lines(self) -> Generator[tuple[int, str], None, None]:
        """The numbered lines that are neither blank nor comments."""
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
            if line.lstrip(' "').startswith(("lp__", "lp_approx__")):
                return itertools.chain([(number, line)], lines)
        return iter(())

    def _read_names(self, header: str) -> list[str]:
        # Some writers leave the comma in a[1,2] unquoted.
        header = re.sub(r"\[([\d, ]+)\]", lambda m: "." + m[1].replace(" ", "").replace(",", "."), header)
        try:
            names = [
                name.strip()
                for name in next(csv.reader([header], delimiter=self._separator, skipinitialspace=True))
            ]
        except csv.Error as error:
            raise self.error(f"has a header that cannot be read ({error}). Use CmdStan's original") from None
        self._width = len(names)
        while not names[-1]:
            names.pop()
        if len(set(names)) < len(names) or "" in names:
            raise self.error("has a column whose name is empty or repeated. Use CmdStan's original")
        return names

    def _read_settings(self) -> None:
        previous = None
        for match in filter(None, map(_SETTING.match, self._comments)):
            name, value = match.groups()
            if value is not None:
                self.settings.setdefault("data" if (previous, name) == ("data", "file") else name, value)
            previous = name
        method = self.settings.get("method", "sample")
        if not method.startswith("sampl"):
            raise self.error(
                f"is output of the method {method!r}, and not MCMC draws. Run the model with method=sample"
            )
        if len(self.names) == 1:
            raise self.error(
                "has other separators than commas, and cannot be read for certain. Use CmdStan's original"
            )
        if "accept_stat__" not in self.names or self.settings.get("algorithm") == "fixed_param":
            raise self.error(
                "has no draws from HMC, as after variational inference, optimisation or fixed_param. Run "
                "the model with method=sample"
            )

    def _checked(self, rows: Iterator[tuple[int, str]]) -> Iterator[tuple[int, str]]:
        for number, line in rows:
            if (count := line.count(self._separator) + 1) != self._width:
                cause = "was cut off in mid-row. Let the sampler finish, or copy the file again"
                if count > self._width:
                    cause = (
                        "may have been saved with other separators, such as decimal commas. Use "
                        "CmdStan's original"
                    )
                raise self.error(
                    f"has {count} fields on line {number} and {self._width} in its header, so it {cause}"
                )
            yield number, line

    def _warm_up(self, rows: int, ended: bool) -> int:
        """How many of the `rows` are warm-up, if they are all there and the last one `ended` its line."""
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
