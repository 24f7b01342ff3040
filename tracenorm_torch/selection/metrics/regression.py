"""The error of a regression."""

from torch import Tensor

from tracenorm_torch.runtime.collectives import ALONE, Processes
from tracenorm_torch.selection.metrics.base import host_zeros, row_weights, to_host


class RegressionMetrics:
    """The root of the mean squared error over all rows and targets.

    Args:
        outputs: the number of targets.
        link: the loss's. With "exp" or "softmax" the prediction is that function of the scores, and else the scores.
    """

    def __init__(self, outputs: int, *, link: str | None = "identity") -> None:
        self.outputs, self.link = outputs, link
        self._weight, self._squares = host_zeros(1), host_zeros(outputs)

    def update(self, scores: Tensor, targets: Tensor, weights: Tensor | None = None) -> None:
        """Add scores (n, k), their targets (n, k) and their weights (n,)."""
        scores, weights = to_host(scores), row_weights(weights, len(scores))
        predicted = scores.exp() if self.link == "exp" else scores.softmax(1) if self.link == "softmax" else scores
        self._weight += weights.sum()
        self._squares += weights @ (predicted - to_host(targets.to_dense())).square()

    def result(self, processes: Processes = ALONE) -> dict[str, float]:
        """`rmse`."""
        weight, squares = processes.sum_each(self._weight, self._squares)
        return {"rmse": float((squares.mean() / weight).sqrt())}

    def per_class(self, processes: Processes = ALONE) -> dict[str, list[float]]:
        """The column `rmse`, with an entry for each target."""
        weight, squares = processes.sum_each(self._weight, self._squares)
        return {"rmse": (squares / weight).sqrt().tolist()}
