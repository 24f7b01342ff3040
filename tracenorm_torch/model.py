"""The fitted model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from tracenorm_torch.linalg.conversion import as_matrix, is_frame
from tracenorm_torch.linalg.memory import chunks, rows_per_chunk
from tracenorm_torch.storage import PathLike
from tracenorm_torch.targets import Label


class LowRankLinear(nn.Module):
    """scores = x @ left @ right.T + bias, with left (d, r), right (k, r) and bias (k,) or None.

    `classes` names the k scores of a classifier, and `link` is the loss's. `encoder` turns images into x, `inputs`
    describes the training file (such as its `columns`), and `fit_info` says how the model was fitted.
    """

    bias: nn.Parameter | None

    def __init__(
        self,
        left: Tensor,
        right: Tensor,
        bias: Tensor | None = None,
        classes: Sequence[Label] | None = None,
        *,
        link: str | None = None,
    ) -> None:
        super().__init__()
        if left.ndim != 2 or right.ndim != 2 or left.shape[1] != right.shape[1]:
            raise ValueError(
                f"left and right must be (d, r) and (k, r), not {tuple(left.shape)} and {tuple(right.shape)}"
            )
        if bias is not None and bias.shape != (len(right),):
            raise ValueError(f"bias must have shape ({len(right)},), not {tuple(bias.shape)}")
        if classes is not None and len(classes) != len(right):
            raise ValueError(f"there are {len(classes)} classes for {len(right)} scores")
        self.left, self.right = _parameter(left), _parameter(right)
        self.register_parameter("bias", None if bias is None else _parameter(bias))
        self.classes = None if classes is None else [c.item() if hasattr(c, "item") else c for c in classes]
        self.link = link
        self.encoder: Any = None
        self.inputs: dict[str, Any] = {}
        self.fit_info: dict[str, Any] = {}

    @property
    def rank(self) -> int:
        return self.left.shape[1]

    @property
    def in_features(self) -> int:
        return self.left.shape[0]

    @property
    def out_features(self) -> int:
        return self.right.shape[0]

    def extra_repr(self) -> str:
        sizes = f"in_features={self.in_features}, out_features={self.out_features}, rank={self.rank}"
        return f"{sizes}, bias={self.bias is not None}"

    def forward(self, x: Any) -> Tensor:
        return nn.functional.linear(self.embed(x), self.right, self.bias)

    def embed(self, x: Any) -> Tensor:
        """x @ left: the examples in the model's r dimensions. Gradients flow only for a dense tensor."""
        if not isinstance(x, Tensor) or x.layout != torch.strided:
            return self._embed_data(x)
        self._check_width(x.shape[-1])
        return x.to(self.left.dtype) @ self.left

    @torch.no_grad()
    def predict(self, X: Any) -> Any:
        """Labels, or a regression's values: a tensor for a tensor (unless labels are text), else NumPy."""
        embedded = self._embed_data(X)
        if self.classes is None:
            scores = nn.functional.linear(embedded, self.right, self.bias)
            if self.link in ("sigmoid", "sigmoid2"):
                return _like(X, (scores > 0).long())
            return _like(X, scores.exp() if self.link == "exp" else scores)
        size = rows_per_chunk(self.out_features * embedded.element_size(), embedded.device)
        codes = torch.empty(len(embedded), dtype=torch.long, device=embedded.device)
        for rows in chunks(len(embedded), size):
            codes[rows] = nn.functional.linear(embedded[rows], self.right, self.bias).argmax(1)
        labels = np.array(self.classes)[codes.cpu().numpy()]
        return torch.from_numpy(labels).to(X.device) if isinstance(X, Tensor) and labels.dtype.kind in "bif" else labels

    @torch.no_grad()
    def predict_proba(self, X: Any) -> Any:
        """Probabilities (n, k), in the order of `classes`: a tensor for a tensor, else NumPy."""
        return _like(X, self.probabilities(nn.functional.linear(self._embed_data(X), self.right, self.bias)))

    def probabilities(self, scores: Tensor) -> Tensor:
        """What `predict_proba` makes of scores."""
        if self.link in ("sigmoid", "sigmoid2"):
            logs = nn.functional.logsigmoid(scores * (2 if self.link == "sigmoid2" else 1))
            return logs.exp() if self.classes is None else logs.softmax(-1)
        if self.link in ("identity", "exp"):
            raise ValueError("this model's loss gives no probabilities: fit it with Multinomial() or Logistic()")
        return scores.softmax(-1)

    def save(self, path: PathLike) -> None:
        """Write the model, with its labels and encoder, atomically. `tn.load` reads it."""
        from tracenorm_torch.model_file import save

        save(self, path)

    def _embed_data(self, data: Any) -> Tensor:
        if is_frame(data) and self.inputs.get("columns"):
            data = columns_by_name(data, self.inputs["columns"])
        dtype = torch.promote_types(self.left.dtype, torch.float32)
        matrix = as_matrix(data, dtype=dtype, device=self.left.device)
        self._check_width(matrix.shape[1])
        return matrix.matmul(self.left.detach().to(dtype)).to(self.left.dtype)

    def _check_width(self, width: int) -> None:
        if width != self.in_features:
            raise ValueError(f"X has {width} features, but the model takes {self.in_features}")


def _parameter(tensor: Tensor) -> nn.Parameter:
    return nn.Parameter(tensor.detach().clone(memory_format=torch.contiguous_format))


def _like(data: Any, result: Tensor) -> Any:
    if isinstance(data, Tensor):
        return result.to(data.device)
    return result.to("cpu", torch.float32 if result.dtype == torch.bfloat16 else result.dtype).numpy()


def columns_by_name(frame: Any, columns: list[str]) -> Any:
    """The frame's columns in the model's order. Letter case matters only where it tells two columns apart."""
    if list(frame.columns) == columns or not any(isinstance(name, str) for name in frame.columns):
        return frame
    names, positions = [str(name) for name in frame.columns], []
    exact = {name: position for position, name in enumerate(names)}
    for column in columns:
        alike = (
            [exact[column]]
            if column in exact
            else [i for i, n in enumerate(names) if n.casefold() == column.casefold()]
        )
        if len(alike) != 1:
            raise ValueError(
                f"X has {'several columns' if alike else 'no column'} named {column!r}, which the model needs"
            )
        positions += alike
    return frame.iloc[:, positions]
