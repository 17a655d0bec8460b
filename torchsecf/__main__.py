"""The `torchsecf` command."""

import argparse
import csv
import fnmatch
import os
import re
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NoReturn

import torch

from . import device_check
from .adapters import from_cmdstan
from .draws.sites import Sites, scalar_labels
from .errors import collected, listed, printable
from .report import Summary, summary

_OURS = b"name,mean,std,median,"
_FORMULA = ("=", "+", "-", "@")  # how a cell starts that a spreadsheet would run


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {printable(message)}. See {self.prog} --help.\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="torchsecf", description="Precise posterior summaries from MCMC draws and their gradients."
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    about = (
        "Summarise a CmdStan run that saved its diagnostic files, with far smaller errors than stansummary's."
    )
    table = commands.add_parser("summary", help="summarise a CmdStan run", description=about)
    table.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="output files, or their folder; diagnostic files are found beside them, or may be listed too",
    )
    table.add_argument("--csv", type=Path, metavar="FILE", help="also write every column there, unrounded")
    table.add_argument("--prob", type=float, default=0.9, help="the mass of the central interval (0.9)")
    table.add_argument(
        "-i",
        "--include",
        action="append",
        metavar="NAME",
        help="only this variable or element, such as theta, 'theta[2]' or 'sigma*'; may be repeated",
    )
    table.add_argument(
        "--sites",
        action="extend",
        nargs="+",
        type=_names,
        metavar="NAME",
        help="only these, as for --include, with spaces or commas between them; put the files first",
    )
    table.set_defaults(command=_summarise)
    about = "Check every method on a GPU against the CPU, and time both."
    gpu = commands.add_parser("gpu", help="check and time every method on a GPU", description=about)
    gpu.add_argument("--device", help="such as cuda:1; by default the first GPU")
    gpu.add_argument(
        "--draws", type=int, default=4000, help="for the exact solves (4000); others get more or fewer"
    )
    gpu.set_defaults(command=_check_gpu)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit status."""
    options = _parser().parse_args(arguments)
    try:
        status: int = options.command(options)
        sys.stdout.flush()
        return status
    except BrokenPipeError:
        # The reader has what it wanted, as under `head`. Python would complain of the pipe again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (ValueError, OSError, MemoryError) as error:
        _say(str(error) or "There is not enough memory.")
        return 1
    except KeyboardInterrupt:
        return 130


def _say(message: str) -> None:
    print(f"torchsecf: {printable(message)}", file=sys.stderr, flush=True)


def _names(text: str) -> list[str]:
    # The comma in a[1,2] separates nothing.
    return [name.strip() for name in re.split(r",(?![^[]*\])", text) if name.strip()] or [text]


def _summarise(options: argparse.Namespace) -> int:
    if options.csv is not None:
        _check_target(options.csv)
    with collected() as doubts:
        draws = from_cmdstan(options.files)
        assert draws.sites is not None
        # Stan counts from one.
        draws._run = replace(draws._run, first_index=1)
        wanted = [*(options.include or ()), *(name for names in options.sites or () for name in names)]
        draws.sites = _included(draws.sites, wanted) if wanted else draws.sites
        n, d = draws.samples.shape
        _say(f"Read {n:,} draws of {d:,} parameter(s) in {draws.num_chains} chain(s). Fitting.")
        table = summary(draws, prob=options.prob)
    for doubt in doubts:
        _say(f"Warning: {doubt}")
    if options.csv is not None:
        _write_csv(table, options.csv)
    encoding = sys.stdout.encoding or "utf-8"
    print(table.to_string().encode(encoding, "backslashreplace").decode(encoding))
    return 0


def _included(sites: Sites, patterns: list[str]) -> Sites:
    """Select the variables that match, in the file's order, and the single elements that are named."""
    kept, unused = {}, set(patterns)
    for name, site in sites.items():
        whole = {own for own in patterns if "[" not in own and fnmatch.fnmatchcase(name, own)}
        whole |= {name, re.split("[.:]", name)[0]}.intersection(patterns)
        labels = scalar_labels({name: site.shape[1:]}, 1)
        single = {pattern for pattern in patterns if pattern.replace(" ", "") in labels}
        unused -= whole | single
        if whole:
            kept[name] = site
        else:
            for j in sorted(labels.index(pattern.replace(" ", "")) for pattern in single):
                kept[labels[j]] = site.flatten(1)[:, j]
    if unused:
        raise ValueError(
            f"Nothing is called {listed(sorted(unused))}. The variables are {listed(list(sites), 20)}."
        )
    return kept


def _check_target(path: Path) -> None:
    """Refuse a `--csv` path that cannot be written or holds other data, before the work is done.

    `--csv output_*.csv`, with its own file forgotten, would overwrite a chain.
    """
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"--csv {path} cannot be written. Give a file in a folder that exists.")
    if path.is_file():
        with path.open("rb") as file:
            if file.read(len(_OURS)) not in (b"", _OURS):
                raise ValueError(f"--csv {path} exists, and is not an earlier summary. Choose another name.")


def _write_csv(table: Summary, path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["name", *table._columns])
        for label, *row in zip(table._labels, *(c.tolist() for c in table._columns.values()), strict=True):
            writer.writerow(["'" * label.lstrip().startswith(_FORMULA) + printable(label), *row])


def _check_gpu(options: argparse.Namespace) -> int:
    if options.draws < 200:
        raise ValueError(f"--draws must be at least 200, not {options.draws}.")
    try:
        device = device_check.first_gpu()
        if options.device is not None:
            device = torch.empty(0, device=options.device).device
    except (RuntimeError, AssertionError) as error:
        raise ValueError(
            f"torch cannot use the device {options.device}: {str(error).splitlines()[0]}"
        ) from None
    if device is None:
        raise ValueError(f"There is no GPU that torch {torch.__version__} can see, so nothing was checked.")
    print(f"torch {torch.__version__}: {device} beside {torch.get_num_threads()} CPU thread(s).")
    print("The difference is from the CPU's result, in the plain average's standard errors.")
    print("For refine and sample it is from known means, in their own standard errors.\n")
    print(f"{'':22}{'draws':>8}{'CPU, s':>9}{'device, s':>11}{'speed-up':>10}{'difference':>12}")
    failures = 0
    for name, n, cpu, seconds, difference, failure, tolerance in device_check.checks(device, options.draws):
        verdict = "ok" if difference <= tolerance else f"FAILED {printable(failure)}"
        failures += verdict != "ok"
        times = f"{cpu:9.3f}{seconds:11.3f}{cpu / seconds:10.1f}"
        print(f"{name:22}{n:8,}{times}{difference:12.1e}  {verdict}", flush=True)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
