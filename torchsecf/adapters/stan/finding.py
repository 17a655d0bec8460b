"""From what the user names to the output files of one run, and the diagnostic files that may be theirs."""

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path, PureWindowsPath
from typing import Any

from ...errors import printable
from .files import NotDrawsError, StanFile, check_size

_NAME = re.compile(r"(.*?)([_-]\d+)?(?:\.csv)?(?:\.gz)?", re.DOTALL | re.IGNORECASE)


def find_files(*given: Any) -> tuple[list[StanFile], list[StanFile]]:
    """Find the output files and the diagnostic files, from paths, folders, patterns and lists of them."""
    paths = list({path.resolve(): path for path in _paths(given)}.values())
    if not paths:
        raise ValueError("There are no files. Pass CmdStan's output files, or a cmdstanpy fit.")
    check_size(paths)
    files = list(map(StanFile, paths))
    outputs, diagnostics = ([f for f in files if f.is_diagnostic == kind] for kind in (False, True))
    if not outputs:
        raise files[0].error("is a diagnostic file, which lacks the constrained values. Pass the output file")
    known = {path.resolve() for path in paths}
    near = {path.resolve(): path for path in map(beside, outputs) if path and path.resolve() not in known}
    if len(diagnostics) < len(outputs):
        check_size([*paths, *near.values()])
        diagnostics += [file for file in map(StanFile, near.values()) if file.is_diagnostic]
    return outputs, diagnostics


def beside(output: StanFile) -> Path | None:
    """Find the diagnostic file by the name in the output's settings, or by either cmdstanpy's naming."""
    stem, chain = _NAME.fullmatch(output.path.name).groups("")  # type: ignore[union-attr]
    written, listed = (output.settings.get(key, "").split(",") for key in ("file", "diagnostic_file"))
    own = [PureWindowsPath(name).name == output.path.name.removesuffix(".gz") for name in written]
    # With num_chains, CmdStan takes a list of names, or adds the chain's number to one.
    text = listed[own.index(True)] if any(own) and len(listed) == len(own) else listed[0]
    named = PureWindowsPath(text)
    names = [f"{named.stem}{chain}{named.suffix}", named.name] if named.name else []
    usual = [f"{stem}{joint}diagnostic{chain}.{end}" for end in ("csv", "CSV") for joint in "_-"]
    places = [output.path.parent / name for name in (*usual, *(names[::-1] if any(own) else names))]
    places += [Path(text).parent / name for name in names]
    found = (Path(f"{place}{suffix}") for place in places for suffix in ("", ".gz"))
    return next(filter(os.path.isfile, found), None)


def _paths(given: Any) -> list[Path]:
    if isinstance(given, str | os.PathLike):
        text = os.path.expanduser(os.fspath(given))
        if os.path.isdir(text):
            return _in_folder(Path(text))
        matches = [text] if os.path.exists(text) else glob.glob(text)
        if not matches and "," in text:  # as in CmdStan's own `file=a.csv,b.csv`
            return _paths([part.strip() for part in text.split(",") if part.strip()])
        return _in_order(map(Path, matches or [text]))
    if not isinstance(given, Iterable) or isinstance(given, bytes):
        raise TypeError(f"from_cmdstan needs a cmdstanpy fit, a path or a list of paths, not {given!r:.40}.")
    return [path for item in given for path in _paths(item)]


def _in_folder(folder: Path) -> list[Path]:
    """List the sampler's files, without the data, profiles, summaries or other methods' output."""
    found = []
    for path in _in_order(folder.iterdir()):
        if path.is_file() and re.fullmatch(r"[^.].*\.csv(\.gz)?", path.name, re.IGNORECASE):
            try:
                found.append(StanFile(path).path)
            except NotDrawsError:
                continue
    if not found:
        raise ValueError(
            printable(f"{folder} has no CSV file of Stan's MCMC draws. Pass the run's own folder.")
        )
    return found


def _in_order(paths: Iterable[Path]) -> list[Path]:
    """Sort `paths` so that chain 10 comes after chain 9."""
    return sorted(paths, key=lambda path: (len(str(path)), str(path)))
