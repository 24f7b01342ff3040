"""An early check of the keywords that are handed on to `tn.fit` or `tn.tune`."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import torch

from tracenorm_torch.checks import check_number
from tracenorm_torch.driver.loop import Controls
from tracenorm_torch.losses.base import check_loss
from tracenorm_torch.matrix.path.selection import Selection
from tracenorm_torch.matrix.settings import Method, Strength, checked_init
from tracenorm_torch.matrix.tune.scoring import check_metric
from tracenorm_torch.runtime.memory import budget_bytes
from tracenorm_torch.storage import check_writable


def check_fit_options(options: dict[str, Any]) -> None:
    """Fail now on what `tn.fit` would refuse after the network has run over all the data."""

    def given(settings: Any) -> dict[str, Any]:
        return {field.name: options[field.name] for field in fields(settings) if field.name in options}

    ridge = check_number("ridge", options.get("ridge") or 0.0)
    penalty, solver, max_rank, seed = (options.get(name) for name in ("penalty", "solver", "max_rank", "seed"))
    method = Method.checked(penalty, solver, max_rank, seed, ridge)
    method.check_strength(Strength(**given(Strength)))
    Controls(**given(Controls))
    checked_init(options.get("init"))
    check_number("whiten", options.get("whiten") or 0.0, least=0)
    _check_class_weight(options.get("class_weight"))
    if options.get("memory_budget") is not None:
        budget_bytes(options["memory_budget"], torch.device("cpu"))
    if options.get("loss") is not None:
        check_loss(options["loss"])
    if options.get("checkpoint") is not None:
        check_writable(options["checkpoint"])


def check_tune_options(options: dict[str, Any]) -> None:
    """The same for `tn.tune`, whose solver must take a ridge."""
    check_fit_options(options | {"ridge": 1.0})
    Selection.checked(options["validation"], options["folds"], None, options["seed"])
    check_metric(options["metric"])


def refuse_given(options: dict[str, Any], reason: str) -> None:
    """Refuse, by name, any of these options that is not None."""
    if given := [name for name, value in options.items() if value is not None]:
        raise ValueError(f"leave out {' and '.join(given)}: {reason}")


def _check_class_weight(class_weight: object) -> None:
    """All but whether its labels are the data's."""
    if isinstance(class_weight, Mapping):
        for label, weight in class_weight.items():
            check_number(f"class_weight[{label!r}]", weight, above=0)
    elif class_weight is not None and not (isinstance(class_weight, str) and class_weight == "balanced"):
        raise ValueError(f"class_weight must be 'balanced' or a mapping from labels to numbers, not {class_weight!r}")
