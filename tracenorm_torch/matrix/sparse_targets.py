"""Targets (n, k) that stay sparse, such as a few labels a row out of very many. A loss sees a dense chunk at a time."""

import sys
from collections.abc import Iterator
from typing import Any, Self

import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.conversion import as_matrix
from tracenorm_torch.linalg.operators.rows import Dense, RowMatrix
from tracenorm_torch.linalg.operators.sparse import Sparse
from tracenorm_torch.losses import Loss
from tracenorm_torch.runtime.memory import MIB, chunks, rows_per_chunk

_SAMPLE_ROWS = 64  # on which a user's loss is tried


class SparseTargets:
    """Indexing by rows gives a dense tensor, as it would for dense targets."""

    ndim = 2

    def __init__(self, matrix: Sparse) -> None:
        self.matrix, self.shape, self.device = matrix, matrix.shape, matrix.device
        self._starts = matrix.starts.cpu()  # so that a chunk costs a GPU no sync
        self._rows, self._columns = matrix.row_of_each_entry().long(), matrix.columns.long()

    @classmethod
    def of(cls, values: Any, name: str, rows: int) -> Self | None:
        """Checked, in float64 on the host, or None if the values are not a sparse matrix of several columns."""
        is_scipy = "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(values)
        is_sparse = is_scipy or (isinstance(values, Tensor) and values.layout != torch.strided)
        if not is_sparse or values.ndim != 2 or values.shape[0] != rows or values.shape[1] < 2:
            return None
        matrix = as_matrix(values, name, dtype=torch.float64, device="cpu")
        assert isinstance(matrix, Sparse)
        return cls(matrix)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice | Tensor) -> Tensor:
        if isinstance(rows, Tensor):
            return self.matrix.take(rows).to_dense()
        start, stop, step = rows.indices(len(self))
        if step != 1:
            return self[torch.arange(start, stop, step, device="cpu")]
        entries = slice(int(self._starts[start]), int(self._starts[stop]))
        dense = self.matrix.values.new_zeros(stop - start, self.shape[1])
        return dense.index_put_((self._rows[entries] - start, self._columns[entries]), self.matrix.values[entries])

    def to(self, dtype: torch.dtype, device: torch.device | None = None) -> Self:
        matrix = as_matrix(self.matrix, dtype=dtype, device=device, check_finite=False)
        assert isinstance(matrix, Sparse)
        return type(self)(matrix)

    def take_columns(self, columns: Tensor) -> Self:
        return type(self)(self.matrix.transposed.take(columns).transposed)


Targets = Tensor | SparseTargets


def as_rows(targets: Targets) -> RowMatrix:
    """Targets (n, k) as a matrix, with no copy."""
    return Dense(targets) if isinstance(targets, Tensor) else targets.matrix


def take_rows(targets: Targets, rows: Tensor) -> Targets:
    """The targets of these rows, in the same form."""
    return targets[rows.to(targets.device)] if isinstance(targets, Tensor) else SparseTargets(targets.matrix.take(rows))


def as_codes(targets: Targets) -> Tensor:
    """Targets (n,), which are class codes and never sparse."""
    assert isinstance(targets, Tensor)
    return targets


def sample_of(targets: Targets) -> Tensor:
    """The targets of a few rows, evenly spaced."""
    return targets[:: 1 + len(targets) // _SAMPLE_ROWS]


def dense_chunks(targets: Targets) -> Iterator[tuple[slice, Tensor]]:
    """Targets (n, k), a few rows at a time."""
    size = rows_per_chunk(targets.shape[1] * torch.float64.itemsize, targets.device, cpu_bytes=MIB)
    return ((rows, targets[rows]) for rows in chunks(len(targets), size))


def check_targets(loss: Loss, targets: Targets) -> None:
    if isinstance(targets, Tensor):
        loss.check_targets(targets)
        return
    for rows, chunk in dense_chunks(targets):
        try:
            loss.check_targets(chunk)
        except ValueError as error:
            if not rows.start:
                raise
            raise ValueError(f"{error} (counting from row {rows.start})") from error
