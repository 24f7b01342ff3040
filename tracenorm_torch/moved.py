"""The migrations of released files and pickles, and the names under which classes are pickled.

A pickle names each class by its module. Public classes report their public module, so their files may move freely.
Release 0.1.0 named the file of every class, and internal classes are still named so. When such a file moves, it needs
an entry here. The pickles in tests/formats/ tell when.
"""

import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import numpy as np

State = dict[str, Any]

# Modules that are gone, and where their classes are now. "" is the package itself.
_MODULES = {
    "linalg.centered": "linalg.operators.centered",
    "linalg.factored": "linalg",
    "linalg.partial_svd": "linalg",
    "linalg.pivoting": "linalg",
    "linalg.rows": "linalg.operators.rows",
    "linalg.sparse": "linalg.operators.sparse",
    "linalg.streamed": "linalg.operators.streamed",
    "linear.composite": "",
    "linear.result": "",
    "paths.density": "vector.density",
    "paths.newton_result": "",
    "paths.result": "",
    "risk.linear.data": "vector.risk.data",
    "solvers.base": "",
    "solvers.conditional_gradient.averaged": "matrix.solvers.simplicial.averaged",
    "solvers.conditional_gradient.block": "",
    "solvers.conditional_gradient.simplicial": "",
    "solvers.conditional_gradient.stochastic": "",
    "solvers.coordinate.methods": "",
    "solvers.driver": "",
    "solvers.newton.course": "vector.newton.state",
    "solvers.newton.equations": "vector.newton.equations",
    "solvers.proximal.accelerated": "",
}
# Classes that were renamed, or left a module that still exists.
_CLASSES = {
    "linalg.collectives.Ranks": "runtime.collectives.Processes",
    "linalg.operators.Transposed": "linalg.operators.base.Transposed",
    "penalties.derivatives._Power": "penalties.derivatives.PowerDerivatives",
    "penalties.derivatives._Quadratic": "penalties.derivatives.QuadraticDerivatives",
    "robust.RobustPCAResult": "RobustPCAResult",
    "solvers.newton.loss_term.LossTerm": "vector.risk.linear.LinearRisk",
}


def publish(module: str) -> None:
    """Make the classes in a public module's `__all__` report that module as theirs."""
    names = vars(sys.modules[module])
    for name in names["__all__"]:
        if isinstance(names[name], type):
            names[name].__module__ = module


def install() -> None:
    """Answer for released names: in the modules that are loaded, and with a stand-in for each module that is gone."""
    stand_ins = _StandIns()
    sys.meta_path.append(stand_ins)  # it comes last, so a module that exists is never shadowed
    for old in _CLASSES:
        if module := sys.modules.get(f"{__package__}.{old}".rpartition(".")[0]):
            stand_ins.exec_module(module)


class _StandIns(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        if package == __package__ and any(f"{old}.".startswith(f"{module}.") for old in _MODULES | _CLASSES):
            return ModuleSpec(name, self, is_package=True)
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(_look_up, module.__name__.partition(".")[2])


def _look_up(module: str, name: str) -> Any:
    old = f"{module}.{name}"
    if old in _CLASSES:
        found = _find(_CLASSES[old])
    elif module in _MODULES and not name.startswith("__"):
        found = _find(f"{_MODULES[module]}.{name}")
    else:
        raise AttributeError(f"module '{__package__}.{module}' has no attribute {name!r}")
    return _upgrading(found, _UPGRADES[old]) if old in _UPGRADES else found


def _find(path: str) -> Any:
    module, _, name = path.rpartition(".")
    return getattr(import_module(f".{module}", __package__), name)


def _upgrading(present: Any, upgrade: Callable[[State], State]) -> type:
    """A class whose instances become the present one's, as they are given their released state."""

    class Released(present):
        def __setstate__(self, state: State) -> None:
            object.__setattr__(self, "__class__", present)
            self.__dict__.update(upgrade(state))

    return Released


def upgrade_model_fields(fields: Mapping[str, Any]) -> State:
    """A model of format 1 has none of these, and one of format 2 has no quantiles."""
    return {"temperature": 1.0, "thresholds": None, "score_quantiles": None, **fields}


def upgrade_checkpoint_settings(stored: State, present: State) -> State:
    """A checkpoint of format 1 has no ridge or whitening."""
    return {name: 0.0 for name in ("ridge", "whiten") if name in present} | stored


def upgrade_tuning_fields(fields: Mapping[str, Any], present: State) -> State:
    """A tuning checkpoint of format 2 has the trials of another search. They are redone, with the present settings."""
    return dict(fields) if "stages" in fields else {**fields, "stages": [], "settings": present}


def upgrade_model(model: Any) -> None:
    """Release 0.1.0 pickled neither the digest of the certified weights nor the settings of a `LowRankLinear`."""
    if "_certified_digest" not in vars(model):
        model.fit_info = model.fit_info  # which ties the certificate to the weights
    if isinstance(model, _find("LowRankLinear")) and "settings" not in vars(model):
        model.settings = _find("models.settings.settings_in")(model.fit_info, model.classes is not None)


def upgrade_frank_wolfe(optimizer: Any) -> None:
    """Older pickles and state dicts lack the number of atoms."""
    for group in [optimizer.defaults, *optimizer.param_groups]:
        group.setdefault("atoms", 1)


def _upgrade_centered(state: State) -> State:
    """A large mean was marked `blockwise`. It now comes off in a matrix of its own."""
    if not state.pop("blockwise"):
        return state
    shifted = _find("linalg.operators.rows.Shifted")(state["matrix"], state["mean"])
    return state | {"matrix": shifted, "mean": state["mean"].new_zeros(len(state["mean"]))}


def _upgrade_averaged(state: State) -> State:
    state["diagonal"] = state.pop("mass")
    return state


def _upgrade_loss_term(state: State) -> State:
    squares = state["spreads"][:-1].numpy() ** 2
    return {
        "design": _find("vector.risk.design.DeviceDesign")(state["matrix"]),
        "loss": _find("vector.risk.mean_loss.MeanLoss")(state["loss"], state["targets"], state["weights"]),
        "offset": state["offset"],
        "has_intercept": state["has_intercept"],
        "centres": state["centre"],
        "moments": (np.zeros_like(squares), squares),
    }


_UPGRADES = {
    "linalg.centered.Centered": _upgrade_centered,
    "solvers.conditional_gradient.averaged.Averaged": _upgrade_averaged,
    "solvers.newton.loss_term.LossTerm": _upgrade_loss_term,
}
