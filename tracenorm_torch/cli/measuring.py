"""`tn.evaluate` for the commands."""

from argparse import ArgumentParser, Namespace, _ActionsContainer
from typing import Any

import numpy as np

from tracenorm_torch.cli.session import Session
from tracenorm_torch.io.dataset import Dataset
from tracenorm_torch.io.labels import is_one_hot, matched_codes
from tracenorm_torch.io.text import listed
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.selection.evaluation import evaluate
from tracenorm_torch.selection.report import MetricReport


def add_report_arguments(parser: ArgumentParser | _ActionsContainer) -> None:
    parser.add_argument("--per-class", action="store_true", help="also report each class, and the commonest confusions")
    parser.add_argument("--json", action="store_true", help="print the report as one JSON object")


def check_targets(y: Any, where: str, shape: tuple[int, ...]) -> None:
    """`shape` is that of one row's targets for the model: () for a label, and (k,) for k numbers."""
    found = y.shape[1:]
    is_one_target = shape == (1,) and not found and y.dtype.kind in "biuf"
    are_classes = not shape and found and isinstance(y, np.ndarray) and is_one_hot(y)
    if found != shape and not is_one_target and not are_classes:
        has, needs = (f"{size[0]} targets" if size else "a label" for size in (found, shape))
        has = "a set of labels" if hasattr(y, "tocsr") else has
        raise ValueError(f"{where} has {has} for each row, but the model is for {needs}")


def measure(model: LowRankLinear, data: Dataset, args: Namespace, session: Session) -> MetricReport:
    """The model's metrics over all ranks."""
    report = evaluate(
        model,
        data.X,
        data.y,
        sample_weight=data.weights,
        per_class=getattr(args, "per_class", False),
        abstain_below=getattr(args, "abstain_below", None),
        process_group=session.ranks.group,
    )
    if model.classes is not None and data.y.ndim == 1:
        present = set().union(*session.ranks.gather(set(matched_codes(data.y, model.classes)[0].tolist())))
        if absent := [label for code, label in enumerate(model.classes) if code not in present]:
            session.say(f"the test data has no example of {len(absent):,} of the model's classes: {listed(absent)}")
    return report
