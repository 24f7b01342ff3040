"""The checkpoint of `tune`: each stage's trials by setting, its best models, and the last fit's model so far."""

import math
from dataclasses import asdict
from typing import Any

from tracenorm_torch.matrix.checkpoint import CheckpointFile
from tracenorm_torch.matrix.tune.stage import Results, Scored, Stage
from tracenorm_torch.matrix.tune.trials import Setting, Trial
from tracenorm_torch.models.files import model_from, model_record
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.moved import upgrade_tuning_fields
from tracenorm_torch.storage import Format, Record

TUNE_CHECKPOINT = Format("tuning checkpoint", version=3)
LastFit = tuple[Setting, LowRankLinear]


class TuneCheckpoint(CheckpointFile):
    last_fit: LastFit | None = None

    def write(self, stages: list[Stage]) -> None:
        def record() -> Record:
            whole = Record({}, {"stages": [stage.name for stage in stages]})
            for stage in stages:
                whole = whole.including(stage.name, _record_of(stage.results))
            if self.last_fit is None:
                return whole
            setting, model = self.last_fit
            return whole.including("last fit", Record({}, {"setting": setting}).including("model", model_record(model)))

        self.save(TUNE_CHECKPOINT, record)

    def read_into(self, stages: list[Stage]) -> None:
        """Give the stages what the file has of them, if there is one yet."""
        by_name, self.last_fit = self.load(TUNE_CHECKPOINT, self._parse) or ({}, None)
        for stage in stages:
            stage.results = results = by_name.get(stage.name, stage.results)
            for model in (model for fit in _fits_of(results) for model in fit.models):
                model.to(self.risk.device)
            self._check_scores(stage)

    def _parse(self, record: Record, differences: list[str]) -> tuple[dict[str, Results], LastFit | None]:
        by_name = {name: _results_from(_part(record, name)) for name in record.fields["stages"]}
        if (last := record.part("last fit")) is None:
            return by_name, None
        return by_name, (Setting(*last.fields["setting"]), model_from(_part(last, "model")))

    def _upgraded(self, record: Record) -> Record:
        return Record(record.tensors, upgrade_tuning_fields(record.fields, self.settings))

    def _check_scores(self, stage: Stage) -> None:
        """The fingerprint covers neither a validation set, nor the seed beside one, nor hidden settings of a loss."""
        if (chosen := stage.choice(is_complete=False)) is not None:
            loss = next(iter(stage.scorer.measure(chosen.models).scores.values()))
            if not math.isclose(loss, chosen.trial.loss, rel_tol=1e-3):
                change = f"a held-out loss was {chosen.trial.loss:.6g} and is now {loss:.6g}"
                raise self.refusal([f"its validation set, its seed or its loss differs: {change}"])


def _fits_of(results: Results) -> list[Scored]:
    return [*results.finished.values(), *([results.unfinished] if results.unfinished else [])]


def _record_of(results: Results) -> Record:
    fits = _fits_of(results)
    listed = [fit._asdict() | {"trial": asdict(fit.trial), "models": len(fit.models)} for fit in fits]
    record = Record({}, {"fits": listed, "finished": len(results.finished)})
    for number, fit in enumerate(fits):
        for fold, model in enumerate(fit.models):
            record = record.including(f"{number}-{fold}", model_record(model))
    return record


def _results_from(record: Record) -> Results:
    def fitted(number: int, entry: dict[str, Any]) -> Scored:
        models = [model_from(_part(record, f"{number}-{fold}")) for fold in range(entry["models"])]
        return Scored(Setting(*entry["setting"]), Trial(**entry["trial"]), float(entry["cost"]), models)

    fits, count = [fitted(*pair) for pair in enumerate(record.fields["fits"])], record.fields["finished"]
    return Results({fit.setting: fit for fit in fits[:count]}, next(iter(fits[count:]), None))


def _part(record: Record, name: str) -> Record:
    return record.part(name) or Record()
