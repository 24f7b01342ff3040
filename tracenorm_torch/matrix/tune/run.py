"""One run of `tune`: split the rows, search, refit and calibrate."""

import time
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from tracenorm_torch.driver.signals import deferred_signals
from tracenorm_torch.driver.solver import Status
from tracenorm_torch.matrix.data.columns import UsedColumns
from tracenorm_torch.matrix.data.examples import Examples
from tracenorm_torch.matrix.data.training_set import TrainingSet
from tracenorm_torch.matrix.inheritance import move_quantiles
from tracenorm_torch.matrix.options import FitOptions
from tracenorm_torch.matrix.path.held_out import HeldOut, validation_set
from tracenorm_torch.matrix.path.selection import Selection
from tracenorm_torch.matrix.result import FitResult
from tracenorm_torch.matrix.risk.examples import is_wide_and_sparse
from tracenorm_torch.matrix.tune.checkpoint import TuneCheckpoint
from tracenorm_torch.matrix.tune.folds import would_neglect_lone_classes
from tracenorm_torch.matrix.tune.refit import Refit, growth_of_scores
from tracenorm_torch.matrix.tune.scoring import METRICS, kind_of_targets
from tracenorm_torch.matrix.tune.search import search, usual_setting
from tracenorm_torch.matrix.tune.stage import Scored, Stage, Stopped
from tracenorm_torch.matrix.tune.subset import Subset, count_rows
from tracenorm_torch.matrix.tune.trials import Trial, TuneResult
from tracenorm_torch.matrix.tune.vocabulary import has_own_vocabulary
from tracenorm_torch.matrix.tune.watch import Watch
from tracenorm_torch.models.familiarity import familiarity, quantiles_of
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.selection.splits import Splitter

_FEW_ROWS = 4000  # with fewer, a fifth of them gives too noisy a score, and folds are cheap
_FOLDS = 5
_ENOUGH_ROWS, _ENOUGH_A_CLASS = 50_000, 5  # held out: more would only starve the fits


class Tuning:
    def __init__(self, examples: Examples, options: FitOptions, selection: Selection, metric: str | None) -> None:
        self.options, self.metric, intercept = options, metric, options.intercept
        self.columns, self.may_whiten = UsedColumns.of(examples), not is_wide_and_sparse(examples.matrix)
        self.data = TrainingSet.prepare(self.columns.restrict(examples), intercept=intercept)
        self.selection, subset = self._split(selection, examples)
        self.file = None
        if options.checkpoint is not None:
            whole = self.data if self.columns.indices is None else TrainingSet.prepare(examples, intercept=intercept)
            chosen_by = {"metric": metric, "max_rank": options.max_rank}
            self.file = TuneCheckpoint(
                options.checkpoint, whole, whole.settings | self.selection.settings(examples) | chosen_by
            )
        self.watch = Watch(options.controls(), self.selection.seed)
        self.screening, self.all_classes, self.all_rows = self._stages(subset)
        self.stages = [stage for stage in (self.screening, self.all_classes, self.all_rows) if stage is not None]

    def run(self) -> TuneResult:
        with self.watch.bar, deferred_signals(catch_termination=False):
            if self.file is not None:
                self.file.read_into(self.stages)
                self.watch.save = partial(self.file.write, self.stages)
            resumed_trials = sum(len(stage.results.finished) for stage in self.stages)
            status = self._search()
            self.watch.save()

            stage, chosen = self._choice(is_complete=status == "complete")
            facts, temperature, thresholds, quantiles = self._facts(stage, chosen), 1.0, None, None
            if stage is not None and chosen is not None:
                temperature = stage.scorer.calibrate(chosen.models, chosen.trial.temperature)
                thresholds = stage.scorer.choose_thresholds(chosen.models, temperature)
                quantiles = _score_quantiles(stage, chosen)
            for finished in self.stages:
                finished.close()
            best = self._refit(chosen, status, temperature, quantiles)
            self.watch.bar.n = 1.0
        best.model.thresholds = None if best.model.link == "identity" else thresholds
        return TuneResult(
            best=best,
            settings=best.model.settings,
            status=status,
            resumed_trials=resumed_trials,
            seconds=time.perf_counter() - self.options.started,
            note="; ".join(self._notes(status, chosen, best)) or None,
            **facts,
        )

    def _split(self, selection: Selection, given: Examples) -> tuple[Selection, Subset | None]:
        # Without these two, or a checkpoint would store them with every trial's model.
        examples = replace(self.data.examples.for_trials(), inputs={}, columns=None)
        if selection.validation is not None:
            held_out = self.columns.restrict(validation_set(selection.validation, given)[0].examples)
            held_out = held_out.to_float64() if held_out.matrix.dtype != examples.matrix.dtype else held_out
            return selection, Subset(examples, [], torch.arange(len(examples.weights), device="cpu"), HeldOut(held_out))
        splitter = selection.splitter(examples)
        if selection.share is None and selection.folds is None:
            selection = _with_default_split(selection, splitter, examples.outputs)
        masks = selection.masks(splitter)
        if not masks or would_neglect_lone_classes(splitter.class_sizes):
            return replace(selection, share=None, folds=None), None
        return selection, Subset(examples, masks, splitter.groups, None, has_own_vocabulary(given))

    def _stages(self, subset: Subset | None) -> tuple[Stage | None, Stage | None, Stage | None]:
        """A part of the classes, all of them, and all the rows too, where these differ."""
        if subset is None:
            return None, None, None
        shared = self.options.intercept, self.metric, self.options.max_rank, self.watch
        sample = subset.fewer_rows(self.watch.seed)
        all_classes = Stage("all classes", sample or subset, *shared)
        part = all_classes.subset.fewer_outputs(self.watch.seed)
        screening = None if part is None else Stage("some classes", part, *shared, like=all_classes)
        return screening, all_classes, None if sample is None else Stage("all rows", subset, *shared, like=all_classes)

    def _search(self) -> str:
        try:
            if self.all_classes is not None:
                search(self.screening, self.all_classes, self.all_rows, self.may_whiten)
        except Stopped as stop:
            return str(stop)
        except KeyboardInterrupt:  # a second Ctrl-C, between two fits
            if self.options.processes.size > 1:
                raise
            return str(Status.INTERRUPTED)
        return "complete"

    def _choice(self, is_complete: bool) -> tuple[Stage | None, Scored | None]:
        """From the last stage on all the classes that has come to one."""
        for stage in (self.all_rows, self.all_classes):
            if stage is not None and (chosen := stage.choice(is_complete)) is not None:
                return stage, chosen
        return self.all_classes, None

    def _refit(
        self, chosen: Scored | None, status: str, temperature: float, quantiles: list[float] | None
    ) -> FitResult:
        file = self.file
        setting = usual_setting(self.data, self.options.max_rank) if chosen is None else chosen.setting
        start = chosen and chosen.models[0]
        if file is not None and file.last_fit is not None and file.last_fit[0] == setting:
            start = file.last_fit[1]

        def keep(model: LowRankLinear) -> None:
            assert file is not None
            file.last_fit = setting, model
            file.write(self.stages)

        self.watch.phase(1.0, steps=4)
        best = Refit(self.data, setting, self.options, self.watch, status, None if file is None else keep).run(start)
        if chosen is not None:
            best.model.temperature = temperature
            if status != "complete" and temperature != 1 and self.data.examples.classes is not None:
                best.model.temperature *= growth_of_scores(self.data, chosen.models[0], best.model)
            if quantiles is not None:
                move_quantiles(best.model, quantiles, chosen.models[0], self.data.examples)
        has_trace_norm = "penalty" not in best.model.settings
        if self.options.max_rank is not None and has_trace_norm:  # the limit may bind in a later refit
            best.model.settings["max_rank"] = self.options.max_rank
        self.columns.expand(best.model)
        return best

    def _facts(self, stage: Stage | None, chosen: Scored | None) -> dict[str, Any]:
        """What the result says of the search."""
        rows, folds = 0 if stage is None else stage.scorer.rows, self.selection.folds
        kind = "held-out" if self.selection.validation is None else "validation"
        return {
            "trials": _listed(self.all_classes, chosen) + _listed(self.all_rows, chosen),
            "screening": _listed(self.screening, None),
            "screened_outputs": self.screening.shape[1] if self.screening else 0,
            "sampled_rows": count_rows(self.all_classes.folds[0].training) if self.all_rows and self.all_classes else 0,
            "chosen": None if chosen is None else chosen.trial,
            "metric": self.metric or METRICS[kind_of_targets(self.data.examples)][0],
            "max_rank": self.options.max_rank,
            "held_out": f"{rows:,} {kind} rows" if folds is None else f"{rows:,} rows in {folds} folds",
        }

    def _notes(self, status: str, chosen: Scored | None, best: FitResult) -> list[str]:
        notes = []
        if self.all_classes is None:
            notes.append("too little can be held out, so nothing was tried or scored, and the settings are usual ones")
        elif status != "complete":
            effect = "the settings are usual ones" if chosen is None else "a longer one may do better"
            notes.append(f"the search was cut short, so {effect}: {Status(status).explanation}")
        if chosen is not None and chosen.setting.is_of_means:
            notes.append("the model is the first one, from the class means alone")
        if "projection" in best.model.settings:
            notes.append("the rank is at its limit, so the gap is that of L2 on X @ settings['projection']")
        return notes or ([best.note] if best.note and best.model.rank == 0 else [])


def _score_quantiles(stage: Stage, chosen: Scored) -> list[float] | None:
    """Those of the held-out rows' familiarity. Class weights do not count, nor do labels that training lacks."""
    examples = stage.subset.examples
    if kind_of_targets(examples) == "regression":
        return None
    found, factors = [examples.weights.new_zeros(0, 2)], examples.class_factors
    for fold, model in zip(stage.folds, chosen.models, strict=False):
        for scores, targets, weights in fold.held_out.blocks(model):
            if examples.classes is not None:
                weights = weights * (targets.cpu() >= 0) / (1 if factors is None else factors[targets.cpu()])
            found.append(torch.stack([familiarity(scores, examples.loss.link).cpu().double(), weights], 1))
    rows = torch.cat(examples.matrix.processes.gather(torch.cat(found)))
    rows = rows[rows[:, 0].isfinite() & (rows[:, 1] > 0)]
    return quantiles_of(*rows.T) if len(rows) else None


def _with_default_split(selection: Selection, splitter: Splitter, outputs: int) -> Selection:
    """Classes of under five examples each give one to a fold, so that none is at a disadvantage."""
    if splitter.count < 2:
        return selection
    parts = min(_FOLDS, splitter.count, int(np.median(splitter.class_sizes[splitter.class_sizes > 1])))
    if splitter.count < _FEW_ROWS:
        return replace(selection, folds=parts)
    return replace(selection, share=min(1 / parts, max(_ENOUGH_ROWS, _ENOUGH_A_CLASS * outputs) / splitter.count))


def _listed(stage: Stage | None, chosen: Scored | None) -> list[Trial]:
    """The finished trials, and an unfinished one if it was chosen."""
    if stage is None:
        return []
    unfinished = stage.results.unfinished
    fits = [*stage.results.finished.values(), *([unfinished] if unfinished and unfinished is chosen else [])]
    return [fit.trial for fit in fits if fit is chosen or not fit.setting.is_of_means]
