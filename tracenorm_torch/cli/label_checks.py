"""Signs that the labels of a command's data are not what the user meant."""

import unicodedata
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from tracenorm_torch.checks import listed
from tracenorm_torch.cli.session import Session
from tracenorm_torch.io.numbers import is_number
from tracenorm_torch.labels import is_one_hot, matched_codes, plain_number
from tracenorm_torch.targets import Label, distinct_labels

_MISSING_LABELS = {"NA", "N/A", "#N/A", "NaN", "nan", "NULL", "?"}
_TYPO_RARITY = 3  # a spelling that is this many times rarer than its twin is likely a slip
_PLAUSIBLE_CLASSES = 20  # so few may each have only a row or two


def check_label_column(classes: list[Label], rows: int, where: str) -> None:
    """Any column can pass for labels, so look for the signs of a wrong or untidy one."""
    values = list(map(plain_number, classes))
    if len(classes) > max(_PLAUSIBLE_CLASSES, rows / 2):
        if all(is_number(str(label)) for label in classes) and any(value is None or value % 1 for value in values):
            raise ValueError(
                f"the labels of {where} are {len(classes):,} different numbers such as {classes[-1]}, not classes: "
                "choose others with --labels, or for a regression give --targets or an (n, k) array"
            )
        if len(classes) == rows:
            warnings.warn(f"every row of {where} has a label of its own: are these the labels?", stacklevel=1)
    if None not in values and len(set(values)) < len(classes):
        warnings.warn("labels are text, so spellings such as 1 and 1.0 are different classes", stacklevel=1)
    for label in sorted(_MISSING_LABELS.intersection(classes)):
        warnings.warn(f"the label {label!r} is taken for a class: remove its rows if it means missing", stacklevel=1)


def warn_of_typos(labels: np.ndarray) -> None:
    """Warn of a rare label that differs from a common one only in letter case, width or a final stop."""
    found, positions = distinct_labels(labels)
    counts, commonest = np.bincount(positions), dict[str, int]()
    for code in np.argsort(-counts, kind="stable").tolist():
        usual = commonest.setdefault(unicodedata.normalize("NFKC", str(found[code])).casefold().rstrip("."), code)
        if _TYPO_RARITY * counts[code] <= counts[usual]:
            warnings.warn(f"the label {found[code]!r} is taken for another class than {found[usual]!r}", stacklevel=1)
            return


def check_shared_classes(labels: np.ndarray, where: object, classes: Sequence[Label]) -> None:
    """Refuse held-out labels of another naming, such as ImageNet's numbers beside its synsets."""
    if (matched_codes(labels, classes)[0] < 0).all():
        raise ValueError(
            f"no label of {where} is a class of the training data: it has {listed(distinct_labels(labels)[0])}, "
            f"and the training data {listed(classes)}"
        )


def check_targets(y: Any, where: str, shape: tuple[int, ...]) -> None:
    """`shape` is that of one row's targets for the model: () for a label, and (k,) for k numbers."""
    found = y.shape[1:]
    is_one_target = shape == (1,) and not found and y.dtype.kind in "biuf"
    are_classes = not shape and found and isinstance(y, np.ndarray) and is_one_hot(y)
    if found != shape and not is_one_target and not are_classes:
        has, needs = (f"{size[0]} targets" if size else "a label" for size in (found, shape))
        has = "a set of labels" if hasattr(y, "tocsr") else has
        raise ValueError(f"{where} has {has} for each row, but the model is for {needs}")


def suggest_loss(targets: np.ndarray, session: Session) -> None:
    """A matrix is fitted as a regression, even one that looks like labels."""
    kinds = session.processes.gather((bool(np.isin(targets, (0, 1)).all()), is_one_hot(targets)))
    if all(is_binary for is_binary, _ in kinds):
        are_classes = targets.shape[1] > 1 and all(one_hot for _, one_hot in kinds)
        use = "one-hot classes give --loss multinomial" if are_classes else "many labels a row give --loss logistic"
        session.say(f"the targets are all 0 or 1, and are fitted as a regression: for {use}")
