"""What a checkpoint resumes, and what it refuses. tests/distributed/test_crashes.py kills real processes."""

import errno
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import torch

import tracenorm_torch as tn
from tests import truth
from tracenorm_torch.matrix.checkpoint import CHECKPOINT
from tracenorm_torch.storage import Record

pytestmark = pytest.mark.filterwarnings("ignore::tracenorm_torch.ConvergenceWarning")

STORED = Path(__file__).parents[1] / "formats" / "checkpoint-1.safetensors"  # of one iteration of fit(X, Y, lam=0.05)
X = np.sin(np.arange(240.0) ** 2).reshape(40, 6)
Y = np.array(["ant", "bee", "cat"])[X[:, :3].argmax(1)]


@pytest.fixture
def stored(tmp_path):
    return Path(shutil.copy(STORED, tmp_path / "run"))


def changed(array, place, value):
    array = array.copy()
    array[place] = value
    return array


def test_a_stored_checkpoint_resumes_to_the_optimum(stored):
    result = tn.fit(X, Y, lam=0.05, tol=1e-7, checkpoint=stored)
    assert result.converged and result.resumed_from == 1
    assert [line.iteration for line in result.history] == list(range(1, result.iterations + 1))
    assert result.objective == pytest.approx(tn.fit(X, Y, lam=0.05, tol=1e-7).objective, rel=1e-7)
    again = tn.fit(X, Y, lam=0.05, tol=1e-7, checkpoint=stored)
    assert again.converged and again.resumed_from == again.iterations == result.iterations


@pytest.mark.parametrize(
    "data",
    [(X[::-1], Y[::-1]), (X.astype(np.float32), Y), (scipy.sparse.csr_array(X), Y)],
    ids=["reordered", "rounded", "sparse"],
)
def test_the_same_examples_in_another_form_resume(stored, data):
    assert tn.fit(*data, lam=0.05, checkpoint=stored).resumed_from == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lam": 0.06}, "lam was 0.05 and is now 0.06"),
        ({"lam": None, "radius": 3}, "radius was None and is now 3"),
        ({"intercept": False}, "intercept was True and is now False"),
        ({"standardize": True}, "standardize was False"),
        ({"loss": tn.losses.Logistic()}, r"loss was Multinomial\(\) and is now Logistic"),
        ({"X": X[1:], "y": Y[1:]}, "rows was 40 and is now 39"),
        ({"y": np.char.upper(Y)}, "its classes differ"),
        ({"y": changed(Y, Y.tolist().index("ant"), "cat")}, "labels, at class 'ant', class 'cat'"),
        ({"y": Y[::-1]}, "features or the order of its labels"),
        ({"X": changed(X, (7, 4), 0.0)}, "features, at column 4"),
        ({"X": X[:, [0, 3, 2, 1, 4, 5]]}, "features, at column 1, column 3"),
        ({"sample_weight": changed(np.ones(40), 0, 2)}, "sample weights"),
    ],
)
def test_other_data_or_settings_are_refused_by_name(stored, change, message):
    with pytest.raises(ValueError, match=f"belongs to another fit.*{message}"):
        tn.fit(**{"X": X, "y": Y, "lam": 0.05, "checkpoint": stored} | change)
    assert stored.read_bytes() == STORED.read_bytes()


def test_small_changes_among_many_rows_are_told_from_rounding(tmp_path):
    many, labels = (part.numpy() for part in truth.blobs(200_000, 4, 3, dtype=torch.float32))
    options = {"max_iter": 1, "penalty": tn.penalties.L2(), "tol": 0.1, "checkpoint": tmp_path / "run"}
    tn.fit(many, labels, **options)
    order = labels.argsort()
    assert tn.fit(np.nextafter(many, 9)[order], labels[order], **options).resumed_from == 1
    with pytest.raises(ValueError, match="labels, at class 0, class 1"):
        tn.fit(many, changed(labels, 0, 1), **options)
    with pytest.raises(ValueError, match="the data differs"):
        tn.fit(many, changed(labels, [0, 1], [1, 0]), **options)


def test_a_changed_target_of_a_regression_is_refused(tmp_path):
    options = {"max_iter": 1, "checkpoint": tmp_path / "run"}
    tn.fit(X, X**2, **options)
    assert tn.fit(X[::-1], X[::-1] ** 2, **options).resumed_from == 1
    with pytest.raises(ValueError, match="targets, at output 2"):
        tn.fit(X, changed(X**2, (5, 2), 3), **options)


def rewrite(path, version=1, **tensors):
    with CHECKPOINT.read(path) as record:
        kept = {name: tensor for name, tensor in (dict(record.tensors) | tensors).items() if tensor is not None}
    type(CHECKPOINT)("checkpoint", version).write(path, Record(kept, record.fields))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-9]), "cut short"),
        (lambda path: path.write_bytes(b""), "cut short"),
        (lambda path: torch.save({"left": 1}, path), "not a checkpoint"),
        (lambda path: tn.fit(X, Y).model.save(path), "holds a model, not a checkpoint"),
        (lambda path: rewrite(path, version=3), "newer than this release"),
        (lambda path: rewrite(path, left=None), "damaged.*no entry 'left'"),
        (lambda path: rewrite(path, bias=torch.zeros(2)), "damaged.*wrong shape"),
        (lambda path: rewrite(path, bias=torch.full((3,), torch.nan)), "damaged.*NaN"),
        (lambda path: rewrite(path, **{"data.features": torch.zeros(1)}), "damaged.*wrong shape"),
    ],
)
def test_a_damaged_or_foreign_file_is_refused_and_left_alone(stored, damage, message):
    damage(stored)
    before = stored.read_bytes()
    with pytest.raises(ValueError, match=message):
        tn.fit(X, Y, lam=0.05, checkpoint=stored)
    assert stored.read_bytes() == before


def test_a_full_disk_costs_neither_the_previous_checkpoint_nor_the_model(stored, monkeypatch):
    def refuse(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", refuse)
    with pytest.warns(UserWarning, match="No space") as said:
        assert tn.fit(X, Y, lam=0.05, tol=1e-7, checkpoint=stored).converged
    assert [warning.filename for warning in said] == [__file__]
    assert stored.read_bytes() == STORED.read_bytes()


def test_what_a_killed_write_left_behind_is_cleared(stored):
    for name in (".run.0123abcd.tmp", ".run.point0-0.0123abcd.tmp"):
        stored.with_name(name).touch()
    tn.fit(X, Y, lam=0.05, checkpoint=stored)
    assert {path.name for path in stored.parent.iterdir()} == {"run", ".run.point0-0.0123abcd.tmp"}


def test_a_checkpoint_moves_between_a_cpu_and_a_gpu(stored, gpu):
    on_gpu = tn.fit(X, Y, lam=0.05, tol=1e-6, checkpoint=stored, device="cuda")
    assert on_gpu.resumed_from == 1
    assert tn.fit(X, Y, lam=0.05, checkpoint=stored).resumed_from == on_gpu.iterations
