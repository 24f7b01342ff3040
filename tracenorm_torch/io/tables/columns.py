"""Which columns of a table are features, labels and weights."""

import re
import warnings
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from tracenorm_torch.checks import suggestion
from tracenorm_torch.io.dataset import LABEL_NAMES, Request
from tracenorm_torch.io.numbers import POINT
from tracenorm_torch.io.tables.layout import Layout
from tracenorm_torch.io.text import listed, quoted, tidy


@dataclass(frozen=True)
class Roles:
    """Positions of columns. Any other column is passed over."""

    features: list[int]
    labels: list[int]  # one, or the targets of a regression
    are_targets: bool
    weights: list[int]

    @property
    def numeric(self) -> list[int]:
        return self.features + self.weights + (self.labels if self.are_targets else [])

    def as_inputs(self, layout: Layout) -> dict[str, Any]:
        """What a model remembers of them."""
        names = layout.names
        return {
            "columns": names and [names[at] for at in self.features],
            "label_columns": names and [names[at] for at in self.labels],
            "label_positions": self.labels,
            "other_positions": sorted(set(range(layout.width)) - set(self.features)),
            "are_targets": self.are_targets,
        }


class Columns:
    """Finds columns by name. Letter case matters only where it tells two apart."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.path, self.names = layout, layout.table.path, layout.names or []
        self._alike = defaultdict(list)
        for position, name in enumerate(self.names):
            self._alike[name.casefold()].append(position)

    def named(self, name: str) -> int | None:
        alike = self._alike.get(tidy(name).casefold(), [])
        found = [at for at in alike if self.names[at] == tidy(name)] or alike
        if len(found) > 1:
            places = " and ".join(str(at + 1) for at in found[:2])
            raise ValueError(f"{self.path}: columns {places} are both named {quoted(name)}")
        return found[0] if found else None

    def chosen(self, choice: str) -> int:
        """The column that a user means: a name, a number from 1, a negative number from the end, first or last."""
        if (position := self.named(choice)) is not None:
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


def roles_in(layout: Layout, request: Request) -> Roles:
    columns, like = Columns(layout), request.like
    labels = [columns.chosen(name) for name in request.targets or ([request.labels] if request.labels else [])]
    weights = [columns.chosen(request.weights)] if request.weights else []
    taken = {*labels, *weights, *map(columns.chosen, request.ignore)}
    if layout.names and like.get("columns"):
        features, found = _by_name(columns, like)
    elif _has_training_layout(layout, like) and set(labels) <= set(like["other_positions"]):
        features, found = _without(layout, {*like["other_positions"], *taken}), like["label_positions"]
    else:
        features, found = _without(layout, taken | _row_names(layout, taken)), []
        if not labels and (len(features) == like["features"] + 1 if like else request.labelled):
            found = [_likely_labels(columns, features)]
            features.remove(found[0])
    if clash := set(labels) & set(features):
        raise ValueError(f"{columns.path}: {layout.column(min(clash))} is one of the model's features, not a label")
    if layout.names and not like:
        for position in features:
            columns.named(layout.names[position])  # a repeated name could not be matched at prediction
    are_targets = bool(request.targets or like.get("are_targets"))
    return Roles(features, (labels or found) if request.labelled else [], are_targets, weights)


def _has_training_layout(layout: Layout, like: Mapping[str, Any]) -> bool:
    return "other_positions" in like and layout.width == like["features"] + len(like["other_positions"])


def _by_name(columns: Columns, like: Mapping[str, Any]) -> tuple[list[int], list[int]]:
    found = [columns.named(name) for name in like["columns"]]
    if missing := [name for name, position in zip(like["columns"], found, strict=True) if position is None]:
        raise ValueError(f"{columns.path} has no column named {listed(missing)}, which the model needs")
    features = [position for position in found if position is not None]
    if len(set(features)) < len(features):
        raise ValueError(f"{columns.path} lacks one of two columns whose names differ only in letter case")
    labels = [columns.named(name) for name in like.get("label_columns") or ()]
    if not labels or None in labels:
        labels = [at for at in _without(columns.layout, set(features)) if columns.names[at].casefold() in LABEL_NAMES]
        labels = labels if len(labels) == 1 else []
    return features, [position for position in labels if position is not None]


def _without(layout: Layout, positions: set[int]) -> list[int]:
    return [position for position in range(layout.width) if position not in positions]


def _row_names(layout: Layout, taken: set[int]) -> set[int]:
    """The column of row names that pandas and R write first. As a feature it would give away a sorted file's labels."""
    if not layout.names or layout.names[0] not in ("", "Unnamed: 0") or 0 in taken:
        return set()
    warnings.warn(f"{layout.table.path}: column 1 has no name, so it is taken for row names and left out", stacklevel=1)
    return {0}


def _likely_labels(columns: Columns, free: list[int]) -> int:
    """The only column with a label's usual name; or with text; or with class codes at an end of the table."""
    layout = columns.layout
    named = [at for at in free if layout.names and layout.names[at].casefold() in LABEL_NAMES]
    worded = [at for at in free if layout.holds_text(at)]
    named = [at for at in named if columns.names[at].casefold() != "y" or not worded or at in worded]
    whole = [at for at in {*free[:1], *free[-1:]} if _holds_codes(layout, at)]
    candidates = named or worded or whole
    if len(candidates) != 1:
        known = f"one of {listed(layout.names)}" if layout.names else f"a number from 1 to {layout.width}"
        raise ValueError(f"{columns.path}: cannot tell which column has the labels. Give --labels a file, or {known}")
    if not named and not worded:
        warnings.warn(f"{columns.path}: taking {layout.column(whole[0])} for the labels; see --labels", stacklevel=1)
    return candidates[0]


def _holds_codes(layout: Layout, position: int) -> bool:
    """Whether it holds whole numbers that repeat, as class codes do."""
    numbers = {POINT.parse(row[position]) for row in layout.sample}
    return 2 * len(numbers) <= len(layout.sample) and all(n is not None and n.is_integer() for n in numbers)
