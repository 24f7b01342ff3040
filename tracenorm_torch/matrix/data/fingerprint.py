"""Sums over a data set that tell it from another, whatever the order of its rows and their spread over processes."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.conversion import as_matrix
from tracenorm_torch.linalg.operators.rows import Dense, RowMatrix
from tracenorm_torch.linalg.small import on_host
from tracenorm_torch.matrix.risk.base import Risk
from tracenorm_torch.matrix.sparse_targets import Targets, as_codes, as_rows, dense_chunks
from tracenorm_torch.runtime.memory import MIB, rows_per_chunk
from tracenorm_torch.runtime.randomness import gaussian, generator_from

_ROUNDING = 2e-6  # features that were computed again differ by a few units of float32's last place
_KEYS = 2


@dataclass(frozen=True)
class Fingerprint:
    """For each aspect of the data, a table of sums with a row for each column or class, and how far each may move."""

    sums: dict[str, Tensor]  # float64 on the host, in the order in which a difference is best explained
    tolerances: dict[str, Tensor]

    @classmethod
    def of_gradient(cls, risk: Risk) -> Self:
        """For any risk: fixed random mixtures of its gradient at W = 0."""
        keys = gaussian(risk.shape[1], _KEYS, generator_from(0), risk.dtype, risk.device)
        mixed = on_host(risk.gradient(risk.zero_point()).matmul(keys))
        return cls({"values": mixed}, {"values": 16 * _ROUNDING * mixed.abs().max()})

    @classmethod
    def of_examples(cls, matrix: RowMatrix, sizes: Tensor, targets: Targets, weights: Tensor, outputs: int) -> Self:
        """From one pass over rows whose columns have these root mean squares. All processes' weights sum to one."""
        generator, wide, device = generator_from(0), torch.float64, matrix.device
        column_keys, class_keys = (gaussian(n, _KEYS, generator, wide, device) for n in (matrix.shape[1], outputs))
        weights = weights.to(device, wide)[:, None]
        ones = torch.ones_like(weights)
        row_keys = torch.cat(
            [ones, class_keys[as_codes(targets)] if targets.ndim == 1 else _mixed(targets, class_keys)], 1
        )
        mixed, by_column = weights.new_empty(len(weights), _KEYS), weights.new_zeros(matrix.shape[1], 1 + _KEYS)
        for rows, part in _in_float64(matrix):
            mixed[rows] = part.matmul(column_keys)
            by_column += part.local_rmatmul(row_keys[rows] * weights[rows])
        by_class = _by_class(targets, torch.cat([ones, weights, weights * mixed], 1), outputs)
        totals = matrix.processes.sum_each(by_column, by_class, (weights * row_keys**2).sum(0))
        by_column, by_class, key_squares = map(on_host, totals)
        (counts, masses, centres), (count_sizes, mass_sizes, _) = (part.split([1, 1, _KEYS], 1) for part in by_class)
        aspects = {  # the sums, and about the sum of their terms' sizes
            "labels" if targets.ndim == 1 else "targets": (counts, count_sizes * (targets.ndim - 1)),
            "sample weights": (masses, mass_sizes),
            "features": (by_column, on_host(sizes)[:, None] * key_squares.sqrt()),
            "rows": (centres, mass_sizes * on_host(sizes).norm()),
        }
        sums = {name: found for name, (found, _) in aspects.items()}
        return cls(sums, {name: _ROUNDING * size for name, (_, size) in aspects.items()})

    def difference(self, saved: Mapping[str, Tensor]) -> tuple[str, list[int]] | None:
        """The first aspect in which other sums differ from these, and the columns or classes where they do."""
        for name, sums in self.sums.items():
            if saved[name].shape != sums.shape:
                raise ValueError(f"its record of the {name} has the wrong shape")
            is_close = ((saved[name] - sums).abs() <= self.tolerances[name]).all(1)
            if not is_close.all():
                return name, (~is_close).nonzero()[:, 0].tolist()
        return None


def _in_float64(matrix: RowMatrix) -> Iterator[tuple[slice, RowMatrix]]:
    """Pieces of this process's rows in float64, so that the order of summing leaves no mark."""
    if matrix.is_sparse:
        yield slice(None), as_matrix(matrix, dtype=torch.float64, check_finite=False)
        return
    size = rows_per_chunk(matrix.shape[1] * 8, matrix.device, cpu_bytes=16 * MIB)
    yield from ((rows, Dense(piece.double())) for rows, piece in matrix.pieces(size))


def _mixed(targets: Targets, keys: Tensor) -> Tensor:
    return torch.cat([keys[:0], *(part.matmul(keys) for _, part in _in_float64(as_rows(targets)))])


def _by_class(targets: Targets, terms: Tensor, outputs: int) -> Tensor:
    """Each class's sum of the terms (or each target's sum of products with them), and the same of their sizes."""
    totals = terms.new_zeros(2, outputs, terms.shape[1])
    if targets.ndim == 1:
        return totals.index_add_(1, as_codes(targets), torch.stack([terms, terms.abs()]))
    for rows, chunk in dense_chunks(targets):
        totals[0] += chunk.to(terms).T @ terms[rows]
        totals[1] += chunk.to(terms).abs().T @ terms[rows].abs()
    return totals
