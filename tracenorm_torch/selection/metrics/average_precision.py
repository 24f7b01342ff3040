"""Each label's average precision, exact for scores in float32, over any number of chunks and processes.

The precision at a positive entry is the weight of its label's positives that score at least as much, over that of all
such rows. Both are sums over rows, so only the positives are sorted, and only they travel between processes.
"""

import tempfile
import weakref

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.runtime.collectives import Processes
from tracenorm_torch.runtime.memory import MIB

_MOST_BYTES_IN_MEMORY = 8 * MIB  # further scores wait in a temporary file
_SCORE_BITS = 32


class AveragePrecision:
    def __init__(self, outputs: int) -> None:
        self.outputs = outputs
        self._scores = tempfile.SpooledTemporaryFile(_MOST_BYTES_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._scores.close)
        self._weights: list[np.ndarray] = []  # of each chunk's rows
        self._positive_keys = [np.empty(0, np.int64)]
        self._positive_weights = [np.empty(0)]

    def update(self, scores: Tensor, is_label: Tensor, weights: Tensor) -> None:
        """Add scores (n, k), a mask of the positives (n, k) on the host, and float64 weights (n,) on the host."""
        values = scores.cpu().float().numpy()
        self._scores.write(values.tobytes())
        self._weights.append(weights.numpy().copy())
        rows, labels = np.nonzero(is_label.numpy() & (self._weights[-1] > 0)[:, None])
        self._positive_keys.append(_sort_keys(labels, values[rows, labels]))
        self._positive_weights.append(self._weights[-1][rows])

    def result(self, processes: Processes) -> Tensor:
        """(k,), with 0 for a label that has no positive."""
        parts = processes.gather((np.concatenate(self._positive_keys), np.concatenate(self._positive_weights)))
        keys, positions = np.unique(np.concatenate([part[0] for part in parts]), return_inverse=True)
        positives = np.bincount(positions, np.concatenate([part[1] for part in parts]), len(keys))
        rows = processes.sum(torch.from_numpy(self._weigh_rows_between(keys))).numpy()
        starts = np.searchsorted(keys >> _SCORE_BITS, np.arange(self.outputs + 1))
        averages = np.zeros(self.outputs)
        for label in np.flatnonzero(np.diff(starts)):
            own = slice(starts[label], starts[label + 1])
            precisions = positives[own].cumsum() / rows[own].cumsum()
            averages[label] = positives[own] @ precisions / positives[own].sum()
        return torch.from_numpy(averages)

    def _weigh_rows_between(self, keys: np.ndarray) -> np.ndarray:
        """For each key, the weight of its label's rows that score as much, but less than the label's previous key."""
        totals, labels = np.zeros(len(keys)), np.arange(self.outputs)
        label_of_key = np.append(keys >> _SCORE_BITS, -1)
        self._scores.seek(0)
        for weights in self._weights:
            scores = np.frombuffer(self._scores.read(4 * len(weights) * self.outputs), np.float32)
            places = np.searchsorted(keys, _sort_keys(labels[:, None], scores.reshape(-1, self.outputs).T))  # (k, n)
            counts = label_of_key[places] == labels[:, None]  # the others score below every positive
            totals += np.bincount(places[counts], np.broadcast_to(weights, places.shape)[counts], len(keys))
        return totals


def _sort_keys(labels: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Integers in the order of the labels, and within a label from the highest float32 score down."""
    bits = scores.view(np.int32).astype(np.int64)
    magnitudes = bits & (2**31 - 1)  # the bits of a positive float are in the order of its values
    return (labels.astype(np.int64) << _SCORE_BITS) + 2**31 + np.where(bits < 0, magnitudes, -magnitudes)
