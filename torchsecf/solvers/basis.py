"""The Stein operator applied by autograd to a user's functions, and the checks that make that valid."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..draws.inputs import check_finite
from ..draws.scores import derivative
from ..errors import check_not_memory
from ..linalg.jumps import has_jump
from ..linalg.tiling import wants_gradient

Basis = Callable[[Tensor], Tensor]

_POINTS, _SEGMENTS = 64, 8  # that the checks look at and between, which bounds their cost
_TOLERANCE = 1e-4  # for a relative change; well above the rounding of a float32 network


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
        some = points[:: max(len(points) // _POINTS, 1)].clone().requires_grad_()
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
        first, last = (points[index[:_SEGMENTS], None] for index in (points.argmin(0), points.argmax(0)))

        def along(places: Tensor) -> Tensor:
            line = first.lerp(last, (t := places.clone().requires_grad_())[..., None])
            value = (_evaluate(basis, line.flatten(0, 1)) @ mix).view_as(t)
            slope = derivative(value, t)
            return torch.stack([value, slope, derivative(slope, t)]).detach()

        if has_jump(along, torch.zeros_like(first[..., 0])):
            raise ValueError(
                "basis has a kink or a jump among the draws, where Stein's identity fails. Use functions "
                "with a continuous gradient: tanh or softplus, say, in place of relu or abs."
            )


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
