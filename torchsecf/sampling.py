"""`sample` and `refine`: their arguments, their starts, and the `Draws` that their chains become."""

import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .adapters import as_draws
from .adapters.given import Reporter, reporter, target_of
from .adapters.pyro.checks import check_angles
from .adapters.pyro.model import Model
from .adapters.pyro.starts import read_model
from .arguments import NO_GRADIENT, check_options
from .chains.batch import ENOUGH_CHAINS, Batch, suitable_chains
from .chains.doubts import described
from .chains.hmc import Dynamics
from .chains.kept import FEWEST, Kept
from .chains.run import Schedule, Verdict
from .chains.warm_up import Tuning, carried_on
from .draws.draws import Draws, Source
from .draws.export import resampled
from .draws.inputs import to_float64
from .errors import check_flag, check_integer, check_model_kwargs, check_positive, warn
from .linalg.memory import available_bytes, require
from .linalg.ranks import Ranks
from .linalg.settings import full_precision
from .linalg.tiling import is_gpu
from .moments import table_rows
from .progress import phased_bar
from .score_check.target import check_target
from .target import Target
from .target.target import other_scores

_FEWEST_STEPS, _FEWEST_CHAINS = 20, 4
# For each process, when there is one chain for each draw. Beyond these a batch is no cheaper for each chain.
_CPU_CHAINS, _GPU_CHAINS = 1024, 8192
_COPIES = 12  # of each draw's coordinates and sites, in float64, that a table makes
_BATCH_COPIES = 100  # of the chains' points: a move's temporaries, the map's, and warm-up's window
_BRIEF = 100  # steps: too few for a warm-up, and about what the check of the target costs
_ROUNDINGS = 10  # of the dtype's eps, which is the least error that a table claims


def sample(
    model: Callable[..., Any],
    *args: Any,
    model_kwargs: Mapping[str, Any] | None = None,
    guide: Callable[..., Any] | None = None,
    precision: float | None = 0.02,
    steps: int | None = None,
    chains: int | None = None,
    compile: bool | None = None,
    differentiable: bool = False,
    process_group: Any = None,
    progress: bool | None = None,
    generator: torch.Generator | None = None,
) -> Draws:
    """Draw from the posterior of a Pyro model, by many chains of Hamiltonian Monte Carlo in one batch.

    The chains run on the model's own device. An interrupt returns what has been kept by then. The other
    options are those of `refine`.

    Args:
        model: A Pyro model with continuous latent sites. Discrete ones are summed out.
        args: Its positional arguments.
        model_kwargs: Its keyword arguments.
        guide: A fitted guide, which is called with the model's arguments and gives the starts. It may be a
            point estimate. By default the chains start at uniform points and at draws from the prior.
        differentiable: Whether `estimate` and `log_evidence` have a gradient, through the posterior, in the
            tensors and parameters that the model uses. New parameters then stay in Pyro's store.
        process_group: A `torch.distributed` group, whose ranks then share the chains.

    Returns:
        Draws for `summary`, `estimate`, `quantile`, `cdf` and `log_evidence`.
    """
    ranks = Ranks(process_group)
    with ranks.fail_together():
        options = _Options.checked(steps, precision, chains, compile, progress, generator)
        if not callable(model) or not (guide is None or callable(guide)):
            raise TypeError(
                "sample needs a Pyro model and its arguments, and guide must be callable too. For a finished "
                "run or for Draws, call refine."
            )
        check_model_kwargs(model_kwargs)
        if check_flag("differentiable", differentiable) and process_group is not None:
            raise ValueError(NO_GRADIENT)
        expected = int(max(options.precision or 1, 0.01) ** -2) + 2000
        target, given = read_model(
            model, args, model_kwargs or {}, guide, expected, options.seed + ranks.rank, differentiable
        )
        report = reporter(target, target.labels, target.examples)
    count = _share(options.chains, suitable_chains(target, options.precision), target, ranks)
    random = _generator(given, options.seed, ranks)
    if guide is None:
        # The few draws from the prior stay a minority, since a vague one puts them where no chain can move.
        given = given[: count // 4]
        x = torch.cat([given, target.starts(count - len(given), random)])
    else:
        x = given[torch.arange(count, device=given.device) % len(given)]
    with torch.no_grad(), full_precision(x.device):
        draws = _run("sample", Batch(target, x, ranks, random), None, report, options, None)
    if isinstance(target.model, Model) and draws.sites:
        check_angles(target.model, draws.sites)
    return draws


def refine(
    draws: Any,
    log_prob: Any = None,
    *,
    steps: int | None = None,
    precision: float | None = None,
    chains: int | None = None,
    sites: Any = None,
    compile: bool | None = None,
    progress: bool | None = None,
    generator: torch.Generator | None = None,
) -> Draws:
    """Carry the draws on as many chains of Hamiltonian Monte Carlo, all in one batch.

    The draws may be anywhere, and may be one point. A result of `sample` or `refine` goes on with the tuning
    that it has. An interrupt returns what has been kept by then.

    Args:
        draws: A run of Pyro or NumPyro, the draws of `from_pyro`, `from_pymc` with a model or
            `Draws.from_log_prob`, all of which bring their model. Or other `Draws` of one problem.
        log_prob: The unnormalised log density on R^d, Jacobian included, in torch for points `(m, d)`.
        steps: The most batched gradients to spend, warm-up included. By default, about 200 after warm-up; or
            as many as `precision` needs, up to 100,000.
        precision: Stop once every row's `mcse` in `summary` is reliable, and below this share of its standard
            deviation. If that is not reached, a `SteinWarning` says how far the chains got.
        chains: How many to run, over all ranks. By default as many as suit the cost of a gradient; or, with
            no `precision`, one for each of 64 draws or more, up to 1,024 on a CPU and 8,192 on a GPU.
        sites: A function from points `(m, d)` to a dict of the values to report.
        compile: Whether to use `torch.compile`. By default, only if the work that is left repays it.
        progress: Whether to show a progress bar. By default one appears after a couple of seconds.
        generator: For the random choices, which are otherwise the same at every call on the same draws.

    Returns:
        New draws, for `summary`, `estimate`, `quantile`, `cdf` and `log_evidence`.
    """
    draws = as_draws(draws, progress)
    ranks = Ranks(draws.process_group)
    with ranks.fail_together():
        options = _Options.checked(steps, precision, chains, compile, progress, generator)
        if batch_shape := tuple(draws.samples.shape[:-2]):
            raise ValueError(
                f"refine carries on one problem, but the draws are a batch of shape {batch_shape}. If those "
                "are chains, build the Draws with group_by_chain=True; else pass one at a time."
            )
        target = target_of(draws, log_prob)
        report = reporter(target, draws.labels, draws.samples[:2].detach(), draws, sites)
    tuning: Tuning | None = draws._tuning if log_prob is None else None
    count = suitable_chains(target, options.precision) if tuning is None else draws.num_chains
    if tuning is None and precision is None and len(draws.samples) >= ENOUGH_CHAINS:
        count = min(len(draws.samples), _GPU_CHAINS if is_gpu(target.like.device) else _CPU_CHAINS)
    count = _share(options.chains, count, target, ranks)
    # Chains that began at one point would not be independent until they had forgotten it.
    tuning = tuning if all(ranks.gather(count <= draws.num_chains)) else None
    rows = _starts(draws, count, tuning is not None)
    x, scores = draws.samples.detach()[rows], draws.scores.detach()[rows]
    dynamics = tuning and tuning.dynamics
    if dynamics and dynamics.compiled and compile is False:
        dynamics = Dynamics(target, dynamics.map)
    with torch.no_grad(), full_precision(target.like.device):
        batch = Batch(target, x, ranks, _generator(x, options.seed, ranks), dynamics)
        if tuning is not None:
            tuning = carried_on(batch, tuning, draws.samples, draws.scores, rows, options.brief)
        elif draws._tuning is None or log_prob is not None:
            _check_start(batch, x, scores, log_prob is None)
        return _run("refine", batch, tuning, report, options, draws)


@dataclass(frozen=True)
class _Options:
    steps: int | None
    precision: float | None
    chains: int | None
    compile: bool | None
    progress: bool | None
    seed: int

    @property
    def brief(self) -> bool:
        return self.steps is not None and self.steps <= _BRIEF

    @classmethod
    def checked(
        cls, steps: Any, precision: Any, chains: Any, compile: Any, progress: Any, generator: Any
    ) -> "_Options":
        check_options(True, True, progress, generator)
        seed = (
            0 if generator is None else torch.randint(2**31, (), generator=generator, device=generator.device)
        )
        return cls(
            None if steps is None else check_integer("steps", steps, _FEWEST_STEPS),
            None if precision is None else check_positive("precision", precision),
            None if chains is None else check_integer("chains", chains, _FEWEST_CHAINS),
            None if compile is None else check_flag("compile", compile),
            progress,
            int(seed),
        )


def _run(
    name: str, batch: Batch, tuning: Tuning | None, report: Reporter, options: _Options, given: Draws | None
) -> Draws:
    """Run the chains, and turn their doubts into warnings."""
    target, ranks = batch.target, batch.ranks
    ranks.check_same((options.steps, options.precision, options.chains), "(steps, precision, chains)")
    with ranks.fail_together():
        most = _room(batch, report, options.precision)
    if target.loops:
        warn(
            f"The model cannot be evaluated in one batch: {target.loops}. So {name} loops over its "
            f"{batch.total:,} chains, and each 100 steps will take about {100 * batch.seconds():,.0f} "
            "seconds. In torch, write a branch as torch.where."
        )
    judged: dict[int, Draws] = {}

    def judge(kept: Kept) -> Verdict:
        judged.clear()
        draws = judged[kept.moves] = _as_draws(kept, report)
        found = table_rows(draws)[1]
        # Every rank must take the same decision, even if their arithmetic differs.
        verdicts: list[Verdict] = ranks.gather(Verdict(found.worst_error, found.doubts * found.doubted))
        return verdicts[0]

    total, shortfall = options.steps if options.precision is None else None, ""
    with phased_bar(total, name, options.progress) as (batch.advance, tell):
        schedule = Schedule(batch, options.steps, min(ranks.gather(most)), options.compile, tell)
        try:
            if options.precision is None:
                schedule.spend(tuning)
            else:
                shortfall = schedule.reach(tuning, options.precision, judge)
        except KeyboardInterrupt:
            enough = schedule.kept is not None and len(schedule.kept) > 1
            # Ranks would stop at different steps, and then wait for each other for ever.
            if ranks or not (enough or given):
                raise
            outcome = "what it has kept" if enough else "the draws as they were given"
            warn(f"{name} was interrupted after {batch.spent:,} steps, and returns {outcome}.")
            if given and not enough:
                return given
    assert schedule.kept is not None
    draws = judged.get(schedule.kept.moves) or _as_draws(schedule.kept, report)
    # A short step of a training loop leaves this check to the first call that reports an error.
    fault = check_target(draws) if tuning is None or not options.brief else ""
    found = [doubt for doubt in (fault, draws._run.doubt) if doubt not in shortfall]
    for doubt in filter(None, [*found, shortfall]):
        warn(doubt)
    return draws


def _as_draws(kept: Kept, report: Reporter) -> Draws:
    (x, u), batch = kept.points(), kept.batch
    draws = report(x, u, batch.ranks.group)
    draws._run = described(draws._run, kept, x, u, draws.labels)
    draws._source, draws._target = Source.RUN, batch.target
    draws._tuning = kept.outcome(bool(draws._run.doubt))
    return draws


def _room(batch: Batch, report: Reporter, precision: float | None) -> int:
    """Count the draws of each chain that a table has room for. Refuse a run that could not give one."""
    like = batch.target.like
    if precision is not None and precision < _ROUNDINGS * torch.finfo(like.dtype).eps:
        raise ValueError(
            f"{like.dtype} cannot give a precision of {precision:g}. Ask for less, or use float64."
        )
    entries = _COPIES * batch.total * (like.shape[1] + report.rows)
    remedy = "Run fewer chains, or record fewer deterministic sites."
    require(entries * 4 * FEWEST, like.device, f"The table of {batch.total:,} chains", remedy)
    return max(int(min(available_bytes(like.device) / (8 * entries), 1e9)), 4 * FEWEST)


def _share(chains: int | None, own: int, target: Target, ranks: Ranks) -> int:
    """Work out this rank's share of the `chains`, or take its `own` choice. They must fit in memory."""
    if chains is not None and chains < (size := ranks.span(1)[1]):
        raise ValueError(f"chains must be at least {size}, so that each rank has one, not {chains}.")
    count, like = own if chains is None else (chains + ranks.rank) // size, target.like
    with ranks.fail_together():
        require(_BATCH_COPIES * count * like.shape[1], like.device, f"{count:,} chains", "Run fewer chains.")
    return count


def _starts(draws: Draws, count: int, last: bool) -> Tensor:
    """Pick the rows (count,) of the chains' `last` draws, or else pick rows by systematic resampling."""
    device, n = draws.samples.device, len(draws.samples)
    if last:
        return (torch.arange(count, device=device) + 1) * (n // draws.num_chains) - 1
    return resampled(n, count, draws.log_weights, device)


def _generator(x: Tensor, seed: int, ranks: Ranks) -> torch.Generator:
    """Seed a generator from the starts `x` too, or different runs would share their momenta and errors."""
    x = to_float64(x)
    return torch.Generator(x.device).manual_seed(
        zlib.crc32(x.sum(1).cpu().numpy().tobytes(), seed + ranks.rank)
    )


def _check_start(batch: Batch, x: Tensor, scores: Tensor, own_model: bool) -> None:
    """Warn unless the target has the draws' `scores` at their points `x`, each (m, d)."""
    x, scores = (to_float64(own).to(batch.state.x.device) for own in (x, scores))
    unmoved = (batch.state.x == x).all(1, keepdim=True)
    if other_scores(batch.state.u.where(unmoved, scores), scores):
        cause = "Check that it has the Jacobian, and the data that the draws were sampled with."
        warn(
            "The gradient of the log density is not the draws' scores, so the chains will move to another "
            "distribution. " + ("The model, its data or its parameters have changed." if own_model else cause)
        )
