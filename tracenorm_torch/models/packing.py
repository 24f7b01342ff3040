"""Factors that take no more room in a file than their product.

Of rank r, they hold r (d + k) numbers for r (d + k − r) degrees of freedom. In the basis where r rows of `right` are
those of the identity, these rows need not be stored.
"""

import torch
from torch import Tensor

from tracenorm_torch.storage import Record

_SLACK = 4096  # bytes, about a header's size: a smaller saving is not worth a change of basis


def is_oversize(features: int, right: Tensor) -> bool:
    outputs, rank = right.shape
    return (rank * (features + outputs) - features * outputs) * right.element_size() > _SLACK


def pivoted(left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """The same product, with `left` made of some of its columns."""
    if right.shape[1] > len(left):
        left, right = torch.eye(len(left)).to(left), right @ left.T
    rank, precise = min(right.shape), right.double().cpu()
    factors, swaps, _ = torch.linalg.lu_factor_ex(precise)
    order = list(range(len(right)))
    for row, other in enumerate((swaps - 1).tolist()):
        order[row], order[other] = order[other], order[row]
    lower = factors[:, :rank]
    mixing = torch.eye(len(right), rank, dtype=precise.dtype, device="cpu")
    mixing[rank:] = torch.linalg.solve_triangular(
        lower[:rank], lower[rank:], upper=False, left=False, unitriangular=True
    )
    return left @ right[order[:rank]].T, mixing[torch.tensor(order, device="cpu").argsort()].to(right)


def packed(record: Record) -> Record:
    """A model's record without those rows, if it is larger than its dense weights."""
    left, right = record.tensors["left"].detach(), record.tensors["right"].detach()
    if not is_oversize(len(left), right):
        return record
    if (pivots := _identity_rows(right)) is None or right.shape[1] > len(left):
        left, right = pivoted(left, right)
        pivots = _identity_rows(right)
    assert pivots is not None
    rest = right[_other_rows(len(right), pivots)]
    return Record({**record.tensors, "left": left, "right": rest}, {**record.fields, "pivots": pivots})


def right_factor(record: Record) -> Tensor:
    stored, pivots = record.tensors["right"], record.fields.get("pivots")
    if pivots is None:
        return stored
    right = stored.new_zeros(len(stored) + len(pivots), len(pivots))
    right[pivots, range(len(pivots))], right[_other_rows(len(right), pivots)] = 1, stored
    return right


def _identity_rows(right: Tensor) -> list[int] | None:
    is_unit = (right == 1) & ((right != 0).sum(1, keepdim=True) == 1)
    return is_unit.byte().argmax(0).tolist() if is_unit.any(0).all() else None


def _other_rows(count: int, rows: list[int]) -> list[int]:
    return sorted(set(range(count)) - set(rows))
