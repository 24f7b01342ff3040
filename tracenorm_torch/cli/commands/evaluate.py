"""`tracenorm evaluate`."""

import time
from argparse import ArgumentParser, Namespace

from tracenorm_torch.cli.data import add_data_arguments, load_data
from tracenorm_torch.cli.label_checks import check_targets
from tracenorm_torch.cli.report import add_report_arguments, measure, show_report
from tracenorm_torch.cli.session import Session
from tracenorm_torch.io.reading import describe
from tracenorm_torch.models.files import load_low_rank
from tracenorm_torch.models.low_rank import least_familiarity

_OF_THE_FIT = ("objective", "lower_bound", "gap", "lam", "converged")


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a saved model")
    add_data_arguments(parser)
    parser.add_argument("--sample-weight", metavar="FILE_OR_COLUMN", help="a weight for each row")
    parser.add_argument(
        "--abstain-below", type=float, metavar="P", help="also report the rows this sure of their class"
    )
    parser.add_argument(
        "--coverage", type=float, metavar="SHARE", help="also report the rows that `predict --coverage` would answer"
    )
    add_report_arguments(parser)


def run(args: Namespace, session: Session) -> None:
    with session.processes.failing_together():
        model = load_low_rank(args.model, session.device)
    if args.coverage is not None:
        least_familiarity(model, args.coverage)  # fails before any image is encoded
    data = load_data(args, session, model)
    if model.classes is not None or model.link != "softmax":  # which takes class codes as well as rows
        check_targets(data.y, describe(args.data), (model.out_features,) if model.classes is None else ())
    started = time.perf_counter()
    report = measure(model, data, args, session) | {"rank": model.rank, "seconds": time.perf_counter() - started}
    if args.json:  # the certificate belongs to the fit, but a script may want it beside the accuracy
        report = {name: model.fit_info.get(name) for name in _OF_THE_FIT} | report
    show_report(report, session, as_json=args.json)
