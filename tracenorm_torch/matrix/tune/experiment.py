"""Runs the trials that the search asks for, a short path at a time, and keeps the best."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from tracenorm_torch.driver.loop import Controls
from tracenorm_torch.linalg.operators.rows import Dense
from tracenorm_torch.matrix.data.examples import Examples
from tracenorm_torch.matrix.data.training_set import TrainingSet
from tracenorm_torch.matrix.fitter import Fitter
from tracenorm_torch.matrix.path.checkpoint import Finished
from tracenorm_torch.matrix.path.runner import ENDS_THE_PATH, PathRunner
from tracenorm_torch.matrix.settings import Method, Strength
from tracenorm_torch.matrix.tune.checkpoint import Progress, TuneCheckpoint
from tracenorm_torch.matrix.tune.scoring import Scorer
from tracenorm_torch.matrix.tune.trials import Preference, Trial
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.runtime.memory import MIB
from tracenorm_torch.selection.stopping import Score

TRIAL_TOL = 5e-3  # of what a fit can gain: held-out scores settle long before the objective does
# A low rank can keep the log loss and lose accuracy, so by default it pays for what it falls short of the best L2 by.
# A point of accuracy usually goes with 0.04 of log loss. It is charged half of that, as it is the noisier of the two.
_WORTH_OF_ACCURACY = 2.0
# Rare classes have little say in the log loss, and lose most by a penalty that is a little too strong.
_WORTH_OF_BALANCED_ACCURACY = 2.0  # where classes are uneven: a point of it is worth this many percent of the cost
_MOST_COPIED = 96 * MIB  # of X, over all folds
_RANK_HEADROOM = 8  # beyond twice max_rank: a trial is not followed far past the size that could be chosen


class Geometry(NamedTuple):
    """The norm that weights are measured in."""

    standardize: bool
    whiten: float


class Stopped(Exception):
    """Time, a signal or the callback ended the search. The argument is the status."""


class Folds:
    """Each fold's training set, in any geometry. Moments and covariances are measured once."""

    def __init__(self, plain: list[TrainingSet]) -> None:
        self.plain = plain
        self._measured = {False: plain}  # by `standardize`

    def in_geometry(self, geometry: Geometry) -> list[TrainingSet]:
        if geometry.standardize not in self._measured:
            self._measured[True] = [fold.standardized() for fold in self.plain]
        sets = [fold.with_whitening(geometry.whiten) for fold in self._measured[geometry.standardize]]
        self._measured[geometry.standardize] = sets
        return sets

    def keep_only(self, geometry: Geometry) -> None:
        """Forget the covariance that only the other choice of `standardize` needs."""
        self._measured = {False: self.plain, geometry.standardize: self._measured[geometry.standardize]}


@dataclass
class Journal:
    """The paths that have been run, in a file if there is one. A resumed search reads them back in order."""

    file: TuneCheckpoint | None
    progress: Progress
    position: int = 0

    def replay(self) -> list[Trial] | None:
        """The next path, if it is known."""
        self.position += 1
        return self.progress.paths[self.position - 1] if self.position <= len(self.progress.paths) else None

    def record(self, trials: list[Trial]) -> None:
        self.progress.paths.append(trials)
        if self.file is not None:
            self.file.write(self.progress)


class Experiment:
    """Trials that can be compared: they have the same outputs, and are scored on the same rows."""

    def __init__(
        self,
        name: str,
        folds: Folds,
        scorer: Scorer,
        method: Method,
        controls: Controls,
        journal: Journal,
        examples: list[Examples],
    ) -> None:
        """`examples` stand in for each fold's own, and are seen through that fold's features."""
        self.name, self.folds, self.scorer, self.controls, self.journal = name, folds, scorer, controls, journal
        self._examples = _without_held_out_rows(examples)
        self._fitters: dict[Geometry, list[Fitter]] = {}
        self._ridge_units: dict[Geometry, float] = {}
        self.trials: list[Trial] = []
        self.best: Trial | None = None

        plain = self._training_sets(Geometry(False, 0.0))
        self.shape = plain[0].risk.shape
        full_rank = min(self.shape[0], self.shape[1] - plain[0].risk.ignores_common_shift)
        empty_models = [fold.model_of(fold.empty_point()) for fold in plain]
        self.preference = Preference(full_rank, scorer.measure_loss(empty_models) if scorer.parts else math.inf)
        is_limited = method.max_rank is not None and method.max_rank < full_rank
        self.method = method if is_limited else replace(method, max_rank=None)

    @property
    def best_models(self) -> list[LowRankLinear]:
        """The best trial's, one for each fold."""
        return self.journal.progress.models.get(self.name, [])

    def fitters(self, geometry: Geometry) -> list[Fitter]:
        """One for each fold. They are kept, with their origins."""
        if geometry not in self._fitters:
            self._fitters[geometry] = [Fitter(fold, self.method) for fold in self._training_sets(geometry)]
        return self._fitters[geometry]

    def _training_sets(self, geometry: Geometry) -> list[TrainingSet]:
        sets = self.folds.in_geometry(geometry)
        return [TrainingSet(own, fold.feature_map) for own, fold in zip(self._examples, sets, strict=True)]

    def ridge_unit(self, geometry: Geometry) -> float:
        if geometry not in self._ridge_units:
            task = self.fitters(geometry)[0].task
            assert isinstance(task, TrainingSet)
            self._ridge_units[geometry] = task.ridge_unit()
        return self._ridge_units[geometry]

    def close(self) -> None:
        """Let go of the rows, which may be a copy. The trials can still be compared, but no more can be run."""
        self._examples, self._fitters, self.scorer = [], {}, replace(self.scorer, parts=[])

    def cost(self, trial: Trial) -> float:
        """What the best trial has least of."""
        cost = self.preference.cost(trial, self.scorer.metric)
        hits = next((name for name in ("accuracy", "precision_at_1") if name in trial.scores), None)
        if hits is None or not self.scorer.is_default:
            return cost
        if trial.lam_ratio:
            best_l2 = min((other for other in self.trials if not other.lam_ratio), key=self.cost, default=None)
            expected = 1.0 if best_l2 is None else best_l2.scores[hits]
            unit = 1.0 if hits == "accuracy" else trial.loss  # a mean over many labels has no scale of its own
            cost += _WORTH_OF_ACCURACY * unit * max(expected - trial.scores[hits], 0.0)
        return cost * math.exp(_WORTH_OF_BALANCED_ACCURACY * (1 - trial.scores.get("balanced_accuracy", 1.0)))

    def is_allowed(self, trial: Trial) -> bool:
        return self.method.max_rank is None or trial.rank <= self.method.max_rank

    def best_of(self, trials: Sequence[Trial]) -> Trial | None:
        """By the metric, and in a tie by the loss."""
        allowed = filter(self.is_allowed, trials)
        return min(allowed, key=lambda trial: (self.cost(trial), self.preference.cost(trial)), default=None)

    def run_path(
        self, geometry: Geometry, points: Sequence[tuple[float, float]], is_done: Callable[[list[Trial]], bool]
    ) -> list[Trial]:
        """The trials at these (ridge, lam_ratio), until `is_done`. Either all ridges are equal, or all lams are 0."""
        if (trials := self.journal.replay()) is not None:
            self.trials += trials
            self.best = self.best_of(self.trials)
            return trials

        trials = []
        status = self._follow(geometry, points, is_done, trials) if points else "complete"
        if status in ENDS_THE_PATH:
            raise Stopped(status)
        self.journal.record(trials)
        return trials

    def _follow(
        self,
        geometry: Geometry,
        points: Sequence[tuple[float, float]],
        is_done: Callable[[list[Trial]], bool],
        trials: list[Trial],
    ) -> str:
        """Fill `trials`. The first fit starts from the best models so far."""
        is_l2, max_rank = points[0][1] == 0, self.method.max_rank
        method = replace(
            self.method,
            is_l2=is_l2,
            ridge=0.0 if is_l2 else points[0][0],
            solver=None if is_l2 else self.method.solver,
            max_rank=None if is_l2 or max_rank is None else 2 * max_rank + _RANK_HEADROOM,
        )
        folds = [fitter.with_method(method) for fitter in self.fitters(geometry)]

        def score(models: list[LowRankLinear]) -> Score:
            ridge, lam_ratio = points[len(trials)]
            trial = self._describe(geometry, ridge, lam_ratio, models)
            trials.append(trial)
            self.trials.append(trial)
            if self.best_of([trial] if self.best is None else [self.best, trial]) is trial:
                self.best = trial
                self.journal.progress.models[self.name] = models
            return Score(trial.loss)

        kind = "L2" if is_l2 else "trace norm"
        runner = PathRunner(
            strengths=[Strength(lam=ridge) if is_l2 else Strength(lam_ratio=ratio) for ridge, ratio in points],
            whole=None,
            folds=folds,
            score=score,
            reason_to_end=lambda _: "turned" if trials and is_done(trials) else None,
            controls=self.controls,
            finished=Finished(folds[0].origin.lambda_max, fold_models=self.best_models),
            folds_need_proof=False,
            label=f"{self.name}: {kind}, {'standardised, ' * geometry.standardize}whiten {geometry.whiten:g}",
        )
        status = runner.run(expected=1)
        if runner.has_hit_max_iter:  # the next run must take this path up again
            self.journal.file = None
        return status

    def _describe(self, geometry: Geometry, ridge: float, lam_ratio: float, models: list[LowRankLinear]) -> Trial:
        scores, temperature = self.scorer.measure(models)
        rank = min(max(model.rank for model in models), self.preference.full_rank)
        features, outputs = self.shape
        return Trial(
            standardize=geometry.standardize,
            whiten=geometry.whiten,
            ridge=ridge,
            lam_ratio=lam_ratio,
            rank=rank,
            size=rank * (features + outputs) + outputs,
            scores=scores,
            temperature=temperature,
        )


def _without_held_out_rows(folds: list[Examples]) -> list[Examples]:
    """Rows of no weight cost as much as any other, so a small X on a CPU is copied without them."""
    matrix, kept = folds[0].matrix, [fold.weights.nonzero()[:, 0] for fold in folds]
    size = sum(map(len, kept)) * matrix.shape[1] * matrix.dtype.itemsize
    if not isinstance(matrix, Dense) or matrix.device.type != "cpu" or size > min(_MOST_COPIED, folds[0].budget // 8):
        return folds
    return [fold if len(rows) == matrix.shape[0] else fold.take(rows) for fold, rows in zip(folds, kept, strict=True)]
