"""The package's warnings, checks of scalar arguments, and users' text in messages."""

import difflib
import math
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real

DEFAULT_LAM_RATIO = 0.05  # of lambda_max, where a fit is given no strength
_LONGEST_QUOTE, _LONGEST_LIST = 40, 8  # so that a message stays a line or two
# Frames of these modules are never the user's: decorators and progress bars lie between ours.
_INNER_MODULES = (f"{__package__}.", "contextlib.", "torch.utils.", "tqdm.")


class ConvergenceWarning(UserWarning):
    """A solver stopped short of the accuracy asked for.

    The call still returns its best answer so far, with a true gap, `converged` false, and the cause in `status`.
    The estimators of `tn.sklearn` issue a subclass that is also scikit-learn's `ConvergenceWarning`.

    Examples:
        >>> import warnings
        >>> import tracenorm_torch as tn
        >>> from sklearn.datasets import load_iris
        >>> with warnings.catch_warnings(action="ignore", category=tn.ConvergenceWarning):
        ...     tn.fit(*load_iris(return_X_y=True), max_iter=0).converged
        False
    """


_convergence_category = ContextVar("convergence_category", default=ConvergenceWarning)


def warn_at_caller(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Warn at the first line outside the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and f"{frame.f_globals.get('__name__')}.".startswith(_INNER_MODULES):
        frame, level = frame.f_back, level + 1
    category = _convergence_category.get() if category is ConvergenceWarning else category
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def warning_as(category: type[ConvergenceWarning]) -> Iterator[None]:
    """A block in which this thread's convergence warnings are of a subclass."""
    token = _convergence_category.set(category)
    try:
        yield
    finally:
        _convergence_category.reset(token)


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


def check_count(name: str, value: object, *, least: int = 1, most: int | None = None) -> int:
    """`value` as an int within the given bounds."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    if most is not None and int(value) > most:
        raise ValueError(f"{name} must be at most {most}, not {value}")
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


def quoted(text: str) -> str:
    """Text from a file, short enough for a message."""
    return repr(text if len(text) <= _LONGEST_QUOTE else f"{text[:_LONGEST_QUOTE]}...")


def listed(names: Iterable[object], most: int = _LONGEST_LIST) -> str:
    shown = [quoted(name) if isinstance(name, str) else str(name) for name in names]
    return ", ".join(shown if len(shown) <= most else [*shown[:5], "...", *shown[-2:]])
