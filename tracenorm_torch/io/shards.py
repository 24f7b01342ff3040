"""A data set in a numbered series of files, which must be whole."""

import re
from collections.abc import Sequence
from pathlib import Path

from tracenorm_torch.checks import listed
from tracenorm_torch.io.dataset import LABEL_NAMES
from tracenorm_torch.io.files import describe_files, expand, in_natural_order, split_part
from tracenorm_torch.io.formats import BINARY_SUFFIXES

_OF = re.compile(r"(\d+)[-_]of[-_](\d+)")
_HASH = re.compile(r"(?=\d*[a-f])[0-9a-f]{8}(-?[0-9a-f])*|\d{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")


def find_files(names: Sequence[str | Path]) -> tuple[list[Path], list[Path]]:
    """The files of features, and any of labels: a folder may hold one such as y.npy, or a second series."""
    if len(names) > 1 or not (folder := Path(names[0]).expanduser()).is_dir():
        _refuse_shell_order([Path(name) for name in names])
        return _check_whole([path for name in names for path in files_of(name)], are_named=True), []
    if (folder / "index.safetensors").is_file():
        raise ValueError(f"{folder} is a feature folder: open it with tn.features.FeatureFolder.open")
    files = data_files_in(folder)
    labels = [path for path in files if set(re.split(r"[^a-z]+", path.stem.lower())) & set(LABEL_NAMES)]
    if not labels or labels == files:  # such as features-and-labels-0.pt
        return _check_series(folder, files), []
    return _check_series(folder, [path for path in files if path not in labels]), _check_series(folder, labels)


def data_files_in(folder: Path) -> list[Path]:
    """The files of arrays or columns in a folder and in its partitions, such as label=cat, in numeric order."""
    entries = [path for path in folder.iterdir() if path.name[0] not in "._" or "=" in path.name]
    inner = [file for path in entries if "=" in path.name and path.is_dir() for file in data_files_in(path)]
    return in_natural_order(
        inner + [path for path in entries if path.suffix.lower() in BINARY_SUFFIXES and path.is_file()]
    )


def files_of(name: str | Path) -> list[Path]:
    """The series of files that a folder or a pattern stands for, or else the one file."""
    return _check_series(Path(name), data_files_in(Path(name))) if Path(name).is_dir() else _check_whole(expand(name))


def _check_series(folder: Path, paths: list[Path]) -> list[Path]:
    """The files, if their names differ only in numbers and hashes."""
    if not paths:
        raise ValueError(f"{folder} holds no files of features. Images need an encoder first")
    if len(set(map(_stem, paths))) > 1:
        raise ValueError(
            f"{folder} holds {listed(path.name for path in paths)}, which are not one numbered series: "
            "name the files to use"
        )
    return _check_whole(paths, is_folder=True)


def _check_whole(paths: list[Path], *, is_folder: bool = False, are_named: bool = False) -> list[Path]:
    """Refuse a series that a file is missing from. One that lies beside them was left out on purpose."""
    first = split_part(paths[0])[0]
    if (len(paths) == 1 and not is_folder) or not first.exists():
        return paths
    series = [path for path in first.parent.iterdir() if _stem(path) == _stem(first)]
    if counted := _OF.search(first.name):
        found = {int(own[1]) for path in series if (own := _OF.search(path.name)) and own[2] == counted[2]}
        if len(found) < int(counted[2]):
            raise ValueError(f"{first} is one of {int(counted[2])} shards, but only {len(found)} of them are there")
    elif not are_named and not (first.parent / "_SUCCESS").exists():  # Spark skips the numbers of empty parts
        number_of = {path: own[0] for path, own in zip(series, _numbers(series), strict=True) if len(own) == 1}
        chosen = [number_of[file] for path in paths if (file := split_part(path)[0]) in number_of]
        span = range(min(chosen, default=0), max(chosen, default=0))
        is_count = len(span) < 2 * len(chosen) - 1  # and not offsets or dates
        if is_count and (gap := min(set(span) - set(number_of.values()), default=None)) is not None:
            raise ValueError(f"the series of {first} lacks number {gap}: if that is meant, name its files one by one")
    return paths


def check_pairs(features: Sequence[tuple[Path | str, int]], labels: Sequence[tuple[Path, int]]) -> None:
    """Each file comes with its number of rows. Two series must agree shard by shard."""
    if len(features) == 1 or len(labels) == 1:  # only the totals can be compared
        features = [(features[0][0], sum(rows for _, rows in features))]
        labels = [(labels[0][0], sum(rows for _, rows in labels))]
    numbers = [_numbers([split_part(path)[0] for path, _ in shards]) for shards in (features, labels)]
    if len(features) != len(labels) or (all(map(any, numbers)) and numbers[0] != numbers[1]):
        first, second = (listed(Path(path).name for path, _ in shards) for shards in (features, labels))
        raise ValueError(f"the shards {first} are not numbered as {second} are")
    for (path, rows), (label_path, count) in zip(features, labels, strict=True):
        if rows != count:
            raise ValueError(f"{path} has {rows} rows but {label_path} has {count}")


def _refuse_shell_order(paths: list[Path]) -> None:
    """A shell puts X-10 before X-2, which would part the rows from labels that are in numeric order."""
    is_series = len({re.sub(r"\d+", "", str(path)) for path in paths}) == 1
    if is_series and len({len(str(path)) for path in paths}) > 1 and paths != in_natural_order(paths):
        raise ValueError(
            f"{describe_files(paths)} are not in numeric order: put their pattern in quotes, or name their folder"
        )


def _stem(path: Path) -> str:
    return re.sub(r"\d+", "", _HASH.sub("", path.name))


def _numbers(paths: list[Path]) -> list[tuple[int, ...]]:
    """Those numbers in each file's path that differ between the files. A hash has none."""
    found = [re.findall(r"\d+", _HASH.sub("", str(path))) for path in paths]
    varying = [column for column in zip(*found, strict=False) if len(set(column)) > 1]
    return [tuple(int(column[at]) for column in varying) for at in range(len(paths))]
