"""A least-squares problem whose matrix is made a slab of rows at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from torch import Tensor

from ..progress import progress_bar
from .ranks import Ranks
from .tiling import slab_size, split

_FEWEST_ROWS = 256  # in a slab; thinner ones would save memory but slow the matrix products


@dataclass(frozen=True)
class TallSystem:
    """The least-squares problem min Σᵢ wᵢ (fᵢ - Kᵢa - Pᵢb)² + |Sa|², where K is too large to hold.

    Attributes:
        block: Makes the given rows of K, (B, rows, n0), in a tensor that the solver may overwrite.
        columns: (B, n, m) P.
        unused: (B, m) True for columns of zeros in P, or None.
        weights: (B, n) w, or None for ones.
        penalty: (B, q, n0) S, of full column rank.
        folds: Slices that cover the rows.
        ranks: The processes that share the rows.
        progress: Whether to show progress.
    """

    block: Callable[[slice], Tensor]
    columns: Tensor
    unused: Tensor | None
    weights: Tensor | None
    penalty: Tensor
    folds: list[slice]
    ranks: Ranks
    progress: bool | None

    def slabs(self, description: str) -> Iterator[tuple[int, slice]]:
        """Each slab of rows, with the fold that it lies in."""
        batch, n, _ = self.columns.shape
        step = max(slab_size(self.columns.device) // (batch * self.penalty.shape[-1]), _FEWEST_ROWS)
        progress = False if self.ranks.rank or (n <= step and not self.progress) else self.progress
        with progress_bar(n, description, progress) as advance:
            for number, fold in enumerate(self.folds):
                for rows in split(fold, step):
                    yield number, rows
                    advance(rows.stop - rows.start)

    def predict(self, coefficients: Tensor) -> Tensor:
        """Ka + Pb (B, n, k), where `coefficients` (folds or 1, B, n0 + m, k) may differ between folds."""
        n0 = self.penalty.shape[-1]
        result = self.columns.new_empty(*self.columns.shape[:2], coefficients.shape[-1])
        for fold, rows in self.slabs("Residuals"):
            own = coefficients[fold % len(coefficients)]
            result[:, rows] = self.block(rows) @ own[:, :n0] + self.columns[:, rows] @ own[:, n0:]
        return result

    def weigh(self, tensor: Tensor, rows: slice) -> Tensor:
        """`tensor` (B, rows, k) times the weights of those `rows`."""
        return tensor if self.weights is None else tensor * self.weights[:, rows, None]
