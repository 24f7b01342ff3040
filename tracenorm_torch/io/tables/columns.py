"""Which columns of a table are features, labels and weights."""

import re
import warnings
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

from tracenorm_torch.checks import suggestion
from tracenorm_torch.io.dataset import FEATURE_NAMES, LABEL_NAMES, Request
from tracenorm_torch.io.numbers import POINT
from tracenorm_torch.io.tables.layout import Layout
from tracenorm_torch.io.text import listed, quoted, tidy

_ROW_NAMES = re.compile(r"|Unnamed: 0(\.\d+)?")
_IDENTIFIER = re.compile(
    r"(.*[ _.-])?(id|idx|index|uid|uuid)|row([ _]?(id|number))?|file([ _]?name)?|path", re.IGNORECASE
)
_LEAST_ROWS_OF_IDENTIFIERS = 20  # fewer values of a feature may all differ by chance


@dataclass(frozen=True)
class Roles:
    """Positions of columns. Any other column is passed over."""

    features: list[int]
    labels: list[int]  # one, or the targets of a regression
    are_targets: bool
    weights: list[int]
    kept: list[int]
    has_vectors: bool  # whether `features` is one column with a vector in each cell

    @property
    def numeric(self) -> list[int]:
        return ([] if self.has_vectors else self.features) + self.weights + (self.labels if self.are_targets else [])

    def as_inputs(self, layout: Layout) -> dict[str, Any]:
        """What a model remembers of them."""
        names = layout.names
        labels = {
            "label_columns": names and [names[at] for at in self.labels],
            "label_positions": self.labels,
            "are_targets": self.are_targets,
        }
        if self.has_vectors:
            return {"columns": None, "vector_column": names and names[self.features[0]]} | labels
        others = sorted(set(range(layout.width)) - set(self.features))
        return {"columns": names and [names[at] for at in self.features], "other_positions": others} | labels


class ColumnFinder:
    """Finds columns by name. Letter case matters only where it tells two apart."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.path, self.names = layout, layout.path, layout.names or []
        self._alike = defaultdict(list)
        for position, name in enumerate(self.names):
            self._alike[name.casefold()].append(position)

    def find(self, name: str) -> int | None:
        alike = self._alike.get(tidy(name).casefold(), [])
        found = [at for at in alike if self.names[at] == tidy(name)] or alike
        if len(found) > 1:
            places = " and ".join(str(at + 1) for at in found[:2])
            raise ValueError(f"{self.path}: columns {places} are both named {quoted(name)}")
        return found[0] if found else None

    def choose(self, choice: str) -> int:
        """The column that a user means: a name, a number from 1, a negative number from the end, first or last."""
        if (position := self.find(choice)) is not None:
            return position
        width, number = self.layout.width, {"first": "1", "last": "-1"}.get(choice, choice)
        if re.fullmatch(r"-?\d{1,9}", number) and 1 <= abs(int(number)) <= width:
            return int(number) - 1 if int(number) > 0 else width + int(number)
        known = (
            f"its columns are {listed(self.names)}" if self.names else f"it has no header, so count from 1 to {width}"
        )
        raise ValueError(
            f"{quoted(choice)} is neither a file nor a column of {self.path}: {known}{suggestion(choice, self.names)}"
        )


def roles_in(layout: Layout, request: Request, vectors: str | None = None) -> Roles:
    """`vectors` names the column of vectors, if the user did."""
    columns, like = ColumnFinder(layout), request.like
    labels = [columns.choose(name) for name in request.targets or ([request.labels] if request.labels else [])]
    weights = [columns.choose(request.weights)] if request.weights else []
    kept = [columns.choose(name) for name in request.keep]
    taken = {*labels, *weights, *map(columns.choose, request.ignore)}
    has_vectors = False
    if layout.names and like.get("columns") and not vectors:
        features, found = _match_features(columns, like), []
        if request.labelled and not labels:
            found = _match_labels(columns, _without(layout, {*features, *taken, *kept}), like)
    elif _has_training_layout(layout, like) and set(labels) <= set(like["other_positions"]) and not vectors:
        features, found = _without(layout, {*like["other_positions"], *taken}), _label_positions(like)
    else:
        free = _without(layout, taken | set(kept))
        free = _without_row_names(layout, free, is_training=not like)
        vector = _find_vectors(columns, free, vectors, request)
        has_vectors = vector is not None
        if vector is None:
            features, found = _split_scalars(columns, free, bool(labels), request)
        else:
            features, found = [vector], _labels_beside_vectors(columns, vector, free, bool(labels), request)
    if clash := set(labels) & set(features):
        raise ValueError(f"{columns.path}: {layout.column(min(clash))} is one of the model's features, not a label")
    if not like:
        _check_features(columns, features, request)
    are_targets = bool(request.targets or like.get("are_targets"))
    return Roles(features, (labels or found) if request.labelled else [], are_targets, weights, kept, has_vectors)


def _find_vectors(columns: ColumnFinder, free: list[int], chosen: str | None, request: Request) -> int | None:
    """The column of vectors that holds the features, if there is any."""
    layout, names = columns.layout, columns.names
    if chosen:
        if not layout.holds_vectors(position := columns.choose(chosen)):
            raise ValueError(f"{columns.path}: {layout.column(position)} does not hold vectors of numbers")
        return position
    found = [at for at in free if layout.holds_vectors(at) and not (names and names[at].casefold() in LABEL_NAMES)]
    if len(found) > 1 and names:
        known = [at for at in found if names[at] == request.like.get("vector_column")]
        fractional = [at for at in found if any(re.search("[.eE]", row[at]) for row in layout.sample)]  # not token ids
        found = known or [at for at in found if names[at].casefold() in FEATURE_NAMES] or fractional or found
    if len(found) > 1:
        raise ValueError(
            f"{columns.path} has vectors in {' and '.join(map(layout.column, found))}: "
            f"choose the features, as in {columns.path}:COLUMN"
        )
    return found[0] if found else None


def _labels_beside_vectors(
    columns: ColumnFinder, vector: int, free: list[int], are_chosen: bool, request: Request
) -> list[int]:
    """The labels, unless the user chose them. At training, the columns that are left over get a note."""
    layout, like, others = columns.layout, request.like, [at for at in free if at != vector]
    found = []
    if request.labelled and not are_chosen and others:
        if like.get("label_columns"):
            found = _match_labels(columns, others, like)
        elif not like or any(not _IDENTIFIER.fullmatch(layout.name(at)) for at in others):
            found = [_guess_labels(columns, others, request)]
    if not like and (skipped := [layout.name(at) for at in others if at not in found]):
        warnings.warn(
            f"{columns.path}: the features are the vectors in {layout.column(vector)}; skipped {listed(skipped)}",
            stacklevel=1,
        )
    return found


def _split_scalars(
    columns: ColumnFinder, free: list[int], are_chosen: bool, request: Request
) -> tuple[list[int], list[int]]:
    """The features and the labels among columns that cannot be matched by name to a training file's."""
    layout, wanted = columns.layout, request.like.get("features")
    if wanted is None:
        has_labels = request.labelled and not are_chosen
    else:
        identifiers = [at for at in free if _IDENTIFIER.fullmatch(layout.name(at))]
        others = [at for at in free if at not in identifiers]
        shows_labels = any(layout.name(at).casefold() in LABEL_NAMES or layout.holds_text(at) for at in others)
        if identifiers and len(others) - wanted in ((0,) if are_chosen else (1,) if shows_labels else (0, 1)):
            names = listed(map(layout.name, identifiers))
            warnings.warn(f"{columns.path}: {names} is taken for an identifier and left out", stacklevel=1)
            free = others
        has_labels = not are_chosen and len(free) == wanted + 1
    found = [_guess_labels(columns, free, request)] if has_labels else []
    return [at for at in free if at not in found], found


def _check_features(columns: ColumnFinder, features: list[int], request: Request) -> None:
    layout = columns.layout
    _refuse_only_text(layout, features)
    for position in features if layout.names else ():
        columns.find(columns.names[position])  # a repeated name could not be matched at prediction
        if _IDENTIFIER.fullmatch(columns.names[position]) and _holds_identifiers(layout, position):
            warnings.warn(
                f"{columns.path}: {layout.column(position)} looks like an identifier, but is used as a feature"
                + request.advise(ignore="leave it out with {}"),
                stacklevel=1,
            )


def _refuse_only_text(layout: Layout, positions: list[int]) -> None:
    if not positions:
        raise ValueError(f"{layout.path} has no column left for the features")
    if all(map(layout.holds_text, positions)):
        raise ValueError(
            f"{layout.path} has no numbers to use as features: {layout.column(positions[0])} holds text. "
            "Turn text into vectors first, as with sentence-transformers; this file can then give the labels"
        )


def _holds_identifiers(layout: Layout, position: int) -> bool:
    cells = {row[position].strip() for row in layout.sample}
    return len(cells) == len(layout.sample) >= _LEAST_ROWS_OF_IDENTIFIERS and all(map(str.isdecimal, cells))


def _label_positions(like: Mapping[str, Any]) -> list[int]:
    """A model that was fitted in Python knows only which columns were not features."""
    others = like["other_positions"]
    return like.get("label_positions", others if len(others) == 1 else [])


def _has_training_layout(layout: Layout, like: Mapping[str, Any]) -> bool:
    return "other_positions" in like and layout.width == like["features"] + len(like["other_positions"])


def _match_features(columns: ColumnFinder, like: Mapping[str, Any]) -> list[int]:
    found = [columns.find(name) for name in like["columns"]]
    if missing := [name for name, position in zip(like["columns"], found, strict=True) if position is None]:
        raise ValueError(f"{columns.path} has no column named {listed(missing)}, which the model needs")
    features = [position for position in found if position is not None]
    if len(set(features)) < len(features):
        raise ValueError(f"{columns.path} lacks one of two columns whose names differ only in letter case")
    return features


def _match_labels(columns: ColumnFinder, free: list[int], like: Mapping[str, Any]) -> list[int]:
    """The training file's label columns, or the one with a usual name, or if the model knows none the only one left."""
    found = [columns.find(name) for name in like.get("label_columns") or ()]
    if found and None not in found:
        return [position for position in found if position is not None]
    usual = [at for at in free if columns.layout.name(at).casefold() in LABEL_NAMES]
    if not usual and "label_columns" not in like:
        names = {at: columns.names[at] for at in free}
        usual = [at for at, name in names.items() if not _IDENTIFIER.fullmatch(name) and not _ROW_NAMES.fullmatch(name)]
    return usual if len(usual) == 1 else []


def _without(layout: Layout, positions: set[int]) -> list[int]:
    return [position for position in range(layout.width) if position not in positions]


def _without_row_names(layout: Layout, free: list[int], *, is_training: bool) -> list[int]:
    """pandas and R write a column of row names. As a feature it would give away a sorted file's labels."""
    unnamed = takewhile(lambda at: layout.names and _ROW_NAMES.fullmatch(layout.names[at]), range(layout.width))
    found = {*unnamed, *layout.row_names}.intersection(free)
    for position in sorted(found) if is_training else ():
        warnings.warn(f"{layout.path}: {layout.column(position)} is taken for row names and left out", stacklevel=1)
    return [position for position in free if position not in found]


def _guess_labels(columns: ColumnFinder, free: list[int], request: Request) -> int:
    """The only column with a label's usual name; or with text; or with class codes at an end of the table."""
    layout = columns.layout
    named = [at for at in free if layout.names and layout.names[at].casefold() in LABEL_NAMES]
    worded = [at for at in free if layout.holds_text(at) and not _IDENTIFIER.fullmatch(layout.name(at))]
    named = [at for at in named if columns.names[at].casefold() != "y" or not worded or at in worded]
    whole = [at for at in {*free[:1], *free[-1:]} if _holds_codes(layout, at)]
    candidates = named or worded or whole
    if len(candidates) != 1:
        if len(free) == layout.width:
            _refuse_only_text(layout, free)
        known = f"one of {listed(layout.names)}" if layout.names else f"a number from 1 to {layout.width}"
        if request.labelled:
            advice = request.advise(labels=f"give {{}} a file, or {known}")
            raise ValueError(f"{columns.path}: cannot tell which column has the labels{advice}")
        advice = request.advise(ignore=f"give {{}} {known}", keep="pass it through with {}")
        raise ValueError(f"{columns.path} has one column more than the model has features{advice}")
    if not named and not worded:
        use = "for the labels" if request.labelled else "for labels, and leaving it out"
        advice = request.advise(**{"labels" if request.labelled else "ignore": "choose another with {}"})
        warnings.warn(f"{columns.path}: taking {layout.column(whole[0])} {use}{advice}", stacklevel=1)
    return candidates[0]


def _holds_codes(layout: Layout, position: int) -> bool:
    """Whether it holds whole numbers that repeat, as class codes do."""
    numbers = {POINT.parse(row[position]) for row in layout.sample}
    return 2 * len(numbers) <= len(layout.sample) and all(n is not None and n.is_integer() for n in numbers)
