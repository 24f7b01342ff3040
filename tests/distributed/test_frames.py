"""Processes that each have rows of a DataFrame get one encoder."""

import pandas as pd

from tracenorm_torch.labels import encode_label_lists
from tracenorm_torch.matrix.data.frames import encode_data
from tracenorm_torch.runtime.collectives import processes_of

FRAME = pd.DataFrame({"age": [20, 30, None, 40, 50, 60]})
LABELS = pd.Series([["a"], ["a", "b"], ["b"], [], ["c"], []])


def encode_share(group):
    own = slice(2 * group.rank(), 2 * group.rank() + 2)
    X, _ = encode_data(FRAME[own], LABELS[own], None, processes_of(group))
    return X.tolist(), encode_label_lists(LABELS[own], processes=processes_of(group)).toarray().tolist()


def test_gaps_and_labels_come_from_all_rows(processes):
    _, second, third = processes.run(encode_share)
    assert second[0] == [[40, 1], [40, 0]]
    assert third == ([[50, 0], [60, 0]], [[0, 0, 1], [0, 0, 0]])
