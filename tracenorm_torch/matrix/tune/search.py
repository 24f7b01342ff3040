"""Which settings `tune` tries: a coordinate descent on one cost, first on a cheap stage and then on all the classes."""

import math
from collections.abc import Callable
from functools import partial, reduce

import torch

from tracenorm_torch.driver.solver import Status
from tracenorm_torch.matrix.data.feature_map import has_dominant_columns
from tracenorm_torch.matrix.data.training_set import TrainingSet
from tracenorm_torch.matrix.risk.examples import NARROW
from tracenorm_torch.matrix.tune.stage import OutOfTime, Stage
from tracenorm_torch.matrix.tune.subset import has_very_many_classes
from tracenorm_torch.matrix.tune.trials import Setting

Move = Callable[[Setting], Setting]  # it gives the same setting back at the end of its range
Axis = tuple[Move, ...]  # the likelier direction first

_UNEVEN_SCALES = 4.0  # standardising is tried where some column's spread differs this many times from the median's
_NEAR_MISS = 0.03  # a trace norm that loses a screening by less may win where more classes allow a higher rank
_TRIAL_NOISE = 0.01  # of the cost: rough fits of one setting differ by so much
_FIRST_LAM_RATIO = 0.022
_FIRST_MODEL = Setting(ridge=10.0, lam_ratio=0.0046)  # a weak penalty, at a limited rank that makes it quick
_FIRST_RANKS = {False: 64, True: 192}  # by whether X is wide and sparse, which makes a rank cheap and needs more of it


def search(screening: Stage | None, trials: Stage, all_rows: Stage | None, may_whiten: bool) -> None:
    """`screening` has a part of the classes. `all_rows` is there if `trials` has only a sample of the rows."""
    is_uneven, whitening = has_uneven_scales(trials.plain), _WHITEN if may_whiten else ()
    moments, is_late = trials.plain.feature_map.moments, False
    trials.watch.phase(0.6, steps=16)
    if screening is not None or trials.max_rank:  # else the first trial gives a usable model
        rank = trials.max_rank or _FIRST_RANKS[trials.plain.risk.is_wide_and_sparse]
        standardize = may_whiten and trials.plain.risk.processes.agree(has_dominant_columns(moments))
        first = _FIRST_MODEL._replace(max_rank=rank if rank < trials.full_rank else None)
        if has_very_many_classes(trials.subset.examples):
            first = _FIRST_MODEL._replace(max_rank=trials.max_rank, is_of_means=True)
        trials.cost(first._replace(standardize=standardize, whiten=float(may_whiten)))
    if screening is None:
        _explore(trials, is_uneven, whitening)
    else:
        trials.watch.phase(0.35, steps=16)
        try:
            _explore(screening, is_uneven, whitening)
        except OutOfTime:  # what it has found so far is still worth a trial on all
            is_late = True
        trials.watch.phase(0.6, steps=3)
        _confirm(trials, screening, whitening)
    if all_rows is not None and (chosen := trials.choice()) is not None:
        trials.watch.phase(0.7, steps=1)
        all_rows.cost(chosen.setting, start=chosen.models)
    if is_late:
        raise OutOfTime(Status.MAX_SECONDS)


def _explore(stage: Stage, is_uneven: bool, whitening: Axis) -> None:
    """L2 chooses the geometry and the ridge. A trace norm is then tried beside them, and followed where it pays."""
    l2 = _walk(stage, Setting(ridge=_first_ridge(stage.plain)), _RIDGE)
    if is_uneven:  # an extreme ridge may only have made up for the scales
        scaled = l2._replace(standardize=True, ridge=min(max(l2.ridge, 1.0), 320.0))
        scaled = scaled if scaled.ridge == l2.ridge else _walk(stage, scaled, _RIDGE)
        l2 = scaled if stage.is_better(scaled, than=l2) else l2
    l2 = _walk(stage, _walk(stage, l2, whitening), _RIDGE)
    if stage.full_rank > 1:
        beside = l2._replace(ridge=min(l2.ridge, 10.0), lam_ratio=_FIRST_LAM_RATIO, max_rank=stage.max_rank)
        lam = _STRONG_LAM if stage.is_decisive else _LAM
        low_rank = _walk(stage, beside, lam)
        if not stage.may_choose_l2 or stage.is_better(low_rank, than=l2):
            low_rank = _descend(stage, low_rank, _RIDGE, whitening, lam)
            _walk(stage, low_rank, () if stage.is_large else _FINER_LAM)


def _first_ridge(data: TrainingSet) -> float:
    """Without an intercept the ridge's unit includes the squared means, which may dwarf the variance."""
    variance, mean = data.feature_map.moments.variance, data.feature_map.moments.mean - data.feature_map.centre
    (share,) = data.risk.processes.read((variance.sum() / (variance + mean**2).sum()).nan_to_num(1))
    return Setting().ridge / 10 ** min(int(-math.log10(share or 1)), 9)


def _confirm(stage: Stage, screening: Stage, whitening: Axis) -> None:
    """The screening's best setting on all the classes, with its strength moved to suit them."""
    chosen = screening.choice()
    if has_very_many_classes(stage.subset.examples):  # the screening had enough of them to go by
        low_rank = (screening.best(True) or _FIRST_MODEL)._replace(max_rank=stage.max_rank)
        setting = low_rank if stage.max_rank or chosen is None else chosen.setting
        stage.cost(setting)
        means, found = (stage.results.finished[one].trial for one in (next(iter(stage.results.finished)), setting))
        rival = screening.results.finished.get(whitened := _more_whitening(setting))
        is_near = bool(rival and chosen and rival.cost < chosen.cost + _TRIAL_NOISE)
        # The means whiten in full, which a part of the classes needs less.
        if (setting.whiten and means.loss < found.loss) or (not setting.whiten and is_near):
            stage.cost(whitened)
    elif stage.max_rank:
        first = screening.best(True) or next(iter(stage.results.finished))
        _descend(stage, first._replace(max_rank=stage.max_rank), _LAM, whitening, _RIDGE)
    elif chosen is not None:
        first, low_rank = chosen.setting, screening.best(True) or chosen.setting
        is_near = screening.full_rank < stage.full_rank and screening.cost(low_rank) < chosen.cost + _NEAR_MISS
        if is_near and not stage.is_better(first, than=low_rank):
            first = low_rank
        moved = _walk(stage, first, _FINER_LAM if first.lam_ratio else _RIDGE)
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
    """For when nothing could be tried."""
    setting = Setting(standardize=has_uneven_scales(data) and not data.risk.is_wide_and_sparse, ridge=10.0)
    if max_rank is None or max_rank >= min(data.risk.shape):
        return setting
    return setting._replace(lam_ratio=_FIRST_MODEL.lam_ratio, max_rank=max_rank)


def has_uneven_scales(data: TrainingSet) -> bool:
    variance = data.feature_map.moments.variance
    spreads = torch.where(variance > 0, variance, torch.nan).sqrt()
    median = spreads.nanmedian()
    return (
        data.risk.processes.read(torch.maximum(spreads / median, median / spreads).nan_to_num(1).max())[0]
        > _UNEVEN_SCALES
    )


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
    return (
        setting._replace(whiten=10 * setting.whiten, ridge=_shifted(setting.ridge, -3))
        if setting.whiten < 100
        else setting
    )


def _slight_whitening(setting: Setting) -> Setting:
    """Only from none: whitening that has paid is never taken back."""
    return setting._replace(whiten=setting.whiten or 0.1)


_WHITEN: Axis = _more_whitening, _slight_whitening
_RIDGE = _scaling("ridge", -3, 1e-8, 1e6)
_LAM = _scaling("lam_ratio", -2, 1e-5, 0.7)
_STRONG_LAM = _scaling("lam_ratio", -2, 2e-3, 0.7)  # for very many classes, where a weaker one is only a slow L2
_FINER_LAM = _scaling("lam_ratio", 1, 1e-5, 0.7)
