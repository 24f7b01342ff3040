"""A risk, with what a fit needs beside it."""

from typing import Any

import torch
from torch import Tensor

from tracenorm_torch.linalg.decompositions.covariance import Spectrum
from tracenorm_torch.linalg.operators.factored import Factored
from tracenorm_torch.linalg.operators.whitening import Whitening
from tracenorm_torch.matrix.data.fingerprint import Fingerprint
from tracenorm_torch.matrix.risk.base import Point, Risk
from tracenorm_torch.models.low_rank import LowRankLinear


class Task:
    """Any risk, the way between its points and models, and what tells its checkpoints from another's."""

    whitening: Whitening | None = None  # from the features as given to those that the risk sees
    spectrum: Spectrum | None = None  # what a checkpoint must keep of that whitening
    is_rounded: bool = False  # whether the risk is that of float64 data, rounded to float32

    def __init__(
        self, risk: Risk, settings: dict[str, Any] | None = None, model_dtype: torch.dtype | None = None
    ) -> None:
        self.risk, self.model_dtype = risk, model_dtype or risk.dtype
        self.settings = settings or {}  # what defines the risk, apart from its data

    def allows_float64(self) -> bool:
        """Whether the same task can be had in a higher precision. All processes must ask together."""
        return False

    def to_float64(self, room: int | None = None) -> "Task":
        """That task, whose copy of the data takes at most `room` on a GPU. Its points are this one's."""
        raise NotImplementedError

    def model_of(self, point: Point) -> LowRankLinear:
        left, right = point.left.to(self.model_dtype), point.right.to(self.model_dtype)
        return LowRankLinear(left, right, None if point.bias is None else point.bias.to(right), link="identity")

    def point_of(self, model: LowRankLinear) -> Point:
        """A model of the same shape, as a start."""
        left, right = self._factors_of(model, *self.risk.shape)
        return self.risk.point(Factored(left, right), None if model.bias is None else model.bias.detach().to(right))

    def layout(self) -> dict[str, Any]:
        return {"features": self.risk.shape[0], "outputs": self.risk.shape[1]}

    def fingerprint(self) -> Fingerprint:
        return Fingerprint.of_gradient(self.risk)

    def _factors_of(self, model: LowRankLinear, features: int, outputs: int) -> tuple[Tensor, Tensor]:
        """A starting model's, checked, and placed as the risk wants them."""
        if (model.in_features, model.out_features) != (features, outputs):
            raise ValueError(
                f"init maps {model.in_features} features to {model.out_features} scores, "
                f"but this data has {features} and {self.risk.shape[1]}"
            )
        if not all(part.isfinite().all() for part in model.parameters()):
            raise ValueError("init holds NaN or infinity")
        left, right = (part.detach().to(self.risk.device, self.risk.dtype) for part in (model.left, model.right))
        return left, right
