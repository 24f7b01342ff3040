"""The package's warning, and checks of scalar arguments."""

import difflib
import math
from collections.abc import Collection, Iterable
from numbers import Integral, Real

DEFAULT_LAM_RATIO = 0.05  # of lambda_max, where a fit is given no strength


class ConvergenceWarning(UserWarning):
    """A solver stopped short of the accuracy asked for. Its result holds the best answer so far."""


def check_number(
    name: str, value: object, *, above: float | None = None, least: float | None = None, most: float | None = None
) -> float:
    """`value` as a finite float within the given bounds."""
    number = value.item() if getattr(value, "shape", None) == () and hasattr(value, "item") else value
    if isinstance(number, bool) or not isinstance(number, Real) or not math.isfinite(number):
        raise ValueError(f"{name} must be a finite number, not {value!r}")
    result = float(number)
    if above is not None and result <= above:
        raise ValueError(f"{name} must be above {above:g}, not {result:g}")
    if least is not None and result < least:
        raise ValueError(f"{name} must be at least {least:g}, not {result:g}")
    if most is not None and result > most:
        raise ValueError(f"{name} must be at most {most:g}, not {result:g}")
    return result


def check_count(name: str, value: object, *, least: int = 1) -> int:
    """`value` as an int of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def descending_grid(name: str, values: object) -> list[float]:
    """Distinct numbers of at least 0, from the largest down."""
    listed = values.tolist() if hasattr(values, "tolist") else values
    entries = listed if isinstance(listed, Iterable) and not isinstance(listed, str) else ()
    grid = {check_number(f"each of {name}", value, least=0) for value in entries}
    if not grid:
        raise ValueError(f"{name} must be a list of at least one number, not {values!r}")
    return sorted(grid, reverse=True)


def check_choice(name: str, value: str, choices: Collection[str]) -> str:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def suggestion(word: str, choices: Collection[str]) -> str:
    """The end of a message about a misspelt word: the nearest choice, or nothing if none is near."""
    nearest = difflib.get_close_matches(word, list(choices), n=1)
    return f". Did you mean {nearest[0]}?" if nearest else ""
