"""The checkpoint of `tune`: its finished paths, and the best trial's models. The last fit has a file of its own."""

import os
from dataclasses import asdict, dataclass, field
from itertools import chain

from tracenorm_torch.matrix.checkpoint import CheckpointFile
from tracenorm_torch.matrix.tune.trials import Trial
from tracenorm_torch.models.files import model_from, model_record
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.storage import Format, Record

TUNE_CHECKPOINT = Format("tuning checkpoint", version=2)  # a version 1 would be taken to have no checksum
_SEARCH = 2  # raise it whenever the search asks for other paths: those of an earlier one cannot be replayed


@dataclass
class Progress:
    """What a search has come to. Its next path follows from this alone, so a resumed search goes the same way."""

    paths: list[list[Trial]] = field(default_factory=list)
    models: dict[str, list[LowRankLinear]] = field(default_factory=dict)  # of each experiment's best trial, by fold


class TuneCheckpoint(CheckpointFile):
    @property
    def last_fit_file(self) -> str:
        return f"{os.fspath(self.path)}.refit"

    def write(self, progress: Progress) -> None:
        processes = self.risk.processes
        with processes.failing_together():
            if processes.is_first:
                paths = [[asdict(trial) for trial in path] for path in progress.paths]
                folds = {name: len(models) for name, models in progress.models.items()}
                record = Record({}, {"paths": paths, "folds": folds, "search": _SEARCH})
                for name, models in progress.models.items():
                    for fold, model in enumerate(models):
                        record = record.including(f"{name}{fold}", model_record(model))
                TUNE_CHECKPOINT.write(self.path, self.identify(record))
                if os.path.exists(self.last_fit_file):  # it belongs to a search that had got less far
                    os.remove(self.last_fit_file)

    def read(self) -> Progress | None:
        """None if there is no file yet."""
        processes, progress = self.risk.processes, None
        with processes.failing_together():
            if processes.is_first and os.path.exists(self.path):
                progress = self._checked_contents()
        if (progress := processes.agree(progress)) is not None:
            for model in chain(*progress.models.values()):
                model.to(self.risk.device)
        return progress

    def _checked_contents(self) -> Progress:
        with TUNE_CHECKPOINT.read(self.path) as record:
            differences = self.differences(record)
            is_current = record.fields.get("search") == _SEARCH
            paths = [[Trial(**trial) for trial in path] for path in record.fields["paths"]]
            models = {
                name: [model_from(record.part(f"{name}{fold}") or Record()) for fold in range(folds)]
                for name, folds in record.fields["folds"].items()
            }
        if differences:
            raise self.refusal(differences)
        return Progress(paths, models) if is_current else Progress()
