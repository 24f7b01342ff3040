"""The features of a table, against scikit-learn's own and by hand, and a model that takes the table itself."""

import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.feature_extraction.text import TfidfVectorizer

import tracenorm_torch as tn
from tracenorm_torch.features import TableEncoder
from tracenorm_torch.features.tables import encoder as table
from tracenorm_torch.features.tables.words import split_words

FRAME = pd.DataFrame(
    {
        "id": range(6),
        "age": [20, None, 40, 60, 20, 40],
        "port": ["S", "C", None, "S", "C", "S"],
        "note": ["red boat on the river", "old red house by the road", "a small boat in the bay"] * 2,
    }
)
Y = np.array(["sea", "land", "sea"] * 2)


def test_numbers_gaps_and_categories_become_what_a_person_would_write():
    encoder = TableEncoder.fit(FRAME.drop(columns="note"))
    assert encoder.feature_names == ["age", "age missing", "port=", "port=C", "port=S"]
    ages = np.array([20, 40, 60, 20, 40])
    later = pd.DataFrame({"PORT": ["S", "Q", "NA"], "other": 1, "age": [60, None, 1e9]})
    scaled = (np.array([60, 40]) - ages.mean()) / ages.std()
    np.testing.assert_allclose(
        encoder.encode(later), [[scaled[0], 0, 0, 0, 1], [scaled[1], 1, 0, 0, 0], [20, 0, 1, 0, 0]], 1e-6
    )


def test_numbers_alone_stay_as_they_are_and_a_later_gap_is_filled():
    encoder = TableEncoder.fit(pd.DataFrame({"a": [1.5, 2.5, 1e6], "b": [3, 4, 5]}))
    assert encoder.encode(pd.DataFrame({"b": [7], "a": [None]})).tolist() == [[2.5, 7]]


@pytest.mark.parametrize("columns", [["age"], ["age", "port"], ["age", "note"]])
def test_no_rows_give_no_features(columns):
    encoder = TableEncoder.fit(FRAME[columns])
    assert encoder.encode(FRAME.head(0)).shape == (0, encoder.dim)


def test_tune_leaves_out_the_column_that_the_labels_came_from():
    frame = pd.concat([FRAME.assign(place=Y)] * 4, ignore_index=True)
    assert tn.tune(frame, frame["place"], validation=0.25).model.encoder.columns == ["age", "port", "note"]


def test_tune_warns_of_labels_whose_index_has_another_order():
    frame = pd.concat([FRAME.assign(place=Y)] * 4, ignore_index=True)
    with pytest.warns(UserWarning, match="by position"):
        tn.tune(frame[["age", "port"]].iloc[::-1], frame["place"], validation=0.25)


def test_one_wild_cell_does_not_flatten_its_column():
    values = np.random.default_rng(0).normal(size=300)
    frame = pd.DataFrame({"a": [999999, *values[1:]], "b": ["x", "z"] * 150})
    assert TableEncoder.fit(frame).encode(frame)[1:, 0].std() == pytest.approx(1, abs=0.05)


def test_text_is_the_sparse_tfidf_of_words_and_of_grams():
    texts = FRAME["note"][:3].tolist()
    later = ["The red, red BOAT!", "unheard", None]
    X = TableEncoder.fit(texts).encode(later)
    words = TfidfVectorizer(token_pattern=r"\w+", sublinear_tf=True).fit(texts).transform(["the red red boat", "", ""])
    assert X.format == "csr"
    np.testing.assert_allclose(X.toarray()[:, : words.shape[1]], words.toarray() / 2**0.5, 1e-6)
    np.testing.assert_allclose(np.linalg.norm(X.toarray(), axis=1), [1, 0, 0], 1e-6)


@pytest.mark.parametrize(
    "path",
    [
        "train/{}/{}.png",
        "train/{}/photo {} of me at the beach in May.JPG",
        "train/{}/{:c}.jpeg",
        "Copy of my {} on the beach at sunset/{}.jpg",
        "https://example.org/{}/{:c}.jpg?w=200",
        "https://example.org/get?file={}/{:c}.jpg",
    ],
)
def test_paths_of_images_are_no_text_since_their_folders_name_the_classes(path):
    labels = ["cat", "dog"] * 13
    paths = [path.format(label, 97 + row) for row, label in enumerate(labels)]
    with pytest.raises(ValueError, match=r"only the names of images: .*tn\.features"):
        tn.tune(paths, labels)
    assert TableEncoder.fit(pd.DataFrame({"picture": paths, "size": np.arange(26) / 3})).columns == ["size"]


@pytest.mark.parametrize(
    "ending", [" http://example.org/1.jpg", " www.example.org/1.jpg", ", see 1.png", ".png?", "\n\nAttachment: 1.png"]
)
def test_text_that_ends_in_an_images_name_is_still_text(ending):
    assert TableEncoder.fit([f"a cat at number {row}{ending}" for row in range(30)]).kinds == ["text"]


def test_codes_beside_images_are_still_features():
    frame = pd.DataFrame({"picture": [f"{row}.png" for row in range(30)], "formula": [f"C{n}H" for n in range(30)]})
    assert TableEncoder.fit(frame).columns == ["formula"]


@pytest.mark.parametrize("files", ["photos", ["new.png"], [Path("new.png")]])
def test_files_in_place_of_features_are_sent_to_a_reader_or_an_encoder(files):
    with pytest.raises(ValueError, match=r"tn\.io\.read_data reads files.*`encoder`"):
        tn.fit(np.eye(2), [0, 1]).model.predict(files)


def test_words_are_found_in_any_script():
    assert split_words("Ｓtraße, हिन्दी — 北京ok") == ["strasse", "हिन्दी", "北", "京", "ok"]


@pytest.fixture(scope="module")
def model():
    return tn.fit(TableEncoder.fit(FRAME).encode(FRAME), Y, lam_ratio=0.05, standardize=False).model


def test_a_model_keeps_its_encoder_and_takes_a_frame_or_a_file(model, tmp_path):
    model.save(tmp_path / "m")
    FRAME.iloc[:, ::-1].to_csv(tmp_path / "a.csv", index=False, sep=";", decimal=",")
    for loaded in (tn.load(tmp_path / "m"), pickle.loads(pickle.dumps(model))):
        assert loaded.predict(FRAME.drop(columns="id")).tolist() == Y.tolist()
        read = tn.io.read_data(tmp_path / "a.csv", like=loaded).X
        np.testing.assert_allclose(loaded.predict_proba(read), model.predict_proba(FRAME))
    assert model.predict(FRAME[:0]).shape == (0,)


def test_one_string_could_be_a_text_or_a_file_and_is_refused(model):
    with pytest.raises(ValueError, match="put a text in a list"):
        model.predict("new.csv")


def test_features_of_another_encoder_are_refused(model):
    other = tn.io.read_data(FRAME.assign(age=FRAME["age"] + 5, label=Y))
    assert other.X.shape[1] == model.in_features
    with pytest.raises(ValueError, match="like=model"):
        model.predict(other.X)
    with pytest.raises(ValueError, match="no column named 'port'"):
        model.predict(FRAME.drop(columns="port"))


def test_a_stored_encoder_gives_the_features_that_it_gave():
    encoder = tn.features.load_encoder(Path(__file__).parents[1] / "formats" / "table-encoder-2.safetensors")
    row = encoder.encode(pd.DataFrame({"age": [None], "port": ["C"], "note": ["The boat"]})).toarray()[0]
    found = {name: round(float(value), 2) for name, value in zip(encoder.feature_names, row, strict=True) if value}
    words = {"note words: boat": 0.56, "note words: the": 0.43, "note grams:  the": 0.5, "note grams: the ": 0.5}
    assert found == {"age": 0.27, "age missing": 1, "port=C": 1} | words


def test_a_backbone_adds_its_centred_embedding_and_must_not_change(monkeypatch):
    def embed(name, texts, device):
        angles = np.array([len(text) for text in texts], np.float32)
        return np.column_stack([np.cos(angles), np.sin(angles)])

    monkeypatch.setattr(table, "embed_sentences", embed)
    monkeypatch.setattr(table, "_TEXTS_A_STEP", 2)
    encoder, vectors = TableEncoder.fit(FRAME, text_backbone="org/name"), embed("", FRAME["note"], None)
    np.testing.assert_allclose(encoder.encode(FRAME).toarray()[:, -2:], (vectors - vectors.mean(0)) / 2**0.5, atol=1e-6)
    monkeypatch.setattr(table, "embed_sentences", lambda *call: -embed(*call))
    with pytest.raises(ValueError, match="other weights"):
        encoder.encode(FRAME)
    with pytest.raises(ValueError, match="no column of text"):
        TableEncoder.fit(FRAME[["age"]], text_backbone="org/name")


def test_a_missing_extra_gives_its_install_command(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "sentence_transformers", None)
    with pytest.raises(ValueError, match=r"tracenorm-torch\[text\]"):
        TableEncoder.fit(FRAME, text_backbone=str(tmp_path))


def test_evaluate_takes_a_frame_and_lists_of_labels(model):
    assert tn.evaluate(model, FRAME, Y)["accuracy"] == 1
    lists = pd.Series([["sea"], ["land", "old"], ["sea"]] * 2)
    tagger = tn.fit(TableEncoder.fit(FRAME).encode(FRAME), lists, loss=tn.losses.Logistic()).model
    assert not tagger.fit_info["standardize"]
    assert tn.evaluate(tagger, FRAME[:1], lists[:1])["micro_f1"] == 1


def test_a_category_that_pandas_made_a_number_is_still_that_category():
    encoder = TableEncoder.fit(pd.DataFrame({"zone": ["01", "02", "2", "1.50", "A"] * 4}).astype("category"))
    rows = encoder.encode(pd.DataFrame({"zone": [1, 2, 1.5, 3]}))
    assert [np.compress(row, encoder.feature_names).tolist() for row in rows] == [
        ["zone=01"],
        ["zone=2"],
        ["zone=1.50"],
        [],
    ]


@pytest.mark.parametrize("shaped", [pd.DataFrame, lambda y: pd.DataFrame(y, dtype="category"), lambda y: y[:, None]])
def test_one_column_of_words_is_labels(shaped):
    X, y = np.tile(np.eye(3), (8, 1)), np.tile(Y, 4)
    assert tn.fit(X, shaped(y)).model.predict(X).tolist() == y.tolist()
    assert tn.tune(X, shaped(y), validation=(X, shaped(y))).model.classes == ["land", "sea"]
    assert tn.fit_path(X, shaped(y), validation=(X, shaped(y)), lam_ratios=[0.5]).best.model.classes == ["land", "sea"]
