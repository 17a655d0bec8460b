"""`from_cmdstan`: sites from CmdStan's output files, with points and scores from its diagnostic files."""

import glob
import math
import os
import re
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...draws.draws import Draws, Run, Source
from ...draws.sites import Sites
from ...errors import printable, warn
from ...progress import progress_bar
from ..assembly import assemble, comes_from
from .files import StanFile, check_size

_INDEX = re.compile(r"\.([0-9]{1,9})(?=$|[.:])")
_READERS = 2  # each holds a few copies of a file's text
_SAME_LP = 1e-5  # relative: twice the rounding of six figures
_NO_CONSTANTS = (
    "Stan's lp__ lacks the constants that ~ drops, so it does not give the evidence. Pass log_prob, the "
    "whole log density at Stan's unconstrained points, Jacobian included."
)


def from_cmdstan(source: Any, diagnostic_files: Any = None) -> Draws:
    """The draws of a CmdStan run that saved its diagnostic files, which hold the gradients.

    Args:
        source: A cmdstanpy fit; or an output file, a shell pattern, or a list of those. Diagnostic files
            may be among them.
        diagnostic_files: The same for the diagnostic files, in any order. By default each is looked for
            beside its output file.

    Returns:
        Draws whose sites are the parameters, transformed parameters and generated quantities, with Stan's
        names and shapes. A tuple's parts are `t:1` and `t:2`, and a complex number's `c.real` and `c.imag`.
    """
    if comes_from(source, "cmdstanpy"):
        source, own = _files_of(source)
        diagnostic_files = own if diagnostic_files is None else diagnostic_files
    paths = [*_paths(source), *_paths(() if diagnostic_files is None else diagnostic_files)]
    if not paths:
        raise ValueError("There are no files. Pass CmdStan's output files, or a cmdstanpy fit.")
    check_size(paths)
    files = list(map(StanFile, {path.resolve(): path for path in paths}.values()))
    outputs, diagnostics = ([f for f in files if f.is_diagnostic == kind] for kind in (False, True))
    if not outputs:
        raise files[0].error("is a diagnostic file, which lacks the constrained values. Pass the output file")
    for output in outputs[1:]:
        _check_same_run(outputs[0], output)
    known = {file.path.resolve() for file in files}
    beside = {path.resolve(): path for path in map(_beside, outputs) if path and path.resolve() not in known}
    if len(diagnostics) < len(outputs):
        check_size([*paths, *beside.values()])
        diagnostics += [file for file in map(StanFile, beside.values()) if file.is_diagnostic]
    tables, latent = _read_pairs(outputs, diagnostics)

    names, first = outputs[0].names, outputs[0].first
    divergences = sum(int(tables[..., j].sum()) for j in range(first) if names[j].endswith("divergent__"))
    # The diagnostic file mislabels arrays, so its coordinates stay anonymous. It holds minus the score.
    points, gradients = latent.chunk(2, -1)
    kind = Source.RUN if "save_warmup" in outputs[0].settings else Source.SAVED
    sites = _sites(names[first:], tables[..., first:])
    return assemble(points, -gradients, sites, kind, Run(divergences, native_index=1), _NO_CONSTANTS)


def _files_of(fit: Any) -> tuple[list[str], list[str]]:
    if not any(kind.__name__ == "CmdStanMCMC" for kind in type(fit).__mro__):
        raise TypeError(f"A {type(fit).__name__} has no MCMC draws. Pass what model.sample(...) returns.")
    files = getattr(fit, "runset", fit)  # cmdstanpy 1 keeps them there
    # Version 1 moves the output files without the diagnostic ones, and a temporary folder may be gone.
    return list(files.csv_files), [f for f in files.diagnostic_files or () if f and os.path.exists(f)]


def _paths(given: Any) -> list[Path]:
    if isinstance(given, str | os.PathLike):
        text = os.path.expanduser(os.fspath(given))
        matches = [] if os.path.exists(text) else glob.glob(text)
        # Chain 10 comes after chain 9.
        return [Path(path) for path in sorted(matches, key=lambda path: (len(path), path)) or [text]]
    if not isinstance(given, Iterable) or isinstance(given, bytes):
        raise TypeError(f"from_cmdstan needs a cmdstanpy fit, a path or a list of paths, not {given!r:.40}.")
    return [path for item in given for path in _paths(item)]


def _check_same_run(first: StanFile, other: StanFile) -> None:
    for key, name in ("model", "model"), ("data", "data file"):
        ours, theirs = (PureWindowsPath(file.settings.get(key, "")).name for file in (first, other))
        if ours and theirs and ours != theirs:
            raise other.error(
                f"has the {name} {theirs!r} and {first.path} has {ours!r}, so they are from different "
                "runs. Pass one run's files"
            )
    if len({file.settings["data"] for file in (first, other) if "data" in file.settings}) > 1:
        warn(
            printable(
                f"{first.path} and {other.path} read their data from different folders. Check that the "
                "data were the same."
            )
        )
    if other.names != first.names:
        raise other.error(
            f"has other columns than {first.path}, so they are from different models. Pass one run's files"
        )


def _beside(output: StanFile) -> Path | None:
    """The diagnostic file by either cmdstanpy's naming, or by the name in the output's own settings."""
    stem, chain = re.fullmatch(r"(.*?)([_-]\d+)?(?:\.csv)?(?:\.gz)?", output.path.name, re.DOTALL).groups("")  # type: ignore[union-attr]
    named = PureWindowsPath(output.settings.get("diagnostic_file", ""))
    names = [f"{stem}{joint}diagnostic{chain}.csv" for joint in "_-"]
    # With num_chains, CmdStan adds the chain's number to the names that it was given.
    names += [f"{named.stem}{chain}{named.suffix}", named.name] if named.name else []
    places = [output.path.parent / (name + suffix) for name in names for suffix in ("", ".gz")]
    return next((place for place in places if os.path.isfile(place)), None)


def _read_pairs(outputs: list[StanFile], diagnostics: list[StanFile]) -> tuple[Tensor, Tensor]:
    """(chains, n, columns) the outputs, and (chains, n, 2d) their points and gradients, paired by `lp__`."""
    if not diagnostics:
        raise _no_gradients(outputs[0])
    files, read = [*outputs, *diagnostics], []
    # pandas parses without the GIL.
    with progress_bar(len(files), "Reading", None) as advance, ThreadPoolExecutor(_READERS) as pool:
        for table in pool.map(_read, files):
            read.append(table)
            advance(1)
    tables, latent = read[: len(outputs)], read[len(outputs) :]
    pairs: list[int] = []
    for output, table in zip(outputs, tables, strict=True):
        if len(table) != len(tables[0]):
            raise output.error(
                f"has {len(table):,} draws and {outputs[0].path} has {len(tables[0]):,}, so they are from "
                "different runs. Pass one run's files"
            )
        if (match := _partner(table[:, [0, output.names.index("accept_stat__")]], latent)) is None:
            raise _unpaired(output, outputs, diagnostics)
        if match in pairs:
            raise output.error(
                f"has the same draws as {outputs[pairs.index(match)].path}. Pass each chain once"
            )
        _check_same_model(output, diagnostics[match], diagnostics[pairs[0] if pairs else match])
        if not (finite := np.isfinite(latent[match]).all(1)).all():
            raise diagnostics[match].error(
                f"has nan or inf in a parameter or a gradient at draw {finite.argmin() + 1}. Fix the "
                "model, and run it again"
            )
        pairs.append(match)
    return torch.from_numpy(np.stack(tables)), torch.from_numpy(np.stack([latent[i][:, 2:] for i in pairs]))


def _read(file: StanFile) -> NDArray[np.float64]:
    """An output file whole; or a diagnostic file's two marks, points and gradients, by position."""
    if not file.is_diagnostic:
        return file.read()
    columns = range(file.first, len(file.names))
    d = len(columns) // 3
    return file.read([0, file.names.index("accept_stat__"), *columns[:d], *columns[2 * d :]])


def _partner(marks: NDArray[np.float64], latent: list[NDArray[np.float64]]) -> int | None:
    """Which of `latent` starts with `marks` (n, 2): `lp__`, then the acceptance statistic for a tie."""
    # A large lp__ is the same to five figures in any chain, so it must also agree beyond its own spread.
    allowed = np.minimum(_SAME_LP * np.abs(marks[:, 0]), marks[:, 0].std())
    gaps = {i: np.abs(own[:, :2] - marks) for i, own in enumerate(latent) if len(own) == len(marks)}
    near = [i for i, gap in gaps.items() if (gap[:, 0] <= allowed).all()]
    return min(near, key=lambda i: gaps[i].sum(0).tolist(), default=None)


def _check_same_model(output: StanFile, diagnostic: StanFile, first: StanFile) -> None:
    models = {file.settings["model"] for file in (output, diagnostic) if "model" in file.settings}
    if len(models) > 1 or diagnostic.names != first.names:
        raise diagnostic.error(f"is from a different model than {output.path}. Pass one run's files")


def _unpaired(output: StanFile, outputs: list[StanFile], diagnostics: list[StanFile]) -> ValueError:
    if len(diagnostics) < len(outputs) and _beside(output) is None:
        return _no_gradients(output)
    other = _beside(output) or diagnostics[min(outputs.index(output), len(diagnostics) - 1)].path
    return output.error(
        f"differs in lp__ from {other} and every other diagnostic file, so they are from different runs. "
        "Pass one run's files"
    )


def _no_gradients(output: StanFile) -> ValueError:
    return ValueError(
        printable(
            f"{output.path} has no diagnostic file beside it, and the gradients are there. Pass that file, "
            "or sample again with save_diagnostics=True (cmdstanpy 2), save_latent_dynamics=True "
            "(cmdstanpy 1), or `output diagnostic_file=output_diagnostic.csv` (CmdStan)."
        )
    )


def _sites(names: list[str], table: Tensor) -> Sites:
    """Each variable (chains, n, *shape), from `table` (chains, n, columns). Elements are placed by name."""
    groups: dict[str, dict[tuple[int, ...], int]] = {}
    for column, name in enumerate(names):
        groups.setdefault(_INDEX.sub("", name), {})[tuple(map(int, _INDEX.findall(name)))] = column
    sites = {}
    for name, columns in groups.items():
        shape = tuple(map(max, zip(*columns, strict=False)))
        if math.prod(shape) == len(columns) and all(len(i) == len(shape) and all(i) for i in columns):
            # Where the columns lie side by side, as CmdStan writes them, this copies nothing.
            order = [columns[i] for i in sorted(columns, key=lambda index: index[::-1])]
            whole = order == list(range(order[0], order[0] + len(order)))
            block = table[..., slice(order[0], order[-1] + 1) if whole else order]
            sites[name] = block.reshape(*table.shape[:2], *shape[::-1]).permute(
                0, 1, *range(len(shape) + 1, 1, -1)
            )
        else:
            # Some elements were cut from the file, so each keeps its own name.
            sites |= {names[column]: table[..., column] for column in columns.values()}
    return sites
