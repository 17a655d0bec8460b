"""The Stein operator applied by autograd to a user's functions, and the checks that make that valid."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..draws.inputs import check_finite
from ..draws.scores import derivative
from ..errors import check_not_memory
from ..linalg.tiling import wants_gradient

Basis = Callable[[Tensor], Tensor]

_STEPS, _ZOOMS = 64, 4  # a kink is found by zooming in on the roughest step, to 64⁻⁴ = 6e-8 of a segment
_SEGMENTS = 8  # bounds the cost of that search in many dimensions
_TOLERANCE = 1e-4  # for a relative jump or change; well above the rounding of a float32 network


def stein_basis(basis: Basis, x: Tensor, u: Tensor, coordinates: list[int]) -> Tensor:
    """Apply L, along `coordinates`, to `basis`: from points and scores (B, n, d) to (B, n, m)."""
    tracking = torch.is_grad_enabled()
    # Inference mode would silently turn the derivatives off.
    with torch.inference_mode(False), torch.enable_grad():
        points, scores = x.flatten(0, 1).clone(), u.flatten(0, 1).clone()
        tracking = tracking and (wants_gradient(x, u) or _evaluate(basis, points).requires_grad)
        values = _evaluate(basis, points.requires_grad_())
        # L(Σ wφ) is linear in w, so its gradient in w is Lφ for every function at once.
        w = torch.zeros_like(values, requires_grad=True)
        try:
            slope = derivative(values * w, points)
            applied = points.new_zeros(())
            for j in coordinates:
                applied = applied + slope[:, j] * scores[:, j] + derivative(slope[:, j], points)[:, j]
            total = derivative(applied, w, tracking)
        except RuntimeError as error:
            raise _failure(error) from error
    result: Tensor = total.unflatten(0, x.shape[:2])
    check_finite(result[0] if len(x) == 1 else result, "the derivatives of basis", int(len(x) > 1))
    return result


def check_basis(basis: Basis, x: Tensor) -> None:
    """Refuse functions that break Stein's identity among the draws `x` (B, n, d), or have no gradient."""
    with torch.inference_mode(False), torch.enable_grad():
        points = x.detach().flatten(0, 1).clone()
        some = points[:: max(len(points) // _STEPS, 1)].clone().requires_grad_()
        values, half = _evaluate(basis, some), (len(some) + 1) // 2
        size = values.detach().abs().amax(0)
        size = size.where(size > 0, 1)
        if ((_evaluate(basis, some[:half]) - values[:half]).abs() > _TOLERANCE * size).any():
            raise ValueError(
                "basis gives a point different values depending on the other points, or at random. Make it "
                "a fixed function of each row: no x.mean(0), batch normalisation or dropout."
            )
        mix = torch.arange(1, len(size) + 1, device=x.device).cos().to(size) / size
        if not derivative(values @ mix, some, False).any():
            raise ValueError(
                "basis has no gradient with respect to the points. Write it in torch operations, without "
                ".detach(), .numpy() or rounding."
            )
        # Segments between extreme draws cross nearly all of the mass.
        ends = (points[index[:_SEGMENTS]] for index in (points.argmin(0), points.argmax(0)))
        if _has_kink(partial(_evaluate, basis), mix, *ends):
            raise ValueError(
                "basis has a kink or a jump among the draws, where Stein's identity fails. Use functions "
                "with a continuous gradient: tanh or softplus, say, in place of relu or abs."
            )


def _has_kink(functions: Basis, mix: Tensor, first: Tensor, last: Tensor) -> bool:
    """Say whether `functions(x) @ mix`, or its slope, jumps between `first` and `last`, each (s, d)."""
    grid = torch.linspace(0, 1, _STEPS + 1, dtype=first.dtype, device=first.device)
    start, size = torch.zeros_like(first[:, :1]), None
    for zoom in range(1, _ZOOMS + 1):
        t = (start + grid * _STEPS ** (1 - zoom)).requires_grad_()
        points = first[:, None] + t[..., None] * (last - first)[:, None]
        curves = [(functions(points.flatten(0, 1)) @ mix).reshape(t.shape)]
        for _ in range(2):
            curves.append(derivative(curves[-1], t))
        found = torch.stack(curves).detach()
        size = found[:2].abs().max() if size is None else size
        # What the trapezium rule leaves unexplained shrinks with the step, except across a jump.
        expected = (found[1:, :, 1:] + found[1:, :, :-1]) / (2 * _STEPS**zoom)
        gap, where = (found[:2].diff() - expected).abs().sum(0).max(1, keepdim=True)
        start = t.detach().gather(1, where)
    return size is not None and bool((gap > _TOLERANCE * size).any())


def _evaluate(basis: Basis, points: Tensor) -> Tensor:
    """Evaluate `basis` at `points` (n, d), to give (n, m) in float64."""
    try:
        try:
            result = basis(points)
        except RuntimeError as error:
            check_not_memory(error)
            # A network's weights are usually float32.
            result = basis(points.float())
    except RuntimeError as error:
        raise _failure(error) from error
    if not isinstance(result, Tensor) or result.dim() not in (1, 2) or len(result) != len(points):
        got = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise ValueError(f"basis returned {got} for {len(points)} points. It must return a tensor (n, m).")
    return result.reshape(len(points), -1).to(points.dtype)


def _failure(error: Exception) -> ValueError:
    check_not_memory(error)
    return ValueError(
        f"basis failed ({error}). It gets points (n, d), and must be written in torch operations that can be "
        "differentiated twice."
    )
