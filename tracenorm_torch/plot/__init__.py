"""Plots of paths, fits and models. Each function returns its figure, or draws on the axes that it is given."""

from tracenorm_torch.plot.directions import classes
from tracenorm_torch.plot.history import convergence
from tracenorm_torch.plot.paths import coefficients, selection
from tracenorm_torch.plot.tuning import trials

__all__ = ["classes", "coefficients", "convergence", "selection", "trials"]
