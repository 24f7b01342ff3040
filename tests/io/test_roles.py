"""Which columns are labels, features and ids, and how labels find their rows."""

import numpy as np
import pandas as pd
import pytest

from tracenorm_torch.io import read_data

RANDOM = np.random.default_rng(0)
N = 120
Y = np.array(["cat", "dog", "eel"])[np.arange(N) // 40]
BASE = pd.DataFrame({"x": RANDOM.normal(size=N).round(3)})
WORDS = ["red", "green", "small", "old", "house", "boat", "river", "stone"]
SENTENCES = [" ".join(RANDOM.choice(WORDS, 5)) for _ in range(N)]


def pick(*values):
    return [values[row % len(values)] for row in range(N)]


@pytest.fixture(params=["csv", "parquet", "frame"])
def source(request, tmp_path):
    def write(frame, name="data"):
        if request.param == "frame":
            return frame
        getattr(frame, f"to_{request.param}")(path := tmp_path / f"{name}.{request.param}", index=False)
        return path

    return write


COLUMNS = {
    "count": ("numbers", RANDOM.integers(0, 10**6, N)),
    "heat index": ("numbers", RANDOM.normal(size=N)),
    "paid": ("numbers", pick(True, False)),
    "age": ("numbers", pick(20.5, None, 31)),
    "sex": ("categories", pick("f", "m", None)),
    "children": ("categories", pick("0", "1", "2", "3+")),
    "shop_id": ("categories", pick(17, 4, 90)),
    "review": ("text", SENTENCES),
    "templates": ("text", pick(*SENTENCES[:4])),
    "surname": ("text", ["".join(RANDOM.choice(list("abcdefgh"), 7)) for _ in range(N)]),
    "ticket": ("text", [f"{'A/5 ' * (row % 4 == 0)}{1000 + row // 2 * 7}" for row in range(N)]),
    "PassengerId": ("ids", RANDOM.integers(0, 10**6, N)),
    "patient_id": ("ids", np.arange(N) // 3),
    "Sample code number": ("ids", RANDOM.integers(0, 10**6, N)),
    "lfd": ("ids", np.sort(RANDOM.permutation(N + 30)[:N]) + 500),
    "rank": ("numbers", RANDOM.permutation(N)),
    "hash": ("ids", [f"{RANDOM.integers(2**40):x}1" for _ in range(N)]),
    "file": ("ids", [f"{label}/{word}.png" for label, word in zip(Y, SENTENCES, strict=True)]),
    "label_text": ("left out", np.char.upper(Y)),
    "nothing": ("left out", [None] * N),
}


def test_each_column_gets_its_role(source):
    data = read_data(source(pd.DataFrame({name: cells for name, (_, cells) in COLUMNS.items()}).assign(label=Y)))
    found = {name: role for role, names in data.roles.items() for name in names}
    assert found == {name: role for name, (role, _) in COLUMNS.items()} | {"label": "labels"}


@pytest.mark.parametrize("strays", [1, 40])
def test_a_stray_word_never_makes_categories_of_numbers(source, strays):
    frame = BASE.astype(str).assign(label=Y)
    frame.loc[7 : 6 + strays, "x"] = "unknown"
    with pytest.raises(ValueError, match=r"(line 9|row 7 .*), column 1 \('x'\): 'unknown' is not a finite number"):
        read_data(source(frame))


@pytest.mark.parametrize(
    ("columns", "labels"),
    [
        ({"x": BASE["x"], "sex": pick("f", "m"), "target": pick(0, 1)}, "target"),
        ({"text": SENTENCES, "intent": Y}, "intent"),
        ({"text": SENTENCES, "code": pick(111, 222)}, "code"),
        ({"id": range(N), "survived": pick(0, 1), "x": BASE["x"]}, "survived"),
        ({"y": BASE["x"], "x": BASE["x"], "kind": Y}, "kind"),
        ({"survived": pick(0, 1), "sex": pick("f", "m"), "x": BASE["x"]}, None),
        ({"survived": pick(0, 1), "class": pick("First", "Third"), "sex": pick("f", "m"), "x": BASE["x"]}, None),
        ({"island": pick("a", "b"), "x": BASE["x"], "kind": Y}, None),
        ({"x": BASE["x"], "text": SENTENCES}, None),
        ({"sex": pick("f", "m"), "target": BASE["x"]}, None),
    ],
)
def test_labels_are_taken_only_if_they_are_not_in_doubt(columns, labels):
    if labels is None:
        with pytest.raises(ValueError, match="cannot tell which column has the labels: give labels="):
            read_data(pd.DataFrame(columns))
    else:
        assert read_data(pd.DataFrame(columns)).roles["labels"] == [labels]


def test_a_later_file_without_a_header_may_lack_the_labels(saved):
    train = read_data(saved("".join(f"{row},{row % 7}.5,{Y[row]}\n" for row in range(N)), "train.csv"))
    assert train.roles["ids"] == ["column_1"]
    for content in ("900,2.5,cat\n", "900,2.5\n", "2.5\n"):
        assert read_data(saved(content, "new.csv"), like=train).X.tolist() == [[2.5]]


@pytest.mark.parametrize(
    "cells",
    [
        ["['a', 'b c']", "['a']", "[]"],
        ["['a' 'b c']", "['a']", "[]"],
        ['["a","b c"]', '["a"]', "[]"],
        ["('a', 'b c')", "('a',)", "()"],
        ["{'b c', 'a'}", "{'a'}", "set()"],
        ["[np.str_('a'), np.str_('b c')]", "[np.str_('a')]", "[]"],
        ["[a, b c]", "[a]", "[]"],
        ["[ 7 14]", "[7]", "[]"],
        ["[np.int64(7), np.int64(14)]", "[np.int64(7)]", "[]"],
        ["tensor([7, 14])", "tensor([7])", "tensor([], dtype=torch.int64)"],
    ],
)
def test_lists_of_labels_are_read_however_they_were_printed(saved, cells):
    data = read_data(saved(pd.DataFrame({"x": [0.5, 1, 2], "labels": cells}).to_csv(index=False), "a.csv"))
    assert data.y.toarray().tolist() == [[1, 1], [1, 0], [0, 0]]
    assert data.inputs["label_names"] in (["a", "b c"], [7, 14])


@pytest.mark.parametrize("labels", [["[deleted]", "[removed]"], ["(0, 1]", "(1, 2]"], ["good", "very good", "bad"]])
def test_labels_that_only_look_like_several_are_classes(labels):
    assert read_data(BASE.assign(label=pick(*labels))).y.tolist() == pick(*labels)


@pytest.mark.parametrize("mark", " |,;")
def test_joined_labels_need_their_mark(source, mark):
    path = source(BASE.assign(labels=pick("rot", "rust", f"rust{mark}rot")))
    with pytest.raises(ValueError, match="may be several labels.*label_sep="):
        read_data(path)
    assert len(set(read_data(path, label_sep="").y)) == 3
    data = read_data(path, label_sep=mark)
    assert (
        data.y[:3].toarray().tolist() == read_data(path, like=data).y[:3].toarray().tolist() == [[1, 0], [0, 1], [1, 1]]
    )


@pytest.mark.parametrize("ids", [np.arange(N) + 10**18, [f"{row:04}" for row in range(N)], [f"u{r}" for r in range(N)]])
def test_a_file_of_labels_is_joined_on_ids(source, tmp_path, ids):
    features, labels = source(BASE.assign(ID=ids)[:100]), pd.DataFrame({"id": ids, "kind": Y})
    labels[::-1].to_csv(path := tmp_path / "labels.csv", index=False)
    assert read_data(features, labels=path).y.tolist() == Y[:100].tolist()
    labels[1:101].to_csv(path, index=False)
    with pytest.raises(ValueError, match="lacks 1 of the ids"):
        read_data(features, labels=path)


def test_an_archive_is_joined_on_file_names(tmp_path):
    names = [f"{row}.png" for row in range(N)]
    np.savez(tmp_path / "a.npz", features=BASE, filenames=names)
    pd.DataFrame({"image": names, "label": Y})[::-1].to_parquet(tmp_path / "y.parquet", index=False)
    assert read_data(tmp_path / "a.npz", labels=tmp_path / "y.parquet").y.tolist() == Y.tolist()


def test_any_column_of_one_name_joins_but_numbers_of_two_names_do_not(tmp_path):
    names = [f"{row} {text}" for row, text in enumerate(SENTENCES)]
    pd.DataFrame({"label": Y, "name": names})[::-1].to_csv(path := tmp_path / "y.csv", index=False)
    assert read_data(pd.DataFrame({"v": [[0.5, 1]] * N, "name": names}), labels=path).y.tolist() == Y.tolist()
    pd.DataFrame({"id": range(N), "class_id": Y}).to_csv(path, index=False)
    assert read_data(BASE.assign(user_id=np.arange(N) % 30), labels=path).y.tolist() == Y.tolist()


def test_row_numbers_in_different_orders_are_not_trusted(tmp_path):
    BASE.to_csv(tmp_path / "X.csv")
    pd.Series(Y, name="kind")[::-1].to_csv(tmp_path / "y.csv")
    with pytest.raises(ValueError, match="different orders"):
        read_data(tmp_path / "X.csv", labels=tmp_path / "y.csv")


def test_a_column_of_labels_is_no_feature_beside_a_file_of_them(tmp_path):
    np.save(tmp_path / "y.npy", Y)
    assert read_data(BASE.assign(label=Y), labels=tmp_path / "y.npy").X.shape == (N, 1)
