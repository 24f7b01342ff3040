"""Encoding many images: to a feature folder, by any number of processes and resumably, or to one temporary matrix."""

import shutil
import tempfile
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from tracenorm_torch.checks import check_choice
from tracenorm_torch.features.base import ImageEncoder, OnUnreadable, counted, progress_bar
from tracenorm_torch.features.folder import (
    INDEX_NAME,
    STORED_AS,
    FeatureFolder,
    half_written,
    is_feature_folder,
    shard_count,
)
from tracenorm_torch.features.lock import sole_writer
from tracenorm_torch.io.images.folder import ImageFolder
from tracenorm_torch.runtime.collectives import Processes, processes_of
from tracenorm_torch.runtime.devices import Device
from tracenorm_torch.storage import PathLike, check_writable


def write_features(
    images: PathLike,
    out: PathLike,
    encoder: ImageEncoder,
    *,
    dtype: str = "float32",
    skip_unreadable: bool = False,
    progress: bool | None = None,
    process_group: object = None,
) -> FeatureFolder:
    """Encode a folder of images into a feature folder, in constant memory. The same call completes an interrupted one.

    Args:
        images: A folder of class folders, or of images without labels.
        out: The feature folder: new, empty, or left by the same call.
        encoder: A `FisherEncoder` or `BackboneEncoder`. The work is done on its device.
        dtype: How to store the features: "float32", "float16" or "bfloat16".
        skip_unreadable: Warn of damaged images and leave them out.
        progress: Whether to draw a progress bar. By default only on a terminal.
        process_group: Its processes share the work, with the first one's encoder, and must all see `out`.

    Raises:
        ValueError: If an image is unreadable, the disk is too small, another run is writing to `out`, or `out` holds
            other files, or features of other images or settings.
    """
    processes = processes_of(process_group, encoder)
    with ExitStack() as job:
        with processes.failing_together():
            listing = scan_for_encoding(images, processes).measure(processes)
            if processes.is_first:
                job.enter_context(sole_writer(Path(out)))
                options = {"encoder": encoder.fingerprint()}
                begin(Path(out), listing, lambda: encoder, str(dtype).removeprefix("torch."), options, processes.size)
        return complete(Path(out), listing, encoder.device, processes, skip_unreadable, progress, encoder)


def feature_matrix(
    encoder: ImageEncoder, paths: Sequence[str], most_bytes: int, on_unreadable: OnUnreadable | None, progress: bool
) -> Tensor | np.ndarray:
    """A tensor on the host if it takes at most `most_bytes`, or else a memory map."""
    size, rows = 4 * len(paths) * encoder.dim, 0
    with progress_bar(len(paths), progress) as bar:
        blocks = counted(encoder.blocks(paths, on_unreadable), bar)
        if size <= most_bytes:
            result = torch.empty(len(paths), encoder.dim, dtype=torch.float32, device="cpu")
            for block in blocks:
                result[rows : rows + len(block)].copy_(block)
                rows += len(block)
            return result[:rows]
        check_disk_space(tempfile.gettempdir(), size, ": set TMPDIR to a larger disk")
        with tempfile.TemporaryFile() as file:  # it has no name, so it goes with its map, even if the process is killed
            for block in blocks:
                file.write(block.cpu().numpy().data)
                rows += len(block)
            file.flush()
            shape = (rows, encoder.dim)
            return np.memmap(file, np.float32, "r", shape=shape) if rows else np.empty(shape, np.float32)


def scan_for_encoding(images: PathLike, processes: Processes) -> ImageFolder:
    listing = ImageFolder.scan(images, processes)
    listing = listing.labelled() if listing.has_classes else listing
    for note in listing.notes:
        warnings.warn(note, stacklevel=3)
    return listing


def begin(
    out: Path,
    images: ImageFolder,
    make_encoder: Callable[[], ImageEncoder],
    dtype: str,
    options: dict[str, Any],
    writers: int,
) -> FeatureFolder:
    """Start a feature folder, or check that the one at `out` is of these images and options if it has any rows.

    The caller holds `sole_writer(out)` until `complete` returns.
    """
    check_choice("dtype", dtype, STORED_AS)
    folder = FeatureFolder.open(out) if is_feature_folder(out) else None
    if folder is not None and images_left(folder) < len(folder.listed):
        _check_same_job(folder, images, options | {"dtype": dtype})
    else:
        if folder is None:
            _check_empty(out)
        shards = shard_count(len(images.names), writers)
        folder = FeatureFolder(out, make_encoder(), images.names, shards, dtype, images.fingerprint(), options)
        folder.write_index()
    for leftover in half_written(out):
        leftover.unlink()
    value_bytes = 4 if dtype == "float32" else 2
    check_disk_space(out, images_left(folder) * folder.encoder.dim * value_bytes)
    return folder


def complete(
    out: Path,
    images: ImageFolder,
    device: Device,
    processes: Processes,
    skip_unreadable: bool,
    progress: bool | None,
    loaded: ImageEncoder | None = None,
) -> FeatureFolder:
    """Write the missing shards. Processes take one each and then compare notes, so that a failure ends all soon.

    `loaded` stands in for the folder's encoder if it is the same one: it may hold a network that the index cannot.
    """
    with processes.failing_together():
        folder = FeatureFolder.open(out)
        if folder.listed != images.names:
            raise ValueError(f"{images.root} does not hold the images that {out} lists")
        if loaded is not None and loaded.fingerprint() == folder.encoder.fingerprint():
            folder = replace(folder, encoder=loaded)
        encoder, paths, missing = folder.encoder.to(device), images.paths, folder.missing_shards()
    with progress_bar(len(paths), processes.is_first and progress, len(paths) - images_left(folder)) as bar:
        missing = processes.gather(missing)[0]
        for start in range(0, len(missing), processes.size):
            turn = missing[start : start + processes.size]
            with processes.failing_together():
                if processes.index < len(turn):
                    _write_shard(folder, turn[processes.index], encoder, paths, skip_unreadable, bar)
            bar.update(sum(len(paths[folder.span(shard)]) for shard in turn[1:]))
    report_skipped([why for shard in range(folder.shards) for why in folder.skipped_in(shard).values()], len(paths))
    return folder


def images_left(folder: FeatureFolder) -> int:
    return sum(span.stop - span.start for span in map(folder.span, folder.missing_shards()))


def report_skipped(reasons: list[str], total: int) -> None:
    if reasons and len(reasons) == total:
        raise ValueError(f"none of the {total} image(s) is readable: {reasons[0]}")
    if reasons:
        warnings.warn("\n  ".join([f"skipped {len(reasons)} of {total} images:", *reasons]), stacklevel=4)


def check_disk_space(folder: PathLike, needed: int, remedy: str = "") -> None:
    if needed > (free := shutil.disk_usage(folder).free):
        raise ValueError(f"the features need {needed / 1e9:,.1f} GB in {folder}, which has {free / 1e9:,.1f}{remedy}")


def _write_shard(
    folder: FeatureFolder, shard: int, encoder: ImageEncoder, paths: list[str], skip_unreadable: bool, bar: tqdm
) -> None:
    span, skipped = folder.span(shard), dict[int, str]()

    def skip(index: int, error: Exception) -> None:
        skipped[span.start + index] = str(error)

    folder.write_shard(shard, counted(encoder.blocks(paths[span], skip if skip_unreadable else None), bar), skipped)


def _check_empty(out: Path) -> None:
    if found := sorted(path.name for path in out.iterdir() if not path.name.startswith(".")):
        raise ValueError(f"{out} already holds other files, such as {found[0]}: name a new or empty folder")
    check_writable(out / INDEX_NAME)


def _check_same_job(folder: FeatureFolder, images: ImageFolder, options: dict[str, Any]) -> None:
    remedy = "delete it, or name another folder"
    if folder.images_fingerprint != images.fingerprint():
        raise ValueError(f"{folder.path} was made from other images than {images.root} now holds: {remedy}")
    before = folder.options | {"dtype": folder.dtype}
    if options.get("encoder") == folder.encoder.fingerprint():  # however it was asked for then
        before = options | {"dtype": folder.dtype}
    for name in sorted(before.keys() | options.keys()):
        if before.get(name) != options.get(name):
            values = f"{name} was {before.get(name, 'not set')} and is now {options.get(name, 'not set')}"
            difference = "it had another encoder" if name == "encoder" else values
            raise ValueError(f"{folder.path} was made with other settings ({difference}): {remedy}")
