"""An early check of the keywords that are handed on to `tn.fit`."""

import inspect
from collections.abc import Collection
from dataclasses import fields
from typing import Any

from tracenorm_torch.checks import suggestion
from tracenorm_torch.driver.loop import Controls
from tracenorm_torch.losses.base import check_loss
from tracenorm_torch.matrix.fit import fit
from tracenorm_torch.matrix.settings import Method, Strength, checked_init
from tracenorm_torch.storage import check_writable


def check_fit_options(options: dict[str, Any], *, without: Collection[str] = ()) -> None:
    """Fail now on what `tn.fit` would refuse after the network has run over all the data."""
    known = inspect.signature(fit).parameters.keys() - {"X", "y", *without}
    for name in sorted(options.keys() - known):
        raise ValueError(f"there is no option {name!r} here{suggestion(name, known)}")

    def given(settings: Any) -> dict[str, Any]:
        return {field.name: options[field.name] for field in fields(settings) if field.name in options}

    Strength(**given(Strength))
    Method.checked(**given(Method))
    Controls(**given(Controls))
    checked_init(options.get("init"))
    if options.get("loss") is not None:
        check_loss(options["loss"])
    if options.get("checkpoint") is not None:
        check_writable(options["checkpoint"])
