"""The model that `fit_linear` returns."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from tracenorm_torch.models.inputs import columns_by_name, embedded, labels_like, like
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.runtime.kernels import full_precision
from tracenorm_torch.storage import PathLike
from tracenorm_torch.targets import Label, as_vector


class LinearModel(nn.Module):
    """scores = x @ coef + intercept: one score a row, with coef (p,) and a scalar intercept or None.

    With two `classes`, a positive score stands for the later one. `link`, `inputs` and `fit_info` are as in
    `LowRankLinear`. A model that was fitted with an offset needs the new rows' `offset` too.
    """

    intercept: nn.Parameter | None

    def __init__(
        self,
        coef: Tensor,
        intercept: Tensor | float | None = None,
        classes: Sequence[Label] | None = None,
        *,
        link: str | None = None,
    ) -> None:
        super().__init__()
        if coef.ndim != 1:
            raise ValueError(f"coef must be a vector, not of shape {tuple(coef.shape)}")
        if classes is not None and len(classes) != 2:
            raise ValueError(f"one score tells two classes apart, not {len(classes)}")
        self.coef = nn.Parameter(coef.detach().clone())
        level = None if intercept is None else nn.Parameter(coef.new_full((), float(intercept)))
        self.register_parameter("intercept", level)
        self.classes, self.link = None if classes is None else list(classes), link
        self.inputs: dict[str, Any] = {}
        self.fit_info: dict[str, Any] = {}

    @property
    def in_features(self) -> int:
        return len(self.coef)

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, intercept={self.intercept is not None}"

    def forward(self, x: Any, offset: Any = None) -> Tensor:
        """The scores of x (..., p)."""
        if isinstance(x, Tensor) and x.layout == torch.strided and x.shape[-1] == self.in_features:
            return self._shifted(x.to(self.coef.dtype) @ self.coef, offset)
        return self._scores(x, offset)

    @torch.no_grad()
    @full_precision()
    def predict(self, X: Any, *, offset: Any = None) -> Any:
        """Labels, or a regression's values: a tensor for a tensor (unless labels are text), else NumPy."""
        scores = self._scores(X, offset)
        if self.classes is not None:
            return labels_like(X, (scores > 0).long(), self.classes)
        return like(X, scores.exp() if self.link == "exp" else scores)

    @torch.no_grad()
    @full_precision()
    def predict_proba(self, X: Any, *, offset: Any = None) -> Any:
        """Probabilities (n, 2), in the order of `classes`: a tensor for a tensor, else NumPy."""
        if self.link not in ("sigmoid", "sigmoid2"):
            raise ValueError("this model's loss gives no probabilities: fit it with Logistic()")
        scores = self._scores(X, offset)
        return like(X, self.as_low_rank().probabilities(torch.stack([-scores, scores], -1)))

    def save(self, path: PathLike) -> None:
        """Write the model, with its labels, atomically. `tn.load` reads it."""
        from tracenorm_torch.models.files import save

        save(self, path)

    def as_low_rank(self) -> LowRankLinear:
        """The same model with rank 1. For two classes, its scores are −score and score."""
        signs = self.coef.new_tensor([1.0] if self.classes is None else [-1.0, 1.0])
        bias = None if self.intercept is None else signs * self.intercept
        link = "identity" if self.link is None else self.link
        model = LowRankLinear(self.coef[:, None], signs[:, None], bias, self.classes, link=link)
        model.inputs, model.fit_info = self.inputs, self.fit_info
        return model

    @staticmethod
    def from_low_rank(stored: LowRankLinear) -> "LinearModel":
        """The inverse of `as_low_rank`."""
        intercept = None if stored.bias is None else stored.bias.detach()[-1]
        model = LinearModel(stored.left[:, 0], intercept, stored.classes, link=stored.link)
        model.inputs, model.fit_info = stored.inputs, stored.fit_info
        return model

    def _scores(self, data: Any, offset: Any) -> Tensor:
        return self._shifted(
            embedded(columns_by_name(data, self.inputs.get("columns")), self.coef[:, None])[..., 0], offset
        )

    def _shifted(self, scores: Tensor, offset: Any) -> Tensor:
        if offset is not None:
            scores = scores + as_vector(offset, "offset", len(scores)).to(scores.device, scores.dtype)
        return scores if self.intercept is None else scores + self.intercept
