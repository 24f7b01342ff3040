"""`tracenorm rpca`: split a matrix or a video into low rank plus sparse."""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tracenorm_torch.checks import check_count
from tracenorm_torch.cli.config import as_flag
from tracenorm_torch.cli.data import add_format_arguments, request_from
from tracenorm_torch.cli.outputs import check_outputs
from tracenorm_torch.cli.session import NoResultError, Session
from tracenorm_torch.driver.solver import pass_on_interrupt
from tracenorm_torch.io.images.decoding import has_image_suffix
from tracenorm_torch.io.images.folder import ImageFolder
from tracenorm_torch.io.images.frames import Frames
from tracenorm_torch.io.reading import read
from tracenorm_torch.linalg.operators.conversion import as_matrix
from tracenorm_torch.robust.pca import RobustPCAResult, robust_pca
from tracenorm_torch.storage import check_writable, replacing

_ARRAYS = ("low_rank", "sparse", "left", "right")
_OF_TABLES = ("header", "ignore", "encoding", "sep", "decimal", "thousands", "index_base")
_LAYERS = ("background", "foreground")
_SETTINGS = ("lam", "tol", "max_iter", "max_seconds", "memory_budget", "seed")
_REPORTED = ("objective", "lower_bound", "gap", "lam", "rank", "converged", "status", "iterations", "seconds")


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("data", metavar="DATA", help="a folder of video frames, or a matrix in any file that train reads")
    add("--out", metavar="FOLDER", required=True, help="gets background/ and foreground/ frames, or .npy arrays")
    add("--lam", type=float, metavar="L", help="a larger one gives a sparser foreground (default: 1/sqrt(longer side))")
    add("--tol", type=float, default=1e-3, metavar="T", help="stop at this relative duality gap (default: 1e-3)")
    add("--max-iter", type=int, metavar="N", help="stop after N iterations")
    add("--max-seconds", type=float, metavar="S", help="stop after S seconds")
    add("--memory-budget", metavar="SIZE", help="refuse a problem that needs more, such as 4GiB")
    add("--seed", type=int, default=0, help="for the random sketches (default: 0)")
    add("--json", action="store_true", help="print the summary as one JSON object")
    add = parser.add_argument_group("frames").add_argument
    add("--grey", action="store_true", help="drop the colour, for a third of the work")
    add("--max-side", type=int, metavar="PIXELS", help="shrink larger frames to this")
    group = parser.add_argument_group("a matrix")
    add = group.add_argument
    add("--mask", metavar="FILE", help="a matrix of the same shape: 1 where DATA is observed, 0 where it is missing")
    add("--nan-is-missing", action="store_true", help="take NaN in an array file for a missing entry")
    add_format_arguments(group)


def run(args: Namespace, session: Session) -> None:
    data, out = Path(args.data), Path(args.out)
    is_video = any(map(has_image_suffix, data.rglob("*") if data.is_dir() else [data]))
    for flag in ("mask", "nan_is_missing", *_OF_TABLES) if is_video else ("grey", "max_side"):
        if getattr(args, flag):
            raise ValueError(f"{as_flag(flag)} does not apply to {'frames' if is_video else 'a matrix'}")
    if data.is_dir() and out.resolve().is_relative_to(data.resolve()):
        raise ValueError(f"--out {out} lies within {data}, so the next run would read the results as input")
    if out.exists() and not out.is_dir():
        raise ValueError(f"--out {out} is a file, not a folder")
    split = _split_video(args, out, session) if is_video else _split_matrix(args, out, session)
    share = int(split.sparse.count_nonzero()) / split.sparse.numel()
    if args.json:
        session.show_json({name: getattr(split, name) for name in _REPORTED} | {"sparse_share": share, "out": str(out)})
    else:
        session.show(
            f"{out}: rank {split.rank}, {share:.1%} of entries in the sparse part, gap {split.gap:.1e}, "
            f"{split.iterations} iterations, {split.seconds:.1f} s"
        )
    pass_on_interrupt(split.status)


def _split_video(args: Namespace, out: Path, session: Session) -> RobustPCAResult:
    folder = ImageFolder.scan(args.data)
    for note in folder.notes:
        session.say(note)
    if any(folder.root.resolve().is_relative_to((out / layer).resolve()) for layer in _LAYERS):
        raise ValueError(f"--out {out} would overwrite the frames in {args.data}")
    _refuse_foreign(
        out, {layer: {path.relative_to(out / layer) for path in (out / layer).rglob("*.png")} for layer in _LAYERS}
    )
    max_side = None if args.max_side is None else check_count("--max-side", args.max_side)
    frames = Frames.read(folder, grey=args.grey, max_side=max_side)
    for layer in _LAYERS:
        (out / layer).mkdir(parents=True, exist_ok=True)
        check_writable(out / layer / "frame.png")
    session.say(f"splitting {len(frames.names):,} frames of {frames.pixels.shape[2]} x {frames.pixels.shape[1]} pixels")
    split = _solve(frames.matrix, None, args, session)
    left, right = split.low_rank.left, split.low_rank.right
    frames.write(out / "background", lambda index: (right @ left[index]).cpu().numpy())
    frames.write(out / "foreground", lambda index: split.sparse[index].abs().cpu().numpy())
    return split


def _split_matrix(args: Namespace, out: Path, session: Session) -> RobustPCAResult:
    request = replace(request_from(args, session), encodes=False)
    matrix = read([args.data], request).X
    mask = None if args.mask is None else read([args.mask], replace(request, ignore=())).X
    checked = as_matrix(matrix, check_finite=False)
    if args.nan_is_missing:
        matrix = np.ma.masked_where(np.isnan(values := checked.to_dense().numpy()), values, copy=False)
    elif mask is None and (row := checked.first_bad_row()) is not None:
        raise ValueError(f"{args.data} has NaN or infinity in row {row} (counting from 0): see --nan-is-missing")
    out.mkdir(parents=True, exist_ok=True)
    for name in _ARRAYS:
        check_outputs({"--out": str(out / f"{name}.npy")}, [args.data, args.mask])
    _refuse_foreign(out, {f"{name}.npy": (out / f"{name}.npy").exists() for name in _ARRAYS})
    split = _solve(matrix, mask, args, session)
    parts = (split.low_rank.to_dense(), split.sparse, split.low_rank.left, split.low_rank.right)
    for name, part in zip(_ARRAYS, parts, strict=True):
        with replacing(out / f"{name}.npy") as temporary, temporary.open("wb") as file:
            np.save(file, part.cpu().numpy())
    return split


def _refuse_foreign(out: Path, found: dict[str, Any]) -> None:
    """An earlier result has as much under each name as under the others. Anything else is the user's own."""
    if any(contents != next(iter(found.values())) for contents in found.values()):
        name = next(name for name, contents in found.items() if contents)
        raise ValueError(f"{out / name} is there already, and is no part of an earlier result: give another --out")


def _solve(matrix: Any, mask: Any, args: Namespace, session: Session) -> RobustPCAResult:
    settings = {name: getattr(args, name) for name in _SETTINGS}
    split = robust_pca(matrix, mask=mask, device=session.device, progress=session.progress, **settings)
    if split.iterations or split.converged:
        return split
    pass_on_interrupt(split.status)
    raise NoResultError(f"no step was taken, so nothing was written to {args.out}: {split.status.explanation}")
