"""Where released pickles find classes that have since moved.

A pickle names each class by its module. An import of a module that is gone gets a stand-in, which looks names up in
their present home. A class that leaves a module that still exists must stay importable from that module instead.
"""

import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# A released module and its present one, or a released class and its present module and name.
_MOVED = {
    "io.image_folder": "io.images.folder",
    "linalg.centered": "linalg.operators.centered",
    "linalg.collectives": "runtime.collectives",
    "linalg.collectives.Ranks": "runtime.collectives.Processes",
    "linalg.factored": "linalg.operators.factored",
    "linalg.partial_svd": "linalg.decompositions.partial_svd",
    "linalg.pivoting": "linalg.decompositions.pivoting",
    "linalg.rows": "linalg.operators.rows",
    "linalg.sparse": "linalg.operators.sparse",
    "linalg.streamed": "linalg.operators.streamed",
    # The vector wing
    "linear.composite": "vector.composite",
    "linear.result.LinearPathResult": "vector.path.LinearPathResult",
    "linear.result.LinearResult": "vector.fitter.LinearResult",
    "paths.density": "vector.density",
    "paths.newton_result": "vector.newton_path",
    "risk.linear.data": "vector.risk.data",
    "solvers.coordinate.methods": "vector.coordinate.methods",
    "solvers.newton.course": "vector.newton.state",
    "solvers.newton.equations": "vector.newton.equations",
    "solvers.newton.loss_term.LossTerm": "vector.risk.linear.LinearRisk",
    # The driver
    "solvers.base": "driver.solver",
    "solvers.driver": "driver.loop",
    # The matrix wing
    "paths.result": "matrix.path.result",
    "solvers.conditional_gradient.averaged": "matrix.solvers.simplicial.averaged",
    "solvers.conditional_gradient.block": "matrix.solvers.block.solver",
    "solvers.conditional_gradient.simplicial": "matrix.solvers.simplicial.solver",
    "solvers.conditional_gradient.stochastic": "matrix.solvers.simplicial.stochastic",
    "solvers.proximal.accelerated": "matrix.solvers.proximal.solver",
}


class _StandIns(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        if package == __package__ and any(f"{old}.".startswith(f"{module}.") for old in _MOVED):
            return ModuleSpec(name, self, is_package=True)
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(_look_up, module.__name__.partition(".")[2])


def _look_up(module: str, name: str) -> Any:
    if f"{module}.{name}" in _MOVED:
        home, _, name = _MOVED[f"{module}.{name}"].rpartition(".")
    elif module in _MOVED and not name.startswith("__"):
        home = _MOVED[module]
    else:
        raise AttributeError(f"module '{__package__}.{module}' has no attribute {name!r}")
    return getattr(import_module(f"{__package__}.{home}"), name)


def install() -> None:
    """Answer imports of released modules. It comes last, so a module that exists is never shadowed."""
    sys.meta_path.append(_StandIns())
