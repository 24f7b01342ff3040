"""A check of a user's loss against autograd, before any certificate rests on it."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

_ROWS = 48
_ENTRIES = 2**16  # of the sample's scores, where there are very many outputs
_SPREADS = (0.03, 0.3, 1.0, 3.0)  # of the scores tried, about the typical ones
_SHRINKS = (1.0, 0.9, 0.5)

Derivatives = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


class ClosedForms(Protocol):
    def value_and_gradient(self, scores: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]: ...

    def gradient(self, scores: Tensor, targets: Tensor) -> Tensor: ...

    def conjugate(self, duals: Tensor, targets: Tensor) -> Tensor | None: ...


def check_on_sample(
    loss: ClosedForms, autograd: Derivatives, scores: Tensor, targets: Tensor, dtype: torch.dtype | None = None
) -> None:
    """Raise ValueError if a closed form differs from autograd, or a tangent or a dual value lies above the loss."""
    dtype = dtype or scores.dtype
    name, tolerance = type(loss).__name__, torch.finfo(dtype).eps ** 0.4
    count = min(len(scores), _ROWS, max(2, _ENTRIES // scores[0].numel()))
    rows = torch.linspace(0, len(scores) - 1, count, dtype=torch.float64, device="cpu").long().to(scores.device)
    targets = targets[rows].to(dtype) if targets.is_floating_point() else targets[rows]
    points = _points_near(scores[rows].to(dtype), targets)
    found = [autograd(point, targets) for point in points]

    faults: list[tuple[Tensor, str]] = []  # read together at the end, so that a GPU waits once

    def refuse_excess(excess: Tensor, size: Tensor, message: str) -> None:
        allowed = tolerance * (size + size.nan_to_num(0.0, 0.0, 0.0).median()) + torch.finfo(size.dtype).eps ** 0.75
        faults.append(((excess > allowed).any(), message))  # NaN is passed over

    for point, (values, gradient) in zip(points, found, strict=True):
        own_values, own_gradient = loss.value_and_gradient(point.clone(), targets)
        claims = [
            ("value_and_gradient", own_values, values),
            ("value_and_gradient", own_gradient, gradient),
            ("gradient", loss.gradient(point.clone(), targets), gradient),
        ]
        for method, claimed, true in claims:
            message = f"{name}.{method} disagrees with forward and its autograd derivative: fix it, or leave it out"
            if claimed.shape != true.shape:
                raise ValueError(message)
            refuse_excess((claimed - true).abs(), true.abs(), message)

        conjugates = {shrink: loss.conjugate(shrink * gradient, targets) for shrink in _SHRINKS}
        for other, (other_values, _) in zip(points, found, strict=True):
            rise, rise_size = _pairing(gradient, other - point)
            refuse_excess(
                values + rise - other_values,
                values.abs() + rise_size + other_values.abs(),
                f"{name} is not convex: a tangent lies above it, so no lower bound would be true",
            )
            pairing, pairing_size = _pairing(gradient, other)
            for shrink, conjugate in conjugates.items():
                if conjugate is not None:  # Fenchel and Young's inequality
                    refuse_excess(
                        shrink * pairing - other_values - conjugate.reshape(len(point), -1).sum(1),
                        pairing_size + other_values.abs(),
                        f"{name}.conjugate is below the true conjugate of forward, so a lower bound would be false: "
                        "fix it, or leave it out",
                    )
    for is_fault, (_, message) in zip(torch.stack([flag for flag, _ in faults]).tolist(), faults, strict=True):
        if is_fault:
            raise ValueError(message)


def _points_near(scores: Tensor, targets: Tensor) -> list[Tensor]:
    """Scores about the typical ones, and for a regression also on the way to its targets and about them."""
    generator = torch.Generator().manual_seed(0)
    centres = [scores]
    if targets.shape == scores.shape and targets.is_floating_point():
        centres += [(scores + targets) / 2, targets]

    def noise() -> Tensor:
        return torch.randn(scores.shape, generator=generator, dtype=torch.float32, device="cpu").to(scores)

    return [centres[turn % len(centres)].to(scores) + spread * noise() for turn, spread in enumerate(2 * _SPREADS)]


def _pairing(gradient: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
    """Each example's inner product, and the sum of its terms' sizes."""
    terms = (gradient * scores).reshape(len(scores), -1)
    return terms.sum(1), terms.abs().sum(1)
