import gzip
import io
import pickle
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import scipy.sparse
import torch

from tracenorm_torch.io import limits, read_data
from tracenorm_torch.io.dataset import Request
from tracenorm_torch.io.reading import read
from tracenorm_torch.labels import matched_codes
from tracenorm_torch.linalg.operators.conversion import as_matrix
from tracenorm_torch.runtime.collectives import Processes

X, Y = np.arange(36, dtype=np.float32).reshape(12, 3), np.arange(12) % 3
TENSORS = {"X": torch.tensor(X), "y": torch.tensor(Y)}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("X.npy", X)
    np.save("y.npy", Y)


def dense(data):
    return as_matrix(data.X).to_dense().numpy()


def save_shards(name):
    Path(name).mkdir()
    for row in range(12):
        np.save(f"{name}/X-{row}.npy", X[row : row + 1])
        np.save(f"{name}/y-{row}.npy", Y[row : row + 1])


WITH_LABELS = {
    "plain.npz": lambda name: np.savez(name, X=X, y=Y, version=3),
    "unnamed.npz": lambda name: np.savez_compressed(name, np.asfortranarray(X), Y[:, None]),
    "split.npz": lambda name: np.savez(name, X_train=X, y_train=Y),
    "data.safetensors": lambda name: safetensors.torch.save_file(TENSORS | {"X": TENSORS["X"].bfloat16()}, name),
    "dict.pt": lambda name: torch.save({"features": TENSORS["X"].clone().requires_grad_(), "labels": Y.tolist()}, name),
    "pair.pt": lambda name: torch.save((TENSORS["X"].to_sparse(), TENSORS["y"]), name),
    "old.pt": lambda name: torch.save(TENSORS, name, _use_new_zipfile_serialization=False),
    "table.csv": lambda name: np.savetxt(name, np.column_stack([X, Y]), delimiter=",", header="a,b,c,label"),
    "data.svm": lambda name: Path(name).write_text(
        "".join(f"{label} 1:{a} 2:{b} 3:{c}\n" for (a, b, c), label in zip(X, Y, strict=True))
    ),
    "shards": save_shards,
}
WITHOUT_LABELS = {
    "half.npy": lambda name: np.save(name, X.astype(np.float16)),
    "counts.npy": lambda name: np.save(name, X.astype(np.uint16)),
    "counts.pt": lambda name: torch.save(torch.from_numpy(X.astype(np.uint32)), name),
    "odd.npy": lambda name: np.save(name, np.asfortranarray(X.astype(">i4"))),
    "X.npy.gz": lambda name: Path(name).write_bytes(gzip.compress(Path("X.npy").read_bytes())),
    "csr.npz": lambda name: scipy.sparse.save_npz(name, scipy.sparse.csr_matrix(X)),
    "coo.npz": lambda name: scipy.sparse.save_npz(name, scipy.sparse.coo_array(X)),
    "tensor.pt": lambda name: torch.save(TENSORS["X"], name),
    "X.txt": lambda name: np.savetxt(name, X),
}


@dataclass(frozen=True)
class OneOfFive(Processes):
    index: int = 0
    size: int = 5


@pytest.mark.filterwarnings("ignore:Validating sparse tensor invariants")
@pytest.mark.parametrize("name", WITH_LABELS | WITHOUT_LABELS)
def test_every_format_gives_the_same_examples_whole_and_in_shares(name):
    (WITH_LABELS | WITHOUT_LABELS)[name](name)
    labels = "y.npy" if name in WITHOUT_LABELS else None
    shares = [read([name], Request(labels=labels, processes=OneOfFive(index=index))) for index in range(5)]
    assert [share.X.shape[0] for share in shares] == [2, 2, 3, 2, 3]
    for parts in ([read_data(name, labels=labels)], shares):
        assert np.array_equal(np.concatenate([dense(part) for part in parts]), X)
        assert np.array_equal(np.concatenate([part.y for part in parts]), Y)


def test_npy_stays_on_disk_and_sparse_stays_sparse():
    WITHOUT_LABELS["csr.npz"]("csr.npz")
    assert isinstance(read_data("X.npy").X, np.memmap)
    assert as_matrix(read_data("csr.npz").X).is_sparse


@pytest.mark.parametrize("dtype", ["u2", "u4", "u8"])
def test_rows_of_unsigned_features_are_gathered_from_disk(dtype):
    np.save("counts.npy", X.astype(dtype))
    assert np.array_equal(as_matrix(read_data("counts.npy").X).take(torch.tensor([7, 0])).to_dense(), X[[7, 0]])


def test_patterns_name_shards_in_numeric_order():
    save_shards("shards")
    data = read_data("shards/X-*.npy", labels="shards/y-*.npy")
    assert np.array_equal(dense(data), X)
    assert np.array_equal(data.y, Y)
    with pytest.raises(ValueError, match="not in numeric order"):
        read_data(sorted(Path("shards").glob("X-*.npy")), labels="y.npy")


def test_a_folder_of_unrelated_or_uneven_arrays_is_refused():
    np.save("X_test.npy", X)
    with pytest.raises(ValueError, match="not one numbered series"):
        read_data(".")
    save_shards("shards")
    np.save("shards/y-0.npy", Y[:2])
    np.save("shards/y-1.npy", Y[:0])
    with pytest.raises(ValueError, match="X-0.npy has 1 rows but .*y-0.npy has 2"):
        read_data("shards")


def test_a_series_that_lacks_a_shard_or_is_mispaired_is_refused():
    save_shards("shards")
    Path("shards/X-11.npy").unlink()
    Path("shards/y-0.npy").unlink()
    with pytest.raises(ValueError, match="are not numbered as"):
        read_data("shards/X-*.npy", labels="shards/y-*.npy")
    Path("shards/X-4.npy").unlink()
    with pytest.raises(ValueError, match="lacks number 4"):
        read_data("shards/X-*.npy")
    assert read_data("shards/X-[0-2].npy").total_rows == read_data([f"shards/X-{n}.npy" for n in (3, 5, 6)]).total_rows
    names = [f"train-0000{number}-of-00003.npy" for number in range(3)]
    for name in names[:2]:
        np.save(name, X)
    with pytest.raises(ValueError, match="one of 3 shards, but only 2"):
        read_data(names[:2])
    np.save(names[2], X)
    assert read_data(names[:2]).total_rows == 24


def test_the_arrays_of_each_shard_stay_with_its_rows():
    for number, rows in enumerate((slice(0, 5), slice(5, 12))):
        np.savez(f"{number}.npz", X=X[rows], y=Y[rows], w=X[rows, 1], ids=X[rows, 0], **{f"extra{number}": Y})
    with pytest.warns(UserWarning, match="also holds 'extra0', 'extra1'"):
        data = read_data("?.npz", weights="w", keep="ids")
    assert np.array_equal(data.kept["ids"], X[:, 0])
    assert np.array_equal(data.weights, X[:, 1])
    with pytest.raises(ValueError, match="0.npz has 5 rows but its array 'extra0' has 12"):
        read_data("?.npz:X", weights="extra0")


def test_an_array_is_chosen_by_name_where_several_would_fit():
    np.savez("all.npz", X_train=X, y_train=Y, X_test=X[:2], y_test=Y[:2])
    with pytest.raises(ValueError, match="choose the features"):
        read_data("all.npz")
    assert read_data("all.npz:X_test").y.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("y.txt", "a, b\r\nc\r\n" * 6),
        ("y.txt", "\ufeffLabel\n" + "a, b\nc\n" * 6 + "\n"),
        ("y.csv", '"a, b"\nc\n' * 6),
        ("y.csv", "Title\n\nid;label\n" + "1;a, b\n2;c\n" * 6),
        ("y.csv", ",kind\n" + '1,"a, b"\n2,c\n' * 6),
        ("y.csv:kind", "kind,id\n" + '"a, b",1\nc,2\n' * 6),
    ],
)
def test_label_files_of_every_form_are_read(name, content):
    Path(name.partition(":")[0]).write_bytes(content.encode())
    assert read_data("X.npy", labels=name).y.tolist() == ["a, b", "c"] * 6


@pytest.mark.parametrize("content", ["a\nb\n" * 6 + "a\n", "label\n" + "a\n" * 11, "c\n" + "a\nb\n" * 6])
def test_labels_never_slip_by_a_row(content):
    Path("y.txt").write_text(content)
    with pytest.raises(ValueError, match="X.npy has 12 rows but y.txt has 1[13]"):
        read_data("X.npy", labels="y.txt")


def test_labels_match_classes_across_formats():
    assert matched_codes(np.array([7, 8, 1]), ["1.0", "7", "x"])[0].tolist() == [1, -1, 0]
    assert matched_codes(np.array(["7.0", "x"], dtype=object), [1, 7])[0].tolist() == [1, -1]
    assert matched_codes(np.array(["007", "A"], dtype=object), ["7", "a"])[1] == ["007", "A"]


@pytest.mark.parametrize("classes", [["FALSE", "TRUE"], ["False", "True"], [False, True]])
@pytest.mark.parametrize("labels", [["TRUE", "FALSE"], ["true", "false"], [True, False]])
def test_true_and_false_match_as_any_program_spells_them(labels, classes):
    assert matched_codes(np.array(labels), classes)[0].tolist() == [1, 0]


class LeavesAMark:
    def __reduce__(self):
        return Path.touch, (Path("mark"),)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("bad.npy", lambda name: np.save(name, np.array([[LeavesAMark()]]))),
        ("bad.npz", lambda name: np.savez(name, X=np.array([[LeavesAMark()]]))),
        ("bad.pt", lambda name: torch.save(LeavesAMark(), name)),
        ("bad.pkl", lambda name: Path(name).write_bytes(pickle.dumps(LeavesAMark()))),
    ],
)
def test_a_pickle_is_never_run(name, save):
    save(name)
    with pytest.raises(ValueError, match=f"{name}.*pickle"):
        read_data(name)
    assert not Path("mark").exists()


@pytest.mark.parametrize("name", ["half.npy", "X.npy.gz", "plain.npz", "data.safetensors", "dict.pt", "old.pt"])
@pytest.mark.parametrize("share", [0.05, 0.5, 0.95])
def test_a_file_cut_short_is_refused(name, share):
    (WITH_LABELS | WITHOUT_LABELS)[name](name)
    content = Path(name).read_bytes()
    Path(name).write_bytes(content[: int(share * len(content))])
    with pytest.raises(ValueError, match=name):
        read_data(name)


def test_a_header_that_claims_terabytes_is_refused():
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**6)})
    Path("big.npy").write_bytes(header.getvalue())
    Path("big.npy.gz").write_bytes(gzip.compress(header.getvalue()))
    with zipfile.ZipFile("big.npz", "w") as archive:
        archive.writestr("X.npy", header.getvalue())
    for name in ("big.npy", "big.npy.gz", "big.npz"):
        with pytest.raises(ValueError, match="header claims|over the limit"):
            read_data(name)


def test_a_sparse_file_cannot_point_outside_itself_or_beyond_memory(monkeypatch):
    np.savez("bad.npz", format="csr", shape=[1, 2], data=[1.0], indices=[5], indptr=[0, 1])
    with pytest.raises(ValueError, match="SciPy sparse matrix, is cut short or damaged"):
        read_data("bad.npz")
    Path("wide.svm").write_text("1 100000000:1\n")
    monkeypatch.setattr(limits, "free_bytes", lambda device: 10**9)
    with pytest.raises(ValueError, match="100,000,000 features needs"):
        read_data("wide.svm")
