"""The call that repeats a run with diagnostic files, from its header. The same seed gives the same draws."""

import itertools
import shlex
from collections.abc import Sequence

from ...errors import printable
from .files import StanFile, is_temporary

# CmdStan's arguments under the words that lead to them. Each has cmdstanpy's name for it, if there is one.
_ARGUMENTS: dict[str, dict[str, str | None]] = {
    "sample": {
        "num_samples": "iter_sampling",
        "num_warmup": "iter_warmup",
        "save_warmup": "save_warmup",
        "thin": "thin",
    },
    "adapt": {
        "engaged": "adapt_engaged",
        "gamma": None,
        "delta": "adapt_delta",
        "kappa": None,
        "t0": None,
        "init_buffer": "adapt_init_phase",
        "term_buffer": "adapt_step_size",
        "window": "adapt_metric_window",
    },
    "algorithm=hmc": {
        "engine": None,
        "max_depth": "max_treedepth",
        "int_time": None,
        "metric": "metric",
        "metric_file": "inv_metric",
        "stepsize": "step_size",
        "stepsize_jitter": None,
    },
    "": {"init": "inits", "num_threads": None},
    "data": {"data": "data"},
    "random": {"seed": "seed"},
    "output": {"sig_figs": "sig_figs"},
}
_PYTHON = {key: name for group in _ARGUMENTS.values() for key, name in group.items()}
_FILES = ("data", "init", "metric_file")
_HEADER_FIGURES = 6  # CmdStan writes its settings with these, whatever sig_figs is
_OPTIONS = (
    "save_diagnostics=True (cmdstanpy 2), save_latent_dynamics=True "
    "(cmdstanpy 1 and CmdStanR), or `output diagnostic_file=output_diagnostic.csv` (CmdStan)"
)

Settings = dict[str, str]


def no_gradients(outputs: Sequence[StanFile]) -> ValueError:
    """The error for `outputs` that have no diagnostic files, which says how to get them."""
    text = f"{outputs[0].path} has no diagnostic file beside it, and the gradients are there. Pass that file"
    if not all({"model", "seed", "num_samples"} <= set(file.settings) for file in outputs):
        return ValueError(printable(f"{text}, or sample again with {_OPTIONS}."))
    jobs, model = _jobs(outputs), outputs[0].settings["model"].removesuffix("_model")
    text += ", or repeat the run: the same executable gives the same draws."
    if all(_PYTHON[key] for settings, _ in jobs for key in settings):
        calls = "; ".join(itertools.starmap(_python, jobs))
        text += f" In cmdstanpy: `{calls}` (version 1 calls the last option save_latent_dynamics=True)."
    stems = ["rerun"] if len(jobs) == 1 else [f"rerun{number + 1}" for number in range(len(jobs))]
    shell = " && ".join(_shell(model, *job, stem) for job, stem in zip(jobs, stems, strict=True))
    text += f" In a shell: `{shell}`."
    if gone := sorted({key for own, _ in jobs for key in _FILES if is_temporary(own.get(key, ""))}):
        text += f" The run's {' and '.join(gone)} went to a temporary file, so supply the same again."
    if rounded := sorted({key for own, _ in jobs for key in own if _may_be_rounded(own[key])}):
        text += f" The header rounds {' and '.join(rounded)}, so give it as you first did."
    return ValueError(printable(text))


def _jobs(outputs: Sequence[StanFile]) -> list[tuple[Settings, range]]:
    """The settings that are not defaults, and the chains' ids, for each call that it takes."""
    jobs: list[tuple[Settings, range]] = []
    for file in outputs:
        given = {key: value for key, value in file.settings.items() if value and key not in file.defaults}
        settings = {key: given[key] for key in _PYTHON if key in given} | {"seed": file.settings["seed"]}
        # These are often spelled out at their defaults, and a default engine would hide cmdstanpy's call.
        for key, usual in ("engine", "nuts"), ("num_threads", "1"):
            if settings.get(key) == usual:
                del settings[key]
        first, count = (_whole(file.settings.get(key, "1")) for key in ("id", "num_chains"))
        last = jobs[-1][1] if jobs and jobs[-1][0] == settings else None
        # CmdStan runs several chains in one call from version 2.28, which is when it lists num_chains.
        if last and "num_chains" in file.settings and last.start <= first <= last.stop:
            jobs[-1] = settings, range(last.start, max(last.stop, first + count))
        else:
            jobs.append((settings, range(first, first + count)))
    return jobs


def _shell(model: str, settings: Settings, ids: range, stem: str) -> str:
    settings = settings | {key: f"{key}.json" for key in _FILES if is_temporary(settings.get(key, ""))}
    words = [f"./{model}"]
    for lead, group in _ARGUMENTS.items():
        own = [f"{'file' if key == 'data' else key}={settings[key]}" for key in group if key in settings]
        if "max_depth" in group and "max_depth" in settings:
            own.insert(0, "engine=nuts")
        if lead == "sample" and len(ids) > 1:
            own.append(f"num_chains={len(ids)}")
        elif lead == "":
            own.append(f"id={ids.start}")
        elif lead == "output":
            own += [f"file={stem}.csv", f"diagnostic_file={stem}_diagnostic.csv"]
        words += [*lead.split(), *own] if own or lead == "sample" else []
    return shlex.join(words)


def _python(settings: Settings, ids: range) -> str:
    options = [f"{_PYTHON[key]}={_literal(key, value)}" for key, value in settings.items()]
    options += [f"chains={len(ids)}", *[f"chain_ids={list(ids)}"] * (ids.start != 1), "save_diagnostics=True"]
    return f"model.sample({', '.join(options)})"


def _literal(key: str, value: str) -> str:
    if key in ("save_warmup", "engaged"):
        return str(value.lower() in ("1", "true"))
    if is_temporary(value):
        return str(_PYTHON[key])
    try:
        return value if value.isdecimal() else repr(float(value))
    except ValueError:
        return repr(value)


def _whole(text: str) -> int:
    return int(text) if text.isdecimal() else 1


def _may_be_rounded(value: str) -> bool:
    digits = value.partition("e")[0].replace(".", "", 1).lstrip("0")
    return "." in value and digits.isdecimal() and len(digits) >= _HEADER_FIGURES
