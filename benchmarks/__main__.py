"""Print every speed and memory figure in the docs, each beside its floor in the same run."""

import argparse
import importlib

import torch

from . import zvcv

SUITES = ("exact", "scale", "solver", "default", "operations", "summary", "training")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)}; by default all")
    parser.add_argument("--device", type=torch.device, default="cpu", help="cpu, cuda, cuda:1, ...")
    options = parser.parse_args()
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"no suite is called {', '.join(sorted(unknown))}; choose from {', '.join(SUITES)}")
    rival = "ZVCV found" if zvcv.available() else "R has no ZVCV, so its columns are empty"
    print(f"torch {torch.__version__} on {options.device}, {torch.get_num_threads()} threads; {rival}.")
    for suite in options.suites or SUITES:
        importlib.import_module(f"benchmarks.{suite}").run(options.device)
