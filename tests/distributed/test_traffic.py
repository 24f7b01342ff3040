"""What processes send each other, and what they read."""

import io
import json
from contextlib import redirect_stdout
from functools import cache
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
import torch
import torch.distributed as dist

import tracenorm_torch as tn
from tests import truth
from tests.distributed.jobs import fit_rows
from tracenorm_torch.cli import main
from tracenorm_torch.linalg.operators.streamed import Streamed

FEATURES, CLASSES = 1500, 1200


@cache
def wide_rows():
    return truth.blobs(CLASSES, FEATURES, 4, dtype=torch.float32)[0]


def counted_fit(group, **options):
    """The numbers in each message, listed by iteration. The first list holds the preparation too."""
    mine, sizes = slice(group.rank(), None, group.size()), [[]]

    def counting(name, position):
        def send(*args, **keywords):
            sizes[-1].append(args[position].numel() * args[position].element_size() // 4)
            return original(*args, **keywords)

        original = getattr(dist, name)
        return patch.object(dist, name, send)

    X, y = wide_rows()[mine], torch.arange(CLASSES)[mine]
    with counting("all_reduce", 0), counting("broadcast", 0), counting("all_gather", 1):
        result = fit_rows(group, X, y, lam_ratio=0.5, seed=0, callback=lambda line: sizes.append([]), **options)
    return result, sizes


@pytest.mark.parametrize(
    "solver",
    [
        tn.BlockConditionalGradient(),
        tn.ConditionalGradient(),
        tn.ProximalGradient(),
        tn.StochasticConditionalGradient(steps=1),
    ],
    ids=lambda solver: type(solver).__name__,
)
def test_only_thin_blocks_travel_even_for_the_certificate(processes, solver):
    result, sizes = processes.run(counted_fit, solver=solver, max_iter=2, size=2)[0]
    assert result.model.rank > 0 and result.lower_bound > 0 and result.probabilistic
    assert max(map(max, sizes)) <= 64 * FEATURES  # a dense gradient has CLASSES columns
    assert max(map(sum, sizes)) <= 800 * (FEATURES + CLASSES)


def rows_read_by_command(group, line):
    """The exit code, the output, and the distinct rows that were fetched from disk."""
    fetch, seen = Streamed.stored, set()

    def noting(matrix, rows):
        block = fetch(matrix, rows)
        seen.update(map(tuple, block.tolist()))
        return block

    with patch.object(Streamed, "stored", noting), redirect_stdout(io.StringIO()) as out:
        return main(line.split()), out.getvalue(), seen


@pytest.mark.parametrize("kind", ["npy", "feature folder"])
def test_each_rank_of_a_command_reads_only_its_share_and_the_first_speaks(processes, tmp_path, kind):
    X, y = truth.blobs(30, dtype=torch.float16)
    np.save(tmp_path / "X.npy", X.numpy())
    np.save(tmp_path / "y.npy", y.numpy())
    data = f"{tmp_path}/X.npy --labels {tmp_path}/y.npy --lam-ratio 0.1"  # one fit here, and a search on the folder
    if kind == "feature folder":
        data = Path(__file__).parents[1] / "formats" / "features-1"
        X = tn.features.FeatureFolder.open(data).X.to_dense()
    outcomes = processes.run(rows_read_by_command, f"train {data} --out {tmp_path}/model --device cpu --json")
    for rank, (code, out, seen) in enumerate(outcomes):
        assert code == 0 and (json.loads(out)["converged"] if rank == 0 else out == "")
        assert seen == set(map(tuple, X[len(X) * rank // 3 : len(X) * (rank + 1) // 3].tolist()))
