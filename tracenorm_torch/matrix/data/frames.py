"""Tables and text, as `tune` takes them beside matrices."""

import warnings
from typing import Any

from tracenorm_torch.linalg.frames import is_frame, is_frame_of_features, is_tabular, recorded_inputs
from tracenorm_torch.runtime.collectives import Processes

_PLAIN_ROWS = 1000


def encode_data(X: Any, y: Any, validation: Any, processes: Processes) -> tuple[Any, Any]:
    """X and any validation X as matrices. X carries its encoder, and so will a model that is fitted to it."""
    encoder = recorded_inputs(X).get("encoder")
    if is_tabular(X) and not is_frame_of_features(X):
        from tracenorm_torch.features.tables.encoder import TableEncoder

        X = _without_labels(X, y, processes)
        encoder = TableEncoder.fit(X if processes.size == 1 else _shared_rows(X, processes))
        X = encoder.encode(X)
    if encoder is not None and isinstance(validation, tuple | list) and validation and is_tabular(validation[0]):
        validation = encoder.encode(validation[0]), *validation[1:]
    return X, validation


def _without_labels(X: Any, y: Any, processes: Processes) -> Any:
    """In tune(frame, frame["kind"]), that column would give the labels away."""
    import pandas as pd

    is_pair = is_frame(X) and isinstance(y, pd.Series) and len(X) == len(y)
    if is_pair and X.index.is_unique and not X.index.equals(y.index) and X.index.isin(y.index).all():
        warnings.warn(
            "X and y have the same index in different orders, and are paired by position: "
            "to pair them by index, give y.loc[X.index]",
            stacklevel=1,
        )
    is_column = is_pair and y.name in list(X.columns) and X[y.name].equals(y)
    return X if processes.any(not is_column) else X.drop(columns=y.name)


def _shared_rows(X: Any, processes: Processes) -> Any:
    """Rows of all processes, so that each gets the same encoder. Of floats without gaps, a few are enough."""
    import pandas as pd

    is_plain = is_frame(X) and all(kind.kind == "f" for kind in X.dtypes) and not X.isna().any(axis=None)
    own = X if is_frame(X) else pd.Series(X)
    return pd.concat(processes.gather(own if processes.any(not is_plain) else own.head(_PLAIN_ROWS)))
