"""Tables, text and lists of labels, as `tune` takes them beside matrices."""

from typing import Any

import numpy as np

from tracenorm_torch.features.tables.encoder import TableEncoder, is_tabular
from tracenorm_torch.io.described import attach_inputs
from tracenorm_torch.io.label_sets import are_label_sets, encode_label_sets, stack_even_lists
from tracenorm_torch.linalg.operators.conversion import is_frame, is_frame_of_features, recorded_inputs
from tracenorm_torch.runtime.collectives import ALONE, Processes


def encode_data(X: Any, y: Any, validation: Any, processes: Processes) -> tuple[Any, Any, Any]:
    """X, y and any validation set as matrices. X carries its encoder, and so will a model that is fitted to it."""
    encoder = recorded_inputs(X).get("encoder")
    if is_tabular(X) and not is_frame_of_features(X):
        encoder = TableEncoder.fit(X if processes.size == 1 else _all_rows(X, processes))
        X = encoder.encode(X)
    y = encode_label_lists(y, processes=processes)
    if isinstance(validation, tuple | list) and len(validation) > 1:
        held, labels, *weights = validation
        held = encoder.encode(held) if encoder is not None and is_tabular(held) else held
        validation = held, encode_label_lists(labels, recorded_inputs(y).get("label_names"), processes), *weights
    return X, y, validation


def encode_label_lists(y: Any, names: list[Any] | None = None, processes: Processes = ALONE) -> Any:
    """A Series of lists of labels as a sparse 0/1 matrix that knows its columns' `names`. Any other y as it is."""
    is_column = getattr(y, "ndim", None) == 1 and getattr(y.dtype, "kind", None) == "O"
    is_list = isinstance(y, list) and len(y) > 0 and isinstance(y[0], list | tuple | set)
    if is_list and names is None and len(set(map(np.size, y))) == 1 and not any(isinstance(v, str) for v in y[0]):
        return y  # a matrix
    if not (is_column or is_list) or not are_label_sets(lists := np.fromiter(y, object)):
        return y
    if names is None:
        everything = np.concatenate(processes.gather(lists))
        if not are_label_sets(stack_even_lists(everything)):
            return stack_even_lists(lists)
        names = encode_label_sets(everything, None, "y")[1]
    return attach_inputs(encode_label_sets(lists, names, "y")[0], {"label_names": names})


def _all_rows(X: Any, processes: Processes) -> Any:
    """Each process must get the same encoder."""
    import pandas as pd

    return pd.concat(processes.gather(X if is_frame(X) else pd.Series(X)))
