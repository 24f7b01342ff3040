"""What `tune` tries, and what it returns."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from tracenorm_torch.matrix.result import FitResult
from tracenorm_torch.matrix.tune.scoring import LOSSES
from tracenorm_torch.models.low_rank import LowRankLinear


class Setting(NamedTuple):
    """A problem, in terms that mean the same for a sample of the rows or classes as for all."""

    standardize: bool = False
    whiten: float = 0.0
    relative_ridge: float = 100.0  # in units of mean variance / n
    lam_ratio: float = 0.0  # 0 for L2 alone
    max_rank: int | None = None
    is_of_means: bool = False  # whether the class means stand in for the solution, in closed form


@dataclass(frozen=True, kw_only=True)
class Trial:
    """One setting, fitted roughly without the held-out rows and scored on them.

    Its `ridge` and `lam_ratio` suit the rows that it was fitted to, so those of the refit are smaller.

    Attributes:
        standardize: Whether features were scaled to unit variance.
        whiten: The strength of the whitening.
        ridge: The weight of ‖W‖²_F / 2.
        lam_ratio: The trace norm's weight, as a share of `lambda_max`. It is 0 for L2 alone.
        rank: The model's, or with folds the largest of theirs.
        size: The numbers in a saved model of that rank: its factors or its dense weights, and its intercept.
        scores: Held-out metrics by name. The first is the log loss at the best temperature, or a regression's loss.
        temperature: That temperature.
    """

    standardize: bool
    whiten: float
    ridge: float
    lam_ratio: float
    rank: int
    size: int
    scores: dict[str, float]
    temperature: float

    @property
    def loss(self) -> float:
        """The first of `scores`."""
        return next(iter(self.scores.values()))

    @property
    def is_plain_l2(self) -> bool:
        """Whether this is the usual L2 model of the features as given."""
        return not (self.standardize or self.whiten or self.lam_ratio)


@dataclass(frozen=True, kw_only=True)
class TuneResult:
    """The chosen model, and how it was chosen. It prints as a table.

    Attributes:
        model: The model, fitted to all rows. It takes the features as given, and carries its temperature.
        best: Its `FitResult`, with the certificate.
        settings: The model's: keywords with which `tn.fit` solves the same problem.
        trials: What was tried on all the classes, in order.
        screening: The cheaper trials that led to those, on a part of the classes, where there are over 384. Their
            scores are not the model's.
        screened_outputs: The classes or targets in that part.
        chosen: The trial whose settings were refitted, perhaps an unfinished one, or None if there was none.
        metric: The name of the held-out score that chose.
        max_rank: The limit on the rank, or None.
        held_out: In words, which rows were held out.
        status: "complete", or what cut the search short: "max_seconds", "interrupted" or "callback".
        resumed_trials: The trials that came from a checkpoint.
        seconds: The time taken.
        note: Anything that needs saying about the choice, or None.
        sampled_rows: Of very many rows, the number that all trials but the last were fitted to. Otherwise 0.
    """

    best: FitResult = field(repr=False)
    settings: dict[str, Any]
    trials: list[Trial] = field(repr=False)
    screening: list[Trial] = field(repr=False)
    screened_outputs: int
    chosen: Trial | None
    metric: str
    max_rank: int | None
    held_out: str
    status: str
    resumed_trials: int
    seconds: float
    note: str | None
    sampled_rows: int = 0

    @property
    def model(self) -> LowRankLinear:
        """The model, fitted to all rows."""
        return self.best.model

    def describe_screening(self) -> str:
        """Words such as "on 200 of the 1,000 classes"."""
        model = self.model
        return f"on {self.screened_outputs:,} of the {model.out_features:,} {'classes' if model.classes else 'targets'}"

    def __str__(self) -> str:
        """The best trial of each kind, and then the refit."""
        best, lines = self.best, []
        if self.screening:
            lines += [f"{len(self.screening)} first trials {self.describe_screening()}, which is an easier task:"]
            lines += _table(self._leaders(self.screening), None, " in part")
        if self.trials:
            fitted = f" All but the last were fitted to {self.sampled_rows:,} rows." if self.sampled_rows else ""
            count = "One trial" if len(self.trials) == 1 else f"{len(self.trials)} trials"
            lines += [f"{count} on {self.held_out}.{fitted} The best of each kind:"]
            lines += _table(self._leaders(self.trials), self.chosen)
        outcome = "converged" if best.converged else str(best.status)
        lines.append(
            f"Refitted to all rows: rank {best.model.rank}, temperature {best.model.temperature:.3g}, "
            f"gap {best.gap:.1e} ({outcome})."
        )
        return "\n".join(lines + ([f"Note: {self.note}."] if self.note else []))

    def _leaders(self, trials: list[Trial]) -> list[Trial]:
        """The best L2 trial and the best trace-norm trial of each geometry."""
        sign = 1 if self.metric in LOSSES else -1
        leaders: dict[tuple[bool, float, bool], Trial] = {}
        for trial in sorted(trials, key=lambda trial: (trial is not self.chosen, sign * trial.scores[self.metric])):
            leaders.setdefault((trial.standardize, trial.whiten, trial.lam_ratio > 0), trial)
        return [trial for trial in trials if any(trial is leader for leader in leaders.values())]


def _table(trials: list[Trial], chosen: Trial | None, scope: str = "") -> list[str]:
    columns = {
        "standardize": ["yes" if trial.standardize else "no" for trial in trials],
        "whiten": [f"{trial.whiten:g}" for trial in trials],
        "ridge": [f"{trial.ridge:.2g}" for trial in trials],
        "lam ratio": [f"{trial.lam_ratio:.2g}" for trial in trials],
        "rank": [str(trial.rank) for trial in trials],
    }
    for name in trials[0].scores:
        form = ".4g" if name in (*LOSSES, "r2") else ".2%"
        columns[name.replace("_", " ") + scope] = [f"{trial.scores[name]:{form}}" for trial in trials]
    widths = [2 + max(map(len, [name, *cells])) for name, cells in columns.items()]
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    lines = ["".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)) for row in rows]
    for number, trial in enumerate(trials, 1):
        marks = ["plain L2"] * trial.is_plain_l2 + ["chosen"] * (trial is chosen)
        lines[number] += f"  {', '.join(marks)}" if marks else ""
    return lines
