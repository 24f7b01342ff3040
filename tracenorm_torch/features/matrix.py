"""The features of images as one matrix, which moves to a temporary file when it is large."""

import tempfile
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.features.base import ImageEncoder, OnUnreadable, counted, progress_bar
from tracenorm_torch.features.writing import check_disk_space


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
