"""Which columns of a table are features, labels, weights and ids."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tracenorm_torch.features.tables.kinds import FEATURE_KINDS, are_image_paths, kind_of, nested_kind
from tracenorm_torch.io.dataset import FEATURE_NAMES, LABEL_NAMES
from tracenorm_torch.io.labels import are_lists
from tracenorm_torch.io.tables.table import Table, is_named_as_id

_SURE_NAMES = ("label", "labels", "target", "targets")  # a column named class, category or y may well be a feature
_FEW_ROWS = 20  # in so few, a class may never recur


@dataclass(frozen=True)
class Roles:
    """Positions of columns. Any other column is left out."""

    features: dict[int, str]  # each with its kind, in the order of the model's inputs
    labels: list[int]  # one, or the targets of a regression
    weights: list[int]
    kept: list[int]
    ids: list[int]


def roles_of(table: Table, vectors: str | None = None) -> Roles:
    """By the user's choices, then as in any training file, and else by what the columns hold.

    `vectors` names the column of vectors, if the user did. Beside such a column, no other is a feature.
    """
    header, request, like = table.header, table.request, table.request.like
    labels = [header.choose(name) for name in request.targets or ([request.labels] if request.labels else [])]
    weights = [header.choose(request.weights)] if request.weights else []
    kept = [header.choose(name) for name in request.keep]
    taken = {*labels, *weights, *map(header.choose, request.ignore)}
    free = [at for at in range(header.width) if at not in taken and at not in kept]
    ids, is_sought = table.named_ids(), request.labelled and not labels
    if not vectors and (trained := _as_in_training(table, taken, labels)) is not None:
        features, found = dict.fromkeys(trained[0], "numbers"), trained[1]
    elif (vector := _find_vectors(table, free, vectors)) is not None:
        features, others = {vector: "vectors"}, [at for at in free if at != vector and at not in ids]
        found = _match_labels(table, others) if like.get("label_columns") else []
        if is_sought and others and not like.get("label_columns"):
            found = [_guess_labels(table, {at: kind_of(table, at) for at in others})]
    elif like:
        features, found = _by_count(table, free, bool(labels))
    else:
        kinds = {at: kind_of(table, at) for at in free}
        ids = [at for at in ids if at not in kinds] + [at for at in free if kinds[at] == "ids"]
        found = [_guess_labels(table, kinds)] if is_sought else []
        features = _usable(table, {at: kinds[at] for at in free if at not in found}, labels or found)
    if clash := set(labels) & set(features):
        raise ValueError(f"{header.path}: {header.describe(min(clash))} is one of the model's features, not a label")
    labels = (labels or found) if request.labelled else []
    return Roles(features, labels, weights, kept, [at for at in ids if at not in labels])


def inputs_from(table: Table, roles: Roles) -> dict[str, Any]:
    """What a model remembers, to read later files in the same way."""
    names, request = table.header.names or None, table.request
    inputs = {
        "label_columns": names and [names[at] for at in roles.labels],
        "label_positions": roles.labels,
        "are_targets": bool(request.targets or request.like.get("are_targets")),
        "sep": table.sep,
        "decimal": None if table.sep is None else table.decimal,
    }
    if "vectors" in roles.features.values():
        return inputs | {"columns": None, "vector_column": names and names[next(iter(roles.features))]}
    others = [at for at in range(table.header.width) if at not in roles.features]
    return inputs | {"columns": names and [names[at] for at in roles.features], "other_positions": others}


def describe_roles(table: Table, roles: Roles) -> dict[str, list[str]]:
    """The names of the columns under each role that has any."""
    role_of = dict.fromkeys(roles.ids, "ids") | roles.features
    role_of |= dict.fromkeys(roles.weights, "weights") | dict.fromkeys(roles.labels, "labels")
    found: dict[str, list[str]] = {role: [] for role in ("labels", "vectors", *FEATURE_KINDS, "weights", "ids")}
    for at in range(table.header.width):
        found.setdefault(role_of.get(at, "left out"), []).append(table.header.name(at))
    return {role: names for role, names in found.items() if names}


def _as_in_training(table: Table, taken: set[int], labels: list[int]) -> tuple[list[int], list[int]] | None:
    """The features and labels by their names, or else by their places if the width is right, with or without labels."""
    header, like = table.header, table.request.like
    if header.names and like.get("columns"):
        features = header.match(like["columns"])
        return features, _match_labels(table, [] if labels else sorted(set(range(header.width)) - {*features, *taken}))
    if "other_positions" not in like:
        return None
    others, trained = like["other_positions"], _label_positions(like)
    places = range(like["width"] + len(others))
    if header.width == len(places) and set(labels) <= set(others):
        return [at for at in places if at not in others], trained
    if header.width == len(places) - len(trained) and not taken:
        return [at for at, place in enumerate(p for p in places if p not in trained) if place not in others], []
    return None


def _by_count(table: Table, free: list[int], has_labels: bool) -> tuple[dict[int, str], list[int]]:
    """For a model that knows no names. Ids are left out, unless it has a place for them."""
    kinds, wanted = {at: kind_of(table, at) for at in free}, table.request.like["width"]
    others = {at: kind for at, kind in kinds.items() if kind != "ids"}
    is_named = [table.header.name(at).casefold() in LABEL_NAMES or kinds[at] != "numbers" for at in others]
    kinds = others if len(others) - (not has_labels and any(is_named)) >= wanted else kinds
    found = [_guess_labels(table, kinds)] if not has_labels and len(kinds) == wanted + 1 else []
    return {at: "numbers" for at in kinds if at not in found}, found


def _label_positions(like: Mapping[str, Any]) -> list[int]:
    """A model that was fitted in Python knows only which columns were not features."""
    others = like["other_positions"]
    return like.get("label_positions", others if len(others) == 1 else [])


def _match_labels(table: Table, free: list[int]) -> list[int]:
    """The training file's label columns, or the one with a usual name, or if the model knows none the only one left."""
    header, like = table.header, table.request.like
    found = [header.find(name) for name in like.get("label_columns") or ()]
    if found and None not in found:
        return [at for at in found if at is not None]
    usual = [at for at in free if header.name(at).casefold() in LABEL_NAMES]
    if not usual and "label_columns" not in like:
        usual = [at for at in free if not is_named_as_id(header.names[at]) and _recur(table, at)]
    return usual if len(usual) == 1 else []


def _find_vectors(table: Table, free: list[int], chosen: str | None) -> int | None:
    header = table.header
    if chosen:
        if nested_kind(table, position := header.choose(chosen)) != "vectors":
            raise ValueError(f"{header.path}: {header.describe(position)} does not hold vectors of numbers")
        return position
    found = [at for at in free if header.name(at).casefold() not in LABEL_NAMES and at not in table.class_names]
    found = [at for at in found if nested_kind(table, at) == "vectors"]
    if len(found) > 1:
        known = [at for at in found if header.name(at) == table.request.like.get("vector_column")]
        usual = [at for at in found if header.name(at).casefold() in FEATURE_NAMES]
        fractional = [at for at in found if (table.vectors(at, np.arange(1)) % 1).any()]  # unlike token ids
        found = known or usual or fractional or found
    if len(found) > 1:
        raise ValueError(
            f"{header.path} has vectors in {' and '.join(map(header.describe, found))}: "
            f"choose the features, as in {header.path}:COLUMN"
        )
    return found[0] if found else None


def _guess_labels(table: Table, kinds: dict[int, str]) -> int:
    """The column that its name or the format marks; or the only one of words, or of class codes at an end."""
    header, request = table.header, table.request
    free = [at for at, kind in kinds.items() if kind not in ("ids", "records", "empty")]
    ends = {*free[:1], *free[-1:]}
    name_of = {at: header.name(at).casefold() for at in free}
    named = [at for at in free if name_of[at] in LABEL_NAMES and _recur(table, at)]
    words = [at for at in free if kinds[at] in ("categories", "text") and _recur(table, at)]
    codes = [at for at in ends if kinds[at] == "numbers" and _are_codes(table, at)]

    by_sure_name = [at for at in named if name_of[at] in _SURE_NAMES]
    named = [at for at in named if at in words or name_of[at] != "y" or not words]  # y may be a coordinate
    by_name = [at for at in named if at in ends or set(words) <= {at}]
    by_format = [at for at in free if at in table.class_names]
    by_content = words if words == free[-1:] else words + codes
    if set(name_of.values()) & set(_SURE_NAMES):  # even if its values do not recur, no guess may pass over it
        by_content = []
    candidates = by_sure_name or by_name or by_format or by_content
    if len(candidates) == 1:
        return candidates[0]
    if request.labelled:
        advice = request.advise(labels=f"give {{}} a file, or {header.choices()}")
        raise ValueError(f"{header.path}: cannot tell which column has the labels{advice}")
    advice = request.advise(ignore=f"give {{}} {header.choices()}", keep="pass it through with {}")
    raise ValueError(f"{header.path} has one column more than the model has features{advice}")


def _recur(table: Table, at: int) -> bool:
    """Whether most rows share their value with another, as those of a class do. Lists of labels need not."""
    codes, values = table.distinct(at)
    return table.rows < _FEW_ROWS or 2 * (np.bincount(codes) == 1).sum() < table.rows or are_lists(values)


def _are_codes(table: Table, at: int) -> bool:
    values = table.numbers(at, gaps=True, strays=True)
    if not np.isfinite(values).all() or (values % 1 != 0).any():
        return False
    counts = np.unique(values, return_counts=True)[1]
    return 1 < len(counts) <= table.rows / 2 and (counts == 1).sum() <= max(1, table.rows / 20)


def _only_codes(table: Table, ids: list[int]) -> dict[int, str]:
    """Where no other column is a feature, a single one of codes is, such as addresses or formulas."""
    images = [at for at in ids if not table.is_numeric(at) and are_image_paths(table.texts(at)[1])]
    codes = [at for at in ids if at not in (*images, *table.named_ids())]
    if len(codes) == 1:
        return {codes[0]: "numbers" if table.is_numeric(codes[0]) else "text"}
    if images:
        raise ValueError(
            f"{table.header.path} has only the names of images: give a command their folder, with this file as "
            "--labels, or in Python use an encoder of tn.features"
        )
    raise ValueError(f"{table.header.path} has no column left for the features")


def _usable(table: Table, kinds: dict[int, str], labels: list[int]) -> dict[int, str]:
    """The features to train on. Another spelling of the labels, such as label_text, would give them away."""
    header, advise = table.header, table.request.advise
    for at in (at for at, kind in kinds.items() if kind == "records"):
        advice = advise(ignore="leave it out with {}") or ": leave it out"
        raise ValueError(
            f"{header.path}: {header.describe(at)} holds records, as Spark's vectors and Hugging Face's images are"
            f"{advice}, or save vectors as lists of numbers and images in a folder"
        )
    words = {*LABEL_NAMES, *(header.name(at).casefold() for at in labels)}
    features = {}
    for at, kind in kinds.items():
        name = header.name(at).casefold()
        is_twin = len(labels) == 1 and words & {name, *re.split(r"[\W_]+", name)} and _are_twins(table, at, labels[0])
        if kind in FEATURE_KINDS and not is_twin and (labels or name not in _SURE_NAMES):
            features[at] = kind
    features = features or _only_codes(table, [at for at, kind in kinds.items() if kind == "ids"])
    header.match([header.names[at] for at in features] if header.names else [])  # refuses a repeated name
    return features


def _are_twins(table: Table, first: int, second: int) -> bool:
    (codes, values), (other_codes, others) = table.distinct(first), table.distinct(second)
    return len(values) == len(others) == len(np.unique(codes * np.int64(len(others)) + other_codes))
