"""Each chain's output with its gradients, and the checks that they all belong to one run."""

import filecmp
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import PureWindowsPath

import numpy as np

from ...errors import printable, warn
from ...progress import progress_bar
from .columns import matching
from .files import Chain, StanFile, is_temporary
from .finding import beside

_READERS = 2  # each holds a few copies of a file's text
_SAME_LP = 1e-5  # relative: twice the rounding of six figures
_OTHER_DENSITY = 3.0  # times the gap within a chain; two chains that mix give about one


def read_pairs(
    outputs: list[StanFile], diagnostics: list[StanFile], progress: bool | None
) -> list[tuple[Chain, Chain]]:
    """Read the output files' chains, pair each with its diagnostic chain, and put columns in one order."""
    unsure = [other for other in outputs[1:] if not _same_data(outputs[0], other)]
    if not diagnostics:
        raise _no_gradients(outputs[0])
    files, chains = [*outputs, *diagnostics], []
    # pandas parses without the GIL.
    with progress_bar(len(files), "Reading", progress) as advance, ThreadPoolExecutor(_READERS) as pool:
        for found in pool.map(StanFile.read, files):
            chains += found
            advance(1)
    written, latent = ([c for c in chains if c.file.is_diagnostic == kind] for kind in (False, True))
    pairs: list[tuple[Chain, Chain]] = []
    taken: dict[int, StanFile] = {}
    for output in written:
        output = _in_order_of(written[0], output)
        if (match := _partner(output, latent)) is None:
            raise _unpaired(output.file, outputs, diagnostics)
        if match in taken:
            raise output.file.error(f"has the same draws as {taken[match].path}. Pass each chain once")
        taken[match], n = output.file, _shared_rows(output, latent[match])
        output, diagnostic = (
            output.last(n),
            _in_order_of(pairs[0][1] if pairs else latent[match], latent[match]),
        )
        pairs.append((output, diagnostic.last(n)))
        _check_pair(*pairs[-1], pairs[0][0])
    for output, diagnostic in pairs:
        if output.file in unsure and _other_density(pairs[0][1], diagnostic):
            warn(
                printable(
                    f"The log densities of {outputs[0].path} and {output.file.path} do not agree, so their "
                    "temporary data files probably differed. Pass only the chains of one data set."
                )
            )
            break
    return pairs


def _same_data(first: StanFile, other: StanFile) -> bool:
    """Refuse another model or other data. False if the data went to temporary files that are gone."""
    models, paths = ([file.settings.get(key, "") for file in (first, other)] for key in ("model", "data"))
    names = [PureWindowsPath(path).name for path in paths]
    _check_setting("model", first, other, *models)
    if not all(paths) or paths[0] == paths[1]:
        return True
    readable = all(
        os.path.isabs(path) and os.path.isfile(path) and os.access(path, os.R_OK) for path in paths
    )
    if readable and filecmp.cmp(paths[0], paths[1], shallow=False):
        return True
    # cmdstanpy writes a dict to a new file for every job, in the order of its keys.
    if any(map(is_temporary, paths)):
        return False
    _check_setting("data file", first, other, *names)
    warn(
        printable(
            f"{first.path} and {other.path} read their data from different folders. Check that the data "
            "were the same."
        )
    )
    return True


def _check_setting(name: str, first: StanFile, other: StanFile, ours: str, theirs: str) -> None:
    if ours and theirs and ours != theirs:
        raise other.error(
            f"has the {name} {theirs!r} and {first.path} has {ours!r}, so they are from different runs. "
            "Pass one run's files"
        )


def _other_density(first: Chain, other: Chain) -> bool:
    """Say whether two diagnostic chains have different log densities.

    The trapezoid rule on the gradients gives the change in `lp__` between two draws. Under one density it
    does about as well between two chains as within one.
    """

    def gap(a: Chain, b: Chain) -> float:
        marks, values = (np.roll(t, len(t) // 2, 0) for t in (b.marks, b.values))
        (x, g), (y, h) = np.split(a.values, 2, 1), np.split(values, 2, 1)
        return float(np.median(np.abs(marks[:, 0] - a.marks[:, 0] + ((g + h) * (y - x)).sum(1) / 2)))

    return gap(first, other) > _OTHER_DENSITY * max(gap(first, first), gap(other, other))


def _in_order_of(first: Chain, other: Chain) -> Chain:
    if (order := matching(other.names, first.names)) is None:
        raise other.file.error(
            f"has other columns than {first.file.path}, so they are from different models. Pass one "
            "run's files"
        )
    if order == sorted(order):
        return other
    if other.file.is_diagnostic:
        order += [column + len(order) for column in order]
    return other._replace(names=first.names, values=other.values[:, order])


def _shared_rows(a: Chain, b: Chain) -> int:
    """Count the rows that two chains of one run would share, or 0. R and pandas keep warm-up, unmarked."""
    shorter, longer = sorted((a, b), key=lambda chain: len(chain.marks))
    extra = len(longer.marks) - len(shorter.marks)
    unmarked = shorter.file.warm_up if "save_warmup" not in longer.file.settings else 0
    return len(shorter.marks) * (extra in (0, unmarked))


def _partner(output: Chain, latent: list[Chain]) -> int | None:
    """Find which of `latent` has the output's `lp__`. The acceptance statistic breaks a tie."""
    near = {}
    for number, chain in enumerate(latent):
        if n := _shared_rows(output, chain):
            lp, gaps = output.marks[-n:, 0], np.abs(chain.marks[-n:] - output.marks[-n:])
            # A large lp__ is the same to five figures in any chain, so it must agree beyond its spread too.
            if (gaps[:, 0] <= np.minimum(_SAME_LP * np.abs(lp), lp.std())).all():
                near[number] = gaps.sum(0).tolist()
    return min(near, key=near.__getitem__, default=None)


def _check_pair(output: Chain, diagnostic: Chain, first: Chain) -> None:
    if len(output.marks) != len(first.marks):
        raise output.file.error(
            f"has {len(output.marks):,} draws and {first.file.path} has {len(first.marks):,}, so they are "
            "from different runs. Pass one run's files"
        )
    models = (chain.file.settings.get("model", "") for chain in (output, diagnostic))
    _check_setting("model", output.file, diagnostic.file, *models)
    if not (finite := np.isfinite(diagnostic.values).all(1)).all():
        raise diagnostic.file.error(
            f"has nan or inf in a parameter or a gradient, or an empty cell, at draw "
            f"{finite.argmin() + 1}. Use CmdStan's original, or fix the model and run it again"
        )


def _unpaired(output: StanFile, outputs: list[StanFile], diagnostics: list[StanFile]) -> ValueError:
    if len(diagnostics) < len(outputs) and beside(output) is None:
        return _no_gradients(output)
    other = beside(output) or diagnostics[min(outputs.index(output), len(diagnostics) - 1)].path
    return output.error(
        f"differs in lp__ from {other} and every other diagnostic file, so they are from different runs. "
        "Pass one run's files"
    )


def _no_gradients(output: StanFile) -> ValueError:
    seed = output.settings.get("seed")
    return output.error(
        "has no diagnostic file beside it, and the gradients are there. Pass that file, or sample again with "
        "save_diagnostics=True (cmdstanpy 2), save_latent_dynamics=True (cmdstanpy 1 and CmdStanR), or "
        "`output diagnostic_file=output_diagnostic.csv` (CmdStan)"
        + (f". With the same settings and seed={seed}, the draws will be the same" if seed else "")
    )
