"""`tune` on a DataFrame."""

import numpy as np
import pandas as pd

import tracenorm_torch as tn

RANDOM = np.random.default_rng(0)
Y = np.repeat(["bill", "card"], 20)
FRAME = pd.DataFrame(
    {
        "row": range(40),
        "age": np.where(np.arange(40) % 5, RANDOM.normal(40, 9, 40), np.nan),
        "plan": RANDOM.choice(["free", "paid"], 40),
        "message": [f"{RANDOM.choice(['where is', 'I lost'])} my {word} now" for word in Y],
    }
)


def test_the_encoder_learns_from_the_training_rows_alone():
    held = FRAME.assign(plan="family").iloc[:, ::-1]
    tuned = tn.tune(FRAME, Y, validation=(held, Y))
    assert tuned.model.encoder.columns == ["age", "plan", "message"]
    assert "plan=family" not in tuned.model.encoder.feature_names
    assert tuned.model.predict(held.drop(columns="row")).tolist() == Y.tolist()


def test_a_column_of_text_may_have_lists_of_labels():
    lists = pd.Series([[word, *["lost"] * ("lost" in text)] for word, text in zip(Y, FRAME["message"], strict=True)])
    model = tn.tune(FRAME["message"], lists, validation=(FRAME["message"][::3], lists[::3])).model
    assert model.inputs["label_names"] == ["bill", "card", "lost"]
    assert model.predict(["I lost my card now"]).tolist() == [[0, 1, 1]]


def test_signs_are_many_labels_a_row():
    X = RANDOM.normal(size=(40, 2))
    assert isinstance(tn.tune(X, np.sign(X), validation=0.3).settings["loss"], tn.losses.Logistic)
