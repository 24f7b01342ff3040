"""Losses: one value per example, from scores and targets. Subclass `Loss` for your own."""

from tracenorm_torch.losses.base import Loss
from tracenorm_torch.losses.margin import Exponential, Logistic, SquaredHinge
from tracenorm_torch.losses.multinomial import Multinomial
from tracenorm_torch.losses.regression import Huber, Poisson, Squared
from tracenorm_torch.moved import publish

__all__ = ["Exponential", "Huber", "Logistic", "Loss", "Multinomial", "Poisson", "Squared", "SquaredHinge"]

publish(__name__)
