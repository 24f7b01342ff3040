"""The fitted model, which is also an ordinary layer."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from tracenorm_torch.checks import check_count, check_number
from tracenorm_torch.linalg.decompositions.partial_svd import svd
from tracenorm_torch.linalg.operators.factored import is_large_identity
from tracenorm_torch.losses.base import LINKS_WITHOUT_PROBABILITIES, LOGIT_SCALES
from tracenorm_torch.models.base import FittedModel, valid_fit_info
from tracenorm_torch.models.familiarity import SHARES, familiarity
from tracenorm_torch.models.few_rows import few_scores, quick_features
from tracenorm_torch.models.inputs import answer_like, check_width, embedded, features_for, labels_like, scores_of
from tracenorm_torch.models.packing import packed
from tracenorm_torch.models.settings import portable, settings_record
from tracenorm_torch.runtime.kernels import full_precision, solving
from tracenorm_torch.runtime.memory import chunks, rows_per_chunk
from tracenorm_torch.storage import Record
from tracenorm_torch.targets import Label

_ROUNDING_IN_EPS = 4  # a singular value under this many eps of the largest is rounding error


class LowRankLinear(FittedModel):
    """A linear model of low rank, and an ordinary layer: scores = (x @ left @ right.T + bias) / temperature.

    `tn.fit` returns one. `save` keeps all the attributes below. `state_dict` holds only the weights and the
    temperature, and loads into a layer of any rank.

    Args:
        left: The (d, r) factor, from features to the embedding. The weights are copied.
        right: The (k, r) factor, from the embedding to scores.
        bias: The (k,) intercept, or None.
        classes: A classifier's k labels. None for a regression, or for many labels a row.
        link: The loss's way from scores to predictions: "softmax", "sigmoid", "sigmoid2", "identity" or "exp".

    Attributes:
        left: The (d, r) parameter.
        right: The (k, r) parameter.
        bias: The (k,) parameter, or None.
        classes: As given.
        link: As given.
        temperature: What divides the scores. It is 1 unless the model was calibrated. `left`, `right`, `bias` and
            `weight` are without it, as the certificate is.
        thresholds: For many labels a row, the probability above which `predict` gives each label. None means 0.5.
        score_quantiles: Those of the largest score on held-out rows, which `accepts` needs. None unless it was tuned.
        settings: The keywords with which `tn.fit` solves the model's problem, and which `init=` reuses.
        encoder: What turns a table or images into x, or None. The model applies it to all but arrays.
        inputs: What is known of the training file, such as its `columns`.
        fit_info: The fit's certificate, and how it was reached.

    Raises:
        ValueError: If the parts differ in type or device, or their shapes do not fit together.

    Examples:
        >>> import torch
        >>> import tracenorm_torch as tn
        >>> model = tn.LowRankLinear(torch.ones(3, 1), torch.tensor([[-1.0], [1.0]]), classes=["low", "high"])
        >>> model.predict([[1, 2, 0], [0, -1, 0]]).tolist()
        ['high', 'low']
    """

    bias: nn.Parameter | None
    temperature: float = 1.0
    thresholds: list[float] | None = None
    score_quantiles: list[float] | None = None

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
        self.settings: dict[str, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"settings": portable(self.settings)}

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
        """A layer to train, or to load a `state_dict` into. Like `nn.Linear`, it draws from torch's generator."""
        sizes = check_count("in_features", in_features), check_count("out_features", out_features)
        left, right = (torch.empty(n, check_count("rank", rank, least=0), device=device, dtype=dtype) for n in sizes)
        layer = cls(left, right, right.new_empty(out_features) if bias else None)
        layer.reset_parameters()
        return layer

    @classmethod
    def from_linear(cls, linear: nn.Linear, rank: int | None = None) -> Self:
        """Factor a dense layer by its SVD, to at most `rank` directions. `tn.nn.compress` also uses the inputs.

        By default it keeps all that are above rounding error. `linear` is left as it is.
        """
        if not isinstance(linear, nn.Linear):
            raise ValueError(f"from_linear needs an nn.Linear, not {type(linear).__name__}")
        weight = linear.weight
        with solving():
            U, values, Vh = svd(weight, min(weight.shape) if rank is None else rank, seed=0)
            roots = values[values > _ROUNDING_IN_EPS * torch.finfo(values.dtype).eps * values[0]].sqrt()
            left, right = Vh[: len(roots)].T * roots, U[:, : len(roots)] * roots
            layer = cls(left.to(weight.dtype), right.to(weight.dtype), linear.bias)
        return layer.train(linear.training).requires_grad_(weight.requires_grad)

    def to_linear(self) -> nn.Linear:
        """A dense layer with the same scores as `forward`. Its weights include the temperature."""
        linear = nn.Linear(self.in_features, self.out_features, bias=self.bias is not None, device="meta")
        with solving():
            linear.weight = nn.Parameter(self._tempered(self.weight), self.left.requires_grad)
            if self.bias is not None:
                linear.bias = nn.Parameter(self._tempered(self.bias.clone()), self.bias.requires_grad)
        return linear.train(self.training)

    def reset_parameters(self) -> None:
        """Draw random factors of equal norm, whose product has the variance of a new `nn.Linear`."""
        d, k, r = self.in_features, self.out_features, max(self.rank, 1)
        self.temperature, self.score_quantiles = 1.0, None
        nn.init.normal_(self.left, std=(k / (3 * d * d * r)) ** 0.25)
        nn.init.normal_(self.right, std=(3 * k * r) ** -0.25)
        if self.bias is not None:
            nn.init.uniform_(self.bias, -(d**-0.5), d**-0.5)

    @property
    def rank(self) -> int:
        """r, the width of the factors."""
        return self.left.shape[1]

    @property
    def in_features(self) -> int:
        """d, the length of an example."""
        return self.left.shape[0]

    @property
    def out_features(self) -> int:
        """k, the number of scores."""
        return self.right.shape[0]

    @property
    def weight(self) -> Tensor:
        """The dense (k, d) matrix, multiplied out at each reading, for code that expects an `nn.Linear`."""
        return self.right @ self.left.T

    def extra_repr(self) -> str:
        sizes = f"in_features={self.in_features}, out_features={self.out_features}, rank={self.rank}"
        return f"{sizes}, bias={self.bias is not None}"

    def get_extra_state(self) -> Tensor:
        # A tensor, so that safetensors can store a state_dict.
        return self.left.new_full((), self.temperature, dtype=torch.promote_types(self.left.dtype, torch.float32))

    def set_extra_state(self, state: Tensor) -> None:
        if not state.is_meta:
            self.temperature = float(state)

    def forward(self, x: Any) -> Tensor:
        """The scores (..., k) on the model's device, with gradients. Those of a tuned model are calibrated.

        x is anything that `predict` takes. A dense tensor is treated as by any layer: in the layer's own precision, and
        with no check for NaN.
        """
        if _is_layer_input(x) or torch.is_autocast_enabled(self.left.device.type):
            return self._tempered(nn.functional.linear(self.embed(x), self.right, self.bias))
        embedding = embedded(features_for(self, x), self.left, self.right)
        return self._tempered(scores_of(embedding, self.right, self.bias)).to(self.left.dtype)

    def embed(self, x: Any) -> Tensor:
        """x @ left, of shape (..., r), with gradients, for anything that `forward` takes."""
        if not _is_layer_input(x):
            return embedded(features_for(self, x), self.left).to(self.left.dtype)
        if isinstance(x, Tensor):  # and not a proxy that torch.fx traces
            check_width(x.shape, self.in_features)
            if x.is_complex():
                raise ValueError("X holds complex numbers")
        return nn.functional.linear(x.to(self.left.dtype), self.left.T)

    def predict(self, X: Any) -> Any:
        """Predict labels or values. It works in float64 where a column's mean dwarfs its spread.

        Args:
            X: Examples (..., d): a tensor, array, memory map, sparse matrix, or DataFrame with the training columns.

        Returns:
            A classifier's labels (...), a regression's values (..., k), or 0 and 1 (..., k) for many labels a row.
            It is a tensor for a tensor, unless the labels are text, and else a NumPy array.

        Raises:
            ValueError: If the examples are not finite vectors of length d, or `thresholds` is not k probabilities.
        """
        if self.classes is not None:
            return labels_like(self, X, self._from_scores(X, lambda scores: scores.argmax(-1)))
        scores = self._tempered(self._from_scores(X))
        if self.link in LOGIT_SCALES:
            return answer_like(X, chosen_labels(self, scores).long())
        if self.link == "softmax":
            return answer_like(X, self.probabilities(scores).to(self.left.dtype))
        return answer_like(X, (scores.exp() if self.link == "exp" else scores).to(self.left.dtype))

    def predict_proba(self, X: Any) -> Any:
        """Probabilities (..., k) in the order of `classes`: a tensor for a tensor, and else a NumPy array.

        With many labels a row, each label has its own, and they need not sum to 1.
        """
        return answer_like(X, self.probabilities(self._tempered(self._from_scores(X))).to(self.left.dtype))

    def accepts(self, X: Any, coverage: float = 0.95) -> Any:
        """Tell inputs like the training data from unfamiliar ones, such as those of no class, by their largest score.

        Args:
            X: Anything that `predict` takes.
            coverage: The share of usual inputs to accept.

        Returns:
            A bool for each row: a tensor for a tensor, and else a NumPy array.

        Raises:
            ValueError: If `predict` would refuse X, or the model is not a classifier from `tn.tune` or its refit.
        """
        least = least_familiarity(self, coverage)
        return answer_like(X, self._from_scores(X, lambda scores: familiarity(scores, self.link)) >= least)

    def probabilities(self, scores: Tensor) -> Tensor:
        """The softmax or sigmoid of the scores of `forward`. It is a ValueError if the loss gives no probabilities."""
        if self.link in LINKS_WITHOUT_PROBABILITIES:
            raise ValueError("this model's loss gives no probabilities: fit it with Multinomial() or Logistic()")
        if self.link not in LOGIT_SCALES:
            return scores.softmax(-1)
        logs = nn.functional.logsigmoid(scores * LOGIT_SCALES[self.link])
        return logs.exp() if self.classes is None else logs.softmax(-1)

    def _from_scores(self, X: Any, reduce: Callable[[Tensor], Tensor] | None = None) -> Tensor:
        """The untempered scores (..., k), or the number (...) that `reduce` makes of each row's, with no gradient."""
        X = quick_features(self, X)
        if (few := few_scores(self, X, self.left, self.right, self.bias)) is not None:
            return torch.from_numpy(few) if reduce is None else reduce(torch.from_numpy(few))
        with torch.no_grad(), full_precision():
            embedding = embedded(X, self.left, self.right)
            if reduce is None:
                return scores_of(embedding, self.right, self.bias)
            rows = embedding.reshape(embedding.shape[:-1].numel(), self.rank)
            found = reduce(rows.new_zeros(1, 1)).new_empty(len(rows))
            for part, scores in self._score_blocks(rows):
                found[part] = reduce(scores)
            return found.view(embedding.shape[:-1])

    def _tempered(self, values: Tensor) -> Tensor:
        return values if self.temperature == 1 else values / _checked_temperature(self)

    def _score_blocks(self, embedding: Tensor, budget: int | None = None) -> Iterator[tuple[slice, Tensor]]:
        size = rows_per_chunk(self.out_features * embedding.element_size(), embedding.device, budget)
        is_dense = is_large_identity(self.right)
        for rows in chunks(len(embedding), size):
            if is_dense:
                yield rows, embedding[rows] + (0 if self.bias is None else self.bias)
            else:
                yield rows, scores_of(embedding[rows], self.right, self.bias)

    def _weights(self) -> Sequence[Tensor | None]:
        return self.left, self.right, self.bias

    def _checked_record(self) -> Record:
        check_usable(self)
        return self._record(is_packed=True)

    def _record(self, is_packed: bool = False) -> Record:
        tensors = {"left": self.left, "right": self.right} | ({} if self.bias is None else {"bias": self.bias})
        fields = {
            "classes": self.classes,
            "has_bias": self.bias is not None,
            "link": self.link,
            "temperature": self.temperature,
            "thresholds": _checked_thresholds(self),
            "score_quantiles": self.score_quantiles,
            "inputs": self.inputs,
            "fit_info": valid_fit_info(self),
        }
        record = packed(Record(tensors, fields)) if is_packed else Record(tensors, fields)
        record = record.including("settings", settings_record(self.settings, record.tensors["left"]))
        return record if self.encoder is None else record.including("encoder", self.encoder.to_record())

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **options: Any) -> None:
        """Take on the rank of the factors being loaded. Any other mismatch is left for torch to report."""
        # Weights that come without a temperature leave this layer's as it is.
        state_dict.setdefault(
            f"{prefix}_extra_state", torch.tensor(self.temperature, dtype=torch.float64, device="cpu")
        )
        shapes = [tuple(getattr(state_dict.get(prefix + name), "shape", ())) for name in ("left", "right")]
        rank = shapes[0][-1] if shapes[0] else self.rank
        if rank != self.rank and shapes == [(self.in_features, rank), (self.out_features, rank)]:
            _set_width(self.left, rank)
            _set_width(self.right, rank)
        super()._load_from_state_dict(state_dict, prefix, *args, **options)


@torch.no_grad()
def score_blocks(model: LowRankLinear, X: Any, budget: int | None = None) -> Iterator[tuple[slice, Tensor]]:
    """Untempered scores of a few rows at a time, in float32 or, where `predict` would use it, float64.

    X is not checked for NaN.
    """
    embedding = embedded(features_for(model, X), model.left, model.right, check_finite=False)
    yield from model._score_blocks(embedding, budget)


def chosen_labels(model: LowRankLinear, scores: Tensor) -> Tensor:
    """Which of many labels each row gets, from the scores of `forward`, as booleans in their shape."""
    thresholds = _checked_thresholds(model)
    if thresholds is None:
        return scores > 0
    return model.probabilities(scores) > scores.new_tensor(thresholds)


def least_familiarity(model: LowRankLinear, coverage: float) -> float:
    """The familiarity that this share of usual rows reach."""
    coverage = check_number("coverage", coverage, above=0, most=1)
    if model.score_quantiles is None:
        raise ValueError(
            "this model has no held-out scores to tell familiar inputs by: fit a classifier with tn.tune or "
            "`tracenorm tune`, which store them once a trial has run. A regression has none"
        )
    return float(np.interp(1 - coverage, SHARES, model.score_quantiles)) if coverage < 1 else -np.inf


def check_usable(model: LowRankLinear) -> None:
    """Refuse a model that could not predict."""
    if not all(part.isfinite().all() for part in model.parameters()):
        raise ValueError("its weights hold NaN or infinity")
    classes = model.classes
    if classes is not None and not (len(classes) == model.out_features and all(isinstance(c, Label) for c in classes)):
        raise ValueError(f"its classes must be {model.out_features} numbers or strings")
    if model.score_quantiles is not None and np.shape(model.score_quantiles) != SHARES.shape:
        raise ValueError(f"its score_quantiles must be None or {len(SHARES)} numbers")
    _checked_temperature(model)
    _checked_thresholds(model)


def _checked_temperature(model: LowRankLinear) -> float:
    return check_number("temperature", model.temperature, above=0)


def _checked_thresholds(model: LowRankLinear) -> list[float] | None:
    if model.thresholds is None:
        return None
    given: Any = model.thresholds
    listed = given.tolist() if hasattr(given, "tolist") else given
    if not isinstance(listed, list | tuple) or len(listed) != model.out_features:
        raise ValueError(f"thresholds must be None or a list of {model.out_features} probabilities, one for each label")
    return [check_number("each threshold", value, least=0, most=1) for value in listed]


def _is_layer_input(x: Any) -> bool:
    return (isinstance(x, Tensor) and x.layout in (torch.strided, torch.jagged)) or isinstance(x, torch.fx.Proxy)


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
