"""Features as other programs save them: by columns, in HDF5, and in a file for each process or batch."""

import json
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
import scipy.io
import scipy.sparse
import torch

import tracenorm_torch as tn
from tests.io.test_arrays import OneOfFive, dense
from tracenorm_torch.io import read_data
from tracenorm_torch.io.arrays.hdf5 import Hdf5Rows
from tracenorm_torch.io.dataset import Request
from tracenorm_torch.io.reading import read
from tracenorm_torch.linalg.operators.conversion import as_matrix

X, Y = np.arange(36, dtype=np.float32).reshape(12, 3) / 4, np.arange(12) % 3
FRAME = pd.DataFrame({"embedding": list(X), "label": Y})
TABLE = pa.table({"label": Y, "v": pa.FixedSizeListArray.from_arrays(X.ravel().astype("f2"), 3)})
TX, TY = torch.tensor(X), torch.tensor(Y)
BATCHES = list(zip(TX.split(5), TY.split(5), strict=True))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save_hdf5(name, features=X, **options):
    with h5py.File(name, "w", userblock_size=1024) as file:
        file.create_dataset("train/features", data=features, **options)
        file["train/labels"] = Y


def save_matlab_hdf5(name):
    with h5py.File(name, "w", userblock_size=512) as file:
        for key, value in {"X": X, "Y": Y[:, None] + 0.0}.items():
            file.create_dataset(key, data=value.T).attrs["MATLAB_class"] = np.bytes_("double")


def save_stream(name):
    with pa.ipc.new_stream(name, TABLE.schema) as writer:
        writer.write_table(TABLE, max_chunksize=5)


def save_series(save):
    def write(name):
        Path(name).mkdir()
        for number, rows in zip((1, 2, 10), (slice(0, 5), slice(5, 6), slice(6, 12)), strict=True):
            save(f"{name}/{number}-", rows)

    return write


def save_apart(stem, rows):
    torch.save(TX[rows], f"{stem}features.pt")
    torch.save(TY[rows], f"{stem}labels.pt")


FORMS = {
    "lists.parquet": lambda name: FRAME.to_parquet(name, row_group_size=5),
    "fixed.parquet": lambda name: pa.parquet.write_table(TABLE, name),
    "scalars.parquet": lambda name: pd.DataFrame(X, columns=list("abc")).assign(y=Y).to_parquet(name),
    "categories.parquet": lambda name: FRAME.astype({"label": "category"}).to_parquet(name),
    "data.feather": lambda name: FRAME.to_feather(name, chunksize=5),
    "stream.arrow": save_stream,
    "data.jsonl": lambda name: FRAME.to_json(name, orient="records", lines=True),
    "lists.csv": lambda name: FRAME.assign(embedding=X.tolist()).to_csv(name, index=False),
    "printed.csv": lambda name: FRAME.to_csv(name, index=False),
    "tensors.tsv": lambda name: FRAME.assign(embedding=list(map(str, TX))).to_csv(name, index=False, sep="\t"),
    "plain.h5": save_hdf5,
    "compressed.h5": lambda name: save_hdf5(name, X[:, :, None], chunks=(5, 2, 1), compression="gzip"),
    "old.mat": lambda name: scipy.io.savemat(name, {"fea": X, "gnd": Y + 0.0}),
    "sparse.mat": lambda name: scipy.io.savemat(name, {"train": {"X": scipy.sparse.csc_array(X), "Y": Y[:, None]}}),
    "new.mat": save_matlab_hdf5,
    "shard-*.jsonl": lambda name: [
        FRAME[6 * n : 6 * n + 6].to_json(name.replace("*", str(n)), orient="records", lines=True) for n in range(2)
    ],
    "pooled.pt": lambda name: torch.save({"feats": TX[:, :, None, None], "targets": TY}, name),
    "numpy.pt": lambda name: torch.save({"X": np.asfortranarray(X.astype(">f8")), "y": list(Y)}, name),
    "pairs.pt": lambda name: torch.save(BATCHES, name),
    "records.pt": lambda name: torch.save([{"x": x, "y": y.tolist()} for x, y in BATCHES], name),
    "lists.pt": lambda name: torch.save({"features": list(TX.split(4)), "labels": list(TY.split(4))}, name),
    "examples.pt": lambda name: torch.save(list(zip(TX, Y.tolist(), strict=True)), name),
    "ranks": save_series(lambda stem, rows: torch.save({"x": TX[rows], "y": TY[rows]}, f"{stem}rank.pt")),
    "two-series": save_series(save_apart),
    "parts": save_series(lambda stem, rows: FRAME[rows].to_parquet(f"{stem}part.parquet", index=False)),
    "sparse": save_series(
        lambda stem, rows: (
            scipy.sparse.save_npz(f"{stem}X.npz", scipy.sparse.csr_array(X[rows])),
            np.save(f"{stem}y.npy", Y[rows]),
        )
    ),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_examples_whole_and_in_shares(name):
    FORMS[name](name)
    shares = [read([name], Request(processes=OneOfFive(index=index))) for index in range(5)]
    assert [share.X.shape[0] for share in shares] == [2, 2, 3, 2, 3]
    for parts in ([read_data(name)], shares):
        assert np.array_equal(np.concatenate([dense(part) for part in parts]), X)
        assert np.concatenate([part.y for part in parts]).tolist() == Y.tolist()


def test_a_process_decodes_only_its_row_groups():
    pd.concat([FRAME] * 5).to_parquet("a.parquet", row_group_size=12, index=False)
    content = bytearray(Path("a.parquet").read_bytes())
    start = pa.parquet.ParquetFile("a.parquet").metadata.row_group(1).column(0).data_page_offset
    content[start : start + 16] = b"\xff" * 16
    Path("a.parquet").write_bytes(content)
    assert np.array_equal(read(["a.parquet"], Request(processes=OneOfFive(index=4))).X, X)
    with pytest.raises(ValueError, match="a.parquet is cut short or damaged"):
        read_data("a.parquet")


def test_partitions_give_their_files_a_column():
    FRAME.assign(label=np.array(["007", "a b", "7"])[Y], year=2020).to_parquet("data", partition_cols=["year", "label"])
    data = read_data("data")
    assert data.y[data.X[:, 0].argsort()].tolist() == ["007", "a b", "7"] * 4


def save_with_class_names(name, codes, feature):
    about = json.dumps({"info": {"features": {"intent": feature}}})
    pa.parquet.write_table(
        pa.table({"intent": codes, "v": list(X[: len(codes)])}, metadata={"huggingface": about}), name
    )


def test_classes_have_the_names_that_hugging_face_gives():
    names = {"names": ["dog", "cat"], "_type": "ClassLabel"}
    save_with_class_names("a.parquet", [1, -1, 0], names)
    with pytest.warns(UserWarning, match="left out 1 row"):
        data = read_data("a.parquet")
    assert (data.y.tolist(), data.X.tolist()) == (["cat", "dog"], X[[0, 2]].tolist())
    save_with_class_names("test.parquet", [-1, -1], names)
    assert read_data("test.parquet", like=data).y is None
    save_with_class_names("sets.parquet", [[0], [0, 1]], {"feature": names, "_type": "List"})
    assert read_data("sets.parquet").y.toarray().tolist() == [[0, 1], [1, 1]]
    save_with_class_names("b.parquet", [1, 0], names)
    assert read_data("b.parquet", like=tn.fit(X, Y % 2, lam_ratio=1).model).y.tolist() == [1, 0]
    save_with_class_names("c.parquet", [1, 0], names | {"names": ["cat", "dog"]})
    with pytest.raises(ValueError, match="number their classes differently"):
        read_data(["b.parquet", "c.parquet"])


@pytest.mark.filterwarnings("ignore:.*left out 1 row")
def test_weights_never_slip_past_a_row_without_a_label():
    save_with_class_names("a.parquet", [1, -1, 0], {"names": ["dog", "cat"], "_type": "ClassLabel"})
    np.save("w.npy", [1.0, 2.0, 3.0])
    with pytest.raises(ValueError, match="a.parquet has 2 rows but w.npy has 3"):
        read_data("a.parquet", weights="w.npy")


def test_shards_must_have_the_same_columns_in_any_order():
    frame = pd.DataFrame(X, columns=["a.x", "b", "c"]).assign(y=Y)
    frame[:6].to_parquet("0.parquet")
    frame.iloc[6:, ::-1].to_parquet("1.parquet")
    assert np.array_equal(read_data("*.parquet").X, X)
    frame.drop(columns="b").to_parquet("2.parquet")
    with pytest.raises(ValueError, match="only one of 0.parquet and 2.parquet has 'b'"):
        read_data("*.parquet")


def test_a_virtual_dataset_whose_source_is_gone_is_refused():
    save_hdf5("source.h5")
    layout = h5py.VirtualLayout(X.shape, X.dtype)
    layout[:] = h5py.VirtualSource("source.h5", "train/features", X.shape)
    with h5py.File("all.h5", "w") as file:
        file.create_virtual_dataset("X", layout)
    assert np.array_equal(dense(read_data("all.h5")), X)
    Path("source.h5").unlink()
    with pytest.raises(ValueError, match="source.h5.* is gone"):
        read_data("all.h5")


def test_records_are_not_taken_for_text():
    pd.DataFrame({"image": [{"path": "a.png"}] * 12, "a": X[:, 0], "label": Y}).to_parquet("a.parquet")
    with pytest.raises(ValueError, match="'image'.* holds records"):
        read_data("a.parquet")


def test_an_empty_partition_is_passed_over():
    FORMS["parts"]("parts")
    FRAME[:0].to_parquet("parts/0-part.parquet", index=False)
    assert np.array_equal(read_data("parts").X, X)


@pytest.mark.parametrize("labels", [pd.cut(Y, 3), pd.to_datetime(Y, unit="D"), pd.array(Y, "Int64")])
def test_labels_of_any_pandas_type_are_classes(labels):
    frame = FRAME.assign(label=labels)
    assert pd.factorize(read_data(frame).y)[0].tolist() == Y.tolist()
    with pytest.raises(ValueError, match="row 4"):
        read_data(frame.assign(label=frame["label"].mask(frame.index == 4)))


def test_hdf5_stays_on_disk_and_gives_rows_in_any_order():
    for name in ("plain.h5", "compressed.h5"):
        FORMS[name](name)
    assert isinstance(read_data("plain.h5").X, np.memmap)
    chunked, rows = read_data("compressed.h5").X, [11, 0, 7, 7, 4]
    assert isinstance(chunked.shards[0], Hdf5Rows)
    assert np.array_equal(as_matrix(chunked).take(torch.tensor(rows)).to_dense(), X[rows])


@pytest.mark.parametrize("kind", ["frame", "parquet", "csv"])
def test_columns_beside_vectors_are_left_out_or_kept(kind):
    frame = FRAME.assign(id=[f"{row:03}" for row in range(12)], score=0.5, tokens=[[1, 2]] * 12)
    frame.to_parquet("parquet")
    frame.to_csv("csv", index=False)
    data = read_data(frame if kind == "frame" else kind, keep="id")
    assert data.roles == {"labels": ["label"], "vectors": ["embedding"], "ids": ["id"], "left out": ["score", "tokens"]}
    assert np.array_equal(data.X, X)
    assert data.kept["id"].tolist() == frame["id"].tolist()


@pytest.mark.parametrize(
    ("cell", "cause"),
    [(None, "empty"), ([1.0, 2.0], "has 2 numbers, but the first has 3"), ([1.0, np.nan, 2.0], "NaN")],
)
@pytest.mark.parametrize(("name", "place"), [("a.parquet", "row 7"), ("a.csv", "line 9")])
def test_a_bad_vector_is_named_with_its_place(cell, cause, name, place):
    frame = FRAME.assign(embedding=[cell if row == 7 else x for row, x in enumerate(X.tolist())])
    frame.to_parquet("a.parquet")
    frame.to_csv("a.csv", index=False)
    with pytest.raises(ValueError, match=f"{name}.*{place}.*{cause}"):
        read_data(name)


def test_long_vectors_are_read_unless_numpy_shortened_them():
    vectors = np.random.default_rng(0).normal(size=(2, 8192))
    pd.DataFrame({"v": vectors.tolist(), "label": ["a", "b"]}).to_csv("a.csv", index=False)
    assert np.array_equal(read_data("a.csv").X, vectors)
    pd.DataFrame({"v": list(vectors), "label": ["a", "b"]}).to_csv("a.csv", index=False)
    with pytest.raises(ValueError, match=r"printed with \.\.\."):
        read_data("a.csv")


def test_of_two_columns_of_vectors_the_user_chooses():
    pd.DataFrame({"a": list(X), "b": list(-X), "label": Y}).to_parquet("a.parquet")
    with pytest.raises(ValueError, match="a.parquet:COLUMN"):
        read_data("a.parquet")
    train = read_data("a.parquet:b")
    assert np.array_equal(read_data("a.parquet", like=train).X, -X)


@pytest.mark.parametrize("name", ["a.parquet", "a.csv", "a.jsonl"])
def test_lists_of_labels_are_label_sets(name):
    frame = pd.DataFrame({"embedding": X[:3].tolist(), "labels": [["b", "a"], [], ["c"]]})
    frame.to_parquet("a.parquet")
    frame.to_csv("a.csv", index=False)
    frame.to_json("a.jsonl", orient="records", lines=True)
    data = read_data(name)
    assert data.y.toarray().tolist() == [[1, 1, 0], [0, 0, 0], [0, 0, 1]]
    assert data.inputs["label_names"] == ["a", "b", "c"]


@pytest.mark.parametrize(
    "names",
    [
        ("X_train", "y_train", "X_test", "y_test"),
        ("features", "labels", "test_features", "test_labels"),
        ("trainX", "trainY", "testX", "testY"),
        ("Xtr", "ytr", "Xte", "yte"),
        ("X", "y", "X_val", "y_valid"),
        ("train", "train_labels", "test", "labels_test"),
        ("train/x", "train/y", "test/x", "test/y"),
        ("arr_0", "arr_1", "arr_2", "arr_3"),
        ("arr_0", "arr_2", "arr_1", "arr_3"),
    ],
)
def test_each_matrix_of_an_archive_gets_its_own_labels(names):
    np.savez("a.npz", **dict(zip(names, (X, Y, X[::-1], Y[::-1]), strict=True)))
    assert read_data(f"a.npz:{names[0]}").y.tolist() == Y.tolist()
    assert read_data(f"a.npz:{names[2]}").y.tolist() == Y[::-1].tolist()


def test_labels_that_may_be_another_matrixs_are_not_taken():
    np.savez("a.npz", X=X, y=Y, query=X[::-1])
    np.savez("labels.npz", y=Y, y_test=Y[::-1])
    assert read_data("a.npz:query").y is None
    with pytest.raises(ValueError, match="choose one"):
        read_data("a.npz:query", labels="labels.npz")


def test_what_is_not_read_is_named():
    np.savez("a.npz", X=X, y=Y, junk=np.array([{}]))
    with pytest.warns(UserWarning, match="also holds 'junk'"):
        read_data("a.npz")
    torch.save([TX[:6], TX[6:]], "halves.pt")
    with pytest.raises(ValueError, match="If they are batches"):
        read_data("halves.pt")
    torch.save([(TX[:8], TY[:8]), (TX[8:], TY[8:])], "splits.pt")
    with pytest.raises(ValueError, match="choose the features"):
        read_data("splits.pt")
    assert read_data("splits.pt:arr_1/arr_0").y.tolist() == Y[8:].tolist()
    torch.save(torch.utils.data.TensorDataset(TX, TY), "dataset.pt")
    with pytest.raises(ValueError, match="TensorDataset"):
        read_data("dataset.pt")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"% about\n\n@RELATION r\n@data\n", "ARFF"),
        (b"%%MatrixMarket matrix coordinate real general\n", "Matrix Market"),
        (json.dumps([{"a": 1}]).encode(), "JSON document"),
        (json.dumps({"X": [[1]], "y": [0]}).encode(), "JSON document"),
        (b"MATLAB 5.0 MAT-file", "cut short"),
        (b"@relation r\n@attribute a real\n@attribute b real\n@data\n{0 1}\n", "sparse"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (b"PAR1\x15\x04", "cut short"),
        (b"\x89HDF\r\n\x1a\n", "damaged"),
    ],
)
def test_a_file_that_is_not_read_is_named(content, message):
    Path("data").write_bytes(content)
    with pytest.raises(ValueError, match=f"data .*{message}"):
        read_data("data")


def test_a_number_type_that_is_not_read_is_named():
    torch.save(TX.to(torch.float8_e4m3fn), "a.pt")
    with pytest.raises(ValueError, match=r"float8_e4m3fn.*tensor.float\(\)"):
        read_data("a.pt")


def test_a_missing_extra_gives_its_install_command(monkeypatch):
    save_hdf5("a.h5")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ValueError, match=r"pip install 'tracenorm-torch\[hdf5\]'"):
        read_data("a.h5")


def test_a_model_remembers_the_columns_of_whole_rows_only():
    pd.DataFrame(X, columns=list("abc")).assign(kind=list("xyz") * 4).to_csv("a.csv", index=False)
    data = read_data("a.csv")
    assert tn.fit(data.X[::2].astype("f4"), data.y[::2], lam_ratio=1).model.inputs["columns"] == list("abc")
    for changed in (data.X[:, ::-1], data.X @ np.ones((3, 3)), data.X[:3].T):
        assert tn.fit(changed, data.y[: len(changed)], lam_ratio=1).model.inputs == {}
