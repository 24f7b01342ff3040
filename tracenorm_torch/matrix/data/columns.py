"""The columns that a wide, sparse X uses. The others have zero weights at the optimum, and cost a fit nothing."""

import mmap
from dataclasses import dataclass, replace
from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tracenorm_torch.linalg.operators.rows import Dense, RowMatrix
from tracenorm_torch.linalg.operators.sparse import Sparse
from tracenorm_torch.matrix.data.examples import Examples, Unrounded
from tracenorm_torch.matrix.risk.examples import is_wide_and_sparse
from tracenorm_torch.models.low_rank import LowRankLinear

_MOST_USED = 7 / 8  # of the columns; fewer empty ones do not repay a copy of the entries


def used_columns(matrix: Sparse) -> Tensor:
    """1 for each column that has an entry on some process, and 0 for the others."""
    flags = torch.zeros(matrix.shape[1], dtype=torch.int32, device=matrix.device)
    return matrix.processes.max(flags.index_fill_(0, matrix.columns.long(), 1))


@dataclass(frozen=True)
class UsedColumns:
    """The way to examples and models that have only these columns, and back."""

    indices: Tensor | None  # None: all of them
    width: int

    @classmethod
    def of(cls, examples: Examples, keeps_all: bool = False) -> Self:
        matrix, width = examples.matrix, examples.matrix.shape[1]
        if not is_wide_and_sparse(matrix) or matrix.processes.any(keeps_all or not isinstance(matrix, Sparse)):
            return cls(None, width)
        assert isinstance(matrix, Sparse)
        indices = used_columns(matrix).nonzero()[:, 0]
        return cls(indices if 0 < len(indices) <= _MOST_USED * width else None, width)

    def restrict(self, examples: Examples) -> Examples:
        """Entries in other columns, which a validation set may have, are left out."""
        if self.indices is None:
            return examples
        matrix, given = _with_columns(examples.matrix, self.indices), examples.unrounded
        if given is not None:
            given = Unrounded(_with_columns(given.matrix, self.indices), given.targets, matrix)
        return replace(examples, matrix=matrix, unrounded=given)

    def narrow(self, model: LowRankLinear) -> LowRankLinear:
        """For a start, with the same attributes."""
        if self.indices is None:
            return model
        if model.in_features != self.width:
            raise ValueError(f"init takes {model.in_features} features, but this data has {self.width}")
        narrow = LowRankLinear(model.left[self.indices.to(model.left.device)], model.right, model.bias)
        vars(narrow).update({name: value for name, value in vars(model).items() if not name.startswith("_")})
        return narrow

    def expand(self, model: LowRankLinear) -> None:
        """Give a fitted model all the columns. Its certificate stands."""
        if self.indices is not None:
            info, model.fit_info = model.fit_info, {}
            model.left = nn.Parameter(self.expanded(model.left.detach()))
            model.fit_info = info
            if "projection" in model.settings:
                model.settings["projection"] = self.expanded(model.settings["projection"])

    def expanded(self, factor: Tensor) -> Tensor:
        """With rows of zeros for the other columns. On the host they take no memory until they are written to."""
        if self.indices is None:
            return factor
        if factor.device.type != "cpu" or not factor.numel():
            return factor.new_zeros(self.width, factor.shape[1]).index_copy_(0, self.indices, factor)
        pages = mmap.mmap(-1, self.width * factor[0].nbytes, access=mmap.ACCESS_COPY)
        return torch.frombuffer(pages, dtype=factor.dtype).view(self.width, -1).index_copy_(0, self.indices, factor)


def _with_columns(matrix: RowMatrix, indices: Tensor) -> RowMatrix:
    indices, shape = indices.to(matrix.device), (matrix.shape[0], len(indices))
    if not isinstance(matrix, Sparse):
        kept = torch.cat([indices.new_zeros(0, shape[1]), *(block[:, indices] for _, block in matrix.blocks())])
        return Dense(kept.to(matrix.dtype)).distributed_over(matrix.processes)
    places = torch.searchsorted(indices, matrix.columns.long()).clamp_(max=shape[1] - 1)
    is_kept = indices[places] == matrix.columns
    starts = F.pad(is_kept.cumsum(0), (1, 0))[matrix.starts].to(matrix.starts.dtype)
    return Sparse(starts, places[is_kept], matrix.values[is_kept], shape).distributed_over(matrix.processes)
