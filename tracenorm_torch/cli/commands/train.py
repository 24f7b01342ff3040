"""`tracenorm train`."""

from argparse import ArgumentParser, Namespace

import tracenorm_torch as tn
from tracenorm_torch.cli.commands.tune import SEARCH_FLAGS, add_search_arguments, run_search
from tracenorm_torch.cli.config import as_flag
from tracenorm_torch.cli.fit_options import ONE_FIT_FLAGS, add_strength_arguments, fit_options
from tracenorm_torch.cli.outputs import figure_path
from tracenorm_torch.cli.session import Session
from tracenorm_torch.cli.training import add_training_arguments, load_training, report_fit, save_model
from tracenorm_torch.matrix.checkpoint import is_checkpoint_of_one_fit
from tracenorm_torch.models.files import load_low_rank


def add_arguments(parser: ArgumentParser) -> None:
    add_strength_arguments(parser)
    add_training_arguments(parser)
    parser.add_argument("--init", metavar="MODEL", help="start from this model; with no strength, keep what was tuned")
    add_search_arguments(parser, default_plot="nowhere")


def run(args: Namespace, session: Session) -> None:
    if (setting := _reason_for_one_fit(args, session)) is None:
        run_search(args, session, args.plot and figure_path(args.plot, args.out))
        return
    for name in (name for name in SEARCH_FLAGS if getattr(args, name) is not None):
        raise ValueError(f"{as_flag(name)} is for tuning, but {setting} asks for one fit: leave one of them out")
    options = fit_options(args, session)
    with session.processes.failing_together():
        init = None if args.init is None else load_low_rank(args.init)
    training = load_training(args, session, init=init)
    result = training.fit(tn.fit, init=init, **options)
    save_model(result, training, args, session)
    report_fit(result, training, args, session)


def _reason_for_one_fit(args: Namespace, session: Session) -> str | None:
    """A flag that `tune` lacks, or the checkpoint of a single fit."""
    for name in (name for name in (*ONE_FIT_FLAGS, "init") if getattr(args, name) is not None):
        return as_flag(name)
    return f"the checkpoint {args.checkpoint}" if is_checkpoint_of_one_fit(args.checkpoint, session.processes) else None
