"""`tracenorm train`."""

from argparse import ArgumentParser, Namespace

import tracenorm_torch as tn
from tracenorm_torch.checks import DEFAULT_LAM_RATIO
from tracenorm_torch.cli.fit_options import add_strength_arguments, fit_options, has_strength
from tracenorm_torch.cli.session import Session
from tracenorm_torch.cli.training import add_training_arguments, load_training, save_and_report
from tracenorm_torch.models.files import load_low_rank


def add_arguments(parser: ArgumentParser) -> None:
    add_strength_arguments(parser)
    add_training_arguments(parser)
    parser.add_argument("--init", metavar="MODEL", help="start from this model")


def run(args: Namespace, session: Session) -> None:
    options = fit_options(args, session)
    with session.processes.failing_together():
        init = None if args.init is None else load_low_rank(args.init)
    training = load_training(args, session)
    if not has_strength(args):
        session.say(
            f"using --lam-ratio {DEFAULT_LAM_RATIO}; `tracenorm tune` chooses the settings, and usually does better"
        )
    result = training.fit(tn.fit, init=init, **options)
    save_and_report(result, training, args, session)
