"""Processes that each have rows of a DataFrame get one encoder."""

import pandas as pd

from tracenorm_torch.matrix.data.frames import encode_data
from tracenorm_torch.runtime.collectives import processes_of

FRAME = pd.DataFrame({"age": [20, 30, None, 40, 50, 60], "port": list("aabbcc")})


def encode_share(group):
    own = FRAME[2 * group.rank() :][:2]
    X, y, _ = encode_data(
        own, pd.Series([[port] * (1 + row) for row, port in enumerate(own["port"])]), None, processes_of(group)
    )
    return X[:, 1:].tolist(), y.toarray().tolist()


def test_categories_gaps_and_labels_come_from_all_rows(processes):
    X, y = processes.run(encode_share)[2]
    assert (X, y) == ([[0, 0, 0, 1]] * 2, [[0, 0, 1]] * 2)
