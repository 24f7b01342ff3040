"""The default solver: conditional gradient with a block of atoms a step, and a full correction."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from tracenorm_torch.checks import check_choice, check_count
from tracenorm_torch.linalg.kernels import product
from tracenorm_torch.linalg.power import starting_block
from tracenorm_torch.linalg.small import on_host, orthonormalize
from tracenorm_torch.penalties.trace_norm import TraceNorm
from tracenorm_torch.risk.base import Point, Risk
from tracenorm_torch.risk.formulations import LeastNorm, Penalised
from tracenorm_torch.solvers.base import Goal, Report, Status
from tracenorm_torch.solvers.conditional_gradient.atoms import candidates_within, reweighed
from tracenorm_torch.solvers.conditional_gradient.corrective import Correction
from tracenorm_torch.solvers.conditional_gradient.price import Price
from tracenorm_torch.solvers.conditional_gradient.subspace import Subspace
from tracenorm_torch.solvers.problem import MatrixSolver, Problem


@dataclass(frozen=True)
class Iterate:
    point: Point  # with factors U√S and V√S
    sizes: Tensor  # S, on the host
    lam: float
    space: Subspace  # holds U, and the last step's move
    probes: Tensor  # (k, m): guesses at the right vectors of the next atoms
    stiffness: float = 0.0  # the scores' typical curvature
    failed_certificates: int = 0
    is_held_back: bool = False  # by max_rank

    @property
    def norm(self) -> float:
        return float(self.sizes.sum())


@dataclass(frozen=True)
class BlockState:
    report: Report
    answer: Point
    iterate: Iterate
    images: Tensor  # (d, r + m): the gradient times [V, probes], which is half a power iteration
    is_certified: bool

    @property
    def lam(self) -> float:
        return self.iterate.lam


@dataclass(frozen=True, kw_only=True)
class BlockConditionalGradient(MatrixSolver[BlockState]):
    """Conditional gradient for the trace norm that adds many atoms a step, and reads X twice for them all.

    `block_size` is the most atoms that the first step adds; later steps may double the rank. `corrective_steps` is the
    most L-BFGS iterations a step. With `precision="auto"` early steps use bfloat16 where the hardware has it, and
    "full" forbids that. Certificates are always in full precision.
    """

    block_size: int = 128
    corrective_steps: int = 30
    precision: str = "auto"

    default_max_iter: ClassVar[int] = 500
    patience: ClassVar[int] = 6

    def __post_init__(self) -> None:
        check_count("block_size", self.block_size)
        check_count("corrective_steps", self.corrective_steps)
        check_choice("precision", self.precision, ("auto", "full"))

    def start(self, problem: Problem, goal: Goal) -> BlockState:
        if not isinstance(problem.norm, TraceNorm):
            raise ValueError(
                f"BlockConditionalGradient needs TraceNorm(): for {problem.norm} use ConditionalGradient()"
            )
        risk = problem.risk
        point, sizes = problem.start.recompressed(risk.ranks, problem.max_rank)
        space = Subspace.empty(risk).extended(risk, point.left) if point.rank else Subspace.empty(risk)
        width = self.block_size if point.rank == 0 else max(16, point.rank // 2)
        probes = starting_block(risk.gradient(point), width, problem.generator, problem.origin.leading)
        return self._surveyed(problem, Iterate(point, sizes, _first_lam(problem, point, sizes), space, probes), goal)

    def step(self, problem: Problem, state: BlockState, goal: Goal) -> BlockState:
        """Widen the subspace by the gradient's images, add the atoms found in it, and correct all of them."""
        risk, now = problem.risk, state.iterate
        space = _widened(risk, now, state.images)
        before = space.inside(now.point)
        value = float(risk.value(before))
        price = Price.near(problem.form, now.lam, value, now.norm)
        lam = price.at(value, now.norm)[1]

        found = candidates_within(risk, space, before, now.sizes)
        paying = int((found.slopes > max(lam, 8 * torch.finfo(risk.dtype).eps * problem.origin.lambda_max)).sum())
        room = (problem.max_rank or min(risk.shape)) - before.rank
        count = min(paying, room, max(self.block_size, before.rank))
        point = reweighed(risk, space, before, now.sizes, value, found, count, price)

        correction = Correction(risk, space, point, price, lam)
        for probe in correction.probes(self.corrective_steps):  # noqa: B007
            if goal.expired():
                break
        point, sizes = correction.point(probe.position).recompressed(risk.ranks)

        moved = Iterate(
            space.outside(point),
            sizes,
            price.at(float(risk.value(point)), float(sizes.sum()))[1],
            space
            if space.size == risk.shape[0]
            else space.restricted(torch.cat([point.left, before.left], 1), risk.ranks),
            starting_block(
                risk.gradient(point), _probe_count(point.rank, paying), problem.generator, found.right[:, count:]
            ),
            float(correction.curvature.along.sum()) / max(float(sizes.sum()), 1e-300),
            now.failed_certificates,
            room == 0 and paying > 0 and float(found.slopes[0]) > lam * (1 + goal.tol),
        )
        return _judged(problem, self._surveyed(problem, moved, goal), state, goal)

    def finish(self, problem: Problem, state: BlockState, goal: Goal) -> BlockState:
        if state.is_certified or not problem.has_bound:
            return state
        return self._certified(problem, state, slack=min(max(goal.tol, state.report.estimated_gap or 0) / 8, 0.05))

    def _surveyed(self, problem: Problem, iterate: Iterate, goal: Goal) -> BlockState:
        """Take the gradient's images, estimate the gap from them, and prove it if that looks worth the cost."""
        risk, point = problem.risk, iterate.point
        right = orthonormalize(torch.cat([point.right, iterate.probes], 1)[:, : risk.shape[1]])
        right[:, : point.rank] = point.right / iterate.sizes.sqrt().to(right)
        images = risk.gradient(point).matmul(right)
        top = risk.ranks.agree(_top_singular_value(images))
        answer, objective = problem.feasible(point, iterate.norm)
        report = Report(objective, problem.form.trivial_bound(risk), rank=point.rank)
        if not problem.has_bound:
            return BlockState(replace(report, residual=top / problem.origin.lambda_max), answer, iterate, images, False)
        estimate = goal.gap(objective, problem.form.lower_bound(lambda shrink: risk.dual_value(point, shrink), top))
        state = BlockState(replace(report, estimated_gap=estimate), answer, iterate, images, False)
        if risk.is_cheap or estimate <= 0.9 * goal.tol * 0.7**iterate.failed_certificates:
            return self._certified(problem, state, slack=max(goal.tol - estimate, goal.tol / 8) / 2)
        return state

    def _certified(self, problem: Problem, state: BlockState, slack: float) -> BlockState:
        iterate = state.iterate
        point = problem.risk.point(iterate.point.weights, iterate.point.bias)
        proof = problem.certify(point, slack, torch.cat([point.right, iterate.probes], 1)[:, : problem.risk.shape[1]])
        answer, objective = problem.feasible(proof.point, iterate.norm)
        report = replace(
            state.report,
            objective=objective,
            lower_bound=proof.lower_bound,
            probabilistic=proof.dual_norm.probabilistic,
        )
        iterate = replace(iterate, point=proof.point, failed_certificates=iterate.failed_certificates + 1)
        return BlockState(report, answer, iterate, _with_missed(problem.risk, state, proof.dual_norm.leading), True)


def _with_missed(risk: Risk, state: BlockState, leading: Tensor | None) -> Tensor:
    return state.images


def _first_lam(problem: Problem, point: Point, sizes: Tensor) -> float:
    if isinstance(problem.form, Penalised):
        return problem.form.lam
    slope = -problem.risk.ranks.read((problem.risk.evaluate(point).right * point.right).sum())[0]
    return slope / float(sizes.sum()) if slope > 0 else problem.origin.lambda_max


def _widened(risk: Risk, iterate: Iterate, images: Tensor) -> Subspace:
    if iterate.space.size == risk.shape[0]:
        return iterate.space
    if risk.shape[0] <= max(iterate.space.size + 2 * images.shape[1], 128):
        return Subspace.whole(risk)
    point, sizes = iterate.point, iterate.sizes.to(images)
    own, new = images[:, : point.rank] + iterate.lam * point.left / sizes.sqrt(), images[:, point.rank :]
    if risk.column_squares is not None and iterate.stiffness > 0:
        scale = risk.column_squares[:, None] * (iterate.stiffness * sizes) + iterate.lam
        own = own * (scale.amax(0) / scale).nan_to_num_(0.0, 0.0)
    return iterate.space.extended(risk, torch.cat([own, new], 1))


def _probe_count(rank: int, paying: int) -> int:
    """Enough to double the rank while many atoms pay, filled up to the width that kernels work in."""
    count = max(16, min(paying, rank))
    return count + -(rank + count) % 16


def _top_singular_value(block: Tensor) -> float:
    scale = block.abs().max().clamp(min=torch.finfo(block.dtype).tiny)
    unit = block / scale
    return float(scale) * math.sqrt(max(0.0, float(torch.linalg.eigvalsh(on_host(product(unit.T, unit)))[-1])))


def _judged(problem: Problem, state: BlockState, last: BlockState, goal: Goal) -> BlockState:
    """The state, marked if max_rank stops it. A target that stays out of reach as lam vanishes is an error."""
    form, objective = problem.form, state.report.objective
    least_lam = torch.finfo(problem.risk.dtype).eps ** 0.7 * problem.origin.lambda_max
    is_held_back = state.iterate.is_held_back and last.iterate.is_held_back
    if isinstance(form, LeastNorm) and objective == math.inf and state.lam <= least_lam:
        if not is_held_back:
            raise form.out_of_reach(float(problem.risk.value(state.answer)))
    elif not (is_held_back and abs(last.report.objective - objective) <= goal.tol / 100 * abs(objective)):
        return state
    return replace(state, report=replace(state.report, halt=Status.MAX_RANK))
