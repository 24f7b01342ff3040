import gzip

import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import dump_svmlight_file

from tracenorm_torch.io import read_data
from tracenorm_torch.io.dataset import Request
from tracenorm_torch.io.reading import read


@pytest.mark.parametrize("zero_based", [True, False])
def test_it_reads_what_scikit_learn_writes(tmp_path, zero_based):
    X, y = scipy.sparse.random(50, 20, density=0.3, random_state=0), np.arange(50) % 3
    dump_svmlight_file(X, y, str(tmp_path / "data"), zero_based=zero_based, comment="hello", query_id=y)
    data = read_data(tmp_path / "data")
    assert scipy.sparse.issparse(data.X)
    assert abs(data.X - X).max() < 1e-15
    assert data.y.tolist() == y.tolist()


@pytest.mark.parametrize("encode", [str.encode, lambda text: gzip.compress(text.encode("utf-8-sig"))])
def test_comments_qid_unsorted_indices_and_empty_rows_are_read(saved, encode):
    data = read_data(saved(encode("# 9:9\r\n+1 qid:7 3: 2\t1:.5 # 4:4\r\n\r\n-1\r\n1.0 2:1e1 ")))
    assert data.X.toarray().tolist() == [[0.5, 0, 2], [0, 0, 0], [0, 10, 0]]
    assert data.y.tolist() == [1, -1, 1]


def test_a_test_file_keeps_the_training_base_and_width(saved):
    train = read_data(saved("1 0:1 3:1\n2 1:1\n"))
    assert read_data(saved("1 1:5\n", "test"), like=train).X.toarray().tolist() == [[0, 5, 0, 0]]
    assert read_data(saved("1:5\n", "unlabelled"), like=train).y is None
    with pytest.warns(UserWarning, match="outside the training file's 0 to 3"):
        assert read_data(saved("1 1:5 9:1\n", "wider"), like=train).X.toarray().tolist() == [[0, 5, 0, 0]]


def test_an_unknown_base_is_not_guessed(saved):
    with pytest.raises(ValueError, match="--index-base"):
        read([saved("1 1:5\n")], Request(like={"features": 3}))
    assert read([saved("1 1:5\n")], Request(like={"features": 3}, index_base=0)).X.toarray().tolist() == [[0, 5, 0]]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1 2:1 1:1 2:3", "repeats index 2"),
        (f"1 {2**63}:1", "over the limit"),
        (f"1 {2**31}:1", "over the limit"),
        ("1 -1:1", "INDEX:VALUE"),
        ("1 1.5:1", "INDEX:VALUE"),
        ("1 1e1:1", "INDEX:VALUE"),
        ("1 3", "INDEX:VALUE"),
        ("1 3:", "not a finite number"),
        ("1 3:nan", "not a finite number"),
        ("1 3:1:2", "not a finite number"),
        ("3:1", "no label"),
    ],
)
def test_a_bad_line_is_named(saved, line, cause):
    with pytest.raises(ValueError, match=f"data.txt, line 3: .*{cause}"):
        read_data(saved(f"1 1:1\n\n{line}\n"))


@pytest.mark.parametrize("name", ["data.txt", "data.csv"])
@pytest.mark.parametrize("counts", ["", "4 3 9\n"])
def test_label_sets_stay_sparse(saved, name, counts):
    data = read_data(saved(f"{counts}8,2 0:1\n 1:2\n  2, 5   2:3  \n5,5 0:4\n", name))
    assert data.X.toarray().tolist() == [[1, 0, 0], [0, 2, 0], [0, 0, 3], [4, 0, 0]]
    assert data.y.toarray().tolist() == [[1, 0, 1], [0, 0, 0], [1, 1, 0], [0, 1, 0]]
    assert data.inputs["label_names"] == [2, 5, 8]


def test_a_test_file_keeps_the_training_labels(saved):
    train = read_data(saved("8,2 1:1\n5 2:1\n"))
    assert read_data(saved("8 1:1\n 1:1\n", "test"), like=train).y.toarray().tolist() == [[0, 0, 1], [0, 0, 0]]
    with pytest.warns(UserWarning, match="1 label.* lacks: 7"):
        assert read_data(saved("7,5 1:1\n", "test"), like=train).y.toarray().tolist() == [[0, 1, 0]]


def test_a_line_of_counts_gives_the_width_and_shows_lost_rows(saved):
    assert read_data(saved("2 4 2\n0 1:1\n1 2:1\n")).X.toarray().tolist() == [[0, 1, 0, 0], [0, 0, 1, 0]]
    with pytest.raises(ValueError, match="has 2 examples, but its first line counts 3"):
        read_data(saved("3 4 2\n0 1:1\n1 2:1\n"))
