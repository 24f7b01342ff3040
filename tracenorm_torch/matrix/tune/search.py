"""Which settings `tune` tries: a coordinate descent on one cost, first on a cheap stage and then on all the classes."""

import math
from collections.abc import Callable
from functools import partial, reduce

import torch

from tracenorm_torch.driver.solver import Status
from tracenorm_torch.matrix.data.feature_map import has_dominant_columns
from tracenorm_torch.matrix.data.training_set import TrainingSet
from tracenorm_torch.matrix.risk.examples import NARROW
from tracenorm_torch.matrix.tune.stage import OutOfTime, Scored, Stage
from tracenorm_torch.matrix.tune.subset import has_very_many_classes
from tracenorm_torch.matrix.tune.trials import Setting

Move = Callable[[Setting], Setting]  # it gives the same setting back at the end of its range
Axis = tuple[Move, ...]  # the likelier direction first

_SCREENING_END, _SEARCH_END, _ALL_ROWS_END = 0.35, 0.6, 0.7  # deadlines, as shares of max_seconds
_UNEVEN_SCALES = 4.0  # standardising is tried where some column's spread differs this many times from the median's
_NEAR_MISS = 0.03  # a trace norm that loses a screening by less may win where more classes allow a higher rank
_TRIAL_NOISE = 0.01  # of the cost: rough fits of one setting differ by so much
_FIRST_LAM_RATIO = 0.022
_FIRST_MODEL = Setting(relative_ridge=10.0, lam_ratio=0.0046)  # a weak penalty, at a limited rank that makes it quick
_FIRST_RANKS = {False: 64, True: 192}  # by whether X is wide and sparse, which makes a rank cheap and needs more of it


def search(screening: Stage | None, all_classes: Stage, all_rows: Stage | None, may_whiten: bool) -> None:
    """Fill the stages with trials, among which `Stage.choice` then picks.

    `screening` has a part of the classes. `all_rows` is there if `all_classes` has only a sample of the rows.
    """
    watch, is_uneven, is_late = all_classes.watch, has_uneven_scales(all_classes.plain), False
    whitening = _WHITEN if may_whiten else ()
    watch.phase(_SEARCH_END, steps=16)
    if screening is not None or all_classes.max_rank:  # else the first trial gives a usable model
        all_classes.evaluate(_first_model(all_classes, may_whiten))
    if screening is None:
        _explore(all_classes, is_uneven, whitening)
    else:
        watch.phase(_SCREENING_END, steps=16)
        try:
            _explore(screening, is_uneven, whitening)
        except OutOfTime:  # what it has found so far is still worth a trial on all
            is_late = True
        watch.phase(_SEARCH_END, steps=3)
        _confirm(all_classes, screening, whitening)
    if all_rows is not None and (chosen := all_classes.choice(not is_late)) is not None:
        watch.phase(_ALL_ROWS_END, steps=1)
        all_rows.evaluate(chosen.setting, start=chosen.models)
    if is_late:
        raise OutOfTime(Status.MAX_SECONDS)


def _first_model(stage: Stage, may_whiten: bool) -> Setting:
    """A quick setting, so that a run that is cut short has a model of all the classes."""
    risk = stage.plain.risk
    standardize = may_whiten and risk.processes.agree(has_dominant_columns(stage.plain.feature_map.moments))
    first = _FIRST_MODEL._replace(standardize=standardize, whiten=float(may_whiten))
    if has_very_many_classes(stage.subset.examples):
        return first._replace(max_rank=stage.max_rank, is_of_means=True)
    rank = stage.max_rank or _FIRST_RANKS[risk.is_wide_and_sparse]
    return first._replace(max_rank=rank if rank < stage.full_rank else None)


def _explore(stage: Stage, is_uneven: bool, whitening: Axis) -> None:
    """L2 chooses the geometry and the ridge. A trace norm is then tried beside them, and followed where it pays."""
    first = _first_ridge(stage.plain)
    l2 = _walk(stage, Setting(relative_ridge=first), _RIDGE)
    if is_uneven:  # an extreme ridge may only have made up for the scales
        scaled = l2._replace(standardize=True, relative_ridge=min(max(l2.relative_ridge, 1.0), 320.0))
        scaled = scaled if scaled.relative_ridge == l2.relative_ridge else _walk(stage, scaled, _RIDGE)
        l2 = scaled if stage.is_better(scaled, than=l2) else l2
    l2 = _whitened(stage, l2, whitening)
    # A very weak ridge may only make up for a few loud directions, and then hides what whitening gains.
    if whitening and l2.relative_ridge < _shifted(first, -12):
        anew = _whitened(stage, l2._replace(whiten=max(l2.whiten, 10.0), relative_ridge=_shifted(first, -9)), whitening)
        l2 = anew if stage.is_better(anew, than=l2) else l2
    if stage.full_rank > 1:
        weaker = min(l2.relative_ridge, 10.0)
        beside = l2._replace(relative_ridge=weaker, lam_ratio=_FIRST_LAM_RATIO, max_rank=stage.max_rank)
        # A decisive screening takes finer steps too, but only up: all the classes leave more noise in the gradient.
        lam, stronger = (_STRONG_LAM, _FINER_LAM[:1]) if stage.is_decisive else (_LAM, ())
        low_rank = _walk(stage, beside, lam)
        if not stage.may_choose_l2 or stage.is_better(low_rank, than=l2):
            low_rank = _descend(stage, low_rank, _RIDGE, whitening, lam, stronger)
            _walk(stage, low_rank, () if stage.is_large else _FINER_LAM)


def _whitened(stage: Stage, l2: Setting, whitening: Axis) -> Setting:
    """At the whitening that pays, and the ridge that suits it."""
    if stage.is_decisive:  # nothing will be adjusted later
        return _descend(stage, l2, whitening, _RIDGE)
    return _walk(stage, _walk(stage, l2, whitening), _RIDGE)


def _first_ridge(data: TrainingSet) -> float:
    """Without an intercept the ridge's unit includes the squared means, which may dwarf the variance."""
    variance, mean = data.feature_map.moments.variance, data.feature_map.moments.mean - data.feature_map.centre
    (share,) = data.risk.processes.read((variance.sum() / (variance + mean**2).sum()).nan_to_num(1))
    return Setting().relative_ridge / 10 ** min(int(-math.log10(share or 1)), 9)


def _confirm(stage: Stage, screening: Stage, whitening: Axis) -> None:
    """Take the screening's result to all the classes, which so far have only the first model."""
    chosen = screening.choice()
    if has_very_many_classes(stage.subset.examples):
        _adopt(stage, screening, chosen)
    elif stage.max_rank:
        first_model, *_ = stage.results.finished
        start = screening.best(is_low_rank=True) or first_model
        _descend(stage, start._replace(max_rank=stage.max_rank), _LAM, whitening, _RIDGE)
    elif chosen is not None:
        _adjust(stage, screening, chosen)


def _adopt(stage: Stage, screening: Stage, chosen: Scored | None) -> None:
    """The screening had enough classes to go by. A near tie goes to more whitening, which mostly gains with them."""
    setting = screening.best(is_low_rank=True) if stage.max_rank or chosen is None else chosen.setting
    if setting is None:  # it was cut short, and the class means are better than a guess
        return
    own, whitened = map(screening.results.finished.get, (setting, _more_whitening(setting)))
    if own and whitened and whitened.cost < own.cost + _TRIAL_NOISE:
        setting = whitened.setting
    stage.evaluate(setting._replace(max_rank=stage.max_rank))


def _adjust(stage: Stage, screening: Stage, chosen: Scored) -> None:
    """Move the strength of the screening's choice, or of a trace norm that nearly won, to suit all the classes."""
    start, low_rank = chosen.setting, screening.best(is_low_rank=True) or chosen.setting
    is_near = screening.full_rank < stage.full_rank and screening.evaluate(low_rank) < chosen.cost + _NEAR_MISS
    if is_near and not stage.is_better(start, than=low_rank):
        start = low_rank
    moved = _walk(stage, start, _FINER_LAM if start.lam_ratio else _RIDGE)
    if moved.lam_ratio and stage.shape[0] <= NARROW:  # more classes may also want less ridge, and trials are cheap
        _walk(stage, moved, _RIDGE[:1])


def _descend(stage: Stage, setting: Setting, *axes: Axis) -> Setting:
    """Walk along each axis in turn, until none leads anywhere."""
    moved = reduce(partial(_walk, stage), axes, setting)
    return setting if moved == setting else _descend(stage, moved, *axes)


def _walk(stage: Stage, start: Setting, axis: Axis) -> Setting:
    """For as long as the cost falls, and then perhaps the other way."""
    best = start
    for move in axis:
        setting = start
        while stage.is_better(move(setting), than=setting):
            setting = move(setting)
        best = setting if setting != start and stage.is_better(setting, than=best) else best
        if not _should_turn(stage, start, move(start), setting):
            break
    return best


def _should_turn(stage: Stage, start: Setting, first: Setting, last: Setting) -> bool:
    if first == start:  # the range ends here
        return True
    if stage.is_large:  # trials are expensive, so it takes a first step clearly uphill
        return stage.is_better(start, than=first)
    return last in (start, first)  # with few rows one step downhill may be noise


def usual_setting(data: TrainingSet, max_rank: int | None) -> Setting:
    """For when nothing could be tried. Few features need a weak ridge, or the classes' sizes would outweigh them."""
    ridge = min(10.0, data.risk.shape[0] / 300)
    setting = Setting(standardize=has_uneven_scales(data) and not data.risk.is_wide_and_sparse, relative_ridge=ridge)
    if max_rank is None or max_rank >= min(data.risk.shape):
        return setting
    return setting._replace(lam_ratio=_FIRST_MODEL.lam_ratio, max_rank=max_rank)


def has_uneven_scales(data: TrainingSet) -> bool:
    variance = data.feature_map.moments.variance
    spreads = torch.where(variance > 0, variance, torch.nan).sqrt()
    median = spreads.nanmedian()
    (ratio,) = data.risk.processes.read(torch.maximum(spreads / median, median / spreads).nan_to_num(1).max())
    return ratio > _UNEVEN_SCALES


def _scaling(name: str, sixths: int, least: float, most: float) -> Axis:
    """Moves by so many sixths of a decade, and back."""

    def by(step: int) -> Move:
        def move(setting: Setting) -> Setting:
            value = _shifted(getattr(setting, name), step)
            return setting._replace(**{name: value}) if least <= value <= most else setting  # type: ignore[arg-type]

        return move

    return by(sixths), by(-sixths)


def _shifted(value: float, sixths: int) -> float:
    """Values lie on a grid, so that a walk that comes back meets the same settings."""
    return float(f"{10 ** ((round(6 * math.log10(value)) + sixths) / 6):.2g}")


def _more_whitening(setting: Setting) -> Setting:
    """Beyond 1 it shrinks the noise far more than the mean variance, which the ridge is measured in."""
    if setting.whiten < 1:
        return setting._replace(whiten=1.0)
    if setting.whiten < 100:
        return setting._replace(whiten=10 * setting.whiten, relative_ridge=_shifted(setting.relative_ridge, -3))
    return setting


def _slight_whitening(setting: Setting) -> Setting:
    """Only from none: whitening that has paid is never taken back."""
    return setting._replace(whiten=setting.whiten or 0.1)


_WHITEN: Axis = _more_whitening, _slight_whitening
_RIDGE = _scaling("relative_ridge", -3, 1e-8, 1e6)
_LAM = _scaling("lam_ratio", -2, 1e-5, 0.7)
_STRONG_LAM = _scaling("lam_ratio", -2, 2e-3, 0.7)  # for very many classes, where a weaker one is only a slow L2
_FINER_LAM = _scaling("lam_ratio", 1, 1e-5, 0.7)
