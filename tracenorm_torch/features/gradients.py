"""Fisher vectors of sets of descriptors, after Perronnin, Sánchez and Mensink (2010)."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from tracenorm_torch.checks import check_number
from tracenorm_torch.features.mixture import GaussianMixture, moments, posteriors, split_sums
from tracenorm_torch.linalg.operators.streamed import as_tensor
from tracenorm_torch.runtime.devices import as_device
from tracenorm_torch.runtime.kernels import batched_product, product, solving
from tracenorm_torch.runtime.memory import MIB, rows_per_chunk
from tracenorm_torch.runtime.summation import PIECE_ROWS, RowSum

_LEAST_SET_COST = 64  # in descriptors: however small a set is, its sums take about as much room


def fisher_vectors(
    descriptors: Any,
    mixture: GaussianMixture,
    *,
    power: float = 0.5,
    normalize: bool = True,
    dtype: torch.dtype = torch.float32,
) -> Tensor:
    """Compute the improved Fisher vector (Perronnin, Sánchez and Mensink, 2010) of each set of descriptors.

    Args:
        descriptors: (sets, n, D), or a list of (nᵢ, D) matrices.
        mixture: K Gaussians in D dimensions. The work is done on its device.
        power: The exponent that entries are raised to, keeping their sign.
        normalize: Give each row unit length.
        dtype: The working precision: torch.float32 or torch.float64.

    Returns:
        (sets, 2·K·D): the gradients for the mixture's means, then for its deviations. An empty set gives zeros.

    Raises:
        ValueError: If the descriptors are not finite, or not of length D.

    Examples:
        >>> from tracenorm_torch.features import GaussianMixture, fisher_vectors
        >>> standard = GaussianMixture([1.0], [[0.0]], [[1.0]])
        >>> fisher_vectors([[[1.0], [1.0]]], standard).abs()
        tensor([[1., 0.]])
    """
    power = check_number("power", power, above=0, most=1)
    if dtype not in (torch.float32, torch.float64):
        raise ValueError(f"dtype must be torch.float32 or torch.float64, not {dtype!r}")
    sets = descriptor_sets(descriptors, mixture.means.shape[1])
    with solving():
        return encode_sets(sets, FisherKernel(mixture.to(as_device(mixture.means.device), dtype)), power, normalize)


class FisherKernel:
    """A mixture's constants, laid out so that a batch costs two matrix products."""

    def __init__(self, mixture: GaussianMixture) -> None:
        self.centre, self.form = mixture.centred_form()
        self.means, self.precisions = mixture.means - self.centre, 1 / mixture.variances
        self.shift_scale = (mixture.weights[:, None] * mixture.variances).rsqrt()
        self.spread_scale = (2 * mixture.weights[:, None]).rsqrt()
        self.dim = 2 * self.means.numel()
        row_bytes = max(self.form.shape) * self.form.element_size()
        self.descriptors_at_once = rows_per_chunk(row_bytes, self.form.device, cpu_bytes=2 * MIB)

    def gradients(self, descriptors: Tensor, shares: Tensor) -> Tensor:
        """(b, regions, 2·K·D) from descriptors (b, n, D), and their weights (b or 1, regions, n) in each region."""
        pieces = 1 + descriptors.shape[1] // (min(self.descriptors_at_once, PIECE_ROWS) + 1)
        terms = map(self._sums, descriptors.tensor_split(pieces, 1), shares.tensor_split(pieces, 2))
        sums = next(terms)
        if pieces > 1:
            total = RowSum(sums, *sums.shape)
            for term in chain([sums], terms):
                total.add(term)
            sums = total.total()
        counts, first, second = split_sums(sums)  # each (b, regions, K, ·)
        shift = torch.addcmul(first, counts, self.means, value=-1)
        spread = torch.addcmul(second, self.means, first + shift, value=-1).mul_(self.precisions).sub_(counts)
        return torch.stack([shift.mul_(self.shift_scale), spread.mul_(self.spread_scale)], 2).flatten(2)

    def _sums(self, descriptors: Tensor, shares: Tensor) -> Tensor:
        """Each component's share of the moments in each region: (b, regions, K, 2D + 1)."""
        terms = moments(descriptors, self.centre)
        owners = posteriors(product(self.form, terms.flatten(0, 1).T)).unflatten(1, terms.shape[:2]).transpose(0, 1)
        weighted = owners.new_empty(owners.shape)  # (b, K, n)
        by_region = (torch.mul(owners, share[:, None], out=weighted) for share in shares.unbind(1))
        return torch.stack([batched_product(weights, terms) for weights in by_region], 1)


def normalized(vectors: Tensor, power: float, unit_length: bool = True) -> Tensor:
    if power != 1:
        vectors = vectors.abs().pow_(power).copysign_(vectors)
    return torch.nn.functional.normalize(vectors, dim=-1) if unit_length else vectors


def encode_sets(
    sets: Sequence[Tensor],
    kernel: FisherKernel,
    power: float,
    normalize: bool,
    project: Callable[[Tensor], Tensor] | None = None,
) -> Tensor:
    result = kernel.form.new_empty(len(sets), kernel.dim)
    for rows in _batches([len(one) for one in sets], kernel.descriptors_at_once):
        batch, shares = _padded([sets[row] for row in rows], result.device, result.dtype)
        vectors = kernel.gradients(batch if project is None else project(batch), shares)[:, 0]
        result[torch.tensor(rows, device=result.device)] = normalized(vectors, power, normalize)
    for row in (~result.sum(1).isfinite()).nonzero()[:1, 0].tolist():
        raise ValueError(f"set {row} of descriptors (counting from 0) has NaN, infinity or values too large to square")
    return result


def descriptor_sets(descriptors: Any, width: int | None = None) -> list[Tensor]:
    """Each set as a matrix of one width, sharing its memory. None stands for an empty set, as it does in OpenCV."""
    sets = [one.detach() if isinstance(one, Tensor) else np.asarray([] if one is None else one) for one in descriptors]
    for row, one in enumerate(sets):
        if one.shape[:1] == (0,):
            continue
        if one.ndim != 2 or (one.is_complex() if isinstance(one, Tensor) else one.dtype.kind not in "biuf"):
            raise ValueError(
                "descriptors must be (sets, n, D) or a list of (n, D) matrices of real numbers, "
                f"but set {row} is {tuple(one.shape)} of {one.dtype}"
            )
        width = one.shape[1] if width is None else width
        if one.shape[1] != width:
            raise ValueError(f"set {row} has descriptors of length {one.shape[1]}, where {width} is expected")
    return [as_tensor(one) if len(one) else torch.empty(0, width or 0, device="cpu") for one in sets]


def _padded(sets: list[Tensor], device: torch.device, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The sets as one stack (b, n, D), and each descriptor's weight in its set (b or 1, 1, n): zero for padding."""
    sets, sizes = [one.to(device, dtype) for one in sets], [len(one) for one in sets]
    if min(sizes) == max(sizes):
        return torch.stack(sets), sets[0].new_full((1, 1, sizes[0]), 1 / max(1, sizes[0]))
    counts = torch.tensor(sizes, device=device)[:, None, None]
    is_real = torch.arange(max(sizes), device=device) < counts
    return pad_sequence(sets, batch_first=True), is_real.to(dtype) / counts.clamp(min=1)


def _batches(sizes: list[int], most: int) -> Iterator[list[int]]:
    """Sets of like size together, so that little is padding."""
    order = sorted(range(len(sizes)), key=sizes.__getitem__, reverse=True)
    start = 0
    while start < len(order):
        count = max(1, most // max(sizes[order[start]], _LEAST_SET_COST))
        yield order[start : start + count]
        start += count
