import csv
import io
import json
import warnings
from dataclasses import dataclass

import pytest

from tracenorm_torch.cli import main


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))

    @property
    def rows(self):
        assert self.code == 0, self.err
        return list(csv.DictReader(io.StringIO(self.out)))

    @property
    def mistake(self):
        """The one line that a refused command prints."""
        assert (self.code, self.out) == (2, "")
        (message,) = self.err.splitlines()
        return message


@pytest.fixture
def tracenorm(tmp_path, monkeypatch, capsys):
    """Runs a command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        with warnings.catch_warnings(action="default", category=UserWarning):  # as in a new process
            code = main(line.split())
        return Outcome(code, *capsys.readouterr())

    return run


@pytest.fixture
def undrawn(monkeypatch):
    """Rendering a plot takes longer than tuning does."""
    monkeypatch.setattr("tracenorm_torch.cli.commands.tune.save_figure", lambda draw, path, session: path)
