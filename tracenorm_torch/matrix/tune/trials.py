"""What `tune` tried, how trials are compared, and what it returns."""

import math
from dataclasses import dataclass, field
from typing import Any

from tracenorm_torch.matrix.result import FitResult
from tracenorm_torch.matrix.tune.scoring import LOSSES
from tracenorm_torch.models.low_rank import LowRankLinear

_WORTH_OF_HALVING = 0.01  # a model of half the size may be worse by this share of its held-out loss or error
_MOST_HALVINGS = 4  # beyond a sixteenth of the dense size, a smaller model is worth nothing more


@dataclass(frozen=True, kw_only=True)
class Trial:
    """One setting, fitted without the held-out rows and scored on them.

    Attributes:
        standardize: Whether features were scaled to unit variance.
        whiten: The strength of the whitening.
        ridge: The weight of ‖W‖²_F / 2.
        lam_ratio: The trace norm's weight, as a share of `lambda_max`. It is 0 for L2 alone.
        rank: The model's, or with folds the largest of theirs.
        size: The numbers in a model of that rank: its two factors and its intercept.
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


@dataclass(frozen=True)
class Preference:
    """An order of trials: by held-out score, and among near ties the smaller model first."""

    full_rank: int
    empty_loss: float  # of a model with no weights

    def cost(self, trial: Trial, metric: str | None = None) -> float:
        """The loss, or the metric as a loss, less a reward for a small rank."""
        if metric is None or metric in ("log_loss", "loss"):
            error, stake = trial.loss, min(abs(trial.loss), max(self.empty_loss - trial.loss, 0.0))
        elif metric in LOSSES:
            error = trial.scores[metric]
            stake = error * min(1.0, max(self.empty_loss / trial.loss - 1, 0.0)) / 2 if trial.loss > 0 else 0.0
        else:
            error = 1 - trial.scores[metric]
            stake = min(error, 1 - error)
        halvings = min(math.log2(self.full_rank / max(trial.rank, 1)), _MOST_HALVINGS)
        cost = error - _WORTH_OF_HALVING * stake * max(halvings, 0.0)
        return math.inf if math.isnan(cost) else cost


@dataclass(frozen=True, kw_only=True)
class TuneResult:
    """The chosen model, and how it was chosen. It prints as a table.

    Attributes:
        model: The model, fitted to all rows. It takes the features as given, and carries its temperature.
        best: Its `FitResult`, with the certificate.
        settings: Keywords with which `tn.fit` solves the same problem.
        trials: What was tried, in order.
        screening: The trials that came before those, and chose the whitening and the ridge: on a part of the classes
            where there are over 384, or with no limit on the rank. Otherwise there are none.
        screened_outputs: The classes or targets in that part.
        chosen: The trial whose settings were refitted, or None if none was finished.
        metric: The name of the held-out score that chose.
        max_rank: The limit on the rank, or None.
        held_out: In words, which rows were held out.
        status: "complete", or what cut the search short: "max_seconds", "interrupted" or "callback".
        resumed_trials: The trials that came from a checkpoint.
        seconds: The time taken.
        note: Anything that needs saying about the choice, or None.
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

    @property
    def model(self) -> LowRankLinear:
        """The model, fitted to all rows."""
        return self.best.model

    def describe_screening(self) -> str:
        """Say how the screening differed from the trials after it.

        Returns:
            Words such as "on 200 of the 1,000 classes".
        """
        model = self.model
        if self.screened_outputs == model.out_features:
            return "with no limit on the rank"
        return f"on {self.screened_outputs:,} of the {model.out_features:,} {'classes' if model.classes else 'targets'}"

    def __str__(self) -> str:
        """The best trial of each kind, and then the refit."""
        best, lines = self.best, []
        if self.screening:
            lines += [f"{len(self.screening)} first trials {self.describe_screening()}. The best of each kind:"]
            lines += _table(self._leaders(self.screening), None, None)
        if self.trials:
            lines += [
                f"{len(self.trials)} trials on {self.held_out}{':' if self.screening else '. The best of each kind:'}"
            ]
            lines += _table(self.trials if self.screening else self._leaders(self.trials), self.chosen, self.max_rank)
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


def _table(trials: list[Trial], chosen: Trial | None, max_rank: int | None) -> list[str]:
    columns = {
        "standardize": ["yes" if trial.standardize else "no" for trial in trials],
        "whiten": [f"{trial.whiten:g}" for trial in trials],
        "ridge": [f"{trial.ridge:.2g}" for trial in trials],
        "lam ratio": [f"{trial.lam_ratio:.2g}" for trial in trials],
        "rank": [str(trial.rank) for trial in trials],
    }
    for name in trials[0].scores:
        form = ".4g" if name in LOSSES else ".2%"
        columns[name.replace("_", " ")] = [f"{trial.scores[name]:{form}}" for trial in trials]
    widths = [2 + max(map(len, [name, *cells])) for name, cells in columns.items()]
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    lines = ["".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)) for row in rows]
    for number, trial in enumerate(trials, 1):
        marks = ["plain L2"] * trial.is_plain_l2 + ["chosen"] * (trial is chosen)
        marks += ["over max_rank"] * (max_rank is not None and trial.rank > max_rank)
        lines[number] += f"  {', '.join(marks)}" if marks else ""
    return lines
