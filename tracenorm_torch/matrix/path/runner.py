"""The one path loop: at each lam, a fit for each fold, perhaps one to all the rows, and a held-out score."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from tqdm import tqdm

from tracenorm_torch.driver.loop import Controls, Iteration, says_stop
from tracenorm_torch.driver.signals import Signals, deferred_signals
from tracenorm_torch.driver.solver import Status
from tracenorm_torch.matrix.fitter import Fitter, WarmStart
from tracenorm_torch.matrix.options import Regularisation
from tracenorm_torch.matrix.path.checkpoint import Finished, PathCheckpoint
from tracenorm_torch.matrix.result import FitResult
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.selection.stopping import Score, has_turned, is_improving

ENDS_THE_PATH = (Status.INTERRUPTED, Status.MAX_SECONDS, Status.CALLBACK)


@dataclass(kw_only=True)
class PathRunner:
    """All folds move together, so a path that stops anywhere has a whole score for every finished point."""

    strengths: Sequence[Regularisation]  # a lam_ratio is a share of `finished.lambda_max`
    whole: Fitter | None  # of all the rows, if every point needs such a fit
    folds: Sequence[Fitter]
    score: Callable[[list[LowRankLinear]], Score] | None  # from the folds' models, or with no folds from the whole's
    required: int  # points; further ones are tried only while the held-out loss falls
    patience: int | None
    controls: Controls
    finished: Finished
    file: PathCheckpoint | None = None
    unfinished: FitResult | None = field(default=None, init=False)  # the whole's fit at a point that was cut short
    _callback_said_stop: bool = field(default=False, init=False)

    def run(self, init: LowRankLinear | None = None) -> str:
        """Add points to `finished`, and say why the path ended. `init` starts the whole's first fit."""
        done, status = self.finished, None
        whole_start = WarmStart.of(done.results[-1].model if done.results else init)
        # The folds never start from `init`, which may have seen their held-out rows.
        fold_starts = [WarmStart.of(model) for model in done.fold_models] or [None] * len(self.folds)
        starts = [whole_start, *fold_starts]
        shape, hidden = "{n}/{total} points [{elapsed}{postfix}]", not self.controls.shows_progress
        total = max(self.required, done.count)
        bar = tqdm(total=total, initial=done.count, bar_format=shape, disable=hidden)
        with deferred_signals(catch_termination=False) as signals, bar:
            try:
                while status is None:
                    status = self._stop_asked(signals) or self._natural_end() or self._add_point(starts, bar)
            except KeyboardInterrupt:  # a second Ctrl-C, between two fits
                if self.controls.processes.size > 1 or not (done.count or self.unfinished):
                    raise
                status = Status.INTERRUPTED
        return str(status)

    def _stop_asked(self, signals: Signals) -> Status | None:
        """A fit that converges in the step in which it was asked to stop says only that it converged."""
        asked = self.controls.processes.gather((signals.interrupted, self._callback_said_stop))
        is_interrupted, said_stop = map(any, zip(*asked, strict=True))
        if not self.finished.count:  # the first fit will see to it, and gives the path a result
            return None
        return Status.INTERRUPTED if is_interrupted else Status.CALLBACK if said_stop else None

    def _natural_end(self) -> str | None:
        done = self.finished
        if done.count == len(self.strengths) or (done.count >= self.required and not is_improving(done.scores)):
            return "complete"
        return "turned" if has_turned(done.scores, self.patience) else None

    def _add_point(self, starts: list[WarmStart | None], bar: tqdm) -> Status | None:
        """Fit and score the next lam, or say what cut it short. The starts move along."""
        done, strength = self.finished, self.strengths[self.finished.count]
        bar.total = max(bar.total, done.count + 1)
        same_lam = Regularisation(lam=strength.lam_for(done.lambda_max))
        fits: list[FitResult] = []
        for number, fitter in enumerate([self.whole, *self.folds]):
            if fitter is None:
                continue
            result, starts[number] = self._fit(fitter, same_lam if number else strength, starts[number], number, bar)
            fits.append(result)
            if number == 0:
                self.unfinished = result
            if result.status in ENDS_THE_PATH:
                return result.status

        fold_models = [fit.model for fit in fits[len(fits) - len(self.folds) :]]
        scores = [] if self.score is None else [self.score(fold_models or [fits[0].model])]
        done.add([] if self.whole is None else fits[:1], scores, fold_models)
        self.unfinished = None
        if any(fit.status is Status.MAX_ITER for fit in fits):
            self.file = None  # the next run must take this point up again
        if self.file is not None:
            self.file.write(done, self.strengths)
        bar.update()
        return None

    def _fit(
        self, fitter: Fitter, strength: Regularisation, start: WarmStart | None, number: int, bar: tqdm
    ) -> tuple[FitResult, WarmStart]:
        controls = self.controls

        def tell(line: Iteration) -> object:
            which = f"held-out fit {number}, " if number else ""
            bar.set_postfix_str(f"{which}iteration {line.iteration}, objective {line.objective:.6g}, rank {line.rank}")
            self._callback_said_stop |= controls.callback is not None and says_stop(controls.callback(line))
            return self._callback_said_stop

        own = replace(controls.restarted(), callback=tell, progress=False)
        file = None if self.file is None else self.file.fit_file(self.finished.count, number)
        start = start if fitter.options.norm.has_value else None
        return fitter.fit(strength, own, start, file)
