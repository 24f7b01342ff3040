"""Which settings `tune` tries: a coordinate search, in which each step is a short path.

With few outputs or few features an L2 fit is cheap, so L2 paths choose the geometry and the ridge, and a trace-norm
path then looks for a smaller or better model. With many of both, L2 is the dear part, and trace-norm paths do it all.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

from tracenorm_torch.matrix.tune.experiment import Experiment, Geometry
from tracenorm_torch.matrix.tune.trials import Trial
from tracenorm_torch.selection.stopping import Score, has_turned

_MOST_DENSE_RANK = 256  # up to here, L2 paths are cheap
_WHITENINGS = (0.0, 0.1, 1.0, 10.0)
_UNEVEN_SCALES = 4.0  # standardising is tried where some column's spread differs this many times from the median's
_RIDGES = [10 ** (4 - step / 2) for step in range(25)]  # in units of mean variance / n
_FIRST_RIDGE = 300.0  # 10 to 100 units are usually best, and a path is cheapest from above
_RIDGE_BESIDE_NORM = 1 / 3  # of the best ridge alone
_USUAL_RIDGE = 10.0  # units, beside a trace norm
_RIDGE_STEP = 4.0  # between the ridges tried beside a trace norm
_MOST_RIDGE_STEPS = 3
_LAM_RATIOS = [0.8 / 2**step for step in range(12)]
_FIRST_LAM_RATIO = 0.2
_PLATEAU = 1e-3  # of the held-out loss: a point that gains less shows that the penalty has ceased to matter
_RANK_BISECTIONS = 3  # of the step in lam at which the rank passes max_rank
_USUAL_LAM_RATIO = 0.05


@dataclass(frozen=True)
class Line:
    """Settings that differ in the penalty's weight alone, from the strongest down."""

    geometry: Geometry
    points: list[tuple[float, float]]  # ridge and lam_ratio
    levels: list[float]  # what the points are called, whatever the geometry: ridges in units, or lam_ratios

    @classmethod
    def of_ridges(cls, experiment: Experiment, geometry: Geometry) -> Self:
        unit = experiment.ridge_unit(geometry)
        return cls(geometry, [(unit * ridge, 0.0) for ridge in _RIDGES], _RIDGES)

    @classmethod
    def of_lams(cls, experiment: Experiment, geometry: Geometry, ridge_units: float) -> Self:
        ridge = ridge_units * experiment.ridge_unit(geometry)
        return cls(geometry, [(ridge, ratio) for ratio in _LAM_RATIOS], _LAM_RATIOS)

    def nearest(self, level: float) -> int:
        return min(range(len(self.levels)), key=lambda index: abs(math.log(self.levels[index] / level)))


def search(experiment: Experiment) -> None:
    """Run trials until no neighbour of the best does better."""
    if goes_by_l2(experiment.preference.full_rank, experiment.method.max_rank):
        _search_by_l2(experiment)
    else:
        _search_by_trace_norm(experiment)


def goes_by_l2(full_rank: int, max_rank: int | None) -> bool:
    return full_rank <= min(_MOST_DENSE_RANK, math.inf if max_rank is None else max_rank)


def usual_setting(full_rank: int, max_rank: int | None) -> tuple[float, float, float]:
    """whiten, ridge in units, and lam_ratio, for when there is no trial to go by."""
    if goes_by_l2(full_rank, max_rank):
        return 0.0, _USUAL_RIDGE / _RIDGE_BESIDE_NORM, 0.0
    return 0.0, _USUAL_RIDGE, _USUAL_LAM_RATIO


def has_uneven_scales(experiment: Experiment) -> bool:
    fold = experiment.folds[0]
    variance = fold.feature_map.moments.variance
    spreads = variance[variance > 0].sqrt()
    if not len(spreads):
        return False
    least, median, most = fold.risk.ranks.read(spreads.min(), spreads.median(), spreads.max())
    return max(most / median, median / least) > _UNEVEN_SCALES


def _search_by_l2(experiment: Experiment) -> None:
    _walk(experiment, Line.of_ridges(experiment, Geometry(False, 0.0)), _FIRST_RIDGE, patience=2)
    if has_uneven_scales(experiment):
        _walk(experiment, Line.of_ridges(experiment, Geometry(True, 0.0)), _FIRST_RIDGE, patience=2)
    for whiten in _WHITENINGS[1:]:
        geometry, ridge_units, _ = _best_setting(experiment)
        found = _challenge(experiment, Line.of_ridges(experiment, geometry._replace(whiten=whiten)), ridge_units)
        if not found and whiten >= 1:  # a gentle whitening may change nothing where a stronger one helps
            break
    if experiment.preference.full_rank > 1:
        geometry, ridge_units, _ = _best_setting(experiment)
        line = Line.of_lams(experiment, geometry, _RIDGE_BESIDE_NORM * ridge_units)
        _walk(experiment, line, _FIRST_LAM_RATIO, may_give_up=True)


def _search_by_trace_norm(experiment: Experiment) -> None:
    def challenge(geometry: Geometry, ridge_units: float) -> bool:
        _, _, lam_ratio = _best_setting(experiment)
        return _challenge(experiment, Line.of_lams(experiment, geometry, ridge_units), lam_ratio)

    _walk(experiment, Line.of_lams(experiment, Geometry(False, 1.0), _USUAL_RIDGE), _FIRST_LAM_RATIO)
    if experiment.best is None:
        return
    if has_uneven_scales(experiment):
        _walk(
            experiment, Line.of_lams(experiment, Geometry(True, 1.0), _USUAL_RIDGE), _FIRST_LAM_RATIO, may_give_up=True
        )
    geometry, _, _ = _best_setting(experiment)
    if challenge(geometry._replace(whiten=0.1), _USUAL_RIDGE):
        challenge(geometry._replace(whiten=0.0), _USUAL_RIDGE)
    else:
        challenge(geometry._replace(whiten=10.0), _USUAL_RIDGE)
    geometry, _, _ = _best_setting(experiment)
    for step in (_RIDGE_STEP, 1 / _RIDGE_STEP):
        steps = 0
        while steps < _MOST_RIDGE_STEPS and challenge(geometry, _USUAL_RIDGE * step ** (steps + 1)):
            steps += 1
        if steps:
            break


def _best_setting(experiment: Experiment) -> tuple[Geometry, float, float]:
    """The best trial's geometry, its ridge in units, and its lam_ratio."""
    best = experiment.best
    assert best is not None
    geometry = Geometry(best.standardize, best.whiten)
    return geometry, best.ridge / experiment.ridge_unit(geometry), best.lam_ratio


def _challenge(experiment: Experiment, line: Line, level: float) -> bool:
    """Whether a line has a better trial near the level of the best so far."""
    before = experiment.best
    _walk(experiment, line, line.levels[max(line.nearest(level) - 1, 0)], may_give_up=True)
    return experiment.best is not before


def _walk(experiment: Experiment, line: Line, level: float, patience: int = 1, may_give_up: bool = False) -> None:
    """Follow a line down from a level until the scores turn, and up if its first point was the best."""
    start, rival = line.nearest(level), experiment.best if may_give_up else None
    down = experiment.run_path(line.geometry, line.points[start:], _turning_rule(experiment, [], patience, rival))
    trials = down
    if experiment.best_of(down) in (None, down[0]):
        rule = _turning_rule(experiment, down[1::-1], 1, rival, is_upwards=True)
        trials = experiment.run_path(line.geometry, line.points[:start][::-1], rule)[::-1] + down
    _approach_max_rank(experiment, line.geometry, trials)


def _turning_rule(
    experiment: Experiment, earlier: list[Trial], patience: int, rival: Trial | None, is_upwards: bool = False
) -> Callable[[list[Trial]], bool]:
    """When a path ends: its scores have turned or levelled off, it is past max_rank, or it cannot catch a rival."""

    def is_done(latest: list[Trial]) -> bool:
        if not experiment.is_allowed(latest[-1]):
            return not is_upwards
        trials = [trial for trial in earlier + latest if experiment.is_allowed(trial) and (trial.rank or is_upwards)]
        scores = [Score(experiment.preference.cost(trial), -experiment.cost(trial)) for trial in trials]
        if len(scores) <= patience:
            return False
        gains = [before.loss - after.loss for before, after in zip(scores, scores[1:], strict=False)]
        is_level = all(abs(gain) <= _PLATEAU * abs(scores[-1].loss) for gain in gains[-patience:])
        has_peaked = len(gains) > 1 and gains[-1] < gains[-2]  # so later gains will be smaller still
        is_behind = rival is not None and scores[-1].loss - gains[-1] > experiment.preference.cost(rival)
        is_past_its_gains = is_upwards or max(gains) > _PLATEAU * abs(scores[-1].loss) or len(gains) > 2 * patience
        return has_turned(scores, patience, 0.0) or (is_level and is_past_its_gains) or (is_behind and has_peaked)

    return is_done


def _approach_max_rank(experiment: Experiment, geometry: Geometry, trials: list[Trial]) -> None:
    """Where max_rank ended a path that was still improving, find the least lam that keeps within it."""
    inside = experiment.best_of(trials)
    outside = next((trial for trial in trials if not experiment.is_allowed(trial)), None)
    if outside is None or (inside is not None and trials[trials.index(outside) - 1] is not inside):
        return
    upper, lower = 1.0 if inside is None else inside.lam_ratio, outside.lam_ratio
    for _ in range(_RANK_BISECTIONS):
        middle = math.sqrt(upper * lower)
        (trial,) = experiment.run_path(geometry, [(outside.ridge, middle)], lambda _: True)
        upper, lower = (middle, lower) if experiment.is_allowed(trial) else (upper, middle)
