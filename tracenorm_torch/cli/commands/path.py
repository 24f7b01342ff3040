"""`tracenorm path`."""

from argparse import ArgumentParser, Namespace
from itertools import zip_longest
from typing import Any

import tracenorm_torch as tn
from tracenorm_torch.cli.fit_options import add_training_arguments, add_validation_arguments, fit_options
from tracenorm_torch.cli.outputs import figure_path, save_figure, save_model
from tracenorm_torch.cli.report import report_fit
from tracenorm_torch.cli.session import Session
from tracenorm_torch.cli.training import load_training
from tracenorm_torch.driver.solver import pass_on_interrupt
from tracenorm_torch.matrix.path.fit import strengths_from
from tracenorm_torch.matrix.path.selection import Selection

_USUAL_SHARE = 0.2


def add_arguments(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("choosing lam")
    add = group.add_mutually_exclusive_group().add_argument
    add(
        "--lam-ratios",
        type=float,
        nargs="+",
        metavar="R",
        help="shares of lambda_max (default: from 1 to 0.001 or less)",
    )
    add("--lams", type=float, nargs="+", metavar="L", help="the penalty's weights")
    add_validation_arguments(group, default=str(_USUAL_SHARE))
    parser.set_defaults(hold_out=_USUAL_SHARE)
    add = group.add_argument
    add("--patience", type=int, default=2, metavar="N", help="stop after N worse points; 0 never stops (default: 2)")
    add("--plot", metavar="FILE", help="where to draw the path: .png, .svg or .pdf (default: a .png beside the model)")
    add_training_arguments(parser)


def run(args: Namespace, session: Session) -> None:
    options = fit_options(args, session) | _path_options(args)
    plot = figure_path(args.plot, args.out)
    training = load_training(args, session, plot=plot)
    path = training.fit(tn.fit_path, **options)
    save_model(path.best, training.train, args, session, path.status)
    drawn = save_figure(lambda: _draw(path), plot, session)
    if not args.json:
        session.show(f"{path}\n")
    report_fit(path.best, training.test, args, session, **_summary(path), plot=drawn)
    pass_on_interrupt(path.status)


def _path_options(args: Namespace) -> dict[str, Any]:
    """The keywords that only a path has, checked before any data is read."""
    share = args.hold_out if args.folds is None and not args.validation else None
    choice = {"validation": share, "folds": args.folds, "patience": args.patience or None}
    Selection.checked(**choice, seed=args.seed)
    strengths_from(args.lam_ratios, args.lams)
    return choice | {"lam_ratios": args.lam_ratios, "lams": args.lams}


def _summary(path: tn.PathResult) -> dict[str, Any]:
    """What the report adds to that of the best fit."""
    assert path.best is not None and path.best_index is not None
    points = [
        {"lam": result.lam, "lam_ratio": ratio, "rank": result.model.rank}
        | {name: getattr(result, name) for name in ("objective", "lower_bound", "gap", "converged")}
        | {"held_out_loss": loss, "held_out_accuracy": accuracy}
        for result, ratio, loss, accuracy in zip_longest(
            path.results, path.lam_ratios, path.losses or (), path.accuracies or ()
        )
    ]
    return {
        "lam_ratio": path.lam_ratios[path.best_index],
        "path": points,
        "path_status": path.status,
        "path_seconds": path.seconds,
        "resumed_points": path.resumed_points,
        "note": "; ".join(note for note in (path.best.note, path.note) if note) or None,
    }


def _draw(path: tn.PathResult) -> Any:
    from matplotlib.figure import Figure

    from tracenorm_torch import plot

    assert path.best is not None
    figure = Figure(figsize=(11, 8), layout="constrained")
    scores, ranks, gaps, classes = figure.subplots(2, 2).flat
    plot.selection(path, axes=[scores, ranks])
    plot.convergence(path, against="iteration", axes=gaps)
    gaps.set_title("each fit's cost and certificate")
    model = path.best.model
    outputs = "classes" if model.classes else "labels" if "label_names" in model.inputs else "targets"
    classes.set_title(f"the chosen model's {outputs}")
    plot.classes(model, axes=classes)
    return figure
