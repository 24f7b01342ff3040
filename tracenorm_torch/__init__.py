"""Certified low-rank classifiers for many examples, features and classes."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tracenorm_torch import linalg, losses, moved, penalties
from tracenorm_torch.checks import ConvergenceWarning
from tracenorm_torch.driver.loop import Iteration
from tracenorm_torch.driver.solver import Status
from tracenorm_torch.matrix.completion import CompletionResult, complete_matrix
from tracenorm_torch.matrix.fit import fit, lambda_max
from tracenorm_torch.matrix.minimize import MinimizeResult, minimize
from tracenorm_torch.matrix.online import OnlineConditionalGradient
from tracenorm_torch.matrix.path.fit import fit_path
from tracenorm_torch.matrix.path.result import PathResult
from tracenorm_torch.matrix.result import FitResult
from tracenorm_torch.matrix.solvers.block.solver import BlockConditionalGradient
from tracenorm_torch.matrix.solvers.proximal.solver import ProximalGradient
from tracenorm_torch.matrix.solvers.simplicial.solver import ConditionalGradient
from tracenorm_torch.matrix.solvers.simplicial.stochastic import StochasticConditionalGradient
from tracenorm_torch.matrix.tune.fit import tune
from tracenorm_torch.matrix.tune.trials import Trial, TuneResult
from tracenorm_torch.models.files import load
from tracenorm_torch.models.linear import LinearModel
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.robust.pca import RobustPCAResult, robust_pca
from tracenorm_torch.selection.evaluation import evaluate
from tracenorm_torch.selection.report import MetricReport
from tracenorm_torch.vector.composite import CompositeResult, solve_composite
from tracenorm_torch.vector.coordinate.methods import (
    AcceleratedCoordinateDescent,
    CoordinateDescent,
    PrimalDualCoordinateDescent,
    RandomCoordinateDescent,
)
from tracenorm_torch.vector.density import density_path
from tracenorm_torch.vector.fit import fit_linear
from tracenorm_torch.vector.fitter import LinearResult
from tracenorm_torch.vector.newton_path import NewtonPathResult, newton_path
from tracenorm_torch.vector.path import LinearPathResult, fit_linear_path

if TYPE_CHECKING:
    from tracenorm_torch import features as features
    from tracenorm_torch import io as io
    from tracenorm_torch import nn as nn
    from tracenorm_torch import optim as optim
    from tracenorm_torch import plot as plot
    from tracenorm_torch import sklearn as sklearn

__version__ = "0.2.0"
__all__ = [
    "AcceleratedCoordinateDescent",
    "BlockConditionalGradient",
    "CompletionResult",
    "CompositeResult",
    "ConditionalGradient",
    "ConvergenceWarning",
    "CoordinateDescent",
    "FitResult",
    "Iteration",
    "LinearModel",
    "LinearPathResult",
    "LinearResult",
    "LowRankLinear",
    "MetricReport",
    "MinimizeResult",
    "NewtonPathResult",
    "OnlineConditionalGradient",
    "PathResult",
    "PrimalDualCoordinateDescent",
    "ProximalGradient",
    "RandomCoordinateDescent",
    "RobustPCAResult",
    "Status",
    "StochasticConditionalGradient",
    "Trial",
    "TuneResult",
    "complete_matrix",
    "density_path",
    "evaluate",
    "fit",
    "fit_linear",
    "fit_linear_path",
    "fit_path",
    "lambda_max",
    "linalg",
    "load",
    "losses",
    "minimize",
    "newton_path",
    "penalties",
    "robust_pca",
    "solve_composite",
    "tune",
]

_LOADED_ON_FIRST_USE = ("features", "io", "nn", "optim", "plot", "sklearn")

moved.publish(__name__)
moved.install()


def __getattr__(name: str) -> Any:
    if name in _LOADED_ON_FIRST_USE:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
