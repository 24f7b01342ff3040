"""A few matrices with their scores cached, so that searching their combinations never touches X."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.base import LinearOperator
from tracenorm_torch.linalg.operators.factored import Factored
from tracenorm_torch.linalg.small import placed, svd, thin_qr
from tracenorm_torch.matrix.risk.base import Evaluation, Point, Risk
from tracenorm_torch.matrix.risk.dense import is_tall
from tracenorm_torch.matrix.solvers.subspace import Subspace
from tracenorm_torch.penalties.atomic import AtomicNorm
from tracenorm_torch.runtime.kernels import product
from tracenorm_torch.runtime.summation import row_product


@dataclass(frozen=True)
class ThinHull:
    """Member j is basis @ rights[j].T."""

    space: Subspace
    rights: Tensor  # (m, k, q)
    needed: int = 0  # the basis's size when it was last compressed

    def include(self, risk: Risk, member: Factored | Tensor) -> "ThinHull":
        space = self.space
        if isinstance(member, Tensor):
            right = product(member.T, space.basis)
        else:
            space = space if space.is_whole else space.extend(risk, member.left)
            right = product(member.right, product(member.left.T, space.basis))
        rights = self.rights.new_zeros(len(self.rights) + 1, *right.shape)
        rights[:-1, :, : self.space.size], rights[-1] = self.rights, right
        return ThinHull(space, rights, self.needed)

    def with_combination(self, weights: Tensor) -> "ThinHull":
        return replace(self, rights=torch.cat([self.rights, _combine(weights, self.rights)[None]]))

    def keep(self, risk: Risk, members: Tensor) -> "ThinHull":
        """Some members. Whenever the basis has grown by a quarter, it is cut down to what they span."""
        rights = self.rights[members]
        if self.space.size <= self.needed * 5 // 4 + 8 or not len(rights):
            return replace(self, rights=rights)
        scales = rights.abs().amax((1, 2), keepdim=True).clamp(min=torch.finfo(risk.dtype).tiny)
        _, values, axes = svd(placed(thin_qr((rights / scales).flatten(0, 1))[1]))
        rotation = risk.processes.agree(axes[values > 8 * torch.finfo(risk.dtype).eps * values[0]].T).to(rights)
        if rotation.shape[1] == self.space.size:
            return ThinHull(self.space, rights, self.space.size)
        space = self.space.rotate(rotation)
        return ThinHull(space, rights @ rotation, space.size)

    def seen_by(self, risk: Risk) -> "ThinHull":
        """The same members, with the scores of another risk's examples."""
        return replace(self, space=Subspace.of(risk, self.space.basis))

    def point(self, weights: Tensor) -> Point:
        return Point(self.space.basis, _combine(weights, self.rights), None, self.space.rows.to_dense())

    def gradient(self, risk: Risk, found: Evaluation) -> Tensor:
        """The risk's derivative in each weight, from its evaluation at a `point`, to which columns may be added."""
        return _pair(self.rights, found.in_right[:, : self.space.size])

    def pairings(self, matrix: LinearOperator) -> Tensor:
        """⟨matrix, member⟩ for each member."""
        return _pair(self.rights, matrix.rmatmul(self.space.basis))


@dataclass(frozen=True)
class DenseHull:
    """Dense members, with their dense scores."""

    members: Tensor  # (m, d, k)
    scores: Tensor  # (m, n, k)

    def include(self, risk: Risk, member: Factored | Tensor) -> "DenseHull":
        dense = member if isinstance(member, Tensor) else member.to_dense()
        return self._with(dense, risk.embed(dense))

    def with_combination(self, weights: Tensor) -> "DenseHull":
        return self._with(_combine(weights, self.members), _combine(weights, self.scores))

    def keep(self, risk: Risk, members: Tensor) -> "DenseHull":
        return DenseHull(self.members[members], self.scores[members])

    def seen_by(self, risk: Risk) -> "DenseHull":
        scores = risk.embed(self.members.transpose(0, 1).flatten(1))
        scores = scores.reshape(len(scores), len(self.members), risk.shape[1])
        return DenseHull(self.members, scores.transpose(0, 1).contiguous())

    def point(self, weights: Tensor) -> Point:
        identity = torch.eye(self.members.shape[2], dtype=weights.dtype, device=weights.device)
        return Point(_combine(weights, self.members), identity, None, _combine(weights, self.scores))

    def gradient(self, risk: Risk, found: Evaluation) -> Tensor:
        gradient = found.in_embedded[:, : risk.shape[1]].reshape(-1, 1)
        return risk.processes.sum(row_product(self.scores.flatten(1).T, gradient)[:, 0])

    def pairings(self, matrix: LinearOperator) -> Tensor:
        return _pair(self.members, matrix.to_dense())

    def _with(self, member: Tensor, scores: Tensor) -> "DenseHull":
        return DenseHull(torch.cat([self.members, member[None]]), torch.cat([self.scores, scores[None]]))


Hull = ThinHull | DenseHull


def empty_hull(risk: Risk, norm: AtomicNorm) -> Hull:
    space, (features, outputs) = Subspace.empty(risk), risk.shape
    if norm.is_low_rank:
        return ThinHull(space, space.basis.new_zeros(0, outputs, 0))
    if not is_tall(risk):  # X is narrower than the scores; its basis is never compressed, so zeros stay exact
        whole = Subspace.of(risk, torch.eye(features, dtype=risk.dtype, device=risk.device))
        return ThinHull(whole, space.basis.new_zeros(0, outputs, features), features)
    return DenseHull(
        space.basis.new_zeros(0, features, outputs), space.basis.new_zeros(0, space.rows.shape[0], outputs)
    )


def _combine(weights: Tensor, stack: Tensor) -> Tensor:
    return (weights @ stack.flatten(1)).reshape(stack.shape[1:])


def _pair(stack: Tensor, matrix: Tensor) -> Tensor:
    return stack.flatten(1) @ matrix.flatten()
