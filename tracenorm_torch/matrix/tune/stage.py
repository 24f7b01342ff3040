"""A stage of the search: trials on one sample, which can be compared. Each setting is fitted once."""

import math
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

from tracenorm_torch.driver.solver import Status
from tracenorm_torch.matrix.path.runner import ENDS_THE_PATH
from tracenorm_torch.matrix.risk.examples import NARROW
from tracenorm_torch.matrix.room import has_room_for_dense_weights
from tracenorm_torch.matrix.tune.folds import Fold
from tracenorm_torch.matrix.tune.rough import Effort
from tracenorm_torch.matrix.tune.scoring import LOSSES, Scorer
from tracenorm_torch.matrix.tune.subset import Subset, count_rows, has_very_many_classes
from tracenorm_torch.matrix.tune.trials import Setting, Trial
from tracenorm_torch.matrix.tune.watch import Watch
from tracenorm_torch.models.low_rank import LowRankLinear

# In shares of the held-out loss:
_TIES = (0.004, 0.02)  # the range of what counts as noise
_NOISE = 0.07  # between neighbouring settings, times the root of the number of mistakes, which make most of the loss
_WORTH_OF_HITS = 2.0  # of all rows' being right: a low rank can keep the loss and lose accuracy
_WORTH_OF_HALVING = 0.01  # of the rank
_WORTH_OF_SPEED = 0.012  # of twice the lam, up to `_QUICK_LAM_RATIO`: a weak one makes the last fit slow
_QUICK_LAM_RATIO = 0.02
_QUICK_RIDGE = 3.2  # the same for L2 alone, with very many classes. On wide rows it grows with their squared length
_COST_OF_FULL_RANK = 0.08  # with very many classes, where factors of that rank take twice as long as L2
_LOSS_BESIDE_METRIC = 0.1  # a metric that counts rows is flat in places, and the loss shows the way there
_FAR_STRONGER = 50  # times its start's ridge: a rough fit would only scale that model down, and score as it did
_LEAST_GAIN = 0.01  # of the empty model's loss: smaller gains over it are noise


class Stopped(Exception):
    """Time, a signal or the callback ended the search. The argument is the status."""


class OutOfTime(Stopped):
    """The phase's share of `max_seconds` ran out."""


class Scored(NamedTuple):
    setting: Setting
    trial: Trial
    cost: float
    models: list[LowRankLinear]  # one for each fold. Only a first model and the best trial of each kind keep them


@dataclass
class Results:
    """What a checkpoint keeps of a stage."""

    finished: dict[Setting, Scored] = field(default_factory=dict)
    unfinished: Scored | None = None  # of the folds that were begun. It goes on when its setting is next asked for


class Stage:
    """`like` is the stage on all the classes, which lends its feature maps and says whether trials are large."""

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
        # With very many classes a screening chooses alone. It is cheap, and the fits after it take all the time.
        self.is_decisive = (
            like is not None and has_very_many_classes(like.subset.examples) and like.shape[1] > risk.shape[1]
        )
        self.share = subset.share * count_rows(self.folds[0].training) / count_rows(subset.examples)  # of all rows
        self.full_rank = min(risk.shape[0], risk.shape[1] - risk.ignores_common_shift)
        self.max_rank = max_rank if max_rank is not None and max_rank < self.full_rank else None
        self.may_choose_l2 = self.max_rank is None and (like is None or has_room_for_dense_weights(like.plain.risk))

    def evaluate(self, setting: Setting, start: list[LowRankLinear] | None = None) -> float:
        """Fit and score a setting, unless that is done, and give its cost. 0.01 is about 1% of the held-out loss."""
        if setting not in self.results.finished:
            self._run(setting, start)
        return self.results.finished[setting].cost

    def best(self, is_low_rank: bool) -> Setting | None:
        """The best finished trial of a kind. A first model comes last."""
        among = [one for one in self.results.finished.values() if bool(one.setting.lam_ratio) == is_low_rank]
        found = self._leader([one for one in among if self._is_final(one.setting)] or among)
        return found and found.setting

    def choice(self, is_complete: bool = True) -> Scored | None:
        """The trial to refit. After a search that was cut short, it may be unfinished, or a first model."""
        results = self.results
        found = [results.finished[best] for best in map(self.best, (False, True)) if best is not None]
        if results.unfinished and not is_complete and (len(results.unfinished.models) == len(self.folds) or not found):
            found.append(results.unfinished)
        found += [one for one in results.finished.values() if one.models and not self._is_final(one.setting)]
        found = [one for one in found if one.setting.lam_ratio or self.may_choose_l2]
        return self._leader([one for one in found if self._is_final(one.setting) or not is_complete] or found)

    @property
    def tie(self) -> float:
        """A smaller difference in cost may be noise. Where trials are cheap, even a likely gain is worth one."""
        if self.is_decisive or not self.is_large:
            return _TIES[0] / (4 if self.is_decisive else 1)
        scores = [one.trial.scores for one in self.results.finished.values()]
        right = next((one.get("accuracy", 0.0) for one in scores), 0.0)
        return min(max(_NOISE / math.sqrt(1 + self.scorer.rows * (1 - right)), _TIES[0]), _TIES[1])

    def is_better(self, setting: Setting, than: Setting) -> bool:
        """Whether by more than a tie. It fits either setting if that is new."""
        return self.evaluate(than) - self.evaluate(setting) > self.tie

    def _leader(self, fits: list[Scored]) -> Scored | None:
        """A later one must be better by more than a tie."""
        return reduce(lambda best, one: one if best.cost - one.cost > self.tie else best, fits) if fits else None

    def close(self) -> None:
        """Let go of the rows, which may be a copy. Only the results are left."""
        del self.subset, self.folds, self.scorer, self.plain

    def _is_final(self, setting: Setting) -> bool:
        return setting.max_rank in (None, self.max_rank) and not setting.is_of_means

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
            weakness = math.log2(_QUICK_LAM_RATIO / setting.lam_ratio)
            if not self.is_decisive:  # else any lam may prove weak: all the classes leave more noise in the gradient
                weakness = max(weakness, 0)
            halvings = math.log2(self.full_rank / max(trial.rank, 1))
            cost += _WORTH_OF_SPEED * self.is_large * weakness - _WORTH_OF_HALVING * halvings
            cost += _COST_OF_FULL_RANK * self.is_decisive * trial.rank / self.full_rank
        elif self.is_decisive:
            ridge = setting.relative_ridge * math.sqrt(max(setting.whiten, 1))
            quick = _QUICK_RIDGE * max(self.shape[0] / self.subset.width / NARROW, 1)
            cost += _WORTH_OF_SPEED * max(math.log2(quick / ridge), 0)
        return math.inf if math.isnan(cost) else cost

    def _run(self, setting: Setting, start: list[LowRankLinear] | None) -> None:
        """Fit and score a setting, from where it was left, or from the best trial of its kind, or from L2's."""
        results, fitters = self.results, [fold.fitter(setting.standardize, setting.whiten) for fold in self.folds]
        begun = results.unfinished.models if results.unfinished and results.unfinished.setting == setting else []
        nearest = self.best(bool(setting.lam_ratio)) or self.best(False)
        if nearest is not None:
            is_far = setting.relative_ridge > _FAR_STRONGER * nearest.relative_ridge
            start = None if is_far else results.finished[nearest].models
        effort = self._effort(setting, nearest, is_begun=bool(begun))
        unit = self.subset.width * min(fitter.data.ridge_unit() for fitter in fitters)
        ridge = float(f"{setting.relative_ridge * unit:.2g}")
        lam_ratio = float(f"{setting.lam_ratio / math.sqrt(self.share):.2g}")  # lam must outweigh more noise
        models = begun + (start or self.scorer.empty_models)[len(begun) :]
        for number, fitter in list(enumerate(fitters))[max(len(begun) - 1, 0) :]:
            controls = self.watch.controls()
            models[number], status = fitter.fit(ridge, lam_ratio, setting.max_rank, models[number], controls, effort)
            if status in ENDS_THE_PATH:
                if fitted := models[: number + bool(models[number].rank)]:
                    results.unfinished = self._score(setting, ridge, lam_ratio, fitted)
                raise (OutOfTime if status is Status.MAX_SECONDS else Stopped)(status)

        results.finished[setting], results.unfinished = self._score(setting, ridge, lam_ratio, models), None
        for other in filter(self._is_final, results.finished.keys() - {self.best(False), self.best(True)}):
            results.finished[other] = results.finished[other]._replace(models=[])
        self.watch.after_trial(self.name, results.finished[setting].trial)

    def _effort(self, setting: Setting, nearest: Setting | None, is_begun: bool) -> Effort:
        if setting.is_of_means:
            return Effort.MEANS
        has_only_means = [one.is_of_means for one in self.results.finished] == [True]
        is_dense_text = not setting.lam_ratio and self.plain.risk.is_wide_and_sparse  # far from any low rank
        if has_only_means and not is_begun and not is_dense_text:
            return Effort.FROM_MEANS
        is_on_path = nearest is not None and nearest._replace(lam_ratio=setting.lam_ratio) == setting
        if nearest is not None and is_on_path and 0 < nearest.lam_ratio < setting.lam_ratio:
            return Effort.SHRINKING
        return Effort.FULL if self._is_final(setting) else Effort.BRIEF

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


def _log_odds(loss: float, least: float, empty: float) -> float:
    """The log of what is left to gain over what has been gained, so that neither a hard nor an easy task looks flat."""
    gain = (empty - loss) / (abs(empty) or 1.0)
    left = math.log(max(loss - least, 1e-300)) if least > -math.inf else 0.0
    return left - math.log(max(gain, 0.0) + _LEAST_GAIN) - min(gain, 0.0) / _LEAST_GAIN
