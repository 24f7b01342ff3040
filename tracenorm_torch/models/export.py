"""A model as an ONNX graph."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from tracenorm_torch.losses.base import LOGIT_SCALES
from tracenorm_torch.models.low_rank import LowRankLinear, check_usable, least_familiarity
from tracenorm_torch.targets import Label

_OPSET, _IR_VERSION = 17, 8  # of 2022, which every runtime in use reads
_MOST_BYTES = 2**31 - 2**24  # protobuf's limit, less room for the labels
_LARGE_BIAS = 100  # it cancels a large mean of the features, which would cost float32 too many digits


class _Graph:
    def __init__(self, onnx: Any) -> None:
        self.onnx, self.nodes, self.constants = onnx, list[Any](), list[Any]()

    def apply(self, operator: str, *inputs: Any, name: str | None = None, **attributes: Any) -> str:
        """Add a node, and return its output's name. An input is such a name, or a constant."""
        names = [value if isinstance(value, str) else self._constant(value) for value in inputs]
        name = name or f"{operator}_{len(self.nodes)}"
        self.nodes.append(self.onnx.helper.make_node(operator, names, [name], **attributes))
        return name

    def cast(self, value: str, dtype: Any, name: str | None = None) -> str:
        return self.apply("Cast", value, name=name, to=self.code_of(dtype))

    def code_of(self, dtype: Any) -> int:
        return self.onnx.helper.np_dtype_to_tensor_dtype(np.dtype(dtype))

    def _constant(self, value: Any) -> str:
        self.constants.append(self.onnx.numpy_helper.from_array(np.asarray(value), f"constant_{len(self.constants)}"))
        return self.constants[-1].name


def to_onnx(model: LowRankLinear, dtype: str, coverage: float | None, notes: dict[str, Any]) -> Any:
    """The graph from "x" (rows, d) of this type to the outputs that docs/serving.md lists. `notes` are its metadata."""
    try:
        import onnx
    except ImportError as error:
        raise ValueError("export needs onnx: pip install 'tracenorm-torch[onnx]'") from error
    check_usable(model)
    graph, k = _Graph(onnx), model.out_features
    scores, number = _add_scores(graph, model, dtype)
    tempered = graph.apply("Div", scores, number(model.temperature))

    if model.link in LOGIT_SCALES:
        logits = graph.apply("Mul", tempered, number(LOGIT_SCALES[model.link]))
        below = graph.apply("Min", logits, number(0))  # log sigmoid(z) = min(z, 0) − log(1 + exp(−|z|))
        tail = graph.apply("Exp", graph.apply("Neg", graph.apply("Abs", logits)))
        logs = graph.apply("Sub", below, graph.apply("Log", graph.apply("Add", tail, number(1))))
        first = "probabilities", graph.apply("Exp" if model.classes is None else "Softmax", logs)
    elif model.link == "softmax" or (model.link is None and model.classes is not None):
        first = "probabilities", graph.apply("Softmax", tempered)
    else:
        first = "scores", tempered
    outputs: list[tuple[str, Any, list[Any]]] = [(graph.cast(first[1], dtype, first[0]), dtype, ["rows", k])]

    if model.classes is not None:
        labels, best = _label_array(model.classes), graph.apply("ArgMax", scores, axis=1, keepdims=0)
        outputs.append((graph.apply("Gather", labels, best, name="predictions"), labels.dtype, ["rows"]))
    elif model.link in LOGIT_SCALES:
        is_chosen = graph.apply("Greater", first[1], number(0.5 if model.thresholds is None else model.thresholds))
        outputs.append((graph.cast(is_chosen, np.int64, "predictions"), np.int64, ["rows", k]))
    else:
        values = graph.apply("Exp", tempered) if model.link == "exp" else first[1]
        outputs.append((graph.cast(values, dtype, "predictions"), dtype, ["rows", k]))

    if coverage is not None:
        least, top = least_familiarity(model, coverage), graph.apply("ReduceMax", scores, axes=[1], keepdims=0)
        if model.link == "softmax":
            top = graph.apply("Sub", top, graph.apply("ReduceMean", scores, axes=[1], keepdims=0))
        outputs.append((graph.apply("GreaterOrEqual", top, number(least), name="accepted"), bool, ["rows"]))

    helper, ends = onnx.helper, [("x", dtype, ["rows", model.in_features]), *outputs]
    given, *found = (helper.make_tensor_value_info(name, graph.code_of(kind), shape) for name, kind, shape in ends)
    exported = helper.make_model(
        helper.make_graph(graph.nodes, "linear model", [given], found, graph.constants),
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
        producer_name="tracenorm_torch",
    )
    helper.set_model_props(exported, {name: json.dumps(value) for name, value in notes.items() if value is not None})
    return exported


def _add_scores(graph: _Graph, model: LowRankLinear, dtype: str) -> tuple[str, Any]:
    """The untempered scores, and the type that they are computed in. The factors are multiplied out if that is less."""
    is_far = model.bias is not None and float(model.bias.detach().abs().max()) > _LARGE_BIAS
    number = np.float64 if is_far or dtype == "float64" or model.left.dtype == torch.float64 else np.float32
    left, right = (part.detach().cpu().double().numpy() for part in (model.left, model.right))
    is_smaller = 0 < left.size + right.size < len(left) * len(right)
    factors = [factor.astype(number) for factor in ([left, right.T] if is_smaller else [left @ right.T])]
    if sum(factor.nbytes for factor in factors) > _MOST_BYTES:
        raise ValueError("the weights are over the 2 GB that an ONNX file can hold: tune with --max-rank")
    scores = graph.cast("x", number)
    for factor in factors:
        scores = graph.apply("MatMul", scores, factor)
    if model.bias is not None:
        scores = graph.apply("Add", scores, model.bias.detach().cpu().double().numpy().astype(number))
    return scores, number


def _label_array(classes: Sequence[Label]) -> np.ndarray:
    """As numbers if ONNX has a type for them all, and else as text."""
    labels = np.array(classes)
    if labels.dtype.kind in "bif" and labels.tolist() == list(classes):
        return labels
    return np.array([str(label).encode(errors="backslashreplace") for label in classes], dtype=object)
