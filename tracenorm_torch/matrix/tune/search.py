"""Which settings `tune` tries: a coordinate search, in which each step is a short path.

L2 paths choose the geometry and the ridge, and a trace-norm path then looks for a smaller or better model. With many
outputs L2 is dear, so all that is done on a part of them, and only a last trace-norm path is run on all.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

from tracenorm_torch.matrix.tune.experiment import Experiment, Geometry
from tracenorm_torch.matrix.tune.trials import Trial
from tracenorm_torch.selection.stopping import Score, has_turned

_WHITENINGS = (0.1, 1.0, 10.0, 100.0)
_UNEVEN_SCALES = 4.0  # standardising is tried where some column's spread differs this many times from the median's
_RIDGES = [10 ** (4 - step / 2) for step in range(25)]  # in units of mean variance / n
_FIRST_RIDGE = 300.0  # 10 to 100 units are usually best, and a path is cheapest from above
_USUAL_RIDGE = 30.0
_RIDGE_BESIDE_NORM = 1 / 3  # of the best ridge alone
_RIDGE_CUT = 5  # between the ridges tried beside a trace norm
_RIDGE_CUTS = 2  # then the ridge no longer matters
_LAM_RATIOS = [0.8 / 2**step for step in range(12)]
_FIRST_LAM_RATIO = 0.2
_USUAL_LAM_RATIO = 0.05
_NOTABLE = 0.03  # of the held-out loss: a gain from the trace norm that is worth more trials
_TIE = 0.005  # of the held-out loss: geometries that differ by less are alike
_RISE = 0.005  # of the held-out loss: a patient path goes on over a lower bump
_PLATEAU = 1e-3  # of the held-out loss: a point that gains less shows that the penalty has ceased to matter
_LOPSIDED = 3  # with rises more even than this, a parabola's least is nearer the best lam than half a step from it
_RANK_BISECTIONS = 3  # of the step in lam at which the rank passes max_rank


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


def search(experiment: Experiment, screening: Experiment | None) -> None:
    """Run trials until no neighbour of the best does better. `screening` has fewer outputs, or no limit on the rank."""
    first = screening or experiment
    _choose_geometry(first)
    if first.preference.full_rank > 1:
        _add_trace_norm(first)
    if screening is None:
        return

    # Where the trace norm did not help, the whole ridge keeps the best L2 model within reach.
    geometry, ridge_units = _best_setting(screening)
    screening.close()
    experiment.folds.keep_only(geometry)
    if experiment.method.max_rank is not None and _best_trial(screening).lam_ratio == 0:
        ridge_units *= _RIDGE_BESIDE_NORM
    trials = _walk(experiment, Line.of_lams(experiment, geometry, ridge_units), _FIRST_LAM_RATIO)
    if all(map(experiment.is_allowed, trials)):
        _halve_step(experiment, geometry, trials)
    elif geometry.whiten < _WHITENINGS[-1]:  # under a limit on the rank, more whitening packs more into each direction
        stronger = geometry._replace(whiten=next(whiten for whiten in _WHITENINGS[1:] if whiten > geometry.whiten))
        _walk(experiment, Line.of_lams(experiment, stronger, ridge_units), _FIRST_LAM_RATIO, may_give_up=True)


def best_setting(experiment: Experiment, screening: Experiment | None) -> tuple[Geometry, float, float]:
    """The geometry, the ridge in units and the lam_ratio to refit. If the search was cut short, some are guesses."""
    if experiment.best is not None:
        return *_best_setting(experiment), experiment.best.lam_ratio
    if screening is not None and screening.best is not None:
        geometry, ridge_units = _best_setting(screening)
        return geometry, ridge_units * (1 if screening.best.lam_ratio else _RIDGE_BESIDE_NORM), _USUAL_LAM_RATIO
    geometry = Geometry(has_uneven_scales(experiment) and not experiment.folds.plain[0].examples.matrix.is_sparse, 0.0)
    if screening is None and experiment.method.max_rank is None:
        return geometry, _USUAL_RIDGE, 0.0
    return geometry, _RIDGE_BESIDE_NORM * _USUAL_RIDGE, _USUAL_LAM_RATIO


def has_uneven_scales(experiment: Experiment) -> bool:
    fold = experiment.folds.plain[0]
    variance = fold.feature_map.moments.variance
    spreads = variance[variance > 0].sqrt()
    if not len(spreads):
        return False
    least, median, most = fold.risk.processes.read(spreads.min(), spreads.median(), spreads.max())
    return max(most / median, median / least) > _UNEVEN_SCALES


def _choose_geometry(experiment: Experiment) -> None:
    """By L2 paths. The first is the plain one."""
    _walk(experiment, Line.of_ridges(experiment, Geometry(False, 0.0)), _FIRST_RIDGE, patience=2)
    is_thorough, do_scales_matter = experiment.folds.plain[0].risk.is_cheap, False
    if has_uneven_scales(experiment):
        if is_thorough:
            _walk(experiment, Line.of_ridges(experiment, Geometry(True, 0.0)), _FIRST_RIDGE, patience=2)
        else:
            _challenge(experiment, Geometry(True, 0.0))
        plain, scaled = (_least_loss(experiment, Geometry(standardize, 0.0)) for standardize in (False, True))
        do_scales_matter = is_thorough or not math.isclose(plain, scaled, rel_tol=_TIE)
    _choose_whitening(experiment, is_thorough)
    geometry, _ = _best_setting(experiment)
    if do_scales_matter and geometry.whiten:  # whitening does some of the work of standardising
        _challenge(experiment, geometry._replace(standardize=not geometry.standardize))


def _choose_whitening(experiment: Experiment, is_thorough: bool) -> None:
    """From the usual value outwards. Unless trials are cheap, a side that cannot hold the best is left out."""
    geometry, _ = _best_setting(experiment)
    weak, usual, strong, strongest = _WHITENINGS

    def try_out(whiten: float) -> float:
        _challenge(experiment, geometry._replace(whiten=whiten))
        return _least_loss(experiment, geometry._replace(whiten=whiten))

    without = _least_loss(experiment, geometry)
    tie = without + _TIE * abs(without)
    with_strong = try_out(strong) if try_out(usual) <= tie or is_thorough else math.inf
    if with_strong > tie or is_thorough:
        try_out(weak)
    if _best_trial(experiment).whiten == strong:
        try_out(strongest)


def _least_loss(experiment: Experiment, geometry: Geometry) -> float:
    own = (trial for trial in experiment.trials if (trial.standardize, trial.whiten) == geometry)
    return min((trial.loss for trial in own), default=math.inf)


def _add_trace_norm(experiment: Experiment) -> None:
    """A path beside a part of the best ridge. Where that pays, a near rival's geometry and smaller ridges too."""
    best_l2 = _best_trial(experiment)
    others = [trial for trial in experiment.trials if trial.whiten > best_l2.whiten]
    rival = experiment.best_of([trial for trial in others if trial.standardize == best_l2.standardize])

    def walk(geometry: Geometry, ridge_units: float, lam_ratio: float) -> bool:
        before = experiment.best
        _walk(experiment, Line.of_lams(experiment, geometry, ridge_units), lam_ratio, may_give_up=True)
        return experiment.best is not before

    def walk_beside(trial: Trial, lam_ratio: float) -> None:
        geometry, ridge_units = _setting_of(experiment, trial)
        walk(geometry, min(_RIDGE_BESIDE_NORM * ridge_units, _USUAL_RIDGE), lam_ratio)

    walk_beside(best_l2, _USUAL_LAM_RATIO)
    margin = _NOTABLE * abs(best_l2.loss)
    if _best_trial(experiment).loss > best_l2.loss - margin:
        return
    if rival is not None and rival.loss <= best_l2.loss + margin:  # the trace norm likes more whitening than L2 does
        walk_beside(rival, _best_trial(experiment).lam_ratio)
    for _ in range(_RIDGE_CUTS):
        geometry, ridge_units = _best_setting(experiment)
        if not walk(geometry, ridge_units / _RIDGE_CUT, _best_trial(experiment).lam_ratio):
            break


def _best_trial(experiment: Experiment) -> Trial:
    assert experiment.best is not None
    return experiment.best


def _best_setting(experiment: Experiment) -> tuple[Geometry, float]:
    return _setting_of(experiment, _best_trial(experiment))


def _setting_of(experiment: Experiment, trial: Trial) -> tuple[Geometry, float]:
    """A trial's geometry, and its ridge in units."""
    geometry = Geometry(trial.standardize, trial.whiten)
    return geometry, trial.ridge / experiment.ridge_unit(geometry)


def _challenge(experiment: Experiment, geometry: Geometry) -> None:
    """An L2 path in another geometry, from just above the best ridge so far. Under a tiny ridge all look alike."""
    line, (_, ridge_units) = Line.of_ridges(experiment, geometry), _best_setting(experiment)
    above = line.levels[max(line.nearest(ridge_units) - 1, 0)]
    _walk(experiment, line, max(above, _USUAL_RIDGE), may_give_up=True)


def _walk(
    experiment: Experiment, line: Line, level: float, patience: int = 1, may_give_up: bool = False
) -> list[Trial]:
    """Follow a line down from a level until the scores turn, and up if its first point was the best."""
    start, rival = line.nearest(level), experiment.best if may_give_up else None
    trials = experiment.run_path(line.geometry, line.points[start:], _turning_rule(experiment, [], patience, rival))
    if experiment.best_of(trials) in (None, trials[0]):
        rule = _turning_rule(experiment, trials[1::-1], 1, rival, is_upwards=True)
        trials = experiment.run_path(line.geometry, line.points[:start][::-1], rule)[::-1] + trials
    _approach_max_rank(experiment, line.geometry, trials)
    return trials


def _halve_step(experiment: Experiment, geometry: Geometry, trials: list[Trial]) -> None:
    """One more trial, between the best lam and the better of its neighbours: the rank changes much in one step."""
    best = experiment.best_of(trials)
    assert best is not None
    index = trials.index(best)
    neighbours = trials[max(index - 1, 0) : index] + trials[index + 1 : index + 2]
    rises = sorted(experiment.cost(trial) - experiment.cost(best) for trial in neighbours)
    if len(rises) == 2 and rises[1] < _LOPSIDED * rises[0]:
        return
    if neighbour := experiment.best_of(neighbours):
        experiment.run_path(geometry, [(best.ridge, math.sqrt(best.lam_ratio * neighbour.lam_ratio))], lambda _: True)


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
        rise = 0.0 if patience == 1 else _RISE
        return has_turned(scores, patience, rise) or (is_level and is_past_its_gains) or (is_behind and has_peaked)

    return is_done


def _approach_max_rank(experiment: Experiment, geometry: Geometry, trials: list[Trial]) -> None:
    """Where max_rank ended a path that was still improving, find the least lam that keeps within it."""
    inside = experiment.best_of(trials)
    outside = next((trial for trial in trials if not experiment.is_allowed(trial)), None)
    if outside is None or (inside is not None and trials[trials.index(outside) - 1] is not inside):
        return
    upper, lower = 1.0 if inside is None else inside.lam_ratio, outside.lam_ratio
    for bisection in range(2 * _RANK_BISECTIONS):
        if bisection >= _RANK_BISECTIONS and upper < 1:  # else go on until some trial is within the limit
            break
        middle = math.sqrt(upper * lower)
        (trial,) = experiment.run_path(geometry, [(outside.ridge, middle)], lambda _: True)
        upper, lower = (middle, lower) if experiment.is_allowed(trial) else (upper, middle)
