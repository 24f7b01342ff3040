"""Scores of a few rows in NumPy. For one row, the general way spends far longer on its set-up than on the products."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor, nn

from tracenorm_torch.linalg.frames import is_frame
from tracenorm_torch.models.inputs import MOST_CANCELLATION, features_for

_MOST_ROWS = 16
_FLOATS = (torch.float32, torch.float64)
_term_sizes: WeakKeyDictionary[nn.Module, tuple[object, np.ndarray]] = WeakKeyDictionary()


def quick_features(model: Any, data: Any) -> Any:
    """`features_for`, which a few rows of plain numbers in a list or under the model's column names can skip."""
    if is_frame(data):
        names, is_plain = model.inputs.get("columns"), getattr(model.encoder, "is_plain", model.encoder is None)
        if is_plain and len(data) <= _MOST_ROWS and (not names or data.columns.tolist() == names):
            values = data.to_numpy()
            if values.dtype.kind in "iuf" and np.isfinite(values).all():
                return values
    elif type(data) is list and len(data) == 1 and type(data[0]) is list and {*map(type, data[0])} <= {int, float}:
        return np.array(data, dtype=np.float64)
    return features_for(model, data)


def few_scores(model: nn.Module, data: Any, left: Tensor, right: Tensor | None, bias: Tensor | None) -> Any:
    """data @ left @ right.T + bias, or None for anything but a few valid rows and a model on the host."""
    if left.device.type != "cpu" or left.dtype not in _FLOATS:
        return None
    data, columns = _entries(data, len(left))
    if not isinstance(data, np.ndarray) or isinstance(data, np.ma.MaskedArray) or data.dtype.kind not in "biuf":
        return None
    rows, weights = np.asarray(data), left.detach().numpy()[columns]
    mixing = np.ones((1, 1), weights.dtype) if right is None else right.detach().numpy().T
    if rows.shape[-1:] != weights.shape[:1] or rows.size > _MOST_ROWS * len(weights):
        return None
    shift = 0.0 if bias is None else bias.detach().numpy()
    with np.errstate(all="ignore"):
        if not np.isfinite(rows).all():
            return None
        narrow = rows.astype(weights.dtype, copy=False)
        scores = narrow @ weights @ mixing + shift
        if weights.dtype == np.float32:
            terms = np.square(narrow) @ _squared_term_sizes(model, left, mixing)[columns]
            if not (np.sqrt(terms) < MOST_CANCELLATION * np.abs(scores).max(-1)).all():  # as with time stamps
                scores = rows.astype(np.float64) @ weights @ mixing + shift
    return scores


def _entries(data: Any, width: int) -> tuple[Any, Any]:
    """A tensor on the host as an array, or the entries of one sparse row; and the columns that they are in."""
    if isinstance(data, Tensor) and data.device.type == "cpu" and not data.is_nested and data.dtype in _FLOATS:
        if data.layout == torch.strided:
            return data.detach().numpy(), slice(None)
        if data.shape == (1, width) and data.dense_dim() == 0:
            row = data.detach().to_sparse_coo().coalesce()
            return row.values().numpy()[None], row.indices().numpy()[1]
    elif hasattr(type(data), "tocsr") and data.shape == (1, width):
        row = data.tocsr()
        return row.data[None], row.indices
    return data, slice(None)


def _squared_term_sizes(model: nn.Module, left: Tensor, mixing: np.ndarray) -> np.ndarray:
    """What a unit of each feature adds to a score, squared (d,). It is kept until `left` changes."""
    state = left.data_ptr(), left.shape, left.is_inference() or left._version
    if (kept := _term_sizes.get(model)) is None or kept[0] != state:
        weights, means = left.detach().numpy(), np.square(mixing).mean(1)
        kept = _term_sizes[model] = state, np.einsum("dr,dr,r->d", weights, weights, means)
    return kept[1]
