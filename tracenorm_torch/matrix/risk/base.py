"""A smooth convex function of a d×k matrix, as the matrix solvers see it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.base import LinearOperator
from tracenorm_torch.linalg.operators.factored import Factored, balance
from tracenorm_torch.linalg.operators.rows import Dense, RowMatrix
from tracenorm_torch.runtime.collectives import ALONE, Processes
from tracenorm_torch.runtime.kernels import product

LOSS_COST = 64  # multiply-adds that a loss's derivative costs for each score
_LEAST_CURVATURE = 1e-8  # of any score, relative to the largest


@dataclass(frozen=True)
class Point:
    """Weights left @ right.T and an intercept. Scores are embedded @ right.T + bias: a risk never reads `left`."""

    left: Tensor  # (d, r)
    right: Tensor  # (k, r)
    bias: Tensor | None  # (k,)
    embedded: Tensor  # (n, r): X @ left, kept so that a search never touches X

    @property
    def weights(self) -> Factored:
        return Factored(self.left, self.right)

    @property
    def rank(self) -> int:
        return self.right.shape[1]

    def to(self, dtype: torch.dtype) -> "Point":
        bias = None if self.bias is None else self.bias.to(dtype)
        return Point(self.left.to(dtype), self.right.to(dtype), bias, self.embedded.to(dtype))

    def scaled(self, factor: float) -> "Point":
        """The weights times a factor of at least 0, with factors as balanced as before."""
        root = factor**0.5
        return Point(self.left * root, self.right * root, self.bias, self.embedded * root)

    def plus(self, other: "Point") -> "Point":
        """The sum of both weights, with the other's intercept."""
        if other.rank == 0:
            return replace(self, bias=other.bias)
        left, right = torch.cat([self.left, other.left], 1), torch.cat([self.right, other.right], 1)
        return Point(left, right, other.bias, torch.cat([self.embedded, other.embedded], 1))

    def beyond(self, last: "Point", length: float) -> "Point":
        """The weights self + length · (self − last), without touching X, and with the last intercept."""
        return replace(self, right=self.right * (1 + length)).plus(replace(last, right=last.right * -length))

    def recompress(self, processes: Processes = ALONE, max_rank: int | None = None) -> tuple["Point", Tensor]:
        """The same point with factors U√S and V√S of least width, and S in float64 on the host."""
        to_left, values, to_right = processes.agree(balance(self.left, self.right))
        to_left, to_right = to_left[:, :max_rank].to(self.left), to_right[:, :max_rank].to(self.right)
        left, right = product(self.left, to_left), product(self.right, to_right)
        return Point(left, right, self.bias, product(self.embedded, to_left)), values[:max_rank]


class Evaluation(NamedTuple):
    """A risk's value (a scalar tensor), and its gradient in each part of a point.

    Only `in_embedded` is one process's. From `Risk.within`, it is the gradient in the left factor, over all processes.
    """

    value: Tensor
    in_embedded: Tensor
    in_right: Tensor
    in_bias: Tensor


Within = Callable[[Tensor, Tensor, Tensor | None], Evaluation]  # of a left factor in a subspace, a right one and a bias


class Curvature(NamedTuple):
    """An approximate, separable model of the Hessian, for rows embedded in q dimensions. It only preconditions."""

    diagonal: Tensor  # (k,): the Hessian's diagonal in the intercept
    centres: Tensor  # (k, q): the mean of the rows under each score's curvature; zero without an intercept
    covariance: Tensor  # (q, q): of the rows about those centres
    along_right: Tensor  # (r,): the mean curvature of the scores along each column of `right`
    row_shares: Tensor | None = None  # (n,): each row's share of the curvature
    common: Tensor | float = 1.0  # the curvature of moving all scores together, relative to one by one; 0 for a softmax


def product_costs(size: float, rank: int, outputs: int) -> tuple[int, int]:
    """An evaluation's multiply-adds a row, in a subspace of this size: by dense weights, and by their factors."""
    return int(2 * size * outputs), int(2 * size + 3 * outputs) * rank


def evaluation_cost(size: int, rank: int, outputs: int) -> int:
    """The lesser of `product_costs`, and the loss."""
    return min(product_costs(size, rank, outputs)) + LOSS_COST * outputs


def centred_moments(
    diagonal: Tensor, sums: Tensor, squares: Tensor, has_intercept: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """A `Curvature`'s first three fields, from the rows' weighted sums (k, q) and sum of squares (q, q)."""
    diagonal = positive_diagonal(diagonal)
    centres = sums / diagonal[:, None] if has_intercept else torch.zeros_like(sums)
    return diagonal, centres, (squares - product(centres.T * diagonal, centres)) / diagonal.sum()


def positive_diagonal(diagonal: Tensor) -> Tensor:
    """A Hessian's diagonal with no entry so small that dividing by it would overflow."""
    largest = diagonal.max().clamp(min=torch.finfo(diagonal.dtype).tiny ** 0.5)
    return diagonal.clamp(min=_LEAST_CURVATURE * largest)


class Risk(ABC):
    """F(X W + b). X is the identity unless a subclass overrides `embed` and `pull_back`.

    A subclass sets `shape`, `dtype`, `device` and `budget`. Every process gets the same values.
    """

    shape: tuple[int, int]  # (d, k)
    dtype: torch.dtype
    device: torch.device
    budget: int  # bytes for temporaries
    processes: Processes = ALONE
    has_intercept: bool = False
    minimum: float = -float("inf")  # no value is below it
    column_squares: Tensor | None = None  # (d,): the mean square of each column of X
    row_count: int = 0  # of X, over all processes
    row_cost: float = 0.0  # of embedding one row in one direction, in dense multiply-adds
    ignores_common_shift: bool = False  # whether adding one number to all of a row's scores changes nothing
    may_cancel: bool = False  # whether a tiny value may be a difference of terms of the size that it has at W = 0
    is_on_gpus: bool = False  # whether every process's GPU holds all of its X, dense
    is_wide_and_sparse: bool = False  # whether X is, so that a subspace would be more work than X itself
    is_half: bool = False  # whether a GPU holds X in half precision, so that TF32 does not round it
    is_cheap: bool = False  # whether a certificate costs so little that every step may have one

    def embed(self, left: Tensor) -> Tensor:
        """X @ left."""
        return left

    def pull_back(self, block: Tensor) -> Tensor:
        """Xᵀ @ block."""
        return block

    @abstractmethod
    def value(self, point: Point) -> Tensor: ...

    @abstractmethod
    def evaluate(self, point: Point) -> Evaluation: ...

    @abstractmethod
    def residual(self, point: Point) -> LinearOperator:
        """R = ∇F at the point's scores, (n, k)."""

    @abstractmethod
    def dual_value(self, point: Point, shrink: float) -> float:
        """A lower bound on −F*(shrink · R), for 0 ≤ shrink ≤ 1."""

    @abstractmethod
    def curvature(self, point: Point, rows: RowMatrix) -> Curvature:
        """The Hessian's model at the point, for `rows` = X @ basis."""

    @abstractmethod
    def atom_curvatures(self, point: Point, embedded: Tensor, right: Tensor) -> Tensor:
        """Roughly the second derivative along each rank-one matrix whose scores are embedded[:, j] right[:, j]ᵀ."""

    def pass_seconds(self, rank: int | None) -> float:
        """What one pass over the scores takes, if it matters to a time limit, and else 0. Dense weights: None."""
        return 0.0

    def dual_function(self, point: Point) -> Callable[[float], float]:
        """`dual_value` at any shrink."""
        return partial(self.dual_value, point)

    def holding(self, point: Point) -> AbstractContextManager[None]:
        """A block of many passes over the scores of these weights, which are computed once if there is room."""
        return nullcontext()

    def gradient(self, point: Point) -> LinearOperator:
        """Xᵀ R, (d, k)."""
        return self.residual(point)

    def all_rows(self) -> RowMatrix:
        """X, in a form that is quick to multiply by."""
        return Dense(self.embed(torch.eye(self.shape[0], dtype=self.dtype, device=self.device)))

    @property
    def given_rows(self) -> RowMatrix:
        """X as it is stored, with no copy."""
        return self.all_rows()

    def within(self, rows: RowMatrix) -> Within:
        """`evaluate` as a function of (left, right, bias), with `rows` = X @ basis in the place of X."""

        def evaluate(left: Tensor, right: Tensor, bias: Tensor | None) -> Evaluation:
            found = self.evaluate(Point(left, right, bias, rows.matmul(left)))
            return found._replace(in_embedded=self.processes.sum(rows.local_rmatmul(found.in_embedded)))

        return evaluate

    def gradient_within(self, point: Point, rows: RowMatrix) -> Tensor:
        """rowsᵀ R, (q, k)."""
        return self.residual(point).rmatmul(rows.to_dense()).T

    def guess_intercept(self) -> Tensor | None:
        """Where the search for the intercept of zero weights begins."""
        return torch.zeros(self.shape[1], dtype=self.dtype, device=self.device) if self.has_intercept else None

    def with_best_intercept(self, point: Point) -> tuple[Point, float]:
        """The point with its intercept optimised, and what a dual value there must give up for rounding in it."""
        return point, 0.0

    def check_closed_forms(self, null: Point) -> None:  # noqa: B027
        """Raise ValueError if a user's loss disagrees with autograd near this point of zero weights."""

    def check_minimum(self, point: Point) -> None:  # noqa: B027
        """Raise ValueError if this point shows `minimum` to be wrong."""

    def in_low_precision(self) -> "Risk":
        """The same values, with quicker gradients of about three digits where the hardware has them."""
        return self

    def zero_point(self, bias: Tensor | None = None) -> Point:
        """W = 0."""
        return self.point(Factored.zeros(self.shape, self.dtype, self.device), bias)

    def point(self, weights: Factored, bias: Tensor | None = None) -> Point:
        if bias is None and self.has_intercept:
            bias = weights.right.new_zeros(self.shape[1])
        return Point(weights.left, weights.right, bias if self.has_intercept else None, self.embed(weights.left))
