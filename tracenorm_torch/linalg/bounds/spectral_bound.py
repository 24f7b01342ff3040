"""An upper bound on an operator's top singular value, as a certificate needs."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cache

import torch
from torch import Tensor

from tracenorm_torch.linalg.bounds.gram import dense_if_wide, gram_matrix, top_of_gram
from tracenorm_torch.linalg.bounds.lanczos import Lanczos
from tracenorm_torch.linalg.decompositions.power import triplets_along
from tracenorm_torch.linalg.operators.base import LinearOperator, is_wide, longest_side
from tracenorm_torch.linalg.small import (
    check_products,
    checked_scale,
    eigh,
    eigvalsh,
    on_host,
    orthonormalize,
    placed,
    svdvals,
    thin_qr,
    without,
)
from tracenorm_torch.runtime.collectives import Processes
from tracenorm_torch.runtime.deadline import is_overdue
from tracenorm_torch.runtime.kernels import product
from tracenorm_torch.runtime.randomness import gaussian

FAILURE_CHANCE = 1e-9  # of one probabilistic bound

_ALWAYS_EXACT = 256  # columns; the work then takes about a megabyte
_WIDEST_BLOCK = 128
_DEFLATED_BLOCK = 32
_MOST_STEPS = 400
_HURRIED_MARGIN = 0.25  # on σ₁², once time is up; it then grows fourfold a step, so the search ends within a few
_MOST_STORED = 2**26  # entries of Lanczos vectors, however large the budget: more save few steps


@dataclass(frozen=True)
class SpectralBound:
    """`upper` ≥ σ₁, and leading Ritz triplets: U (rows, m), S (m,) and V (columns, m), with Uᵀ A V = diag(S)."""

    upper: float
    probabilistic: bool  # if so, it fails with a chance of at most FAILURE_CHANCE
    U: Tensor
    S: Tensor
    V: Tensor


def spectral_bound(
    operator: LinearOperator,
    generator: torch.Generator,
    slack: float,
    budget: int,
    start: Tensor | None = None,
    count: int = 32,
) -> SpectralBound:
    """A bound within a factor 1 + slack of σ₁, as far as rounding allows, in about `budget` bytes.

    `start` holds guesses at leading right vectors, and `count` is the most triplets wanted. Processes that share the
    operator's products must all pass the same arguments.
    """
    if is_wide(operator):
        start = None if start is None or not start.shape[1] else operator.matmul(start)
        bound = spectral_bound(operator.T, generator, slack, budget, start, count)
        return replace(bound, U=bound.V, V=bound.U)
    budget = min(operator.processes.gather(budget))
    if suits_gram_matrix(operator, slack, budget, count):
        upper, vectors = _exact_bound(operator, generator, slack, budget, start, count)
        return SpectralBound(upper, False, *triplets_along(operator, vectors))
    return _lanczos_bound(operator, generator, slack, budget, start, count)


def bound_with_right_vectors(
    operator: LinearOperator, generator: torch.Generator, slack: float, budget: int, start: Tensor | None, count: int
) -> tuple[float, bool, Tensor]:
    """`spectral_bound`'s upper, probabilistic and V. An exact bound uses the operator once, in `to_dense`."""
    budget = min(operator.processes.gather(budget))
    if suits_gram_matrix(operator, slack, budget, count):
        if not is_wide(operator):
            upper, vectors = _exact_bound(operator, generator, slack, budget, start, count)
            return upper, False, vectors
        operator = dense_if_wide(operator, budget)
    bound = spectral_bound(operator, generator, slack, budget, start, count)
    return bound.upper, bound.probabilistic, bound.V


def suits_gram_matrix(operator: LinearOperator, slack: float, budget: int, count: int) -> bool:
    """Whether the smaller Gram matrix fits the budget, and is the cheaper way to a bound."""
    size = operator.shape[0] if is_wide(operator) else operator.shape[1]
    is_cheaper = size <= max(4096, 64 / math.sqrt(max(slack, 1e-5)))  # Lanczos takes about that many columns
    is_spared = size > 4 * count and operator.is_costly_to_gather()  # Lanczos exchanges only thin blocks
    return size <= _ALWAYS_EXACT or (is_cheaper and not is_spared and 24 * size**2 <= budget)


@cache
def least_overlap(width: int, chance: float) -> float:
    """The length that a standard Gaussian vector of `width` entries exceeds, except with this chance."""
    squares = width * torch.logspace(-30, 0, 30_000, dtype=torch.float64, device="cpu")
    below = torch.special.gammainc(torch.full_like(squares, width / 2), squares / 2)
    return math.sqrt(squares[below <= chance][-1])


def _exact_bound(
    operator: LinearOperator, generator: torch.Generator, slack: float, budget: int, start: Tensor | None, count: int
) -> tuple[float, Tensor]:
    """A bound on σ₁, and leading right vectors."""
    is_loose = slack >= 1e-4 and operator.shape[1] > 2 * _ALWAYS_EXACT
    gram, rounding = gram_matrix(operator, budget, operator.dtype if is_loose else torch.float64)
    square, vectors = top_of_gram(gram, count, max(slack / 4, 1e-12), generator, start)
    upper = math.sqrt(max(square, 0) * (1 + rounding + 4 * len(gram) * torch.finfo(torch.float64).eps))
    return upper, operator.peers.first(vectors.to(operator.dtype))


def _lanczos_bound(
    operator: LinearOperator, generator: torch.Generator, slack: float, budget: int, start: Tensor | None, count: int
) -> SpectralBound:
    width, capacity = _block_plan(operator, budget)
    rounding = 64 * torch.finfo(operator.dtype).eps
    margin = max((1 + slack) ** 2 / (1 + rounding) - 1, rounding, 1e-10)  # on the squares
    found = None
    if start is not None and width // 2 < start.shape[1] <= operator.shape[1] // 2:  # fewer join the first block
        rest = Deflated(operator, start.to(operator.dtype))
        found = _search_rest(_Search(rest, generator, min(width, _DEFLATED_BLOCK), capacity), rest, margin, count)
    square, vectors = found or _search_whole(_Search(operator, generator, width, capacity, start), margin, count)
    U, S, V = triplets_along(operator, operator.peers.first(vectors))
    return SpectralBound(math.sqrt(square * (1 + rounding)), True, U[:, :count], S[:count], V[:, :count])


class _Search(Lanczos):
    """A run from a Gaussian block and any guesses, which can rule out eigenvalues that it has not seen."""

    def __init__(
        self,
        operator: LinearOperator,
        generator: torch.Generator,
        width: int,
        capacity: int,
        start: Tensor | None = None,
    ) -> None:
        guesses = [] if start is None else [start[:, : width // 2].to(operator.dtype)]
        random_width = width - sum(guess.shape[1] for guess in guesses)
        sketch = gaussian(operator.shape[1], random_width, generator, operator.dtype, operator.device)
        first, triangle = thin_qr(torch.cat([*guesses, sketch], 1))
        super().__init__(operator, first, capacity)
        self._sketch = on_host(triangle[:, -random_width:])
        self._overlap = least_overlap(random_width, FAILURE_CHANCE / 2)  # a bound may take two searches

    def excludes(self, level: float) -> bool:
        """Whether no eigenvalue reaches level · scale²."""
        least = self._overlap / math.sqrt(self.stretches)
        return self.operator.peers.agree(self.tridiagonal.excludes(level, self._sketch, least))


def _search_whole(run: _Search, margin: float, count: int) -> tuple[float, Tensor]:
    """A bound on σ₁², and leading right vectors."""
    for steps in itertools.count(1):
        run.step(precision=margin / 32)
        if run.excludes(level := run.tridiagonal.lower * (1 + 0.95 * margin)):
            break
        if is_overdue(_participants(run.operator)):
            margin = max(4 * margin, _HURRIED_MARGIN)
        elif steps >= _MOST_STEPS:
            margin *= 2  # settle for a looser bound
    return run.scale**2 * level, run.leading_vectors(count)  # 0 if A sent the Gaussian block to 0


class Deflated(LinearOperator):
    """A (I − V Vᵀ), for an orthonormal basis V of the guesses. Eigenvalues are in units of scale².

    In an orthonormal basis [V, V⊥], AᵀA = [[H, Cᵀ], [C, D]]. One pair of products gives H and CᵀC exactly. If D ≤ τ·I,
    then AᵀA ≤ [[H, Cᵀ], [C, τ·I]], whose top eigenvalue is at most t once τ ≤ t − ‖C (t − H)^(−1/2)‖² (a Schur
    complement). Near an optimum V is nearly invariant, so C is small, and a loose bound on D gives a tight one on AᵀA.
    """

    def __init__(self, operator: LinearOperator, guesses: Tensor) -> None:
        self.operator, self.known = operator, operator.peers.first(orthonormalize(guesses))
        self.shape, self.dtype, self.device = operator.shape, operator.dtype, operator.device
        self.processes, self.peers = operator.processes, operator.peers
        image = operator.matmul(self.known)
        self.scale = checked_scale(image, self.processes) or 1.0
        image = operator.rmatmul(image / self.scale) / self.scale
        inner = check_products(placed(product(self.known.T, image)))
        self._values, axes = eigh((inner + inner.T) / 2)  # H
        self._coupling = thin_qr(without(image, self.known))[1].to(axes) @ axes  # as good as C, in H's axes

    def matmul(self, block: Tensor) -> Tensor:
        return self.operator.matmul(without(block, self.known))

    def rmatmul(self, block: Tensor) -> Tensor:
        return without(self.operator.rmatmul(block), self.known)

    def least_top(self) -> float:
        """A lower bound on the top eigenvalue of AᵀA, from D ≥ 0."""
        upper = torch.cat([self._values.to(self._coupling).diag(), self._coupling.T], 1)
        lower = torch.cat([self._coupling, torch.zeros_like(self._coupling)], 1)
        return float(eigvalsh(placed(torch.cat([upper, lower]), device=self.device))[-1])

    def allowance(self, level: float) -> float:
        """The τ for which D ≤ τ·I proves AᵀA ≤ level·I. It is not positive if there is none."""
        if level <= self._values[-1]:
            return 0.0
        return level - float(svdvals(self._coupling / (level - self._values).sqrt().to(self._coupling))[0]) ** 2


def _search_rest(run: _Search, rest: Deflated, margin: float, count: int) -> tuple[float, Tensor] | None:
    """The same from a search of the rest, or None once that has no more room than a search of the whole would have."""
    level = rest.least_top() * (1 + 0.95 * margin)
    allowed = rest.peers.agree(rest.allowance(level)) * rest.scale**2
    for _ in range(_MOST_STEPS if allowed > 0 else 0):
        run.step(precision=margin / 32)
        room = allowed / (run.scale or rest.scale) ** 2
        if rest.peers.agree(run.tridiagonal.lower * (1 + margin) > room):
            break
        if run.excludes(room):
            return level * rest.scale**2, orthonormalize(torch.cat([rest.known, run.leading_vectors(count)], 1))
        if is_overdue(_participants(rest)):
            break
    return None


def _participants(operator: LinearOperator) -> Processes:
    """The processes that take the operator's products together."""
    return operator.peers if operator.peers.size > 1 else operator.processes


def _block_plan(operator: LinearOperator, budget: int) -> tuple[int, int]:
    """The block's width, and how many blocks to store."""
    size, columns = operator.shape[1], budget // operator.dtype.itemsize
    working = 8 * size + 2 * longest_side(operator)  # entries of temporaries for each column of the block
    width = max(8, min(_WIDEST_BLOCK, size // 64, columns // (working + 12 * size)))
    stored = min(columns - width * working, max(_MOST_STORED, 8 * width * size))
    return width, max(4, min(stored // (width * size), size // (2 * width), 64))
