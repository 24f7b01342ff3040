"""Rows that must stay on one side of a split: those of one of the user's groups, and the copies of a row."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.rows import RowMatrix
from tracenorm_torch.linalg.operators.sparse import Sparse
from tracenorm_torch.runtime.memory import rows_per_chunk
from tracenorm_torch.runtime.randomness import generator_from
from tracenorm_torch.targets import Label, as_array, codes_of, distinct_labels

_SHUFFLED_ROWS = 512
_BY_CHANCE = 0.25  # of rows with shuffled columns: if more of them are real rows, equal rows are not copies


def group_rows(matrix: RowMatrix, groups: Any = None) -> np.ndarray:
    """For each row of all processes, the position of its group's first row. `groups` has a label for each own row."""
    processes = matrix.processes
    with processes.failing_together():
        labels = None if groups is None else as_array(groups, "groups", matrix.shape[0])
        if labels is not None and labels.ndim != 1:
            raise ValueError(f"groups must have one label a row, but its shape is {labels.shape}")
        own: list[Label] = [] if labels is None else distinct_labels(labels, "groups")[0]
    processes.check_same({"groups": None if groups is None else "labels"})
    copies = _first_of_equals(_digests(matrix))
    if labels is None:
        return copies
    known = list(dict.fromkeys(label for part in processes.gather(own) for label in part))
    return _joined(copies, _first_of_equals(np.concatenate(processes.gather(codes_of(labels, known).numpy()))))


def _digests(matrix: RowMatrix) -> np.ndarray:
    """A number for each row of all processes, which only its copies share.

    A few categories make equal rows by chance, and new rows will equal them too. There each row counts as distinct.
    """
    processes, (count, width) = matrix.processes, matrix.shape
    keys = torch.randint(-(2**62), 2**62, (width,), generator=generator_from(0), device="cpu").mul_(2).add_(1)
    keys = keys.to(matrix.device)
    digests = np.concatenate(processes.gather(_hashed(matrix, keys)))
    _, distinct = np.unique(digests, return_index=True)
    if len(distinct) == len(digests):
        return digests

    first = sum(processes.gather(count)[: processes.index])
    sample, offsets = distinct[:_SHUFFLED_ROWS], keys.abs() >> 8
    places = np.flatnonzero((first <= sample) & (sample < first + count))
    shuffled = keys.new_zeros(len(sample))
    for rows, columns, values in _entries(matrix.take(torch.from_numpy(sample[places] - first))):
        moved = (torch.from_numpy(places).to(rows.device)[rows] + offsets[columns]) % len(sample)
        shuffled.index_add_(0, moved, _bits(values) * keys[columns])
    is_real = np.isin(np.sum(processes.gather(shuffled.cpu().numpy()), 0), digests)
    return np.arange(len(digests)) if is_real.mean() > _BY_CHANCE else digests


def _hashed(matrix: RowMatrix, keys: Tensor) -> np.ndarray:
    """Whole numbers add up exactly, so a row gets the same one anywhere, dense or sparse."""
    digests = keys.new_zeros(matrix.shape[0])
    if isinstance(matrix, Sparse):
        digests.index_add_(0, matrix.row_of_each_entry(), _bits(matrix.values) * keys[matrix.columns])
    else:
        for rows, piece in matrix.pieces(rows_per_chunk(keys.nbytes, matrix.device, cpu_bytes=2**20)):
            digests[rows] = _bits(piece).mul_(keys).sum(1)
    return digests.cpu().numpy()


def _entries(matrix: RowMatrix) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    if isinstance(matrix, Sparse):
        yield matrix.row_of_each_entry().long(), matrix.columns.long(), matrix.values
        return
    for part, block in matrix.blocks():
        rows, columns = block.nonzero().T
        yield rows + part.start, columns, block[rows, columns]


def _bits(values: Tensor) -> Tensor:
    return (values.float() + 0.0).view(torch.int32).long()  # adding 0 turns −0 into 0


def _first_of_equals(values: np.ndarray) -> np.ndarray:
    _, firsts, positions = np.unique(values, return_index=True, return_inverse=True)
    return firsts[positions]


def _joined(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Groups that share a row become one."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    links = coo_array((np.ones(len(one), bool), (one, other)), shape=(len(one), len(one)))
    return _first_of_equals(connected_components(links, directed=False)[1][one])
