"""What `torch.save` wrote: tensors and NumPy arrays within dicts and lists, whole or in batches."""

import pickle
import re
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.io.limits import check_memory
from tracenorm_torch.labels import as_label_sets
from tracenorm_torch.targets import as_array


def read_torch(path: Path) -> dict[str, Any]:
    """The file's entries by name. Those of a plain tuple or list are arr_0, arr_1 and so on, as in an .npz."""
    stand_ins: list[Any] = [(_PickledDtype, "numpy.dtype"), (_PickledArray, "numpy.ndarray")]
    for module in ("numpy.core.multiarray", "numpy._core.multiarray"):
        stand_ins += [(_new_array, f"{module}._reconstruct"), (_new_scalar, f"{module}.scalar")]
    try:
        with torch.sparse.check_sparse_tensor_invariants(), torch.serialization.safe_globals(stand_ins):
            content = torch.load(path, map_location="cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except pickle.UnpicklingError as error:
        kind = re.search(r"GLOBAL (\S+)", str(error))
        raise ValueError(
            f"{path} holds pickled objects{f' ({kind[1]})' if kind else ''}, which are never loaded because they can "
            "run code: save tensors or NumPy arrays, within dicts and lists"
        ) from error
    except Exception as error:  # torch.load fails on damage with errors of every kind
        raise ValueError(f"{path} is cut short or damaged: torch cannot load it") from error
    return dict(_entries(_restore_numpy(content), "", path))


# NumPy's own constructors could be made to read any address, so a file only ever calls these stand-ins.
class _PickledDtype:
    def __init__(self, code: str, *flags: object) -> None:
        self.dtype = np.dtype(code)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.dtype = self.dtype.newbyteorder(state[1])


class _PickledArray:
    def __setstate__(self, state: tuple[Any, ...]) -> None:
        _, shape, kind, is_fortran, content = state
        flat = np.fromiter(content, object) if kind.dtype.hasobject else np.frombuffer(content, kind.dtype)
        self.array = flat.reshape(shape, order="F" if is_fortran and not kind.dtype.hasobject else "C")


def _new_array(*arguments: object) -> _PickledArray:
    return _PickledArray()


def _new_scalar(kind: _PickledDtype, content: bytes) -> Any:
    return np.frombuffer(content, kind.dtype).item()


def _restore_numpy(value: Any) -> Any:
    if isinstance(value, _PickledArray):
        return value.array
    if isinstance(value, dict):
        return {key: _restore_numpy(entry) for key, entry in value.items()}
    return [_restore_numpy(entry) for entry in value] if isinstance(value, list | tuple) else value


def _entries(value: Any, name: str, path: Path, beside: Sequence[Any] = ()) -> Iterator[tuple[str, Any]]:
    """The arrays within a value. `beside` has the first item of each series that is in the same dict."""
    is_pair = isinstance(value, list) and len(value) == 2 and not name  # of batches, splits, or features and targets
    if _is_series(value) and not is_pair:
        value = _join(value, beside or value[:1], f"{path}:{name}" if name else str(path))
    elif isinstance(value, list) and value:
        if not is_pair and all(isinstance(item, dict) and item.keys() == value[0].keys() for item in value):
            value = {key: [item[key] for item in value] for key in value[0]}
        else:
            are_records = not is_pair and all(_is_record(item) and len(item) == len(value[0]) for item in value)
            fields = map(list, zip(*value, strict=True)) if are_records else value
            value = {f"arr_{place}": field for place, field in enumerate(fields)}
    if not isinstance(value, dict):
        yield name or "arr_0", value
        return
    firsts = [entry[0] for entry in value.values() if _is_series(entry)]
    for key, entry in value.items():
        yield from _entries(entry, f"{name}/{key}" if name else str(key), path, firsts)


def _is_record(item: Any) -> bool:
    """Whether it is such as (features, labels)."""
    return isinstance(item, list) and len(item) > 1 and getattr(item[0], "ndim", 0) > 0 and not _is_series(item)


def _is_series(value: Any) -> bool:
    """Whether it is a list of like things: single values, lists of those, or arrays that could be joined."""
    if not isinstance(value, list) or not value:
        return False
    if all(isinstance(item, Tensor | np.ndarray) for item in value):
        return len({(item.ndim, tuple(item.shape[1:]), item.dtype) for item in value}) == 1
    flat = [entry for item in value for entry in item] if all(isinstance(item, list) for item in value) else value
    return all(entry is None or isinstance(entry, int | float | str) for entry in flat)


def _ndim(item: Any) -> int:
    return 1 if isinstance(item, list) else getattr(item, "ndim", 0)


def _join(items: list[Any], firsts: Sequence[Any], where: str) -> Any:
    """One array. Vectors are batches beside a series of matrices, and single examples beside one of floats."""
    if _ndim(items[0]) == 0:
        return as_array([item.item() if hasattr(item, "item") else item for item in items], where, len(items))
    if _ndim(items[0]) > 1:
        check_memory(where, sum(item.nbytes for item in items), "save each batch in a file of its own")
        return (
            torch.cat([torch.as_tensor(item).detach() for item in items])
            if isinstance(items[0], Tensor)
            else np.concatenate(items)
        )
    arrays = [as_array(item, where, len(item)) for item in items]
    has_floats = any(_ndim(first) == 1 and as_array(first, where, len(first)).dtype.kind == "f" for first in firsts)
    if any(_ndim(first) > 1 for first in firsts) or not (has_floats or isinstance(items[0], list)):
        return np.concatenate(arrays)
    if len({len(array) for array in arrays}) == 1 and (arrays[0].dtype.kind == "f" or len(arrays[0]) == 1):
        return np.stack(arrays)
    return as_label_sets(array.tolist() for array in arrays)
