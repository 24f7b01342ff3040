import numpy as np
import pandas as pd
import pytest
import torch

import tracenorm_torch as tn
from tests import truth

X, Y = (np.asarray(part) for part in truth.blobs(40, 4, 3))
TABLE = pd.DataFrame(X, columns=list("abcd"))
LABELS = {
    "interval": pd.cut(Y, 3),
    "period": pd.period_range("2020-01", periods=3, freq="M")[Y],
    "date": pd.to_datetime(Y, unit="D").as_unit("ns"),
    "zoned": pd.to_datetime(Y, unit="h", utc=True),
    "duration": pd.to_timedelta(Y, unit="h"),
    "categorical dates": pd.Categorical(pd.to_datetime(Y, unit="D")),
    "categorical": pd.Categorical.from_codes(Y, ["x", "y", "z", "unused"]),
    "nullable": pd.array(Y, "Int64"),
}


@pytest.fixture(scope="module")
def model():
    return tn.fit(TABLE, Y, seed=0).model


def test_a_table_that_was_read_is_matched_by_name(model, tmp_path):
    TABLE.assign(e=1.5, label=Y).iloc[:, ::-1].rename(columns=str.upper).to_csv(tmp_path / "new.csv", index=False)
    new = tn.io.read_data(tmp_path / "new.csv")
    np.testing.assert_allclose(model.predict_proba(new.X[5:]), model.predict_proba(X[5:]))
    assert tn.evaluate(model, new.X, new.y)["accuracy"] == (model.predict(X) == Y).mean()


def test_a_table_that_lacks_a_column_is_refused(model):
    with pytest.raises(ValueError, match="no column named 'c'"):
        model.predict(tn.io.read_data(TABLE.rename(columns={"c": "e"}).assign(label=Y)).X)


@pytest.mark.parametrize("cells", [list(X), X.tolist(), list(X[:, None]), list(torch.from_numpy(X))])
def test_a_column_of_vectors_is_the_features(model, cells):
    frame = pd.DataFrame({"id": range(len(X)), "vector": pd.Series(cells, dtype=object), "tags": [["a"]] * len(X)})
    with pytest.warns(UserWarning, match="other columns of X are skipped"):
        fitted = tn.fit(frame, Y, seed=0).model
    assert fitted.inputs["vector_column"] == "vector"
    np.testing.assert_allclose(fitted.predict_proba(frame[["vector"]]), model.predict_proba(X), atol=1e-9)
    np.testing.assert_allclose(fitted.predict_proba(frame["vector"]), model.predict_proba(X), atol=1e-9)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"v": [None, *X[1:]]}, "column 'v' of X.*row 0 .* holds no vector"),
        ({"v": [*X[:-1], X[0, :3]]}, "row 39 .* has 3 numbers"),
        ({"v": list(X), "w": list(X)}, "several columns of vectors"),
    ],
)
def test_doubtful_vectors_are_refused(columns, message):
    with pytest.raises(ValueError, match=message):
        tn.fit(pd.DataFrame(columns), Y)


@pytest.mark.parametrize("kind", LABELS)
def test_labels_of_any_pandas_type_are_the_classes_that_read_data_finds(model, kind, tmp_path):
    labels = pd.Series(LABELS[kind])
    tn.fit(X, labels, seed=0).model.save(tmp_path / "m")
    loaded, read = tn.load(tmp_path / "m"), tn.io.read_data(TABLE.assign(label=labels)).y
    assert ((loaded.predict(X) == read) == (model.predict(X) == Y)).all()
    assert tn.evaluate(loaded, X, list(labels))["accuracy"] == (model.predict(X) == Y).mean()
    with pytest.raises(ValueError, match="row 4"):
        tn.fit(X, labels.mask(labels.index == 4))
