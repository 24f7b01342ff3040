"""Checkpoints of a path: one file of its finished points, and beside it those of the fits that are under way."""

import glob
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from tracenorm_torch.driver.loop import Iteration
from tracenorm_torch.driver.solver import Status
from tracenorm_torch.matrix.checkpoint import CHECKPOINT, CheckpointFile
from tracenorm_torch.matrix.fitter import Fitter
from tracenorm_torch.matrix.options import Regularisation
from tracenorm_torch.matrix.result import FitResult
from tracenorm_torch.models.files import model_from, model_record
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.selection.stopping import Score
from tracenorm_torch.storage import Format, Record

PATH_CHECKPOINT = Format("path checkpoint", version=2)


@dataclass
class Finished:
    """The points that are done."""

    lambda_max: float  # kept, because another number of processes would round it otherwise
    results: list[FitResult] = field(default_factory=list)
    scores: list[Score] = field(default_factory=list)
    fold_models: list[LowRankLinear] = field(default_factory=list)  # of the last point, to start the next from

    @property
    def count(self) -> int:
        return max(len(self.results), len(self.scores))

    def add(self, results: list[FitResult], scores: list[Score], fold_models: list[LowRankLinear]) -> None:
        self.results += results
        self.scores += scores
        self.fold_models = fold_models


class PathCheckpoint(CheckpointFile):
    def fit_file(self, point: int, fit: int) -> str | None:
        return self.side_file(f"point{point}-{fit}")

    def write(self, finished: Finished, strengths: Sequence[Regularisation]) -> None:
        self.save(PATH_CHECKPOINT, lambda: _record(finished, strengths))
        if self.risk.processes.is_first:
            self._remove_fit_files()

    def read(self, strengths: Sequence[Regularisation]) -> Finished | None:
        """The finished points, which must begin this path, or None if there is no file yet."""

        def parse(record: Record, differences: list[str]) -> Finished:
            finished = _finished_from(record)
            if record.fields["strengths"] != [asdict(strength) for strength in strengths[: len(finished.results)]]:
                differences.append(f"its {len(finished.results)} finished values of lam do not begin this path")
            return finished

        if (finished := self.load(PATH_CHECKPOINT, parse)) is None:
            return None
        for model in [result.model for result in finished.results] + finished.fold_models:
            model.to(self.risk.device)
        return finished

    def check_objectives(self, finished: Finished, fitter: Fitter, tol: float) -> None:
        """A user's loss or norm may have settings that its repr hides. Stored bounds would then be another's."""
        floor = 1e-6 * abs(fitter.null.value)
        for result in finished.results:
            found = fitter.objective_of(
                result.model, fitter.options.formulation(Regularisation(lam=result.lam), result.lambda_max)
            )
            if not math.isclose(found, result.objective, rel_tol=max(tol, 1e-4), abs_tol=floor):
                change = f"the objective at lam={result.lam:.3g} was {result.objective:.6g} and is now {found:.6g}"
                raise self.refusal([f"its loss or penalty differs: {change}"])

    def _remove_fit_files(self) -> None:
        path = Path(self.path)
        for file in path.parent.glob(f"{glob.escape(path.name)}.point*"):
            with suppress(OSError, ValueError):  # a file of the user's may have such a name
                if re.fullmatch(r"\.point\d+-\d+", file.suffix) and CHECKPOINT.is_kind_of(file):
                    file.unlink()


def _record(finished: Finished, strengths: Sequence[Regularisation]) -> Record:
    fields = {
        "lambda_max": finished.lambda_max,
        "strengths": [asdict(strength) for strength in strengths[: len(finished.results)]],
        "results": [_facts(result) for result in finished.results],
        "scores": finished.scores,
        "folds": len(finished.fold_models),
    }
    record = Record({}, fields)
    for index, model in enumerate([result.model for result in finished.results] + finished.fold_models):
        record = record.including(f"model{index}", model_record(model))
    return record


def _facts(result: FitResult) -> dict[str, Any]:
    facts = {name: value for name, value in vars(result).items() if name not in ("model", "whitening")}
    return facts | {"history": [asdict(line) for line in result.history], "resumed_from": result.iterations}


def _finished_from(record: Record) -> Finished:
    def model(index: int) -> LowRankLinear:
        return model_from(record.part(f"model{index}") or Record())

    results = []
    for index, facts in enumerate(record.fields["results"]):
        typed = {"status": Status(facts["status"]), "history": [Iteration(**line) for line in facts["history"]]}
        results.append(FitResult(model(index), **facts | typed))
    fold_models = [model(len(results) + fold) for fold in range(record.fields["folds"])]
    scores = [Score(*score) for score in record.fields["scores"]]
    return Finished(float(record.fields["lambda_max"]), results, scores, fold_models)
