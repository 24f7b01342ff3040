"""The path between two solved points on one face: predicted by a polynomial, then checked and corrected in batches."""

from dataclasses import dataclass

import torch
from torch import Tensor

from tracenorm_torch.vector.newton.corrector import Linearization
from tracenorm_torch.vector.newton.damped import evaluate, solve_damped
from tracenorm_torch.vector.newton.equations import Equations
from tracenorm_torch.vector.newton.state import PathPoints

_NODES = (0.15, 0.35, 0.65, 0.85)  # fractions of the way at which a long batch measures the cubic's error
_LONG_BATCH = 4 * len(_NODES)  # points; for fewer, solving the nodes costs more than it saves
_NODE_MARGIN = 0.1  # of the tolerance: nodes must be better than the points that are interpolated from them
_ROUNDING_MARGIN = 10  # of the ends' gaps, where rounding kept those from the tolerance
_MOST_CORRECTIONS = 8


@dataclass(frozen=True)
class Segment:
    equations: Equations
    origin: Linearization
    end: Linearization

    def midway_gap(self) -> float:
        """The cubic's gap where it is largest, in units of the gap allowed."""
        if self.end.lam == self.origin.lam:
            return 0.0
        middle = (self.origin.lam + self.end.lam) / 2
        point = self._cubic(self.end.tangent.new_tensor([[middle]]))[0]
        return evaluate(self.equations, middle, point).scaled_gap / self._allowance()

    def solve_at(self, lams: Tensor) -> PathPoints:
        """The points at these lams, each with its own gap."""
        points = self._cubic(lams[:, None])
        if len(lams) > _LONG_BATCH:
            points += self._cubic_error(lams[:, None])
        gaps, missed = self._correct(lams[:, None], points)
        for index in missed.tolist():
            rescued = solve_damped(
                self.equations, float(lams[index]), points[index - 1] if index else self.origin.at.point
            )
            points[index], gaps[index] = rescued.point, rescued.gaps
        return PathPoints(lams, points, gaps)

    def _fractions(self, lams: Tensor) -> Tensor:
        return (lams - self.origin.lam) / (self.end.lam - self.origin.lam)

    def _cubic(self, lams: Tensor) -> Tensor:
        """Hermite's interpolation of both ends and their tangents, at lams (m, 1)."""
        origin, end, t = self.origin, self.end, self._fractions(lams)
        span, chord = end.lam - origin.lam, end.at.point - origin.at.point
        bend = (1 - t) * (span * origin.tangent - chord) - t * (span * end.tangent - chord)
        return torch.where(t == 1, end.at.point, origin.at.point + t * (chord + (1 - t) * bend))

    def _cubic_error(self, lams: Tensor) -> Tensor:
        """What the cubic lacks, interpolated from a few solved nodes. It spares most points a second evaluation."""

        def basis(t: Tensor) -> Tensor:
            return (t * (1 - t)) ** 2 * t ** torch.arange(len(_NODES), device="cpu")

        fractions = lams.new_tensor(_NODES)[:, None]
        nodes = self.origin.lam + fractions * (self.end.lam - self.origin.lam)
        points = self._cubic(nodes)
        self._correct(nodes, points, margin=_NODE_MARGIN)
        return basis(self._fractions(lams)) @ torch.linalg.solve(basis(fractions), points - self._cubic(nodes))

    def _correct(self, lams: Tensor, points: Tensor, margin: float = 1.0) -> tuple[Tensor, Tensor]:
        """Newton steps in place, with a blend of the ends' Hessians. Returns the gaps, and the rows that still miss."""
        equations, allowed = self.equations, margin * self._allowance()
        gaps, pending = torch.empty_like(points), torch.arange(len(lams), device="cpu")
        for _ in range(_MOST_CORRECTIONS):
            gradients = equations.risk.gradients(points[pending])
            gaps[pending] = equations.gaps(lams[pending], points[pending], gradients)
            misses = equations.scaled_gap(gaps[pending]) > allowed
            pending = pending[misses]
            if not len(pending):
                break
            residuals = gradients[misses] + lams[pending] * equations.penalty_gradient(points[pending], self.end.signs)
            points[pending] -= self.origin.solve(residuals).lerp(
                self.end.solve(residuals), self._fractions(lams[pending])
            )
        return gaps, pending

    def _allowance(self) -> float:
        """The scaled gap to ask of points between the ends: 1, unless rounding kept the ends themselves from it."""
        worst = max(self.origin.at.scaled_gap, self.end.at.scaled_gap)
        return 1.0 if worst <= 1 else _ROUNDING_MARGIN * worst
