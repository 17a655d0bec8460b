"""Control variates from the posterior's structure: first along the units, then on the hubs that are left."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ...draws.problem import Problem
from ...draws.whitening import Frame, whitened
from ...hierarchy.conditional import Conditional, Split
from ...hierarchy.structure import learn_structure, split_draws
from ...hierarchy.unit_terms import fit_unit_terms
from .features import Features
from .kernels import POLYNOMIAL_SHARE, learned_kernel, medium_kernel, wide_kernel
from .ridge import fit
from .rows import Rows
from .stacking import Outcome

_LANDMARKS = 384  # the hubs are few, and their scores are noisy, so more would add nothing
_NUGGET = 1e-8  # a hundred times that for exact scores
# With no hubs, coupled units are a dense Gaussian fit. It has seen every fold, so its errors look too small.
_OPTIMISM = 1.4
_WINDOW = 10  # draws: about the autocorrelation time of a hub under NUTS


# From a problem's structure, its rows seen through that, and the rows themselves, to its outcomes.
Fitter = Callable[[Conditional, Split, Rows], list[Outcome]]


def each_problem(problem: Problem, rows: Rows, fitter: Fitter) -> list[Outcome]:
    """The outcomes of `fitter` on each problem that has a structure, joined into a batch."""
    plain, each = Outcome.plain(rows), []
    for number, (model, split) in enumerate(zip(learn_structure(problem), split_draws(problem), strict=True)):
        own, present = rows.problem(number)
        if split is not None and rows.draws is not None:
            split = split.rows(rows.draws[number, present])
        each.append((present, fitter(model, split, own) if model and split else []))
    if len(each) == 1 and not rows.padded:
        return each[0][1]

    def joined(place: int) -> Outcome:
        found = {b: (present, own[place]) for b, (present, own) in enumerate(each) if place < len(own)}
        mean, held_out, usable = plain.mean.clone(), plain.held_out.clone(), ~plain.usable
        moves, beyond = plain.moves.clone(), plain.beyond.clone()
        for b, (present, own) in found.items():
            mean[b], held_out[b, present], usable[b] = own.mean[0], own.held_out[0], own.usable[0]
            moves[b, : own.moves.shape[1]], beyond[b] = own.moves[0], own.beyond[0]
        controls = {b: own.control for b, (_, own) in found.items() if own.control is not None}

        def control(x: Tensor, u: Tensor) -> Tensor:
            result = x.new_zeros(*x.shape[:2], plain.mean.shape[1])
            for b, own in controls.items():
                result[b] = own(x[b, None], u[b, None])[0]
            return result

        return Outcome(next(iter(found.values()))[1].name, control, mean, held_out, moves, beyond, usable)

    return list(map(joined, range(max(len(own) for _, own in each))))


def on_hubs(model: Conditional, split: Split, rows: Rows) -> list[Outcome]:
    """Fits on the hubs alone, for integrands that the units no longer move. They have no interpolant."""
    if not (q := split.hubs.shape[1]):
        return []
    rows = replace(rows, x=split.hubs[None], u=split.scores[None])
    frame = _frame(rows)
    return [
        fit("a polynomial in the hubs", Features.polynomial(frame, rows, q, POLYNOMIAL_SHARE), rows, _WINDOW),
        fit("a kernel on the hubs", medium_kernel(frame, rows, q, _LANDMARKS // 2), rows),
    ]


def _frame(hubs: Rows) -> Frame:
    return whitened(Problem(hubs.x.detach(), hubs.u.detach()).all_distinct())


def on_units_and_hubs(
    functions: int, advance: Callable[[int], object], model: Conditional, split: Split, rows: Rows
) -> list[Outcome]:
    """The unit terms alone, then with each fit on the hubs. `functions` is as in `Method._fit_rows`."""
    values = rows.values[0]
    grouped = values.unflatten(1, (functions, -1)).mT
    terms, control, unseen, moves, truncation = fit_unit_terms(model, split, grouped, rows.mass[0])
    moves = torch.nn.functional.pad(moves, (0, 0, 0, len(rows.blocks) - len(moves)))
    rest = Rows(split.hubs[None], split.scores[None], (values - control)[None], rows.mass, rows.folds)
    change = unseen.neg_().add_(control.detach())
    del control
    linear = Features.polynomial(
        model.coordinates, rows, split.hubs.shape[1] + split.units.shape[1], POLYNOMIAL_SHARE, 1
    )
    outcomes, q = [Outcome.plain(rest)], split.hubs.shape[1]
    if linear.order:
        # What the units' fit leaves of a slow direction hardly shows in the residuals, so take it out too.
        outcomes = [fit("", linear, replace(rows, values=rest.values))]
    if q:
        frame = _frame(rest)
        outcomes += [
            fit("", Features.polynomial(frame, rest, q, POLYNOMIAL_SHARE), rest, _WINDOW),
            fit("", wide_kernel(frame, rest, q, _LANDMARKS, _NUGGET), rest),
            learned_kernel(frame, rest, _LANDMARKS, advance),
        ]

    def with_units(outcome: Outcome, name: str) -> Outcome:
        hubs_only = outcome is not outcomes[0]
        on_rest = outcome.control

        def both(x: Tensor, u: Tensor) -> Tensor:
            split = model(x[0], u[0])
            x, u = (split.hubs[None], split.scores[None]) if hubs_only else (x, u)
            return terms(split)[None] + (0 if on_rest is None else on_rest(x, u))

        return replace(
            outcome,
            name=name,
            control=both,
            held_out=outcome.held_out.add_(change) if on_rest else outcome.held_out + change,
            moves=outcome.moves + moves,
            beyond=outcome.beyond.hypot(truncation),
        )

    names = (
        "units",
        "units and a polynomial in the hubs",
        "units and a wide kernel on the hubs",
        "units and a learned kernel on the hubs",
    )
    outcomes = list(map(with_units, outcomes, names))
    return outcomes if q or model.rotation is None else [outcomes[0].inflated(_OPTIMISM)]
