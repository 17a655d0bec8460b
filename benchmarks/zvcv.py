"""Times the R package ZVCV on the same inputs, where R has it installed."""

import functools
import shutil
import subprocess
import tempfile
from pathlib import Path

import torch
from torch import Tensor

_SCRIPT = """
suppressMessages(library(ZVCV))
arguments <- commandArgs(TRUE)
n <- as.integer(arguments[2]); d <- as.integer(arguments[3]); k <- as.integer(arguments[4])
data <- matrix(readBin(arguments[1], "double", n * (2 * d + k)), n, byrow = TRUE)
x <- data[, 1:d]; u <- data[, d + 1:d]; f <- data[, 2 * d + 1:k]
cat(system.time({call})[["elapsed"]])
"""
_KERNEL = 'polyorder = 1, steinOrder = 2, kernel_function = "RQ"'

GIVEN = f"SECF(f, x, u, {_KERNEL}, sigma = sqrt(2))"
CROSS_VALIDATED = f"SECF_crossval(f, x, u, {_KERNEL}, sigma_list = as.list(10^(-3:2 / 2)), folds = 5)"
NYSTROM = f"aSECF(f, x, u, {_KERNEL}, sigma = sqrt(2), reltol = 1e-5)"


@functools.cache
def available() -> bool:
    """Whether Rscript can load the package."""
    command = ["Rscript", "-e", "library(ZVCV)"]
    return bool(shutil.which("Rscript")) and subprocess.run(command, capture_output=True).returncode == 0


def seconds(call: str, x: Tensor, u: Tensor, values: Tensor) -> float | None:
    """How long one `call` takes in R, start-up aside; None without the package."""
    if not available():
        return None
    with tempfile.TemporaryDirectory() as folder:
        data, script = Path(folder, "data"), Path(folder, "time.R")
        torch.cat([x, u, values], 1).cpu().numpy().tofile(data)
        script.write_text(_SCRIPT.format(call=call))
        command = ["Rscript", *map(str, (script, data, *x.shape, values.shape[1]))]
        return float(subprocess.run(command, capture_output=True, check=True, text=True).stdout.split()[-1])
