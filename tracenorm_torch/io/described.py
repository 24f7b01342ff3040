"""Matrices that say how they were read, so that a model fitted to them remembers it."""

from typing import Any, Self

import numpy as np

from tracenorm_torch.linalg.operators.conversion import INPUTS_ATTRIBUTE, recorded_inputs


class DescribedArray(np.ndarray):
    """An array with a record of its columns. Copies and choices of rows keep the record, and all else drops it."""

    def __getitem__(self, key: Any) -> Any:
        part = super().__getitem__(key)
        if not isinstance(part, np.ndarray):
            return part
        rest = key[1:] if isinstance(key, tuple) and key and key[0] is not Ellipsis else None
        is_whole = [entry is Ellipsis or (isinstance(entry, slice) and entry == slice(None)) for entry in rest or ()]
        takes_rows = not isinstance(key, tuple) or (rest is not None and all(is_whole))
        return self._describe(part) if takes_rows and part.ndim == 2 else np.asarray(part)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if array.ndim == 0 else np.asarray(array)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return attach_inputs, (np.asarray(self), recorded_inputs(self))

    def astype(self, *args: Any, **options: Any) -> Any:
        return self._describe(super().astype(*args, **options))

    def copy(self, order: Any = "C") -> Self:
        return self._describe(super().copy(order))

    def _describe(self, part: np.ndarray) -> Any:
        return attach_inputs(part, recorded_inputs(self))


def attach_inputs(matrix: Any, inputs: dict[str, Any]) -> Any:
    """The matrix, or a view of it, with entries for the `inputs` of any model that is fitted to it."""
    if inputs:
        matrix = matrix.view(DescribedArray) if type(matrix) is np.ndarray else matrix
        setattr(matrix, INPUTS_ATTRIBUTE, inputs)
    return matrix
