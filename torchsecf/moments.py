"""The variance-reduced mean and standard deviation of each row of a table."""

import itertools
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .draws.draws import Draws, integrand_argument
from .draws.gathering import gathered
from .draws.inputs import result_dtype, to_float64
from .draws.labels import row_labels
from .draws.problem import Integrands, Problem
from .draws.rounding import Rounding
from .draws.sites import Shapes, Sites, function_values, pack
from .errors import collected, listed, printable, warn
from .linalg.tiling import split
from .methods import Auto, Method
from .pipeline import integrate, passes_score_check, prepare, slab_width
from .uncertainty.doubts import named

_ROUNDINGS = 20  # a row whose spread is within so many of its rounding errors has none of its own
_LONG_TAILED = 4.0  # a kurtosis that 200 normal draws exceed about once in a hundred runs
_FOLLOWS_TAIL = 300  # the gain from which a fit to a long-tailed square was seen to hold beyond the draws


@dataclass(frozen=True)
class Moments:
    """The mean and standard deviation of k scalars, each field (k,) and float64.

    Attributes:
        mean, mcse, mc_mean, mc_mcse: As in an `Estimate`.
        std, std_mcse: The variance-reduced standard deviation, and its standard error.
        plain_std: Where the estimated variance could not be told from zero, so that `std` is the plain one.
        mc_std: The plain standard deviation.
        method: The name of the method.
    """

    mean: Tensor
    mcse: Tensor
    std: Tensor
    std_mcse: Tensor
    plain_std: Tensor
    mc_mean: Tensor
    mc_mcse: Tensor
    mc_std: Tensor
    method: str


class GivenDraw(NamedTuple):
    """The mean and the variance (n, k) of simulated values, given each draw."""

    mean: Tensor
    variance: Tensor


class TableRows(NamedTuple):
    """The k rows of a table, with their moments.

    Attributes:
        values: (n, k) at the draws, or zero in a row that is not `finite` (k,).
        reliable: (k,) False where one of the `doubts` applies.
    """

    labels: list[str]
    problem: Problem
    values: Tensor
    finite: Tensor
    moments: Moments
    reliable: Tensor
    rounding: Rounding
    doubts: list[str]

    @property
    def worst_error(self) -> float:
        """The largest `mcse` as a share of its row's standard deviation, among rows that vary."""
        found = self.moments
        # Such a row varies by rounding alone, as a correlation's diagonal does.
        varies = found.mc_std > _ROUNDINGS * self.rounding.of_mean[0]
        return float((found.mcse / found.std).where(varies & self.finite, 0).max())

    @property
    def doubted(self) -> bool:
        """Whether any finite row is not reliable."""
        return not bool((self.reliable | ~self.finite).all())


@torch.no_grad()
def table_rows(
    draws: Draws, method: Method | None = None, sites: Any = None, progress: bool | None = False
) -> tuple[Shapes, TableRows]:
    """Fit a table's rows for `sites`, or for all the sites.

    The default table of many chains is kept, since their stopping rule has made it already.
    """
    tensors = [draws.samples, draws.scores, *named_values(draws).values()]
    # The same tensors, never written to since. One that was made in inference mode keeps no such count.
    key = [(id(own), None if own.is_inference() else own._version) for own in tensors]
    shared = draws._tuning is not None and sites is None and (method is None or type(method) is Auto)
    if shared and draws._table is not None and draws._table[0] == key:
        return draws._table[2]  # type: ignore[no-any-return]
    whole = gathered(draws)
    chosen = named_values(whole, sites)
    shapes = {name: site.shape[1:] for name, site in chosen.items()}
    values = pack({name: to_float64(site) for name, site in chosen.items()}, 1)
    problem, labels = prepare(whole, None, progress=progress), row_labels(shapes, draws._run)
    rows = rows_of(whole, problem, values, labels, method or Auto(), stored=not callable(sites))
    binary = [rows.finite.new_full((s[0].numel(),), s.dtype == torch.bool) for s in chosen.values()]
    mean = rows.moments.mean.clamp(0, 1).where(torch.cat(binary), rows.moments.mean)
    rows = rows._replace(moments=replace(rows.moments, mean=mean))
    draws._table = (key, tensors, (shapes, rows)) if shared else draws._table
    return shapes, rows


def rows_of(
    draws: Draws,
    problem: Problem,
    values: Tensor,
    labels: list[str],
    method: Method,
    given: GivenDraw | None = None,
    stored: bool = False,
) -> TableRows:
    """Estimate the moments of rows with `values` (n, k). `stored` means they are the draws' own sites."""
    values = to_float64(values)
    finite = values.isfinite().all(0)
    values = values.where(finite, 0)
    means, variances = (values, None) if given is None else (to_float64(t).where(finite, 0) for t in given)
    # Constants need no solve, unless there is nothing else.
    solved = (means != means[0]).any(0) | (variances is not None and variances.any(0))
    solved |= ~solved.any()
    names = [printable(label) for label in itertools.compress(labels, solved.tolist())]
    problem = problem.about(Integrands(names))
    with collected() as doubts:
        found, reliable = _moments(draws, problem, means, variances, solved, method)
    rounding = Rounding(draws, problem, values[None], stored=stored)
    if (coarse := rounding.coarse[0] & finite).any():
        doubts.append(rounding.doubt(listed(list(itertools.compress(labels, coarse.tolist())))))
    least = rounding.of_mean[0]
    mcse, mc_mcse, std_mcse = (e.maximum(least) for e in (found.mcse, found.mc_mcse, found.std_mcse))
    found = replace(found, mcse=mcse, mc_mcse=mc_mcse, std_mcse=std_mcse)
    return TableRows(labels, problem, values, finite, found, reliable & ~coarse, rounding, doubts)


def named_values(draws: Draws, names: Any = None) -> Sites:
    """Collect the real-valued sites that the rows of a summary come from, each (n, *shape).

    They are all the draws' own, or those with these `names`, or those that a function makes of them.
    """
    given = integrand_argument(draws)
    if callable(names):
        given, names = function_values(names, given, draws.samples), None
    sites: Sites = {}
    for name, site in given.items() if isinstance(given, dict) else [("x", given)]:
        sites |= {f"{name}.real": site.real, f"{name}.imag": site.imag} if site.is_complex() else {name: site}
    return chosen_sites(sites, names)


def chosen_sites(sites: Sites, names: Iterable[str] | None) -> Sites:
    """Select the `sites` that have these `names`, or all of them if `names` is None."""
    if names is None:
        return sites
    if not isinstance(names, Iterable):
        raise TypeError(f'sites must be a list of names, as in sites=["mu", "tau"], not {names!r:.40}.')
    chosen: Sites = {}
    for name in [names] if isinstance(names, str) else names:
        # A complex number or a tuple is asked for by its own name, and has a site for each part.
        part = re.compile(re.escape(str(name)) + r"(:\d+)*(\.real|\.imag)?")
        if not (found := {key: site for key, site in sites.items() if part.fullmatch(str(key))}):
            raise ValueError(f"There is no site {name!r}. Choose from {listed(list(map(str, sites)), 20)}.")
        chosen |= found
    if not any(site.numel() for site in chosen.values()):
        raise ValueError("sites leaves nothing to tabulate. Name a site that has entries, or pass None.")
    return chosen


def _moments(
    draws: Draws, problem: Problem, values: Tensor, noise: Tensor | None, solved: Tensor, method: Method
) -> tuple[Moments, Tensor]:
    """Estimate both moments of finite `values` (n, k) in one solve, which leaves out those not `solved` (k,).

    It also gives (k,) which rows are reliable. The squares are taken about the plain average, so an offset
    costs the variance no digits. `noise` (n, k) is a variance about each value, which adds to the row's.
    """
    z, centre, scale = (part[0] for part in problem.standardise(values[None]))
    full, names = values.new_zeros(5, 2, len(scale)), problem.integrands.names
    passed, rows = passes_score_check(draws, problem, method), solved.nonzero()[:, 0]
    for slab in split(len(rows), slab_width(len(values))):
        own = z.index_select(1, rows[slab])
        more = 0 if noise is None else noise[:, rows[slab]] / scale[rows[slab]].square()
        both = torch.cat([own, own.square() + more], 1)[None]
        about = problem.about(Integrands(names and names[slab], functions=2))
        figures, _ = integrate(about, both, method, passed, result_dtype(draws.samples))
        parts = figures.mean, figures.mcse, figures.mc_mean, figures.mc_mcse, figures.reliable
        full[..., rows[slab]] = torch.stack([part.view(2, -1).to(full) for part in parts])
    (shift, square), (mcse, square_mcse), (_, mc_square), (mc_mcse, mc_square_mcse) = full[:4]
    variance, error = square - shift.square(), square_mcse.hypot(2 * shift * mcse) + mcse.square()
    lost = (variance < error) & (mc_square_mcse < error) & error.isfinite()
    plain_std = (lost | (variance <= 0)) & (mc_square > 0)
    std = mc_square.where(plain_std, variance).clamp_min(0).sqrt()
    error = error.maximum(_unseen_square(problem, z, square_mcse, mc_square_mcse))
    std_mcse = (mc_square_mcse.where(plain_std, error) / (2 * std)).where(std > 0, 0)
    name = type(method).__name__
    reduced = centre + scale * shift, scale * mcse, scale * std, scale * std_mcse
    found = Moments(*reduced, plain_std, centre, scale * mc_mcse, scale * mc_square.sqrt(), name)
    if (unexplained := (plain_std & (full[4, 0] > 0))[None, rows]).any():
        warn(
            f"The variance of {named(problem, unexplained.cpu())} could not be told from zero, so std is the "
            "plain one there. Its mean deserves doubt too. Draw more, or use a simpler method."
        )
    return found, (~solved | (full[4, 0] > 0)) & ~plain_std


def _unseen_square(problem: Problem, z: Tensor, mcse: Tensor, plain: Tensor) -> Tensor:
    """Find what one more draw, as far out as any of `z` (n, k), would add to a long-tailed variance (k,).

    Much of that variance lies beyond the last draw. It is zero if the errors show that the fit is close.
    """
    squares = z.square()[None]
    long_tailed = problem.average(squares.square()) > _LONG_TAILED * problem.average(squares).square()
    shares = squares / len(z) if problem.weights is None else squares * problem.weights[..., None]
    return (shares.amax(1) * long_tailed)[0] * (plain.square() < _FOLLOWS_TAIL * mcse.square())
