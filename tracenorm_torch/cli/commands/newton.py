"""`tracenorm newton`."""

import csv
from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from dataclasses import replace

import torch

import tracenorm_torch as tn
from tracenorm_torch.cli.data import add_data_arguments, load_data
from tracenorm_torch.cli.fit_options import LOSSES
from tracenorm_torch.cli.outputs import NEWTON_COLUMNS, DefaultName, check_outputs, figure_path, save_figure
from tracenorm_torch.cli.session import Session
from tracenorm_torch.driver.solver import pass_on_interrupt
from tracenorm_torch.io.dataset import Dataset
from tracenorm_torch.io.labels import spreadsheet_safe
from tracenorm_torch.linalg.operators.centered import center_columns, column_moments
from tracenorm_torch.linalg.operators.conversion import as_matrix
from tracenorm_torch.linalg.operators.rows import Dense, RowMatrix
from tracenorm_torch.storage import replacing
from tracenorm_torch.targets import as_weights, normalized

_PENALTIES = {"l1": tn.penalties.L1, "l2": tn.penalties.L2, "elastic-net": tn.penalties.ElasticNet}


def add_arguments(parser: ArgumentParser) -> None:
    add_data_arguments(parser)
    add = parser.add_argument_group("the model").add_argument
    losses = [name for name in LOSSES if name != "multinomial"]
    add("--loss", choices=losses, help="default: logistic for labels, squared for --targets")
    add("--penalty", choices=_PENALTIES, default="l1", help="default: l1; elastic-net is half of each")
    add("--intercept", action=BooleanOptionalAction, default=True, help="fit an intercept (default: yes)")
    add("--standardize", action=BooleanOptionalAction, help="follow the coefficients of standardised features")
    add("--sample-weight", metavar="FILE_OR_COLUMN", help="a weight for each row")
    add = parser.add_argument_group("the path").add_argument
    add("--start", type=float, metavar="L", help="the first lam (default: where the coefficients vanish)")
    add("--stop", type=float, metavar="L", help="the last lam (default: where they are barely held back)")
    add("--step", type=float, metavar="S", help="the distance between points (default: it adapts)")
    add("--tol", type=float, metavar="T", help="the optimality gap to hold (default: 1e-8 of the gradient's size)")
    out = DefaultName("newton-path.csv")
    add("--out", metavar="CSV", default=out, help="where to write the points (default: %(default)s)")
    add("--plot", metavar="FILE", help="where to draw them: .png, .svg or .pdf (default: a .png beside the CSV)")


def run(args: Namespace, session: Session) -> None:
    plot = figure_path(args.plot, args.out)
    check_outputs({"--out": args.out, "--plot": plot}, [*args.data, args.labels, args.sample_weight, args.config])
    data = load_data(args, session)
    if hasattr(data.y, "tocsr"):
        raise ValueError(f"{args.data[0]} has many labels a row, but a Newton path follows one score")
    track = tn.newton_path(
        _standardized(data, session) if args.standardize else data.X,
        data.y,
        loss=LOSSES[args.loss or ("logistic" if data.y.ndim == 1 else "squared")](),
        penalty=_PENALTIES[args.penalty](),
        sample_weight=data.weights,
        device=session.device,
        progress=session.progress,
        **{name: getattr(args, name) for name in ("start", "stop", "step", "tol", "intercept")},
    )
    track = replace(track, columns=data.encoder.feature_names if data.roles and data.encoder else None)
    _write_points(track, args.out)
    written = [args.out, save_figure(lambda: tn.plot.coefficients(track), plot, session)]
    positive = f"; positive scores mean {track.classes[1]!r}" if track.classes else ""
    session.show(
        f"{len(track.lams):,} points from lam {float(track.lams[0]):.6g} to {float(track.lams[-1]):.6g}, "
        f"with gaps of at most {float(track.optimality.abs().max()):.1e}{positive}\n"
        f"wrote {' and '.join(filter(None, written))}"
    )
    pass_on_interrupt(track.status)


def _standardized(data: Dataset, session: Session) -> RowMatrix:
    matrix = as_matrix(data.X, dtype=torch.float64, device=session.device)
    weights = normalized(as_weights(data.weights, matrix.shape[0])).to(matrix.device)
    moments = column_moments(matrix, weights)
    scaled = center_columns(matrix, moments, moments.unit_scale())
    return Dense(scaled.to_dense()) if isinstance(matrix, Dense) else scaled


def _write_points(track: tn.NewtonPathResult, path: str) -> None:
    names = track.columns or [f"feature {index}" for index in range(track.coefs.shape[1])]
    table = torch.column_stack([track.lams, track.optimality.abs().amax(1), track.intercepts, track.coefs])
    with replacing(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([*NEWTON_COLUMNS, *map(spreadsheet_safe, names)])
        writer.writerows(row.tolist() for row in table.cpu())
