"""The fitted model, which is also an ordinary layer."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from tracenorm_torch.checks import check_count
from tracenorm_torch.linalg.decompositions.partial_svd import svd
from tracenorm_torch.models.inputs import check_width, columns_by_name, embedded, is_dense_tensor, labels_like, like
from tracenorm_torch.runtime.kernels import full_precision, solving
from tracenorm_torch.runtime.memory import chunks, rows_per_chunk
from tracenorm_torch.storage import PathLike
from tracenorm_torch.targets import Label


class LowRankLinear(nn.Module):
    """scores = x @ left @ right.T + bias, with left (d, r), right (k, r) and bias (k,) or None.

    `classes` names the k scores of a classifier, and `link` is the loss's. `encoder` turns images into x, `inputs`
    describes the training file (such as its `columns`), and `fit_info` says how the model was fitted. `save` keeps
    all of these; `state_dict` holds only the weights, and loads into a layer of any rank.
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
        _check_weights(left, right, bias)
        if classes is not None and len(classes) != len(right):
            raise ValueError(f"there are {len(classes)} classes for {len(right)} scores")
        self.left, self.right = _parameter(left), _parameter(right)
        self.register_parameter("bias", None if bias is None else _parameter(bias))
        self.classes = None if classes is None else [c.item() if hasattr(c, "item") else c for c in classes]
        self.link = link
        self.encoder: Any = None
        self.inputs: dict[str, Any] = {}
        self.fit_info: dict[str, Any] = {}

    @classmethod
    def from_sizes(
        cls,
        in_features: int,
        out_features: int,
        rank: int,
        *,
        bias: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> Self:
        """A layer to train, or to load a `state_dict` into. Like `nn.Linear`, it draws from torch's own generator."""
        sizes = check_count("in_features", in_features), check_count("out_features", out_features)
        left, right = (torch.empty(n, check_count("rank", rank, least=0), device=device, dtype=dtype) for n in sizes)
        layer = cls(left, right, right.new_empty(out_features) if bias else None)
        layer.reset_parameters()
        return layer

    @classmethod
    def from_linear(cls, linear: nn.Linear, rank: int | None = None) -> Self:
        """The same function, or the nearest weights of at most this rank. `tn.nn.compress` also heeds the inputs."""
        if not isinstance(linear, nn.Linear):
            raise ValueError(f"from_linear needs an nn.Linear, not {type(linear).__name__}")
        weight = linear.weight
        with solving():
            U, values, Vh = svd(weight, min(weight.shape) if rank is None else rank, seed=0)
            roots = values[values > 4 * torch.finfo(values.dtype).eps * values[0]].sqrt()
            left, right = Vh[: len(roots)].T * roots, U[:, : len(roots)] * roots
            layer = cls(left.to(weight.dtype), right.to(weight.dtype), linear.bias)
        return layer.train(linear.training).requires_grad_(weight.requires_grad)

    def to_linear(self) -> nn.Linear:
        """The same function as a dense layer."""
        linear = nn.Linear(self.in_features, self.out_features, bias=self.bias is not None, device="meta")
        with solving():
            linear.weight = nn.Parameter(self.weight, self.left.requires_grad)
            if self.bias is not None:
                linear.bias = nn.Parameter(self.bias.clone(), self.bias.requires_grad)
        return linear.train(self.training)

    def reset_parameters(self) -> None:
        """Random factors of equal norm, whose product has the variance of a new `nn.Linear`."""
        d, k, r = self.in_features, self.out_features, max(self.rank, 1)
        nn.init.normal_(self.left, std=(k / (3 * d * d * r)) ** 0.25)
        nn.init.normal_(self.right, std=(3 * k * r) ** -0.25)
        if self.bias is not None:
            nn.init.uniform_(self.bias, -(d**-0.5), d**-0.5)

    @property
    def rank(self) -> int:
        return self.left.shape[1]

    @property
    def in_features(self) -> int:
        return self.left.shape[0]

    @property
    def out_features(self) -> int:
        return self.right.shape[0]

    @property
    def weight(self) -> Tensor:
        """The dense (k, d) matrix, multiplied out at each reading, for code that expects an `nn.Linear`."""
        return self.right @ self.left.T

    def extra_repr(self) -> str:
        sizes = f"in_features={self.in_features}, out_features={self.out_features}, rank={self.rank}"
        return f"{sizes}, bias={self.bias is not None}"

    def forward(self, x: Any) -> Tensor:
        return self._scores(self.embed(x))

    def embed(self, x: Any) -> Tensor:
        """x @ left: the examples (..., d) in the model's r dimensions."""
        if isinstance(x, Tensor) and is_dense_tensor(x):
            check_width(x.shape, self.in_features)
            if x.is_complex():
                raise ValueError("X holds complex numbers")
        elif not isinstance(x, torch.fx.Proxy):
            return self.embed_data(x)
        return nn.functional.linear(x.to(self.left.dtype), self.left.T)

    def embed_data(self, data: Any) -> Tensor:
        """`embed`, with every input checked for NaN and brought to the model's device."""
        return embedded(columns_by_name(data, self.inputs.get("columns")), self.left)

    @torch.no_grad()
    @full_precision()
    def predict(self, X: Any) -> Any:
        """Labels, or a regression's values: a tensor for a tensor (unless labels are text), else NumPy."""
        embedding = self.embed_data(X)
        if self.classes is None:
            scores = self._scores(embedding)
            if self.link in ("sigmoid", "sigmoid2"):
                return like(X, (scores > 0).long())
            if self.link == "softmax":
                return like(X, self.probabilities(scores))
            return like(X, scores.exp() if self.link == "exp" else scores)
        codes = torch.empty(embedding.shape[:-1], dtype=torch.long, device=embedding.device)
        embedding = embedding.reshape(codes.numel(), self.rank)
        size = rows_per_chunk(self.out_features * embedding.element_size(), embedding.device)
        for rows in chunks(len(embedding), size):
            codes.view(-1)[rows] = self._scores(embedding[rows]).argmax(1)
        return self.labels_of(codes, X)

    def labels_of(self, codes: Tensor, X: Any) -> Any:
        """The labels at these positions in `classes`, in the form that `predict` gives for X."""
        return labels_like(X, codes, self.classes or [])

    @torch.no_grad()
    @full_precision()
    def predict_proba(self, X: Any) -> Any:
        """Probabilities (..., k), in the order of `classes`: a tensor for a tensor, else NumPy."""
        return like(X, self.probabilities(self._scores(self.embed_data(X))))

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
        from tracenorm_torch.models.files import save

        save(self, path)

    def _scores(self, embedding: Tensor) -> Tensor:
        return nn.functional.linear(embedding, self.right, self.bias)

    def _load_from_state_dict(self, state_dict: Mapping[str, Any], prefix: str, *args: Any, **options: Any) -> None:
        """Take on the rank of the factors being loaded. Any other mismatch is left for torch to report."""
        shapes = [tuple(getattr(state_dict.get(prefix + name), "shape", ())) for name in ("left", "right")]
        rank = shapes[0][-1] if shapes[0] else self.rank
        if rank != self.rank and shapes == [(self.in_features, rank), (self.out_features, rank)]:
            _set_width(self.left, rank)
            _set_width(self.right, rank)
        super()._load_from_state_dict(state_dict, prefix, *args, **options)


def _check_weights(left: Tensor, right: Tensor, bias: Tensor | None) -> None:
    parts = [left, right] if bias is None else [left, right, bias]
    if not all(isinstance(part, Tensor) and part.is_floating_point() for part in parts):
        raise ValueError(
            "left, right and bias must be floating-point tensors; "
            "for a new layer use LowRankLinear.from_sizes(in_features, out_features, rank)"
        )
    if len(kinds := {f"{part.dtype} on {part.device}" for part in parts}) > 1:
        raise ValueError(f"left, right and bias must have one type and device, not {' and '.join(sorted(kinds))}")
    if left.ndim != 2 or right.ndim != 2 or left.shape[1] != right.shape[1]:
        raise ValueError(f"left and right must be (d, r) and (k, r), not {tuple(left.shape)} and {tuple(right.shape)}")
    if bias is not None and bias.shape != (len(right),):
        raise ValueError(f"bias must have shape ({len(right)},), not {tuple(bias.shape)}")


def _parameter(tensor: Tensor) -> nn.Parameter:
    return nn.Parameter(tensor.detach().clone(memory_format=torch.contiguous_format))


def _set_width(factor: Tensor, rank: int) -> None:
    """Resize the same Parameter, so that an optimiser that holds it goes on training it."""
    resized, factor.grad = factor.new_empty(len(factor), rank), None
    # Only a change of type makes autograd forget the old shape, which a graph that is still alive remembers.
    factor.data = factor.new_empty(0, dtype=torch.float16 if factor.dtype != torch.float16 else torch.float32)
    factor.data = resized
