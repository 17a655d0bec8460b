"""Stein kernels made from others: scaled sums, on chosen coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from .gram import Gram


class Summand(NamedTuple):
    """`scale` (B or 1, 1, 1) times `gram`, on `coordinates` (an index, or None for all)."""

    gram: Gram
    scale: Tensor
    coordinates: Tensor | None = None

    def own(self, *tensors: Tensor) -> list[Tensor]:
        """Select this term's columns of each tensor."""
        return [t if self.coordinates is None else t.index_select(-1, self.coordinates) for t in tensors]


@dataclass(frozen=True, eq=False)
class SumGram(Gram):
    """A sum of terms. Each has mean zero, since Stein's identity holds for any subset of the coordinates."""

    terms: tuple[Summand, ...]

    @property
    def parameters(self) -> tuple[Tensor, ...]:
        return tuple(tensor for term in self.terms for tensor in (term.scale, *term.gram.parameters))

    def using(self, parameters: Sequence[Tensor]) -> Gram:
        rest, terms = iter(parameters), []
        for term in self.terms:
            scale, *own = islice(rest, 1 + len(term.gram.parameters))
            terms.append(Summand(term.gram.using(own), scale, term.coordinates))
        return replace(self, terms=tuple(terms))

    def at(self, lengthscale: Tensor, paper: bool = False) -> Gram:
        return replace(self, terms=tuple(t._replace(gram=t.gram.at(lengthscale, paper)) for t in self.terms))

    def tuned_lengthscale(self) -> Tensor:
        return self.terms[0].gram.tuned_lengthscale()

    def block(self, x: Tensor, u: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return sum((t.scale * t.gram.block(*t.own(x, u, y, v)) for t in self.terms), x.new_zeros(()))

    def diagonal(self, x: Tensor, u: Tensor) -> Tensor:
        return torch.stack([t.scale[..., 0] * t.gram.diagonal(*t.own(x, u)) for t in self.terms]).sum(0)
