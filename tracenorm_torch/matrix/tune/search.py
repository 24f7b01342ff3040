"""Which settings `tune` tries: a coordinate descent on one cost, first on a cheap stage and then on all the classes."""

import math
from collections.abc import Callable

import torch

from tracenorm_torch.driver.solver import Status
from tracenorm_torch.matrix.data.training_set import TrainingSet
from tracenorm_torch.matrix.risk.examples import NARROW
from tracenorm_torch.matrix.tune.stage import Stage, Stopped
from tracenorm_torch.matrix.tune.trials import Setting

Move = Callable[[Setting], Setting]  # it gives the same setting back at the end of its range
Axis = tuple[Move, ...]  # the likelier direction first

_TIE = 0.004  # of the cost: a move that gains less ends a walk
_UNEVEN_SCALES = 4.0  # standardising is tried where some column's spread differs this many times from the median's
_FIRST_LAM_RATIO = 0.022
_FIRST_MODEL = Setting(whiten=1.0, ridge=10.0, lam_ratio=0.0046)  # at a small rank, where dense weights would be slow
_FIRST_RANKS = {False: 64, True: 192}  # by whether X is wide and sparse, which makes a rank cheap and needs more of it


def search(screening: Stage | None, trials: Stage, all_rows: Stage | None, may_whiten: bool) -> None:
    """`screening` has a part of the classes. `all_rows` is there if `trials` has only a sample of the rows."""
    scaling = _STANDARDIZE if has_uneven_scales(trials.folds[0].fitter(False, 0.0).data) else ()
    whitening = _WHITEN if may_whiten else ()
    trials.watch.phase(0.6, steps=16)
    trials.cost(_first_setting(trials, may_whiten) if screening or trials.max_rank else Setting())  # a usable model
    if screening is None:
        _explore(trials, scaling, whitening)
    else:
        trials.watch.phase(0.35, steps=16)
        try:
            _explore(screening, scaling, whitening)
        except Stopped as stop:
            if stop.args[0] is not Status.MAX_SECONDS:
                raise
        finally:
            trials.watch.phase(0.6, steps=3)
        _confirm(trials, screening, whitening)
    if all_rows is not None and (chosen := trials.choice()) is not None:
        trials.watch.phase(0.7, steps=1)
        all_rows.cost(chosen.setting, start=chosen.models)


def _explore(stage: Stage, scaling: Axis, whitening: Axis) -> None:
    """L2 chooses the geometry and the ridge. A trace norm is then tried beside them, and followed where it pays."""
    plain = _descend(stage, Setting(), _RIDGE)
    usual = plain._replace(ridge=min(max(plain.ridge, 10.0), 320.0))  # an extreme ridge makes up for a poor geometry
    l2 = _descend(stage, _descend(stage, usual, scaling, whitening), _RIDGE)
    if stage.full_rank > 1:
        first = l2._replace(ridge=min(l2.ridge, 10.0), lam_ratio=_FIRST_LAM_RATIO, max_rank=stage.max_rank)
        low_rank = _descend(stage, first, _LAM)
        if stage.max_rank or stage.cost(low_rank) < min(stage.cost(l2), stage.cost(plain)):
            _descend(stage, low_rank, whitening, _RIDGE_BESIDE_LAM, _LAM)


def _confirm(stage: Stage, screening: Stage, whitening: Axis) -> None:
    """The screening's best setting on all the classes, with the strength moved to suit them."""
    l2, low_rank = screening.best(False), screening.best(True)
    if stage.max_rank:
        first = low_rank or _FIRST_MODEL._replace(whiten=0.0)
        _descend(stage, first._replace(max_rank=stage.max_rank), _LAM, whitening, _RIDGE_BESIDE_LAM)
        return
    if l2 and low_rank and screening.cost(low_rank) < screening.cost(l2):
        low_rank = _descend(stage, low_rank, _FINER_LAM)
        if (first := stage.best(False)) is None or stage.cost(low_rank) < stage.cost(first):
            return
    if l2:
        _descend(stage, l2, _RIDGE)


def _descend(stage: Stage, setting: Setting, *axes: Axis) -> Setting:
    """Along each axis in turn, walk in the first direction that lowers the cost, for as long as it does."""
    for axis in axes:
        start = setting
        for move in axis:
            while stage.cost(setting) - _TIE > stage.cost(move(setting)):
                setting = move(setting)
            if setting != start:
                break
    return setting


def _first_setting(stage: Stage, may_whiten: bool) -> Setting:
    """For many classes or a limited rank. With many features too, dense weights would take too long."""
    risk = stage.folds[0].fitter(False, 0.0).risk
    rank = stage.max_rank or _FIRST_RANKS[risk.is_wide_and_sparse]
    if stage.max_rank is None and risk.shape[0] <= NARROW:
        return Setting()
    return _FIRST_MODEL._replace(whiten=_FIRST_MODEL.whiten * may_whiten, max_rank=rank)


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


def _whitening(steps: dict[float, float]) -> Move:
    return lambda setting: setting._replace(whiten=steps.get(setting.whiten, setting.whiten))


_STANDARDIZE: Axis = (lambda setting: setting._replace(standardize=True),)
_WHITEN: Axis = _whitening({0: 1.0, 0.1: 1.0, 1: 10.0, 10: 100.0}), _whitening({0: 0.1})
_RIDGE = _scaling("ridge", -3, 1e-8, 1e6)
_RIDGE_BESIDE_LAM = _scaling("ridge", -3, 2.0, 1e4)  # with less, the proof would lag far behind the fit
_LAM = _scaling("lam_ratio", -2, 1e-5, 0.7)
_FINER_LAM = _scaling("lam_ratio", 1, 1e-5, 0.7)
