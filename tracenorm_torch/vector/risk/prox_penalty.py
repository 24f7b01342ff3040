"""A user's separable penalty, known by its `value`, its `prox` and perhaps its `conjugate`."""

import math
from collections.abc import Callable
from copy import copy
from typing import Any, NoReturn

import numpy as np
import torch

from tracenorm_torch.penalties.base import Penalty, has_own

_TRIAL_SIZES = (0.1, 1.0, 10.0)  # of the points at which the methods are checked against each other
_TRIAL_STEP = 0.5  # of the point's size, and at most this: a thresholding rule then zeroes some entries and not all
_NUDGES = (1e-1, 1e-3)  # of a prox, to see whether a neighbour does better
_SLACK = 1e-6  # relative: room for a prox that iterates, or that holds float32 constants
_NEAR_ZERO = 1e-10  # duals at which a conjugate must be finite, for a shrunken gradient to be feasible
_WIDEST_SEARCH = 2.0**30  # for lambda_max, on either side of ℓ1's
_BISECTIONS = 53  # one for each bit of a float64


class ProxPenalty:
    """strength · Σⱼ factorⱼ · gⱼ(xⱼ), with the methods of a `TabulatedPenalty` whose blocks are single coordinates.

    The user's methods always see a whole float64 vector on the host, since gⱼ may depend on j.
    """

    has_groups = has_bounds = has_kink = False

    def __init__(self, penalty: Penalty, size: int, weight: float, factors: np.ndarray | None) -> None:
        self.given: Any = penalty
        self.name, self.strength, self.blocks = type(penalty).__name__, 1.0, size
        self.starts, self.members = np.arange(size + 1), np.arange(size)
        self.factors = weight * (np.ones(size) if factors is None else factors)
        self.levels = [(level, self.factors == level) for level in np.unique(self.factors).tolist()]
        self._check_prox()
        self.takes_step_vectors = self._try_step_vector()
        self.has_conjugate = has_own(penalty, "conjugate") and self._check_conjugate()
        if len(self.levels) > 1:  # then the terms are told apart by setting the others to zero
            if self._call("value", np.zeros(size)) != 0:
                raise ValueError(f"penalty_factor needs a penalty that is 0 at zero, which {self.name} is not")
            self.has_conjugate = self.has_conjugate and self._call("conjugate", np.zeros(size)) == 0

    @property
    def minimum(self) -> float:
        """A lower bound on the penalty."""
        return -self.conjugate(np.zeros(self.blocks), None, 0.0)[1]

    def with_strength(self, strength: float) -> "ProxPenalty":
        other = copy(self)
        other.strength = strength
        return other

    def as_table(self) -> NoReturn:
        raise ValueError(f"{self.name} cannot be combined with a term h(Ax): use one of tn.penalties there")

    def owners(self) -> np.ndarray:
        return self.members

    def over_blocks(self, reduction: np.ufunc, values: np.ndarray) -> np.ndarray:
        return values

    def is_unpenalised(self) -> np.ndarray:
        return self.factors == 0

    def count_unbounded(self, linear: np.ndarray | None) -> int:
        if not self.has_conjugate or linear is not None or self.strength == 0:
            return self.blocks
        return int(self.is_unpenalised().sum())

    def clip(self, point: np.ndarray) -> np.ndarray:
        """The point, or if the penalty is infinite there, a near one at which it is not."""
        if math.isfinite(self.value(point)):
            return point
        return self.with_strength(1.0).prox(point, np.full(self.blocks, _SLACK))

    def stop_at_kinks(self, point: np.ndarray, target: np.ndarray) -> np.ndarray:
        return np.where(target * point <= 0, 0.0, target)

    def value(self, point: np.ndarray, base: np.ndarray | None = None) -> float:
        total = self._add_levels(lambda level, mask: self._call("value", point * mask))
        return total if base is None else total - self.value(base)

    def prox(self, point: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """One call if the user's prox takes a vector of steps, and else one for each distinct step."""
        steps = self.strength * self.factors * steps
        if self.takes_step_vectors:
            return np.where(steps > 0, self._call_prox(point, np.where(steps > 0, steps, 1.0)), point)
        result = point.copy()
        for step in np.unique(steps[steps > 0]).tolist():
            np.copyto(result, self._call_prox(point, step), where=steps == step)
        return result

    def prox_of_one(self, j: int, point: np.ndarray, step: float) -> float:
        """Entry j of the prox."""
        step *= self.strength * self.factors[j]
        return float(self._call_prox(point, float(step))[j] if step > 0 else point[j])

    def round_steps(self, steps: np.ndarray) -> np.ndarray:
        """Steps that are at least half as long, and cost `prox` few calls."""
        if self.takes_step_vectors:
            return steps
        factors = np.where(self.factors > 0, self.factors, 1.0)
        return 2 ** np.floor(np.log2(steps * factors)) / factors

    def conjugate(self, gradient: np.ndarray, fixed: np.ndarray | None, most: float) -> tuple[float, float]:
        """The largest s ≤ most at which the conjugate is finite at −s · gradient, by bisection, and its value there."""

        def evaluate(shrink: float) -> float:
            return self._add_levels(lambda level, mask: self._call("conjugate", -shrink / level * gradient * mask))

        if not self.has_conjugate or self.strength == 0:
            return most, math.inf
        if math.isfinite(value := evaluate(most)):
            return most, value
        shrink = _bisect(lambda shrink: math.isfinite(evaluate(shrink)), 0.0, most)
        return shrink, evaluate(shrink)

    def find_lambda_max(self, null_model: np.ndarray, gradient: np.ndarray) -> tuple[float, bool]:
        """The least strength at which the null model is optimal, or else ℓ1's; and whether there is one."""
        is_penalised = self.factors > 0
        descent = np.divide(-gradient, self.factors, out=np.zeros(self.blocks), where=is_penalised)
        if not (of_l1 := float(np.abs(descent).max())) > 0:
            return 0.0, True

        def holds_null_model(ratio: float) -> bool:
            step = _TRIAL_STEP / max(ratio, 1.0)
            moved = self._call_prox(null_model + step / of_l1 * descent, step * ratio)
            return bool((moved == null_model)[is_penalised].all())

        if not holds_null_model(_WIDEST_SEARCH) or holds_null_model(1 / _WIDEST_SEARCH):
            return of_l1, False
        bound = math.log2(_WIDEST_SEARCH)
        return of_l1 * 2 ** _bisect(lambda power: holds_null_model(2**power), bound, -bound), True

    def _add_levels(self, term: Callable[[float, np.ndarray], float]) -> float:
        """Σ level · term(level, mask), over the distinct positive values of strength · factor."""
        scaled = ((self.strength * level, mask) for level, mask in self.levels)
        return float(sum(level * term(level, mask) for level, mask in scaled if level > 0))

    def _call(self, method: str, point: np.ndarray) -> float:
        result = torch.as_tensor(getattr(self.given, method)(torch.from_numpy(point.copy())), dtype=torch.float64)
        if result.numel() != 1:
            raise ValueError(
                f"{self.name}.{method} must return one number, not a tensor of shape {tuple(result.shape)}"
            )
        return float(result)

    def _call_prox(self, point: np.ndarray, step: float | np.ndarray) -> np.ndarray:
        result = self.given.prox(torch.from_numpy(point.copy()), step if np.isscalar(step) else torch.from_numpy(step))
        if not isinstance(result, torch.Tensor) or result.shape != point.shape:
            raise ValueError(f"{self.name}.prox must return a tensor of its point's shape, {point.shape}")
        return result.detach().double().cpu().numpy()

    def _draw_trials(self) -> list[tuple[np.ndarray, float, np.ndarray]]:
        """Points, steps and their proxes."""
        random = np.random.default_rng(0)
        points = [(size * random.normal(size=self.blocks), _TRIAL_STEP * min(size, 1)) for size in 2 * _TRIAL_SIZES]
        return [(point, step, self._call_prox(point, step)) for point, step in points]

    def _check_prox(self) -> None:
        """Refuse a prox that couples coordinates, or that does not minimise what it should."""
        for turn, (point, step, prox) in enumerate(self._draw_trials()):
            cost = step * self._call("value", prox) + np.square(prox - point).sum() / 2
            for direction in (prox, -prox, point - prox, prox - point):
                for other in (prox + nudge * direction for nudge in _NUDGES):
                    other_cost = step * self._call("value", other) + np.square(other - point).sum() / 2
                    if not math.isfinite(cost) or other_cost < cost - _SLACK * (abs(cost) + point @ point):
                        raise ValueError(
                            f"{self.name}.prox does not match its value: prox(point, step) must return the minimiser "
                            "of step · value(x) + ‖x − point‖² / 2"
                        )
            is_kept = np.random.default_rng(turn).permutation(self.blocks) % 2 == 0
            changed = self._call_prox(np.where(is_kept, point, -2 * point), step)
            if np.abs(changed - prox)[is_kept].max() > _SLACK * np.abs(point).max():
                raise ValueError(
                    f"coordinate descent needs a penalty of your own to be a sum over single coefficients, but "
                    f"{self.name}.prox couples them"
                )

    def _try_step_vector(self) -> bool:
        """Whether the prox takes a step for each coordinate, and gives what single steps give."""
        is_even = self.members % 2 == 0
        for point, step, prox in self._draw_trials():
            expected = np.where(is_even, prox, self._call_prox(point, step / 4))
            try:
                found = self._call_prox(point, np.where(is_even, step, step / 4))
            except Exception:  # code that was written for one number may fail in any way
                return False
            if not np.allclose(found, expected, rtol=_SLACK, atol=0):
                return False
        return True

    def _check_conjugate(self) -> bool:
        """Refuse a conjugate that breaks Fenchel's equality. True if it is finite around zero, as a bound needs."""
        for point, step, prox in self._draw_trials():
            subgradient, value = (point - prox) / step, self._call("value", prox)
            pairing = float(subgradient @ prox)
            conjugate = self._call("conjugate", (1 - _SLACK) * subgradient)  # rounding must not leave its domain
            if not abs(value + conjugate - pairing) <= math.sqrt(_SLACK) * (abs(value) + abs(pairing) + _SLACK):
                raise ValueError(
                    f"{self.name}.conjugate does not match its value and prox, so a lower bound would be false: it "
                    "must return the supremum over x of ⟨duals, x⟩ − value(x). Fix it, or leave it out"
                )
        return all(math.isfinite(self._call("conjugate", np.full(self.blocks, sign * _NEAR_ZERO))) for sign in (-1, 1))


def _bisect(holds: Callable[[float], bool], good: float, bad: float) -> float:
    """The point nearest to `bad` at which the condition holds, given that it does at `good`."""
    for _ in range(_BISECTIONS):
        middle = (good + bad) / 2
        good, bad = (middle, bad) if holds(middle) else (good, middle)
    return good
