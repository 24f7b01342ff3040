"""An early check of the keywords that are handed on to `tn.fit`."""

import inspect
from collections.abc import Callable
from dataclasses import fields
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from tracenorm_torch.checks import suggestion
from tracenorm_torch.driver.loop import Controls
from tracenorm_torch.losses.base import check_loss
from tracenorm_torch.matrix.settings import Method, Strength, checked_init
from tracenorm_torch.storage import check_writable

P = ParamSpec("P")
R = TypeVar("R")


def suggest_keywords(function: Callable[P, R]) -> Callable[P, R]:
    """Make an unknown keyword a ValueError that names the nearest one, as any other bad setting is."""
    known = inspect.signature(function).parameters.keys()

    @wraps(function)
    def checked(*args: P.args, **keywords: P.kwargs) -> R:
        for name in sorted(keywords.keys() - known):
            raise ValueError(f"there is no option {name!r} here{suggestion(name, known)}")
        return function(*args, **keywords)

    return checked


def check_fit_options(options: dict[str, Any]) -> None:
    """Fail now on what `tn.fit` would refuse after the network has run over all the data."""

    def given(settings: Any) -> dict[str, Any]:
        return {field.name: options[field.name] for field in fields(settings) if field.name in options}

    method = Method.checked(*(options.get(name) for name in ("penalty", "solver", "max_rank", "seed")), ridge=0.0)
    method.check_strength(Strength(**given(Strength)))
    Controls(**given(Controls))
    checked_init(options.get("init"))
    if options.get("loss") is not None:
        check_loss(options["loss"])
    if options.get("checkpoint") is not None:
        check_writable(options["checkpoint"])
