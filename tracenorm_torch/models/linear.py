"""The model that `fit_linear` returns."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from tracenorm_torch.losses.base import LOGIT_SCALES
from tracenorm_torch.models.base import FittedModel, valid_fit_info
from tracenorm_torch.models.few_rows import few_scores, quick_features
from tracenorm_torch.models.inputs import answer_like, embedded, features_for, labels_like
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.runtime.kernels import full_precision
from tracenorm_torch.storage import Record
from tracenorm_torch.targets import Label, as_vector


class LinearModel(FittedModel):
    """A linear model with one score a row: scores = x @ coef + intercept. `tn.fit_linear` returns one.

    Args:
        coef: The (p,) coefficients, which are copied.
        intercept: A scalar, or None.
        classes: A classifier's two labels. A positive score stands for the later one.
        link: The loss's way from scores to predictions: "sigmoid", "sigmoid2", "identity" or "exp".

    Attributes:
        coef: The (p,) parameter.
        intercept: The scalar parameter, or None.
        classes: As given.
        link: As given.
        inputs: What is known of the training file, such as its `columns`.
        fit_info: The fit's lam and certificate.

    Raises:
        ValueError: If `coef` is not a vector, or there are not two classes.

    Examples:
        >>> import torch
        >>> import tracenorm_torch as tn
        >>> tn.LinearModel(torch.tensor([2.0, 0.0]), 1.0).predict([[1, 5], [2, 5]]).tolist()
        [3.0, 5.0]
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

    @property
    def in_features(self) -> int:
        """p, the length of an example."""
        return len(self.coef)

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, intercept={self.intercept is not None}"

    def forward(self, x: Any, offset: Any = None) -> Tensor:
        """The scores (...), with gradients. x and `offset` are as in `predict`."""
        if isinstance(x, Tensor) and x.layout == torch.strided and x.shape[-1] == self.in_features:
            return self._shifted(x.to(self.coef.dtype) @ self.coef, offset)
        return self._scores(x, offset)

    def predict(self, X: Any, *, offset: Any = None) -> Any:
        """Predict labels or values. It works in float64 where a column's mean dwarfs its spread.

        Args:
            X: Examples (..., p): a tensor, array, memory map, sparse matrix, or DataFrame with the training columns.
            offset: A number for each row, added to its score. A model that was fitted with an offset needs it.

        Returns:
            Labels, or a regression's values: a tensor for a tensor, unless the labels are text, and else a NumPy array.

        Raises:
            ValueError: If the examples are not finite vectors of length p, or the offset does not match them.
        """
        scores = self._detached_scores(X, offset)
        if self.classes is not None:
            return labels_like(self, X, (scores > 0).long())
        return answer_like(X, scores.exp() if self.link == "exp" else scores)

    def predict_proba(self, X: Any, *, offset: Any = None) -> Any:
        """The probabilities (n, 2) of the two `classes`, from the same arguments as `predict`."""
        if self.link is None or self.link not in LOGIT_SCALES:
            raise ValueError("this model's loss gives no probabilities: fit it with Logistic()")
        logits = self._detached_scores(X, offset) * LOGIT_SCALES[self.link]
        return answer_like(X, torch.stack([-logits, logits], -1).sigmoid())

    def accepts(self, X: Any, coverage: float = 0.95) -> Any:
        """A ValueError that points to `tn.tune`, since only its models know which inputs are familiar."""
        return self.as_low_rank().accepts(X, coverage)

    def as_low_rank(self) -> LowRankLinear:
        """The same model as a `LowRankLinear` of rank 1. For two classes, its scores are −score and score."""
        signs = self.coef.new_tensor([1.0] if self.classes is None else [-1.0, 1.0])
        bias = None if self.intercept is None else signs * self.intercept
        link = "identity" if self.link is None else self.link
        model = LowRankLinear(self.coef[:, None], signs[:, None], bias, self.classes, link=link)
        model.inputs, model.encoder = self.inputs, self.encoder
        model.fit_info = valid_fit_info(self)
        return model

    @staticmethod
    def from_low_rank(stored: LowRankLinear) -> "LinearModel":
        """Undo `as_low_rank`."""
        intercept = None if stored.bias is None else stored.bias.detach()[-1]
        model = LinearModel(stored.left[:, 0], intercept, stored.classes, link=stored.link)
        model.inputs, model.encoder = stored.inputs, stored.encoder
        model.fit_info = valid_fit_info(stored)
        return model

    def _weights(self) -> Sequence[Tensor | None]:
        return self.coef, self.intercept

    def _checked_record(self) -> Record:
        record = self.as_low_rank()._checked_record()
        return Record(record.tensors, {**record.fields, "type": "linear"})

    def _scores(self, data: Any, offset: Any) -> Tensor:
        data = features_for(self, data)
        products = embedded(data, self.coef[:, None], self.coef.new_ones(1, 1))[..., 0]
        return self._shifted(products, offset).to(self.coef.dtype)

    def _detached_scores(self, data: Any, offset: Any) -> Tensor:
        data, coef = quick_features(self, data), self.coef.detach()
        if offset is None and (few := few_scores(self, data, coef[:, None], None, self.intercept)) is not None:
            return torch.from_numpy(few[..., 0]).to(coef.dtype)
        with torch.no_grad(), full_precision():
            return self._scores(data, offset)

    def _shifted(self, scores: Tensor, offset: Any) -> Tensor:
        if offset is not None:
            scores = scores + as_vector(offset, "offset", len(scores)).to(scores.device, scores.dtype)
        return scores if self.intercept is None else scores + self.intercept
