"""The block method: conditional gradient with many atoms a step, and a full correction.

The weights are W = U S Vᵀ, a sum of rank-one atoms. A conditional-gradient atom is a top singular pair of the gradient
G = Xᵀ R, and every pair whose value is above lam lowers the objective. Each step takes one round of a randomized block
power iteration, split in two halves, and does all its other work in a small subspace of features:

1. Expand the subspace by G @ [V, probes], the first half, and store X in it. This reads X once.
2. Add atoms: the singular pairs of G within the subspace (the second half) that are above lam.
3. Correct all atoms and the intercept together, by L-BFGS on the factors. Neither this nor step 2 touches X,
   until the subspace is the whole space. With many classes L-BFGS runs on a cheap local model of the risk.
4. Choose new probes, and estimate the gap from the new G @ [V, probes], which reads X once more and also serves the
   next step's expansion. A gap that looks small enough is proved.

The steps form G only with few outputs, or once the subspace is the whole space. With few outputs a late step begins
part 4 with the proof, which forms the gradient that the estimate needs.

A wide, sparse X is cheaper than any subspace of it. There the subspace serves only part 2, and part 3 works on X.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

from tracenorm_torch.checks import check_choice, check_count
from tracenorm_torch.driver.solver import Goal
from tracenorm_torch.matrix.solvers.base import MatrixSolver, Problem
from tracenorm_torch.matrix.solvers.block.atoms import add_atoms, drop_spent_atoms, find_candidates, tidy
from tracenorm_torch.matrix.solvers.block.corrective import correct
from tracenorm_torch.matrix.solvers.block.gap import estimate_gap, halt_at_limits, prove_gap
from tracenorm_torch.matrix.solvers.block.merit import AugmentedLagrangian
from tracenorm_torch.matrix.solvers.block.oracle import grow
from tracenorm_torch.matrix.solvers.block.sketch import (
    expand_subspace,
    gradient_within,
    measure_covariance,
    update_probes,
    update_sketch,
)
from tracenorm_torch.matrix.solvers.block.starts import cold_start, path_start
from tracenorm_torch.matrix.solvers.block.state import BlockState
from tracenorm_torch.matrix.solvers.monitor import GapMonitor
from tracenorm_torch.matrix.solvers.tf32 import TF32Switch
from tracenorm_torch.penalties.trace_norm import TraceNorm
from tracenorm_torch.runtime.tensor_cores import reduced_precision


@dataclass(frozen=True, kw_only=True)
class BlockConditionalGradient(MatrixSolver[BlockState]):
    """Conditional gradient for the trace norm that adds many atoms a step, and reads X twice for them all.

    It is the default solver. It extends the method of Harchaoui, Juditsky and Nemirovski (2015) by a block oracle
    (Halko, Martinsson and Tropp, 2011) and a corrective step on the factors (Zhang, Yu and Schuurmans, 2012).

    Args:
        block_size: The number of directions that the first step tries. Later steps may double the rank.
        precision: With "auto", early steps and local models find their directions by bfloat16 products where the
            hardware has them, and a GPU uses TF32 for as long as steps gain by it. "full" forbids both. Objectives and
            certificates are always in full precision.
    """

    block_size: int = 64
    precision: str = "auto"

    default_max_iter: ClassVar[int] = 500
    patience: ClassVar[int] = 6
    takes_ridge: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_count("block_size", self.block_size)
        check_choice("precision", self.precision, ("auto", "full"))

    def start(self, problem: Problem, goal: Goal) -> BlockState:
        if not isinstance(problem.norm, TraceNorm):
            raise ValueError(
                f"BlockConditionalGradient needs TraceNorm(): for {problem.norm} leave `solver` out, or use "
                "ConditionalGradient()"
            )
        may_round = self.precision == "auto"
        tf32 = TF32Switch.first(problem.risk) if may_round else TF32Switch()
        iterate, sketch = path_start(problem, tf32) or cold_start(problem, self.block_size, may_round, tf32)
        return estimate_gap(problem, goal, GapMonitor.at(problem, iterate.norm), iterate, sketch)

    def step(self, problem: Problem, state: BlockState, goal: Goal) -> BlockState:
        """Expand the subspace, add atoms, correct, and estimate the gap."""
        if problem.risk.is_wide_and_sparse:
            return self._step_among_all_features(problem, state, goal)
        state = measure_covariance(problem, state)
        space = expand_subspace(problem, state)
        before = state.iterate.inside(space)
        merit = AugmentedLagrangian.near(problem, before)

        with reduced_precision(state.sketch.tf32.is_on):
            found = find_candidates(problem.risk, gradient_within(problem, space, state), before)
            grown = add_atoms(problem, space, before, found, merit, most=max(2 * self.block_size, before.point.rank))
        if goal.expired():
            return state
        grown, curvature = correct(problem, goal, space.rows, grown, merit, state, self.precision == "auto")
        corrected = drop_spent_atoms(problem, grown, merit)

        sketch = update_sketch(problem, state, space, before, corrected, merit, curvature)
        new_state = estimate_gap(problem, goal, state.monitor, corrected.outside(space), sketch)
        return halt_at_limits(problem, goal, new_state, state)

    def _step_among_all_features(self, problem: Problem, state: BlockState, goal: Goal) -> BlockState:
        before, merit = state.iterate, AugmentedLagrangian.near(problem, state.iterate)
        products = state.gradient_products[:, before.point.rank :]
        grown, found = before, None
        if state.sketch.last_gain < math.inf or not before.point.rank:  # else the start's misfit makes many atoms pay
            grown, found = grow(problem, before, merit, products, state.sketch.gradient)
        if goal.expired():
            return state
        grown, _ = correct(problem, goal, problem.risk.given_rows, grown, merit, state, self.precision == "auto")
        corrected = tidy(problem, goal, grown, merit, gain=merit.value(before) - merit.value(grown))
        sketch = update_probes(problem, state.sketch, before, corrected, merit, found)
        return halt_at_limits(problem, goal, estimate_gap(problem, goal, state.monitor, corrected, sketch), state)

    def finish(self, problem: Problem, state: BlockState, goal: Goal) -> BlockState:
        return prove_gap(problem, goal, state, is_last=True)
