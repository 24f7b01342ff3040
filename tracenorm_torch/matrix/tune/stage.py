"""A stage of the search: trials on one sample, which can be compared. Each setting is fitted once."""

import math
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

from tracenorm_torch.driver.solver import Status
from tracenorm_torch.matrix.path.runner import ENDS_THE_PATH
from tracenorm_torch.matrix.tune.folds import Fold
from tracenorm_torch.matrix.tune.scoring import LOSSES, Scorer
from tracenorm_torch.matrix.tune.subset import Subset
from tracenorm_torch.matrix.tune.trials import Setting, Trial
from tracenorm_torch.matrix.tune.watch import Watch
from tracenorm_torch.models.low_rank import LowRankLinear

# In shares of the held-out loss:
TIE = 0.004  # differences below this are noise
_WORTH_OF_HITS = 2.0  # of all rows' being right: a low rank can keep the loss and lose accuracy
_WORTH_OF_HALVING = 0.01  # of the rank
_WORTH_OF_SPEED = 0.012  # of twice the lam or four times the ridge, up to `_QUICK`: weak ones make the proof slow
_QUICK = Setting(ridge=10.0, lam_ratio=0.02)
_LOSS_BESIDE_METRIC = 0.1  # a metric that counts rows is flat in places, and the loss shows the way there
_LEAST_GAIN = 0.01  # of the empty model's loss: smaller gains over it are noise


class Stopped(Exception):
    """Time, a signal or the callback ended the search. The argument is the status."""


class OutOfTime(Stopped):
    """The phase's share of `max_seconds` ran out."""


class Scored(NamedTuple):
    setting: Setting
    trial: Trial
    cost: float
    models: list[LowRankLinear]  # one for each fold. Only the best trial of each kind keeps them


@dataclass
class Results:
    """What a checkpoint keeps of a stage."""

    finished: dict[Setting, Scored] = field(default_factory=dict)
    unfinished: Scored | None = None  # it goes on when its setting is next asked for


class Stage:
    def __init__(
        self,
        name: str,
        subset: Subset,
        intercept: bool,
        metric: str | None,
        max_rank: int | None,
        watch: Watch,
        like: "Stage | None" = None,
    ) -> None:
        self.name, self.subset, self.metric, self.watch, self.results = name, subset, metric, watch, Results()
        self.folds: list[Fold] = [
            Fold(subset, number, intercept, watch.seed, None if like is None else like.folds[number])
            for number in range(len(subset.masks) or 1)
        ]
        self.scorer = Scorer(self.folds, subset.examples, metric)
        self.empty_scores = self.scorer.measure(self.scorer.empty_models).scores
        self.plain = self.folds[0].fitter(False, 0.0).data
        risk = self.plain.risk
        self.shape, self.minimum = risk.shape, risk.minimum if "loss" in self.empty_scores else 0.0
        self.is_large: bool = not risk.is_cheap if like is None else like.is_large
        self.full_rank = min(risk.shape[0], risk.shape[1] - risk.ignores_common_shift)
        self.max_rank = max_rank if max_rank is not None and max_rank < self.full_rank else None

    def cost(self, setting: Setting, start: list[LowRankLinear] | None = None) -> float:
        """What the search lowers. A difference of 0.01 is worth about 1% of the held-out loss."""
        if setting not in self.results.finished:
            self._run(setting, start)
        return self.results.finished[setting].cost

    def best(self, is_low_rank: bool) -> Setting | None:
        """The best finished trial of a kind. A first model comes last."""
        among = [one for one in self.results.finished.values() if bool(one.setting.lam_ratio) == is_low_rank]
        found = _leader([one for one in among if self._is_final(one.setting)] or among)
        return found and found.setting

    def choice(self, is_complete: bool = True) -> Scored | None:
        """The trial to refit. After a search that was cut short, it may be unfinished, or a first model."""
        results = self.results
        found = [results.finished[best] for best in map(self.best, (False, True)) if best is not None]
        found += [results.unfinished] if results.unfinished and not is_complete else []
        found = [one for one in found if one.setting.lam_ratio or self.max_rank is None]
        return _leader([one for one in found if self._is_final(one.setting) or not is_complete] or found)

    def close(self) -> None:
        """Let go of the rows, which may be a copy. Only the results are left."""
        del self.subset, self.folds, self.scorer, self.plain

    def _is_final(self, setting: Setting) -> bool:
        return setting.max_rank in (None, self.max_rank)

    def _cost_of(self, setting: Setting, trial: Trial, hits: float) -> float:
        name, metric, empty = next(iter(trial.scores)), self.metric, self.empty_scores
        cost = _log_odds(trial.loss, self.minimum, empty[name])
        if metric is None:
            cost -= _WORTH_OF_HITS * hits
        elif metric != name:
            score = trial.scores[metric]
            errors = (score**2, 0.0, empty[metric] ** 2) if metric in LOSSES else (1 - score, -1 / self.scorer.rows, 1)
            cost = _log_odds(*errors) + _LOSS_BESIDE_METRIC * cost
        if trial.lam_ratio:
            weakness = (
                max(math.log2(_QUICK.lam_ratio / setting.lam_ratio), 0)
                + max(math.log2(_QUICK.ridge / setting.ridge), 0) / 2
            )
            halvings = math.log2(self.full_rank / max(trial.rank, 1))
            cost += _WORTH_OF_SPEED * self.is_large * weakness - _WORTH_OF_HALVING * halvings
        return math.inf if math.isnan(cost) else cost

    def _run(self, setting: Setting, start: list[LowRankLinear] | None) -> None:
        """Fit and score a setting, from where it was left, or from the best trial of its kind, or from L2's."""
        results, fitters = self.results, [fold.fitter(setting.standardize, setting.whiten) for fold in self.folds]
        if results.unfinished is not None and results.unfinished.setting == setting:
            start = results.unfinished.models
        elif (nearest := self.best(bool(setting.lam_ratio)) or self.best(False)) is not None:
            start = results.finished[nearest].models
        unit = self.subset.width * min(fitter.data.ridge_unit() for fitter in fitters)
        ridge = float(f"{setting.ridge * unit:.2g}")
        lam_ratio = setting.lam_ratio / math.sqrt(self.subset.share)  # lam has to outweigh the noise of fewer rows
        models = list(start or self.scorer.empty_models)
        for number, fitter in enumerate(fitters):
            controls, is_brief = self.watch.controls(), not self._is_final(setting)
            models[number], status = fitter.fit(ridge, lam_ratio, setting.max_rank, models[number], controls, is_brief)
            if status in ENDS_THE_PATH:
                if models[0].rank:
                    results.unfinished = self._score(setting, ridge, lam_ratio, models)
                raise (OutOfTime if status is Status.MAX_SECONDS else Stopped)(status)

        results.finished[setting], results.unfinished = self._score(setting, ridge, lam_ratio, models), None
        for other in results.finished.keys() - {self.best(False), self.best(True)}:
            results.finished[other] = results.finished[other]._replace(models=[])
        self.watch.after_trial(self.name, results.finished[setting].trial)

    def _score(self, setting: Setting, ridge: float, lam_ratio: float, models: list[LowRankLinear]) -> Scored:
        scores, temperature, hits = self.scorer.measure(models)
        rank, (features, outputs) = min(max(model.rank for model in models), self.full_rank), self.shape
        size = min(rank * (features + outputs), features * outputs) + outputs
        trial = Trial(
            standardize=setting.standardize,
            whiten=setting.whiten,
            ridge=ridge,
            lam_ratio=lam_ratio,
            rank=rank,
            size=size,
            scores=scores,
            temperature=temperature,
        )
        return Scored(setting, trial, self._cost_of(setting, trial, hits), models)


def _leader(fits: list[Scored]) -> Scored | None:
    """A later one must be better by more than a tie."""
    return reduce(lambda best, one: one if one.cost < best.cost - TIE else best, fits) if fits else None


def _log_odds(loss: float, least: float, empty: float) -> float:
    """The log of what is left to gain over what has been gained, so that neither a hard nor an easy task looks flat."""
    gain = (empty - loss) / (abs(empty) or 1.0)
    left = math.log(max(loss - least, 1e-300)) if least > -math.inf else 0.0
    return left - math.log(max(gain, 0.0) + _LEAST_GAIN) - min(gain, 0.0) / _LEAST_GAIN
