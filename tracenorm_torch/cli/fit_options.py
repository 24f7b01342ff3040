"""The flags of the commands that fit a model, and the keywords of `tn.fit` that they set."""

import inspect
import re
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace, _ActionsContainer
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import tracenorm_torch as tn
from tracenorm_torch.cli.classes import CLASSES_HELP
from tracenorm_torch.cli.config import as_flag
from tracenorm_torch.cli.data import add_data_arguments
from tracenorm_torch.cli.encoders import add_encoder_arguments
from tracenorm_torch.cli.outputs import DefaultName
from tracenorm_torch.cli.report import add_report_arguments
from tracenorm_torch.cli.session import Session
from tracenorm_torch.matrix.options import FitOptions

Makers = Mapping[str, Callable[..., Any]]

LOSSES: Makers = {
    "multinomial": tn.losses.Multinomial,
    "logistic": tn.losses.Logistic,
    "squared": tn.losses.Squared,
    "squared-hinge": tn.losses.SquaredHinge,
    "huber": tn.losses.Huber,
    "poisson": tn.losses.Poisson,
    "exponential": tn.losses.Exponential,
}
PENALTIES: Makers = {
    "trace-norm": tn.penalties.TraceNorm,
    "l2": tn.penalties.L2,
    "l1": tn.penalties.L1,
    "group-lasso": tn.penalties.GroupLasso,
    "overlapping-groups": tn.penalties.OverlappingGroups,
    "total-variation": partial(tn.penalties.TotalVariation, isotropic=False),
    "non-negative": tn.penalties.NonNegative,
    "positive-semidefinite": tn.penalties.PositiveSemidefinite,
}
SOLVERS: Makers = {
    "block": tn.BlockConditionalGradient,
    "conditional-gradient": tn.ConditionalGradient,
    "stochastic": tn.StochasticConditionalGradient,
    "proximal-gradient": tn.ProximalGradient,
}
# For each keyword of tn.fit that takes an object: its choices, and the flags that go to its constructor.
_PARTS: dict[str, tuple[Makers, tuple[str, ...]]] = {
    "loss": (LOSSES, ("delta", "label_smoothing")),
    "penalty": (PENALTIES, ("groups", "shape")),
    "solver": (SOLVERS, ("memory", "norm_bound", "search", "svd")),
}
_SET_ELSEWHERE = (*_PARTS, "class_weight", "init", "device")  # options whose flags hold only words for them


def add_training_arguments(parser: ArgumentParser, *, tunes: bool = False) -> None:
    """A command that `tunes` chooses the penalty and the solver itself, and has no flags for them."""
    add_data_arguments(parser)
    add = parser.add_argument_group("encoding text (by default, its words and character n-grams)").add_argument
    add("--text-backbone", metavar="NAME", help="add this model's embedding: sentence-transformers/all-MiniLM-L6-v2")
    add = parser.add_argument_group("classes").add_argument
    add("--classes", metavar="FILE", help=CLASSES_HELP)
    add("--class-names", metavar="FILE", help="lines of a class and its readable name, for reports")
    _add_result_arguments(parser)
    _add_model_arguments(parser, tunes)
    _add_run_arguments(parser, tunes)
    add_encoder_arguments(parser)


def add_validation_arguments(group: _ActionsContainer, default: str) -> None:
    """The ways to hold data out. `default` says in words what is held out without them."""
    add = group.add_mutually_exclusive_group().add_argument
    add("--hold-out", type=float, metavar="SHARE", help=f"score on this share of DATA (default: {default})")
    add("--folds", type=int, metavar="K", help="score by cross-validation")
    add("--validation", metavar="DATA", help="score on other data")
    group.add_argument(
        "--validation-labels", metavar="FILE_OR_COLUMN", help="its labels (default: found as those of DATA were)"
    )
    group.add_argument(
        "--group-by", metavar="COLUMN_OR_FILE", help="hold out rows of one group, such as a patient, only together"
    )


def _add_result_arguments(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("results")
    add = group.add_argument
    add("--test", metavar="DATA", help="data to measure the model on")
    add("--test-labels", metavar="FILE_OR_COLUMN", help="its labels (default: found as those of DATA were)")
    out = DefaultName("model.safetensors")
    add("--out", metavar="MODEL", default=out, help="where to save the model (default: %(default)s)")
    add_report_arguments(group)
    add("--check-only", action="store_true", help="check the flags, the outputs and all the data, and stop there")


def _add_model_arguments(parser: ArgumentParser, tunes: bool) -> None:
    add = parser.add_argument_group("the model").add_argument
    default_loss = "multinomial for labels, logistic for many a row, squared for targets"
    add("--loss", type=_name, choices=LOSSES, help=f"default: {default_loss}")
    add("--delta", type=float, help="where the huber loss turns linear (default: 1)")
    add("--label-smoothing", type=float, metavar="SHARE", help="of the multinomial loss's targets (default: 0)")
    add("--intercept", action=BooleanOptionalAction, help="fit an intercept (default: yes)")
    add("--sample-weight", metavar="FILE_OR_COLUMN", help="a weight for each row")
    add("--class-weight", metavar="LABEL=W", nargs="+", help="weights of classes, such as spam=2, or the word balanced")
    if tunes:
        return
    add("--penalty", type=_name, choices=PENALTIES, help="default: trace-norm; l2 is lam * |W|^2 / 2 alone")
    add("--groups", type=_groups, metavar="GROUPS", help="a size, or ranges of features from 0, such as 0-4,3-9+12")
    add("--shape", type=_shape, metavar="HxW", help="the grid for total-variation (default: a chain)")
    add("--ridge", type=float, metavar="R", help="the weight of |W|^2 / 2 beside the trace norm (default: 0)")
    add("--standardize", action=BooleanOptionalAction, help="scale features to unit variance; kept in the model")
    add("--whiten", type=float, metavar="S", help="whiten features this strongly, as 0.1 or 1; kept in the model")


def _add_run_arguments(parser: ArgumentParser, tunes: bool) -> None:
    add = parser.add_argument_group("the run").add_argument
    if not tunes:
        add("--solver", type=_name, choices=SOLVERS, help="default: the fastest that suits the problem")
        add("--memory", type=int, metavar="N", help="atoms that the conditional-gradient solver remembers")
        add("--norm-bound", type=float, metavar="D", help="its loose bound on the solution's norm (default: automatic)")
        add("--search", choices=("projected", "ellipsoid"), help="its search among them (default: projected)")
        add("--svd", choices=("randomized", "exact"), help="for proximal-gradient (default: randomized)")
    add("--tol", type=float, metavar="T", help="stop at this relative duality gap (default: 1e-3)")
    add("--max-iter", type=int, metavar="N", help="stop after N iterations")
    add("--max-seconds", type=float, metavar="S", help="stop after S seconds")
    add("--max-rank", type=int, metavar="R", help="keep the rank at most R")
    add("--memory-budget", metavar="SIZE", help="working memory, such as 4GiB (default: half of what is free)")
    add(
        "--dtype",
        choices=("float32", "float64"),
        help="the type of X and the model (default: float64 for float64 or text)",
    )
    add("--seed", type=int, default=0, help="for held-out rows and the solver's sketches (default: 0)")
    add("--checkpoint", metavar="FILE", help="save progress here, and resume from it")


def fit_options(args: Namespace, session: Session) -> dict[str, Any]:
    """The keywords of `tn.fit` that the flags set. Call it before loading data, so that a mistake shows at once."""
    options = {name: value for name, value in FitOptions.given_in(vars(args)).items() if name not in _SET_ELSEWHERE}
    options |= {keyword: part for keyword in _PARTS if (part := _part(keyword, args)) is not None}
    FitOptions(**options)
    if session.processes.size > 1:
        options["process_group"] = session.processes.group
    return options | {"device": session.device, "progress": session.progress}


def _part(keyword: str, args: Namespace) -> Any:
    makers, flags = _PARTS[keyword]
    choice = getattr(args, keyword, None)
    settings = {flag: value for flag in flags if (value := getattr(args, flag, None)) is not None}
    if choice is None and "label_smoothing" in settings:
        choice = "multinomial"
    for flag in settings:
        takers = [name for name, maker in makers.items() if flag in inspect.signature(maker).parameters]
        if choice not in takers:
            raise ValueError(f"{as_flag(flag)} goes with --{keyword} {' or '.join(takers)}")
    if choice == "overlapping-groups" and not isinstance(settings.get("groups"), list):
        raise ValueError("--penalty overlapping-groups needs --groups, with ranges of features such as 0-4,3-9")
    return None if choice is None else makers[choice](**settings)


def _groups(text: str) -> int | list[list[int]]:
    """A size, or groups between commas, each of ranges joined by plus signs."""
    if text.isdecimal():
        return int(text)
    if not re.fullmatch(r"\d{1,7}(-\d{1,7})?([,+]\d{1,7}(-\d{1,7})?)*", text):
        raise ArgumentTypeError(f"give a size, or ranges such as 0-4,3-9+12, not {text!r}")
    spans = [[span.split("-") for span in group.split("+")] for group in text.split(",")]
    return [[index for ends in group for index in range(int(ends[0]), int(ends[-1]) + 1)] for group in spans]


def _shape(text: str) -> tuple[int, ...]:
    if not re.fullmatch(r"\d+(x\d+)*", text):
        raise ArgumentTypeError(f"give sides such as 28x28, not {text!r}")
    return tuple(map(int, text.split("x")))


def _name(text: str) -> str:
    return text.lower().replace("_", "-")
