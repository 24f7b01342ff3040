"""`tracenorm tune`."""

from argparse import SUPPRESS, ArgumentParser, Namespace

import tracenorm_torch as tn
from tracenorm_torch.cli.fit_options import add_training_arguments, add_validation_arguments, fit_options
from tracenorm_torch.cli.images import names_images
from tracenorm_torch.cli.outputs import figure_path
from tracenorm_torch.cli.session import Session
from tracenorm_torch.cli.training import load_training
from tracenorm_torch.cli.tuning import report_tuning
from tracenorm_torch.matrix.path.selection import Selection
from tracenorm_torch.matrix.tune.scoring import METRICS, check_metric

_CHOSEN = ("standardize", "whiten", "ridge", "penalty", "lam", "lam-ratio")  # flags of train, known only to be refused
SEARCH_FLAGS = ("metric", "hold_out", "folds", "validation", "validation_labels", "group_by", "plot")


def add_arguments(parser: ArgumentParser) -> None:
    add_search_arguments(parser, default_plot="a .png beside the model")
    add_training_arguments(parser, tunes=True)
    for name in _CHOSEN:
        parser.add_argument(f"--{name}", dest=f"given {name}", nargs="?", const="", help=SUPPRESS)


def add_search_arguments(parser: ArgumentParser, default_plot: str) -> None:
    group = parser.add_argument_group("choosing the settings")
    metrics = "; ".join(f"for {kind}: {', '.join(names)}" for kind, names in METRICS.items())
    group.add_argument("--metric", type=_metric, metavar="NAME", help=f"what chooses (default: the first); {metrics}")
    add_validation_arguments(group, default="0.2, or five folds of under 4,000 rows")
    group.add_argument(
        "--plot", metavar="FILE", help=f"where to draw the trials: .png, .svg or .pdf (default: {default_plot})"
    )


def run(args: Namespace, session: Session) -> None:
    if given := [name for name in _CHOSEN if getattr(args, f"given {name}") is not None]:
        raise ValueError(f"tune chooses --{given[0]} itself: leave it out, or use `tracenorm train`")
    run_search(args, session, figure_path(args.plot, args.out))


def run_search(args: Namespace, session: Session, plot: str | None) -> None:
    options = fit_options(args, session)
    Selection.checked(args.hold_out, args.folds, None, args.seed)
    _check_metric(args)
    training = load_training(args, session, {"--plot": plot}, tunes=True)
    tuned = training.fit(tn.tune, validation=args.hold_out, folds=args.folds, metric=args.metric, **options)
    report_tuning(tuned, training, args, session, plot)


def _check_metric(args: Namespace) -> None:
    """`tn.tune` would refuse it too, but only once the images are encoded."""
    check_metric(args.metric)
    suitable = METRICS["one label a row"]
    if args.metric not in (None, *suitable) and names_images(args.data):
        raise ValueError(f"--metric {args.metric} does not suit one label an image: choose among {', '.join(suitable)}")


def _metric(text: str) -> str:
    return text.lower().replace("-", "_")
