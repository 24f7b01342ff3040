"""Checkpoints of a fit. Nothing in one depends on how rows are spread, so any number of processes resumes it."""

import os
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, TypeVar

from torch import Tensor

from tracenorm_torch.checks import warn_at_caller
from tracenorm_torch.driver.loop import Iteration, Run, Tally
from tracenorm_torch.linalg.decompositions.covariance import Spectrum
from tracenorm_torch.linalg.operators.factored import Factored
from tracenorm_torch.matrix.data.examples import Examples
from tracenorm_torch.matrix.data.task import Task
from tracenorm_torch.matrix.data.training_set import TrainingSet
from tracenorm_torch.matrix.options import FitOptions
from tracenorm_torch.matrix.risk.base import Point
from tracenorm_torch.moved import upgrade_checkpoint_settings
from tracenorm_torch.runtime.collectives import Processes
from tracenorm_torch.storage import Format, PathLike, Record, check_writable, remove_leftovers

CHECKPOINT = Format("checkpoint", version=2)
T = TypeVar("T")
_MOST_NAMED = 4  # columns or classes in a message


class CheckpointFile:
    """A file that the first process reads and writes for all, and the data and settings that it belongs to."""

    def __init__(self, path: PathLike, data: Task, settings: dict[str, Any]) -> None:
        self.path, self.risk, self.settings = path, data.risk, settings
        self._has_failed = False
        with self.risk.processes.failing_together():
            if self.risk.processes.is_first:
                check_writable(path)
                remove_leftovers(path)
        self.layout, self.fingerprint, self.spectrum = data.layout(), data.fingerprint(), data.spectrum

    def save(self, kind: Format, make_record: Callable[[], Record]) -> None:
        """Write the file. If that fails, as on a full disk, the run goes on, and the next call tries again."""
        with self.risk.processes.failing_together():
            if self.risk.processes.is_first:
                try:
                    kind.write(self.path, self._identified(make_record()))
                except OSError as error:
                    self._warn_once(error)

    def load(self, kind: Format, parse: Callable[[Record, list[str]], T]) -> T | None:
        """What the file holds, for every process, or None if there is none yet.

        `parse` is given the ways in which its run differs from this one, and may add more. Any is an error.
        """

        def checked(record: Record) -> tuple[T, list[str]]:
            record = self._upgraded(record)
            differences = self._differences(record)
            return parse(record, differences), differences

        contents, differences = _read(kind, self.path, self.risk.processes, checked) or (None, [])
        if differences:
            raise self.refusal(differences)
        return contents

    def side_file(self, suffix: str) -> str | None:
        """The checkpoint of one fit within this run, or None if it could not be written."""
        path, processes = f"{os.fspath(self.path)}.{suffix}", self.risk.processes
        with processes.failing_together():
            if processes.is_first and not self._has_failed:
                try:
                    check_writable(path)
                except ValueError as error:
                    self._warn_once(error)
        return None if processes.any(self._has_failed) else path

    def _warn_once(self, error: Exception) -> None:
        if not self._has_failed:
            self._has_failed = True
            cause = getattr(error, "strerror", None) or error
            warn_at_caller(f"the run goes on, but its checkpoint {self.path} cannot be written: {cause}", UserWarning)

    def _identified(self, record: Record) -> Record:
        """The record with what `_differences` needs."""
        fields = {"settings": self.settings, "layout": self.layout}
        record = Record(record.tensors, {**fields, **record.fields}).including("data", Record(self.fingerprint.sums))
        if self.spectrum is None:
            return record
        tensors = {"vectors": self.spectrum.vectors, "values": self.spectrum.values}
        return record.including("whitening", Record(tensors, {"mean": self.spectrum.mean}))

    def _upgraded(self, record: Record) -> Record:
        """As this release would have written it."""
        settings = upgrade_checkpoint_settings(record.fields["settings"], self.settings)
        return Record(record.tensors, {**record.fields, "settings": settings})

    def _differences(self, record: Record) -> list[str]:
        """How the fit that the record belongs to differs from this one."""
        found = _changes(record.fields["layout"], self.layout)
        if not found and (difference := self.fingerprint.difference((record.part("data") or Record()).tensors)):
            found = [self._describe(*difference)]
        return found + _changes(record.fields["settings"], self.settings)

    def _describe(self, aspect: str, places: list[int]) -> str:
        if len(places) > _MOST_NAMED:
            what = "features or the order of its labels" if aspect == "features" else aspect
            return f"the data differs in its {what}"
        names = None if aspect in ("features", "values") else self.layout.get("classes")
        kind = {"features": "column", "values": "row"}.get(aspect, "output" if names is None else "class")
        where = ", ".join(f"{kind} {place if names is None else repr(names[place])}" for place in places)
        return f"the data differs in its {aspect}, at {where}"

    def refusal(self, differences: list[str]) -> ValueError:
        return ValueError(
            f"the checkpoint {self.path} belongs to another fit ({'; '.join(differences)}): "
            "name another file, or delete it to start again"
        )


class Checkpoint(CheckpointFile):
    """The state of one fit."""

    def write(self, run: Run[Any]) -> None:
        point = run.state.answer
        tensors = {"left": point.left, "right": point.right} | ({} if point.bias is None else {"bias": point.bias})
        fields = {
            "iterations": run.iterations,
            "seconds": run.seconds,
            "history": [asdict(line) for line in run.history],
        }
        self.save(CHECKPOINT, lambda: Record(tensors, fields))

    def read(self) -> tuple[Point, Tally] | None:
        """Where the run had got to, or None if there is no file yet. Its bound is left to be proved again."""
        if (found := self.load(CHECKPOINT, self._parse)) is None:
            return None
        parts, tally = found
        left, right, *bias = (part.to(self.risk.device, self.risk.dtype) for part in parts)
        return self.risk.point(Factored(left, right), *bias), tally

    def _parse(self, record: Record, differences: list[str]) -> tuple[list[Tensor], Tally]:
        """The factors and any intercept, and the run's tally."""
        fields, tensors = record.fields, record.tensors
        history = [Iteration(**line) for line in fields["history"]]
        left, right, bias = tensors["left"], tensors["right"], tensors.get("bias")
        parts = [left, right] if bias is None else [left, right, bias]
        if not differences:
            if Factored(left, right).shape != self.risk.shape or (bias is not None and bias.shape != right.shape[:1]):
                raise ValueError("its factors have the wrong shape")
            if not all(part.isfinite().all() for part in parts):
                raise ValueError("its factors hold NaN or infinity")
        return parts, Tally(iterations=int(fields["iterations"]), history=history, seconds=float(fields["seconds"]))


def is_checkpoint_of_one_fit(path: PathLike | None, processes: Processes) -> bool:
    with processes.failing_together():
        is_one = path is not None and processes.is_first and os.path.isfile(path) and CHECKPOINT.is_kind_of(path)
    return processes.agree(is_one)


def resumable_training_set(examples: Examples, options: FitOptions, kind: Format, chooses_scaling: bool) -> TrainingSet:
    """A run that resumes keeps the scaling and the whitening of its checkpoint, and so solves the very same problem."""

    def geometry(record: Record) -> tuple[bool | None, Spectrum | None]:
        spectrum = None
        if (part := record.part("whitening")) is not None:
            spectrum = Spectrum(part.tensors["vectors"], part.tensors["values"], float(part.fields["mean"]))
        return record.fields["settings"].get("standardize"), spectrum

    scaling, spectrum = _read(kind, options.checkpoint, options.processes, geometry) or (None, None)
    scaling = bool(options.standardize) if options.processes.any(not chooses_scaling) else scaling
    return TrainingSet.prepare(
        examples, intercept=options.intercept, standardize=scaling, whiten=options.whiten, spectrum=spectrum
    )


def _read(kind: Format, path: PathLike | None, processes: Processes, parse: Callable[[Record], T]) -> T | None:
    """The first process reads for all."""
    found = None
    with processes.failing_together():
        if path is not None and processes.is_first and os.path.isfile(path):
            with kind.read(path) as record:
                found = parse(record)
    return processes.agree(found)


def _changes(saved: dict[str, Any], wanted: dict[str, Any]) -> list[str]:
    return [
        f"its {name} differ" if name == "classes" else f"{name} was {saved.get(name)} and is now {wanted.get(name)}"
        for name in sorted(saved.keys() | wanted.keys())
        if saved.get(name) != wanted.get(name)
    ]
