"""What `torch.save` wrote: tensors and NumPy arrays within dicts and lists, whole or in batches."""

import pickle
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.labels import as_label_sets
from tracenorm_torch.targets import as_array


class Batches:
    """Arrays that stand for their concatenation. They stay in the file's memory map."""

    def __init__(self, arrays: Sequence[Any]) -> None:
        self.arrays = arrays
        self.shape = (sum(map(len, arrays)), *arrays[0].shape[1:])


def read_torch(path: Path) -> dict[str, Any]:
    """The file's entries by name. Those of a plain tuple or list are arr_0, arr_1 and so on, as in an .npz."""
    entries: dict[str, Any] = {}
    _collect(_restore_numpy(_load(path)), "", entries, path)
    return entries


def _load(path: Path) -> Any:
    stand_ins: list[Any] = [(_PickledDtype, "numpy.dtype"), (_PickledArray, "numpy.ndarray")]
    for module in ("numpy.core.multiarray", "numpy._core.multiarray"):
        stand_ins += [(_new_array, f"{module}._reconstruct"), (_new_scalar, f"{module}.scalar")]
    try:
        with torch.sparse.check_sparse_tensor_invariants(), torch.serialization.safe_globals(stand_ins):
            return torch.load(path, map_location="cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except pickle.UnpicklingError as error:
        kind = re.search(r"GLOBAL (\S+)", str(error))
        raise ValueError(
            f"{path} holds pickled objects{f' ({kind[1]})' if kind else ''}, which are never loaded because they can "
            "run code: save tensors or NumPy arrays, within dicts and lists"
        ) from error
    except Exception as error:  # torch.load fails on damage with errors of every kind
        raise ValueError(f"{path} is cut short or damaged: torch cannot load it") from error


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


def _collect(value: Any, name: str, entries: dict[str, Any], path: Path) -> None:
    """Add the arrays within a value to `entries`."""
    if isinstance(value, list) and value:
        value = _split_fields(value, name, path)
    if not isinstance(value, dict):
        entries[name or "arr_0"] = value
        return
    unit = _find_unit([entry[0] for entry in value.values() if _is_series(entry)])
    for key, entry in value.items():
        own = f"{name}/{key}" if name else str(key)
        _collect(_join(entry, unit, f"{path}:{own}") if _is_series(entry) else entry, own, entries, path)


def _split_fields(items: list[Any], name: str, path: Path) -> Any:
    """A list of records as a list for each field, a list of batches as one array, and any other list by position."""
    if len(items) == 2 and not name:  # two batches, two splits, or features and targets: the user must say
        return {"arr_0": items[0], "arr_1": items[1]}
    if all(isinstance(item, dict) and item.keys() == items[0].keys() for item in items):
        return {key: [item[key] for item in items] for key in items[0]}
    if all(isinstance(item, list) and len(item) == len(items[0]) and _is_record(item) for item in items):
        return {f"arr_{place}": list(field) for place, field in enumerate(zip(*items, strict=True))}
    if not _is_series(items):
        return {f"arr_{place}": item for place, item in enumerate(items)}
    return _join(items, _find_unit(items[:1]), f"{path}:{name}" if name else str(path))


def _is_record(item: list[Any]) -> bool:
    """Whether it is such as (features, labels)."""
    return len(item) > 1 and _ndim(item[0]) > 0 and not isinstance(item[0], list) and not _is_series(item)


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


def _find_unit(items: list[Any]) -> str | None:
    """From one item of each field: "batch" if any is a matrix, or "example" if any is a vector of floats."""
    if any(_ndim(item) > 1 for item in items):
        return "batch"
    vectors = [np.asarray(item).dtype if isinstance(item, list) else item.dtype for item in items if _ndim(item) == 1]
    return "example" if any("float" in str(dtype) for dtype in vectors) else None


def _join(items: list[Any], unit: str | None, where: str) -> Any:
    if _ndim(items[0]) == 0:
        values = [item.item() if hasattr(item, "item") else item for item in items]
        return as_array(values, where, len(values))
    if _ndim(items[0]) > 1:
        return Batches(items)
    arrays = [as_array(item, where, len(item)) for item in items]
    if unit == "batch" or (unit is None and not isinstance(items[0], list)):
        return np.concatenate(arrays)
    if len({len(array) for array in arrays}) == 1 and (arrays[0].dtype.kind == "f" or len(arrays[0]) == 1):
        return np.stack(arrays)
    return as_label_sets(array.tolist() for array in arrays)
