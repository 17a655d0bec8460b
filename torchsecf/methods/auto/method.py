"""The default: several fits, combined for each integrand by how well they predict held-out draws."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...draws.folds import fold_plan, fold_rows
from ...draws.modes import find_modes
from ...draws.problem import Problem
from ...draws.whitening import whitened
from ...linalg.memory import require
from ...linalg.ranks import Ranks
from ...linalg.tiling import wants_gradient
from ...progress import progress_bar
from ...transport.conditional import conditionals
from ...transport.neck import missed_neck
from ...uncertainty.autocorrelation import FEWEST_EFFECTIVE
from ...uncertainty.fit import Fit
from ..base import Method
from ..mc import MC
from .candidates import HIERARCHICAL, candidates
from .lockstep import fit_lockstep
from .pooling import across_ranks
from .stacking import PLAIN, described

_RIDGES = 12  # stand-in integrands. The weights average their fits, so more would change little.


class Auto(Method):
    """The default method, which learns the posterior's structure and tunes itself to the integrands.

    From the scores it finds a few hubs, such as the scales of a hierarchical model, and how the other
    coordinates depend on them. It builds control variates from that, and from polynomials and kernels. It
    averages those fits with weights chosen for each integrand on held-out draws. `info["hubs"]` names any
    that were used, and `info["chosen"]` lists the weights. The details may change between releases.

    The integrands of one call share what is learned, so an estimate moves a little, within its error, with
    what else is estimated beside it. Gradients hold the structure, the kernels and the weights constant.
    """

    _distributed = True

    def _fit(self, problem: Problem, values: Tensor, diagnostics: bool) -> Fit:
        if problem.ranks:
            return across_ranks(problem, values, partial(self._fit, diagnostics=diagnostics))
        if problem.map is not None:
            found = fit_lockstep(problem, values)
            hubs = [j if problem.labels is None else problem.labels[j] for j in problem.map.hubs]
            return replace(found, info=found.info | {"hubs": hubs})
        (batch, _, k), m, d = values.shape, problem.distinct.folds[-1].stop, problem.x.shape[2]
        if m < FEWEST_EFFECTIVE:
            info = {"chosen": PLAIN, "hubs": _hubs(problem, used=False)}
            return replace(MC()._fit(problem, values, diagnostics), info=info)
        work = f"Auto on {batch:,} problem(s) of {m:,} draws, {d:,} coordinate(s) and {k:,} integrand(s)"
        entries = batch * (20 * m * (d + k) + 8 * min(m, 2048) * min(m, 1024))
        require(entries, values.device, work, "Pass fewer problems, draws or integrands in each call.")
        plan, distinct = fold_plan(problem), problem.distinct
        rows = replace(fold_rows(problem), values=plan.select(distinct.expand(distinct.average(values))))
        with progress_bar(3, "Auto", problem.progress) as advance:
            stack = candidates(problem, rows, advance)
        weights = stack.weights(find_modes(problem).valley[:, None])
        found = stack.combined(weights)
        held_out = found.held_out if diagnostics else None
        if held_out is not None and plan.slot is not None:
            # The values of a noisy integrand may differ between repeats of a draw.
            held_out = values.detach() - plan.expand(rows.values.detach() - held_out)
        used = HIERARCHICAL in stack.fits
        info = {
            "chosen": described(list(stack.fits), weights.movedim(0, -1)),
            "hubs": _hubs(problem, used),
            "distinct_draws": distinct.sizes,
        }
        return replace(
            found, held_out=held_out, missed_neck=diagnostics and used and missed_neck(problem), info=info
        )

    def _weights(self, problem: Problem) -> Tensor:
        """Find the weights as a fit's gradient in the values, in which it is linear with its tuning fixed.

        It is tuned to smooth ridge functions along random directions, which stand in for the integrand.
        """
        graph, share = wants_gradient(problem.x, problem.u, problem.weights), MC()._weights(problem)
        with torch.inference_mode(False), torch.enable_grad():
            if problem.ranks or problem.x.is_inference():
                # Each rank fits its own draws, and autograd needs a copy of one from inference mode.
                mass = None if problem.weights is None else share / share.sum(1, keepdim=True)
                problem = replace(
                    problem, x=problem.x.clone(), u=problem.u.clone(), weights=mass, ranks=Ranks()
                )
            values = _ridge_functions(problem).requires_grad_()
            mean = self._fit(problem, values, False).mean
            found = torch.autograd.grad(mean.sum(), values, create_graph=graph)[0].mean(2)
        return found * share.sum(1, keepdim=True)


@torch.no_grad()
def _ridge_functions(problem: Problem) -> Tensor:
    """Make stand-in integrands (B, n, k): the standardised softplus of shifted, whitened projections."""
    z = whitened(problem)(problem.x, problem.u)[0]
    normal = torch.special.ndtri(problem.random((z.shape[2] + 1) * _RIDGES)).view(-1, _RIDGES)
    ridges = z @ torch.nn.functional.normalize(normal[1:], dim=0) + normal[0]
    return problem.standardise(torch.nn.functional.softplus(ridges))[0]


def _hubs(problem: Problem, used: bool) -> Any:
    """List the hubs if they were `used`, by label if they have one; and do so for each problem of a batch."""
    views = conditionals(problem) if used else [None] * len(problem.x)
    hubs = [[] if view is None else view.transport.hubs for view in views]
    named = [[j if problem.labels is None else problem.labels[j] for j in own] for own in hubs]
    return named[0] if len(named) == 1 else named
