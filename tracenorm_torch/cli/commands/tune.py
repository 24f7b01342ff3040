"""`tracenorm tune`, whose search and report `train` and `demo` use too."""

from argparse import SUPPRESS, ArgumentParser, Namespace
from dataclasses import asdict
from typing import Any

import tracenorm_torch as tn
from tracenorm_torch.cli.config import as_flag
from tracenorm_torch.cli.fit_options import LOSSES, add_training_arguments, add_validation_arguments, fit_options
from tracenorm_torch.cli.images import names_images
from tracenorm_torch.cli.outputs import figure_path, save_figure, save_model
from tracenorm_torch.cli.report import report_fit
from tracenorm_torch.cli.session import Session
from tracenorm_torch.cli.training import Training, load_training
from tracenorm_torch.driver.solver import pass_on_interrupt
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
    training = load_training(args, session, plot=plot, tunes=True)
    tuned = training.fit(tn.tune, validation=args.hold_out, folds=args.folds, metric=args.metric, **options)
    report_tuning(tuned, training, args, session, plot)


def report_tuning(
    tuned: tn.TuneResult, training: Training, args: Namespace, session: Session, plot: str | None
) -> None:
    """Save the model, draw the trials in the file `plot`, and print their table and the report."""
    save_model(tuned.best, training.train, args, session, tuned.status)
    plot = save_figure(lambda: tn.plot.trials(tuned), plot if tuned.trials or tuned.screening else None, session)
    summary: dict[str, Any] = _summarise(tuned) | {"plot": plot}
    if not args.json:
        session.show(f"{tuned}\n")
        summary |= {"flags": _as_train_flags(summary["settings"]), "note": tuned.best.note}  # the table has the other
    report_fit(tuned.best, training.test, args, session, **summary)
    pass_on_interrupt(tuned.status)


def _check_metric(args: Namespace) -> None:
    """`tn.tune` would refuse it too, but only once the images are encoded."""
    check_metric(args.metric)
    suitable = METRICS["one label a row"]
    if args.metric not in (None, *suitable) and names_images(args.data):
        raise ValueError(f"--metric {args.metric} does not suit one label an image: choose among {', '.join(suitable)}")


def _metric(text: str) -> str:
    return text.lower().replace("-", "_")


def _summarise(tuned: tn.TuneResult) -> dict[str, Any]:
    """What the report adds to that of the refit."""

    def describe(trials: list[tn.Trial]) -> list[dict[str, Any]]:
        return [asdict(trial) | {"plain_l2": trial.is_plain_l2, "chosen": trial is tuned.chosen} for trial in trials]

    return {
        "settings": _as_config(tuned.settings),
        "temperature": tuned.model.temperature,
        "metric": tuned.metric,
        "held_out": tuned.held_out,
        "trials": describe(tuned.trials),
        "screening": describe(tuned.screening),
        "screened_outputs": tuned.screened_outputs,
        "sampled_rows": tuned.sampled_rows,
        "tune_status": tuned.status,
        "tune_seconds": tuned.seconds,
        "resumed_trials": tuned.resumed_trials,
        "note": "; ".join(note for note in (tuned.best.note, tuned.note) if note) or None,
    }


def _as_config(settings: dict[str, Any]) -> dict[str, Any]:
    """The keywords of `tn.fit` as a config of `train` would have them."""
    named = settings | {"penalty": "l2" if "penalty" in settings else "trace-norm"}
    if named.pop("projection", None) is not None:
        named["projected_to_rank"] = settings["projection"].shape[1]
    if (loss := settings.get("loss")) is not None:
        named["loss"] = next(name for name, maker in LOSSES.items() if type(loss) is maker)
        named |= {name: value for name in ("delta", "label_smoothing") if (value := getattr(loss, name, None))}
    if isinstance(weights := settings.get("class_weight"), dict):
        named["class_weight"] = [f"{label}={weight!r}" for label, weight in weights.items()]
    return named


def _as_train_flags(settings: dict[str, Any]) -> str | None:
    """The flags of `train` for what was chosen. None can state a projection."""
    if "projected_to_rank" in settings:
        return None
    words = ["--standardize"] * settings["standardize"] + ["--penalty l2"] * (settings["penalty"] == "l2")
    names = ("whiten", "ridge", "lam", "lam_ratio")
    numbers = [f"{as_flag(name)} {settings[name]:.6g}" for name in names if settings.get(name)]
    return " ".join(words + numbers)
