"""`from_cmdstan`: sites from CmdStan's output files, with points and scores from its diagnostic files."""

import os
from typing import Any

import numpy as np
import torch

from ...draws.draws import Draws, Run, Source
from ...errors import check_progress
from ..assembly import assemble, comes_from
from ..supports import warn_if_periodic
from .columns import as_variables
from .finding import find_files
from .pairing import read_pairs

_NO_CONSTANTS = (
    "Stan's lp__ lacks the constants that ~ drops, so it does not give the evidence. Pass log_prob, the "
    "whole log density at Stan's unconstrained points, Jacobian included."
)


def from_cmdstan(source: Any, diagnostic_files: Any = None, *, progress: bool | None = None) -> Draws:
    """Read the draws of a CmdStan run that saved its diagnostic files, which hold the gradients.

    Args:
        source: A cmdstanpy fit; or an output file, a folder, a shell pattern, or a list of those.
            Diagnostic files may be among them.
        diagnostic_files: The same for the diagnostic files, in any order. By default each is looked for
            beside its output file.
        progress: Whether to show a progress bar. By default, only once the work is slow.

    Returns:
        Draws whose sites are the parameters, transformed parameters and generated quantities, with Stan's
        names and shapes. A tuple's parts are `t:1` and `t:2`, and a complex number's `c.real` and `c.imag`.
    """
    check_progress(progress)
    if comes_from(source, "cmdstanpy"):
        source, own = _files_of(source)
        diagnostic_files = own if diagnostic_files is None else diagnostic_files
    files = find_files(source, () if diagnostic_files is None else diagnostic_files)
    outputs, diagnostics = zip(*read_pairs(*files, progress), strict=True)
    values, latent = (torch.from_numpy(np.stack([c.values for c in kind])) for kind in (outputs, diagnostics))
    # The diagnostic file mislabels arrays, so its coordinates stay anonymous. It holds minus the score.
    points, gradients = latent.chunk(2, -1)
    if (points == points[0, 0]).all() and (gradients != gradients[0, 0]).any():
        raise diagnostics[0].file.error(
            "has every draw rounded to the same point. Sample again with sig_figs=15, or centre the "
            "parameters near zero"
        )
    variables = [name.partition(".")[0] for name in diagnostics[0].names]
    warn_if_periodic(points.flatten(0, 1), gradients.flatten(0, 1), variables, "declare it as unit_vector[2]")
    counted = all(
        any("save_warmup" in chain.file.settings for chain in pair)
        for pair in zip(outputs, diagnostics, strict=True)
    )
    # Either file may have lost the column.
    divergences = max(sum(int(c.divergent.sum()) for c in kind) for kind in (outputs, diagnostics))
    kind, run = Source.STAN if counted else Source.STAN_SAVED, Run(divergences, native_index=1)
    return assemble(points, -gradients, as_variables(outputs[0].names, values), kind, run, _NO_CONSTANTS)


def _files_of(fit: Any) -> tuple[list[str], list[str]]:
    if not any(kind.__name__ == "CmdStanMCMC" for kind in type(fit).__mro__):
        raise TypeError(f"A {type(fit).__name__} has no MCMC draws. Pass what model.sample(...) returns.")
    files = getattr(fit, "runset", fit)  # cmdstanpy 1 keeps them there
    # Version 1 moves the output files without the diagnostic ones, and a temporary folder may be gone.
    return list(files.csv_files), [f for f in files.diagnostic_files or () if f and os.path.exists(f)]
