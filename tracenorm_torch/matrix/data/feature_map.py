"""The features that the solvers see: centred, perhaps scaled, and perhaps whitened."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from tracenorm_torch.linalg.decompositions.covariance import Spectrum
from tracenorm_torch.linalg.operators.centered import Moments, center_columns
from tracenorm_torch.linalg.operators.rows import RowMatrix
from tracenorm_torch.linalg.operators.scatter import Groups, Scatter
from tracenorm_torch.linalg.operators.whitening import Whitened, Whitening
from tracenorm_torch.matrix.data.examples import Examples
from tracenorm_torch.matrix.solvers.row_covariance import RowCovariance
from tracenorm_torch.targets import normalized

_EIGENPAIRS = 512  # of the covariance; at 8,192 features more gave no better accuracy
_NO_SPREAD = 1e-4  # of the total variance: less within the classes is rounding, as when each has one example
_DOMINANT_SPREAD = 10  # times the median column's
_DOMINANT_SHARE = 0.75  # of the variance; the common words of a text are far above the median too, but hold less


def has_dominant_columns(moments: Moments) -> bool:
    """Whether columns of a far larger spread than the rest hold most of the variance, as with a table's mixed units."""
    variance = moments.variance.cpu().double()
    is_large = variance > _DOMINANT_SPREAD**2 * variance[variance > 0].median()
    return bool(variance[is_large].sum() > _DOMINANT_SHARE * variance.sum())


@dataclass(frozen=True)
class FeatureMap:
    """x ↦ (x − centre) · diag(scale) · B, where B = (I + whiten · Σ / σ²)^(−1/2).

    Σ is the covariance of the scaled rows about their class means, and σ² its mean eigenvalue. Eigenvalues beyond those
    in `spectrum` count as its last.
    """

    moments: Moments
    is_centred: bool
    scale: Tensor | None
    whiten: float = 0.0
    spectrum: Spectrum | None = None  # Σ's; it is needed only if `whiten` is not 0

    @property
    def centre(self) -> Tensor:
        """In float64."""
        return self.moments.mean * self.is_centred

    @cached_property
    def whitening(self) -> Whitening | None:
        """diag(scale) · B, or None if `whiten` is 0."""
        if not self.whiten:
            return None
        assert self.spectrum is not None
        factors = (1 + self.whiten * self.spectrum.values / (self.spectrum.mean or 1.0)).rsqrt()
        return Whitening(self.spectrum.vectors, factors, self.scale)

    def apply(self, matrix: RowMatrix) -> RowMatrix:
        """The mapped rows, with no copy."""
        centred = center_columns(matrix, self.moments._replace(mean=self.centre), self.scale)
        if self.whitening is None:
            return centred
        return Whitened(centred, Whitening(self.whitening.vectors, self.whitening.factors))

    def to_raw(self, left: Tensor) -> Tensor:
        """The factor that gives the same scores from the features as given."""
        if self.whitening is not None:
            return self.whitening.matmul(left)
        return left if self.scale is None else left * self.scale[:, None]

    def from_raw(self, left: Tensor) -> Tensor:
        if self.whitening is not None:
            return self.whitening.solve(left)
        return left if self.scale is None else left / self.scale[:, None]

    def column_squares(self) -> Tensor:
        """The mean square of each mapped column. After whitening it is a guess, good enough to precondition with."""
        variance = self.moments.variance
        squares = (variance + (self.moments.mean - self.centre) ** 2).to(variance.dtype)
        if self.scale is not None:
            squares = squares * self.scale**2
        if self.whitening is None or self.spectrum is None:
            return squares
        factors, values = self.whitening.factors, self.spectrum.values.to(squares)
        along, whitened = (self.spectrum.vectors.square() @ torch.stack([values, values * factors**2], 1)).T
        return (whitened + factors[-1] ** 2 * (squares - along).clamp(min=0)) * (squares > 0)

    def row_covariance(self) -> RowCovariance:
        """A guess at that of the mapped rows, from the spectrum if there is one."""
        if self.spectrum is None or not self.spectrum.mean:
            return RowCovariance.of_diagonal(self.column_squares())
        values = self.spectrum.values / (1 + self.whiten * self.spectrum.values / self.spectrum.mean)
        return RowCovariance.of_axes(self.spectrum.vectors, values, self.column_squares())

    def inflation(self, ridge: float) -> Tensor:
        """The mean variance inflation factor: how much correlated columns magnify the square of a rounding error."""
        squares = (self.moments.variance + self.moments.mean**2).to(self.moments.variance)
        if self.spectrum is None or not self.spectrum.mean:
            return squares.new_ones(())
        squares, values = squares if self.scale is None else squares * self.scale**2, self.spectrum.values.to(squares)
        shifts = 4 * ridge * (1 + self.whiten * values / self.spectrum.mean)  # a loss's curvature is about a quarter
        return (squares @ self.spectrum.vectors.square() / (values + shifts)).mean()

    def measure_spectrum(self, examples: Examples) -> Spectrum:
        """Σ's, from the rows that have weight. For targets, or classes with no spread, Σ is the total covariance."""
        plain = replace(self, whiten=0.0, is_centred=True)
        matrix = plain.apply(examples.matrix)
        weights = normalized(examples.weights, matrix.processes).to(matrix.device, matrix.dtype)
        rows = sum(matrix.processes.gather(matrix.shape[0]))
        count = min(_EIGENPAIRS, rows + 1)  # any more would be 0, as the last of these is
        if examples.classes is not None:
            groups = Groups(examples.codes, examples.outputs)
            within = Spectrum.of(Scatter(matrix, weights, groups, examples.budget), count)
            if matrix.processes.agree(within.mean > _NO_SPREAD * float(plain.column_squares().mean())):
                return within
        return Spectrum.of(Scatter(matrix, weights, None, examples.budget), count)

    def to(self, dtype: torch.dtype) -> Self:
        """The very same map, for rows in another precision."""
        variance = self.moments.variance.to(dtype)
        return replace(
            self,
            moments=self.moments._replace(variance=variance),
            scale=None if self.scale is None else self.scale.to(dtype),
            spectrum=None if self.spectrum is None else self.spectrum.to(variance.device, dtype),
        )
