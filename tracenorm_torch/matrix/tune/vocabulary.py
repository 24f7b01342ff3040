"""Held-out rows of text, as a vectoriser that had not seen them would have made them.

A vocabulary that was fitted to X knows every word of X, and each row is scaled to one length. A new text loses its
unknown words before it is scaled, so its known ones weigh more, and a model is surer of it than of a held-out row.
"""

from dataclasses import replace

import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.sparse import Sparse
from tracenorm_torch.matrix.data.columns import used_columns
from tracenorm_torch.matrix.data.examples import Examples
from tracenorm_torch.matrix.risk.examples import is_wide_and_sparse

_SAME_LENGTH = 1e-3  # relative


def has_own_vocabulary(examples: Examples) -> bool:
    """Whether X is wide and sparse, with no empty column, and all its rows that have entries are of one length."""
    matrix, processes = examples.matrix, examples.matrix.processes
    if not is_wide_and_sparse(matrix) or processes.any(not isinstance(matrix, Sparse)):
        return False
    assert isinstance(matrix, Sparse)
    lengths = _lengths(matrix)
    longest = processes.max(torch.cat([lengths, lengths.new_zeros(1)]).max())
    is_uneven = processes.any(bool(((lengths > 0) & (lengths < (1 - _SAME_LENGTH) * longest)).any()))
    return not is_uneven and bool(used_columns(matrix).all())


def as_new_text(held_out: Examples, training: Examples) -> Examples:
    matrix = held_out.matrix
    assert isinstance(matrix, Sparse) and isinstance(training.matrix, Sparse)
    known = matrix.with_values(matrix.values * used_columns(training.matrix)[matrix.columns])
    stretches = (_lengths(matrix) / _lengths(known)).nan_to_num(0, 0)
    rows = known.with_values(known.values * stretches[matrix.row_of_each_entry()])
    return replace(held_out, matrix=rows.distributed_over(matrix.processes))


def _lengths(matrix: Sparse) -> Tensor:
    return matrix.values.new_zeros(matrix.shape[0]).index_add_(0, matrix.row_of_each_entry(), matrix.values**2).sqrt()
