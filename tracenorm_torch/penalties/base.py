"""What every penalty has."""

from abc import ABC, abstractmethod

from torch import Tensor


class Penalty(ABC):
    """A convex function of the weights. A solver also needs its prox, its oracle or its derivatives."""

    @abstractmethod
    def value(self, weights: Tensor) -> Tensor:
        """The penalty of dense weights, as a scalar tensor."""

    def __call__(self, weights: Tensor) -> Tensor:
        return self.value(weights)
