"""Gaussian mixtures with diagonal covariances."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tracenorm_torch.checks import check_count, check_number
from tracenorm_torch.linalg.operators.conversion import as_matrix
from tracenorm_torch.runtime.devices import Device
from tracenorm_torch.runtime.kernels import product, solving
from tracenorm_torch.runtime.memory import MIB, rows_per_chunk
from tracenorm_torch.runtime.randomness import generator_from
from tracenorm_torch.runtime.summation import RowSum

_NEGLIGIBLE = 1e-25  # smaller posteriors would lead to denormal numbers, on which processors crawl
_LEAST_SPREAD = 1e-6  # of the largest variance: the yardstick of a constant dimension
_LEAST_COUNT = 1e-6  # so that an empty component divides by no zero
_KMEANS_STEPS = 5
_SEEDING_ROWS_PER_COMPONENT = 64


@dataclass(frozen=True, eq=False)
class GaussianMixture:
    """K Gaussians with diagonal covariances in D dimensions. Give the parts as tensors or arrays, or use `fit`.

    Attributes:
        weights: (K,), positive.
        means: (K, D).
        variances: (K, D), positive.

    Raises:
        ValueError: If the shapes do not fit together, or a weight or variance is not positive.
    """

    weights: Tensor
    means: Tensor
    variances: Tensor

    def __post_init__(self) -> None:
        means = torch.as_tensor(self.means)
        dtype = torch.float64 if means.dtype == torch.float64 else torch.float32
        for name in ("weights", "means", "variances"):
            object.__setattr__(self, name, torch.as_tensor(getattr(self, name)).detach().to(means.device, dtype))
        if means.ndim != 2 or self.variances.shape != means.shape or self.weights.shape != means.shape[:1]:
            shapes = [tuple(part.shape) for part in (self.weights, self.means, self.variances)]
            raise ValueError(f"weights, means and variances must be (K,), (K, D) and (K, D), not {shapes}")
        if not (self.weights.log().sum() + self.variances.log().sum() + self.means.sum()).isfinite():
            raise ValueError("a mixture needs positive weights and variances, and finite means")

    @classmethod
    def fit(
        cls,
        points: Any,
        components: int,
        *,
        tol: float = 1e-3,
        max_iter: int = 100,
        variance_floor: float = 1e-4,
        seed: int | None = 0,
        device: Device = None,
    ) -> "GaussianMixture":
        """Fit a mixture by EM (Dempster, Laird and Rubin, 1977), from a k-means start.

        Args:
            points: (n, D). float64 is worked in float64, and all else in float32.
            components: K, the number of Gaussians.
            tol: It stops when the mean log-likelihood gains less than this in a step.
            max_iter: The most steps.
            variance_floor: No variance falls below this share of the data's own in that dimension.
            seed: Picks the start. None draws afresh.
            device: Where to work. By default, where the points are.

        Raises:
            ValueError: If the points are not finite, or are fewer than the components.
        """
        components, max_iter = check_count("components", components), check_count("max_iter", max_iter)
        tol, floor = check_number("tol", tol, least=0), check_number("variance_floor", variance_floor, above=0)
        data = as_matrix(points, "points", device=device).to_dense()
        if len(data) < components:
            raise ValueError(f"{components} components need at least as many points, not {len(data)}")
        with solving():
            centre = data.mean(0)
            data = data - centre
            spread = data.square().mean(0)
            spread = spread.clamp(min=_LEAST_SPREAD * spread.max()) if spread.max() > 0 else torch.ones_like(spread)
            parts = _moments_in_chunks(data, components)
            sums = _kmeans_sums(parts, _spread_out_seeds(data, components, generator_from(seed)))
            likelihood = -math.inf
            for _ in range(max_iter):
                previous = likelihood
                sums, likelihood = _expect(parts, _log_density_form(*_maximize(sums, floor * spread)))
                if likelihood - previous < tol:
                    break
            weights, means, variances = _maximize(sums, floor * spread)
            return cls(weights, means + centre, variances)

    def to(self, device: torch.device, dtype: torch.dtype | None = None) -> "GaussianMixture":
        """The same mixture on another device, and perhaps in float32 or float64."""
        if device == self.means.device and dtype in (None, self.means.dtype):
            return self
        return GaussianMixture(*(part.to(device, dtype) for part in (self.weights, self.means, self.variances)))

    def log_likelihood(self, points: Any) -> Tensor:
        """The log-density (n,) at finite points (n, D)."""
        data = as_matrix(points, "points", dtype=self.means.dtype, device=self.means.device).to_dense()
        if data.shape[1] != self.means.shape[1]:
            raise ValueError(f"points have {data.shape[1]} dimensions, but the mixture has {self.means.shape[1]}")
        with solving():
            centre, form = self.centred_form()
            return product(form, moments(data, centre).T).logsumexp(0)

    def centred_form(self) -> tuple[Tensor, Tensor]:
        """The mixture's mean c, and the (K, 2D + 1) matrix from [x − c, (x − c)², 1] to each joint log-density."""
        centre = self.weights @ self.means  # expanding the square about zero would cancel digits
        return centre, _log_density_form(self.weights, self.means - centre, self.variances)


def moments(points: Tensor, centre: Tensor | float = 0.0) -> Tensor:
    """[x, x², 1] for x = points − centre: (..., 2D + 1). Log-densities are linear in it, and so are all statistics."""
    dim = points.shape[-1]
    result = points.new_empty(*points.shape[:-1], 2 * dim + 1)
    torch.sub(points, centre, out=result[..., :dim])
    torch.mul(result[..., :dim], result[..., :dim], out=result[..., dim:-1])
    result[..., -1] = 1
    return result


def split_sums(sums: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Sums of `moments`, apart: Σ1 (..., 1), Σx (..., D) and Σx² (..., D)."""
    dim = sums.shape[-1] // 2
    return sums[..., -1:], sums[..., :dim], sums[..., dim:-1]


def posteriors(log_densities: Tensor) -> Tensor:
    """(K, n) from (K, n). With components first, the product with `moments` needs no transposed copy."""
    return torch.threshold_(log_densities.softmax(0), _NEGLIGIBLE, 0.0)


def _log_density_form(weights: Tensor, means: Tensor, variances: Tensor) -> Tensor:
    offsets = weights.log() - 0.5 * ((2 * math.pi * variances).log() + means.square() / variances).sum(1)
    return torch.cat([means / variances, -0.5 / variances, offsets[:, None]], 1)  # (K, 2D + 1)


def _moments_in_chunks(data: Tensor, components: int) -> list[Tensor]:
    row_bytes = data.element_size() * max(components, 2 * data.shape[1])
    return [moments(part) for part in data.split(rows_per_chunk(row_bytes, data.device, cpu_bytes=2 * MIB))]


def _expect(parts: list[Tensor], form: Tensor) -> tuple[Tensor, float]:
    """Each component's share of the moments (K, 2D + 1), and the mean log-likelihood."""
    sums = RowSum(form, *form.shape)
    total = form.new_zeros((), dtype=torch.float64)
    for part in parts:
        log_densities = product(form, part.T)
        shares = posteriors(log_densities)
        sums.add_product(shares, part)
        total += (log_densities.amax(0) - shares.amax(0).log()).sum()  # logsumexp, without a second exp
    return sums.total(), float(total) / sum(map(len, parts))


def _maximize(sums: Tensor, least_variances: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    counts, first, second = split_sums(sums)
    counts = counts + _LEAST_COUNT
    means = first / counts
    return (counts / counts.sum())[:, 0], means, (second / counts - means.square()).clamp(min=least_variances)


def _spread_out_seeds(data: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Greedy k-means++ on a sample. It runs on the host, where its many small steps cost no launches."""
    rows = torch.randperm(len(data), generator=generator, device="cpu")[: _SEEDING_ROWS_PER_COMPONENT * count]
    sample = data[rows.to(data.device)].cpu()
    norms = sample.square().sum(1)
    chosen, distances = [0], (sample - sample[0]).square().sum(1)
    for _ in range(count - 1):
        odds = distances + torch.finfo(sample.dtype).tiny  # all points may coincide
        tried = torch.multinomial(odds / odds.max(), 2 + int(math.log(count)), replacement=True, generator=generator)
        after = (norms[tried, None] - 2 * sample[tried] @ sample.T + norms).clamp_(min=0).minimum(distances)
        best = after.sum(1).argmin()
        chosen.append(int(tried[best]))
        distances = after[best]
    return sample[chosen].to(data.device)


def _kmeans_sums(parts: list[Tensor], centres: Tensor) -> Tensor:
    """Each cluster's sum of moments after a few of Lloyd's steps."""
    for _ in range(_KMEANS_STEPS):
        closeness = torch.cat([centres, torch.zeros_like(centres), -0.5 * centres.square().sum(1, keepdim=True)], 1).T
        total = RowSum(centres, *closeness.T.shape)
        for part in parts:
            scores = product(part, closeness)
            total.add_product(torch.zeros_like(scores).scatter_(1, scores.argmax(1, keepdim=True), 1.0).T, part)
        sums = total.total()
        counts, first, _ = split_sums(sums)
        centres = torch.where(counts > 0, first / counts, centres)
    return sums
