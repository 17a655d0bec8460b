"""Reading four chains of Stan's output and their diagnostic files, against pandas on the same files."""

import tempfile
from pathlib import Path

import numpy as np
import pandas
import torch

import torchsecf as secf

from .measure import print_table, seconds

SAMPLER = ["lp__", "accept_stat__", "stepsize__", "treedepth__", "n_leapfrog__", "divergent__", "energy__"]
CHAINS, DRAWS, COLUMNS = 4, 1000, 2000


def write(folder: Path, d: int) -> None:
    rng = np.random.default_rng(0)
    latent = [f"{prefix}x.{j + 1}" for prefix in ("", "p_", "g_") for j in range(d)]
    for chain in range(CHAINS):
        sampler = np.column_stack([rng.normal(size=DRAWS), np.zeros((DRAWS, 6))])
        for kind, names in ("", [f"x.{j + 1}" for j in range(COLUMNS)]), ("_diagnostic", latent):
            table, header = (
                np.hstack([sampler, rng.normal(size=(DRAWS, len(names)))]),
                ",".join(SAMPLER + names),
            )
            np.savetxt(folder / f"output{kind}_{chain}.csv", table, "%.8g", ",", header=header, comments="")


def run(device: torch.device) -> None:
    rows, cpu = [], torch.device("cpu")
    for d in 100, COLUMNS:
        with tempfile.TemporaryDirectory() as name:
            write(Path(name), d)
            files = sorted(Path(name).iterdir())
            ours = seconds(lambda files=files: secf.from_cmdstan(files, progress=False), cpu)
            floor = seconds(lambda files=files: [pandas.read_csv(f, comment="#") for f in files], cpu)
        rows.append((d, ours, floor, ours / floor))
    title = f"{CHAINS} chains of {DRAWS:,} draws and {COLUMNS:,} columns."
    print_table(title, ["Parameters", "from_cmdstan, s", "pandas.read_csv, s", "Ratio"], rows)
