"""A problem in a d×k matrix, and what all its solvers have in common."""

from dataclasses import dataclass, replace
from typing import ClassVar, Protocol, TypeVar

import torch
from torch import Tensor

from tracenorm_torch.driver.solver import Report, Solver
from tracenorm_torch.matrix.risk.base import Point, Risk
from tracenorm_torch.matrix.risk.certificate import Certificate, certify
from tracenorm_torch.matrix.risk.formulations import Formulation
from tracenorm_torch.matrix.risk.null_model import NullModel
from tracenorm_torch.penalties.atomic import AtomicNorm
from tracenorm_torch.runtime.tensor_cores import reduced_precision


@dataclass(frozen=True, kw_only=True)
class Problem:
    risk: Risk
    norm: AtomicNorm
    form: Formulation
    null: NullModel
    start: Point  # the null model's, or a warm start
    generator: torch.Generator
    max_rank: int | None = None
    margin: float = 0.0  # stay this far inside a constraint, relatively, so that it holds for the rounded model
    earlier_states: tuple["MatrixState", ...] = ()  # on a path: the last states at the lams before, up to `start`
    allows_float64: bool = False  # whether a run that stalls will go on in float64
    exact_risk: Risk | None = None  # on the data as given, if `risk` has it rounded. Proofs are then made on this

    @property
    def has_bound(self) -> bool:
        """With no penalty and no constraint, only a gradient of exactly zero gives one."""
        return self.form.given_lam != 0 or self.form.ridge > 0 or self.null.lambda_max == 0

    @property
    def gradient_noise(self) -> float:
        """The dual norm that rounding alone can give the gradient."""
        return 8 * torch.finfo(self.risk.dtype).eps * self.null.lambda_max

    @reduced_precision(False)
    def certify(self, point: Point, slack: float, start: Tensor | None = None) -> Certificate:
        risk, exact = self.exact_risk or self.risk, point
        if self.exact_risk is not None:
            exact, start = point.to(risk.dtype), None if start is None else start.to(risk.dtype)
        with risk.holding(exact):
            certificate = certify(risk, self.norm, self.form, exact, self.generator, slack, start, self.null.value)
        if self.exact_risk is None:
            return certificate
        if certificate.point.embedded is exact.embedded:  # which spares a copy of it
            certificate = replace(certificate, point=replace(certificate.point, embedded=point.embedded))
        return certificate.rounded(self.risk.dtype)


class MatrixState(Protocol):
    @property
    def report(self) -> Report: ...

    @property
    def answer(self) -> Point:
        """The feasible point that the report's objective belongs to."""

    @property
    def lam(self) -> float:
        """The penalty that would give this answer."""


MatrixStateT = TypeVar("MatrixStateT", bound=MatrixState)


class MatrixSolver(Solver[Problem, MatrixStateT]):
    """A solver for `tn.fit`."""

    takes_ridge: ClassVar[bool] = False
    has_dense_weights: ClassVar[bool] = False  # even under the trace norm, where others give factors U√S and V√S
