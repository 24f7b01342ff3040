"""Which array of an archive holds the features, and which holds their labels."""

import re

from tracenorm_torch.checks import listed
from tracenorm_torch.io.arrays.containers import Archive
from tracenorm_torch.io.dataset import FEATURE_NAMES, LABEL_NAMES

_LABEL_WORDS = ("y", *LABEL_NAMES, "lbl", "lbls", "gnd")  # the first wins
_FEATURE_WORDS = (*FEATURE_NAMES, "images", "inputs", "fea")
_SPLITS = {
    **dict.fromkeys(("training", "train", "tr"), "train"),
    **dict.fromkeys(("testing", "test", "te"), "test"),
    **dict.fromkeys(("validation", "valid", "val"), "val"),
}


def find_features(archive: Archive) -> str:
    """The matrix with a usual name, the first of an unnamed pair, or the only matrix."""
    matrices = _matrices(archive)
    if usual := [name for word in FEATURE_NAMES for name in matrices if name.casefold() == word]:
        return usual[0]
    if len(archive.names) == 1:
        return archive.names[0]
    if "arr_0" in matrices and not _is_ambiguous_pair(archive):
        return "arr_0"
    if len(matrices) != 1:
        advice = ". If they are batches, join them before saving" if "arr_1" in "".join(matrices) else ""
        raise ValueError(
            f"{archive.path} holds {listed(archive.names) or 'no array'}: "
            f"choose the features, as in {archive.path}:NAME{advice}"
        )
    return matrices[0]


def find_labels(archive: Archive, features: str) -> str | None:
    """The labels that belong to this matrix and to no other: y_test goes with X_test, and test/y with test/features."""
    if re.fullmatch(r"(.*/)?arr_\d+", features):
        return _pair_by_position(archive, features)
    candidates = [name for name in label_arrays(archive) if name != features]
    paired = [name for name in candidates if _qualifiers(name) == _qualifiers(features)]
    if not paired and _matrices(archive) == [features]:
        paired = [name for name in candidates if not _qualifiers(name)]
    rows = archive.shapes[features][:1]
    return min(paired, key=lambda name: (archive.shapes[name][:1] != rows, _label_priority(name)), default=None)


def label_arrays(archive: Archive) -> list[str]:
    """The arrays whose names say that they are labels."""
    return [name for name in archive.names if archive.shapes[name] and set(_words(name)) & set(_LABEL_WORDS)]


def _matrices(archive: Archive) -> list[str]:
    labels = label_arrays(archive)
    return [name for name in archive.names if len(archive.shapes[name]) >= 2 and name not in labels]


def _is_ambiguous_pair(archive: Archive) -> bool:
    return archive.names == ["arr_0", "arr_1"] and archive.shapes["arr_0"][1:] == archive.shapes["arr_1"][1:]


def _pair_by_position(archive: Archive, features: str) -> str | None:
    """The i-th matrix has the i-th other array, in X, y, X_test, y_test as in X, X_test, y, y_test."""
    shapes, group = archive.shapes, features.rpartition("arr_")[0]
    if named := [name for name in label_arrays(archive) if not _qualifiers(name)]:
        return min(named, key=_label_priority) if _matrices(archive) == [features] else None
    unnamed = [name for name in archive.names if re.fullmatch(rf"{re.escape(group)}arr_\d+", name)]
    unnamed.sort(key=lambda name: int(name.rpartition("_")[2]))
    matrices = [name for name in unnamed if shapes[name][1:] == shapes[features][1:]]
    others = [name for name in unnamed if name not in matrices]
    if not others or len(matrices) not in (1, len(others)):
        return None
    return others[matrices.index(features)]


def _words(name: str) -> list[str]:
    """Its words in lower case, with one spelling for each split: XTrain, Xtr and x_training are all x, train."""
    words: list[str] = []
    for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+|[^\W_]+", name):
        splits = "|".join(_SPLITS)
        glued = re.fullmatch(rf"([xy])({splits})|({splits})([xy])", word.casefold())
        words += filter(None, glued.groups()) if glued else [word.casefold()]
    return [_SPLITS.get(word, word) for word in words]


def _qualifiers(name: str) -> list[str]:
    """The words of a name that say which examples it is about."""
    return sorted(word for word in _words(name) if word not in (*_FEATURE_WORDS, *_LABEL_WORDS))


def _label_priority(name: str) -> int:
    return min(_LABEL_WORDS.index(word) for word in _words(name) if word in _LABEL_WORDS)
