"""`tracenorm train`."""

from argparse import ArgumentParser, Namespace

import tracenorm_torch as tn
from tracenorm_torch.cli.commands.tune import SEARCH_FLAGS, add_search_arguments, run_search
from tracenorm_torch.cli.config import as_flag
from tracenorm_torch.cli.fit_options import add_training_arguments, fit_options
from tracenorm_torch.cli.outputs import figure_path, save_model
from tracenorm_torch.cli.report import report_fit
from tracenorm_torch.cli.session import Session
from tracenorm_torch.cli.training import load_training
from tracenorm_torch.matrix.checkpoint import is_checkpoint_of_one_fit
from tracenorm_torch.models.files import load_low_rank
from tracenorm_torch.models.settings import STRENGTHS

_ONE_FIT_FLAGS = (*STRENGTHS, "ridge", "standardize", "whiten", "penalty", "solver", "init")  # which `tune` lacks


def add_arguments(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("one fit, instead of tuning (one of these)").add_mutually_exclusive_group()
    group.add_argument("--lam-ratio", type=float, metavar="R", help="lam as a share of lambda_max, such as 0.05")
    group.add_argument("--lam", type=float, metavar="L", help="the penalty's weight")
    group.add_argument("--radius", type=float, metavar="R", help="least risk with a norm of at most R")
    group.add_argument("--target-risk", type=float, metavar="R", help="least norm with a risk of at most R")
    add_training_arguments(parser)
    parser.add_argument("--init", metavar="MODEL", help="start from this model; with no strength, keep what was tuned")
    add_search_arguments(parser, default_plot="nowhere")


def run(args: Namespace, session: Session) -> None:
    if (setting := _reason_for_one_fit(args, session)) is None:
        run_search(args, session, args.plot and figure_path(args.plot, args.out))
        return
    if given := [name for name in SEARCH_FLAGS if getattr(args, name) is not None]:
        raise ValueError(f"{as_flag(given[0])} is for tuning, but {setting} asks for one fit: leave one of them out")
    options = fit_options(args, session)
    with session.processes.failing_together():
        init = None if args.init is None else load_low_rank(args.init)
    training = load_training(args, session, plot=None, init=init)
    result = training.fit(tn.fit, init=init, **options)
    save_model(result, training.train, args, session)
    report_fit(result, training.test, args, session)


def _reason_for_one_fit(args: Namespace, session: Session) -> str | None:
    """A flag that `tune` lacks, or the checkpoint of a single fit."""
    if given := [name for name in _ONE_FIT_FLAGS if getattr(args, name) is not None]:
        return as_flag(given[0])
    return f"the checkpoint {args.checkpoint}" if is_checkpoint_of_one_fit(args.checkpoint, session.processes) else None
