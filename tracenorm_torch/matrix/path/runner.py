"""The walk down a path: at each lam, one fit to all the rows and one for each held-out part."""

import math
import time
from dataclasses import replace

from tqdm import tqdm

from tracenorm_torch.driver.loop import Controls, Iteration
from tracenorm_torch.driver.solver import Status
from tracenorm_torch.matrix.data.training_set import TrainingSet
from tracenorm_torch.matrix.fitter import Fitter
from tracenorm_torch.matrix.path.checkpoint import Finished, PathCheckpoint
from tracenorm_torch.matrix.path.held_out import HeldOut, pooled_score, validation_set
from tracenorm_torch.matrix.path.result import PathResult
from tracenorm_torch.matrix.path.selection import Selection
from tracenorm_torch.matrix.result import FitResult
from tracenorm_torch.matrix.settings import Method, Strength
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.selection.stopping import best_index, has_turned, is_improving
from tracenorm_torch.storage import PathLike

_ENDS_THE_PATH = (Status.INTERRUPTED, Status.MAX_SECONDS, Status.CALLBACK)


class Descent:
    """All folds move together, so a path that stops anywhere has a whole score for every finished point."""

    def __init__(
        self,
        data: TrainingSet,
        method: Method,
        strengths: list[Strength],
        selection: Selection,
        controls: Controls,
        checkpoint: PathLike | None,
    ) -> None:
        self.strengths, self.selection, self.controls = strengths, selection, controls
        self.fitter, self.has_labels = Fitter(data, method), data.examples.classes is not None
        examples, masks = data.examples, selection.masks(data.examples)
        self.held_out, self.unknown_rows = [HeldOut(examples, mask.nonzero()[:, 0]) for mask in masks], 0
        if selection.validation is not None:
            part, self.unknown_rows = validation_set(selection.validation, examples)
            self.held_out = [part]
        # A fold gives its held-out rows no weight, so that all folds share one copy of X.
        form = {"intercept": data.risk.has_intercept, "standardize": data.standardize}
        parts = (TrainingSet(replace(examples, weights=examples.weights * ~mask), **form) for mask in masks)
        self.folds = [Fitter(part, method) for part in parts]
        settings = self.fitter.settings() | selection.settings() | {"tol": float(controls.tol)}
        self.file = None if checkpoint is None else PathCheckpoint(checkpoint, data, settings)
        self.done = (self.file and self.file.read(strengths)) or self._begin()
        if self.file is not None:
            self.file.check_objectives(self.done, self.fitter, controls.tol)
        if not self.folds:
            self.done.scores = [pooled_score(self.held_out, [r.model]) for r in self.done.results if self.held_out]
        self.resumed_points = len(self.done.results)
        self.unfinished: list[FitResult] = []

    def run(self, init: LowRankLinear | None, required: int) -> PathResult:
        """Points beyond the first `required` are tried only while they pay."""
        count, status = len(self.done.results), None
        shape, hidden = "{n}/{total} points [{elapsed}{postfix}]", not self.controls.shows_progress
        with tqdm(total=max(required, count), initial=count, bar_format=shape, disable=hidden) as bar:
            try:
                while status is None:
                    status = self._reason_to_end(required) or self._add_point(init, bar)
            except KeyboardInterrupt:  # between two fits
                if self.controls.ranks.size > 1 or not (self.done.results or self.unfinished):
                    raise
                status = Status.INTERRUPTED
        return self._result(str(status))

    def _reason_to_end(self, required: int) -> str | None:
        count, scores = len(self.done.results), self.done.scores
        if count == len(self.strengths) or (count >= required and not is_improving(scores)):
            return "complete"
        return "turned" if has_turned(scores, self.selection.patience) else None

    def _begin(self) -> Finished:
        done = Finished(self.fitter.origin.lambda_max)
        if self.file is not None:
            self.file.write(done, self.strengths)
        return done

    def _add_point(self, init: LowRankLinear | None, bar: tqdm) -> Status | None:
        """Fit and score the next lam, or say what cut it short."""
        done, index = self.done, len(self.done.results)
        bar.total = max(bar.total, index + 1)
        start = done.results[-1].model if done.results else init
        fits = [self._fit(self.fitter, self.strengths[index], start, 0, bar)]
        self.unfinished = fits[:1]
        ratio = self.strengths[index].lam_ratio
        same_lam = self.strengths[index] if ratio is None else Strength(lam=ratio * done.lambda_max)
        for fold, fitter in enumerate(self.folds):
            if fits[-1].status not in _ENDS_THE_PATH:
                start = done.fold_models[fold] if done.fold_models else None  # `init` may have seen the held-out rows
                fits.append(self._fit(fitter, same_lam, start, 1 + fold, bar))
        if fits[-1].status in _ENDS_THE_PATH:
            return fits[-1].status
        fold_models = [fit.model for fit in fits[1:]]
        scores = [pooled_score(self.held_out, fold_models or [fits[0].model])] if self.held_out else []
        self.unfinished, done.fold_models = [], fold_models
        done.results += fits[:1]
        done.scores += scores
        if any(fit.status is Status.MAX_ITER for fit in fits):
            self.file = None  # the next run must take this point up again
        if self.file is not None:
            self.file.write(done, self.strengths)
        bar.update()
        return None

    def _fit(
        self, fitter: Fitter, strength: Strength, start: LowRankLinear | None, number: int, bar: tqdm
    ) -> FitResult:
        controls, now = self.controls, time.perf_counter()

        def tell(line: Iteration) -> object:
            which = f"held-out fit {number}, " if number else ""
            bar.set_postfix_str(f"{which}iteration {line.iteration}, objective {line.objective:.6g}, rank {line.rank}")
            return controls.callback(line) if controls.callback else None

        left = math.inf if controls.max_seconds is None else max(0.0, controls.max_seconds - (now - controls.started))
        own = replace(controls, max_seconds=left, started=now, callback=tell, progress=False)
        file = None if self.file is None else self.file.fit_file(len(self.done.results), number)
        return fitter.fit(strength, own, start if fitter.method.penalty.has_value else None, file)

    def _result(self, status: str) -> PathResult:
        results, scores = self.done.results + self.unfinished, self.done.scores
        best = None if not self.held_out else best_index(scores) if scores else 0
        return PathResult(
            results,
            [result.lam for result in results],
            self.done.lambda_max,
            [score.loss for score in scores] if self.held_out else None,
            [score.accuracy or 0.0 for score in scores] if self.held_out and self.has_labels else None,
            best,
            status,
            self.resumed_points,
            time.perf_counter() - self.controls.started,
            "; ".join(self._notes(status, best)) or None,
        )

    def _notes(self, status: str, best: int | None) -> list[str]:
        notes, count = [], len(self.done.results)
        if status in _ENDS_THE_PATH:
            notes.append(f"the path ends after {count} finished points: {Status(status).explanation}")
        if count > 1 and best == count - 1 and self.done.results[-1].lam > 0:
            notes.append("the smallest lam did best, so a smaller one may do better")
        elif count > 1 and best == 0 and self.done.results[0].model.rank:
            notes.append("the largest lam did best, so a larger one may do better")
        if self.unknown_rows:
            notes.append(
                f"{self.unknown_rows:,} validation rows count as wrong: training has no example of their class"
            )
        return notes
