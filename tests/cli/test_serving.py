"""A model in service, from the shell: --init, --coverage and export."""

import json
import re
import sys
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pandas as pd
import pytest
import torch

import tracenorm_torch as tn

RANDOM = np.random.default_rng(0)
y = np.arange(300) % 5
X = (1.5 * RANDOM.normal(size=(5, 8))[y] + RANDOM.normal(size=(300, 8))).astype("f")
TABLE = pd.DataFrame(X[:, :4], columns=list("abcd")).assign(
    kind=np.array(list("uvw"))[y % 3], label=[f"c{c}" for c in y]
)


def outputs_of(path, rows):
    onnx.checker.check_model(path, full_check=True)
    session = onnxruntime.InferenceSession(path)
    return dict(zip((output.name for output in session.get_outputs()), session.run(None, {"x": rows}), strict=True))


def layer(link, classes=None, rank=2, dtype=torch.float32, has_bias=True):
    left, right, bias = (torch.tensor(RANDOM.normal(size=shape), dtype=dtype) for shape in ((8, rank), (5, rank), (5,)))
    model = tn.LowRankLinear(left, right, bias if has_bias else None, classes, link=link)
    model.temperature = 1.7
    model.thresholds = [0.1, 0.3, 0.5, 0.7, 0.9] if link == "sigmoid" and classes is None else None
    return model


MODELS = {
    "text labels": layer("softmax", ["=a", "é", "c", "d", "e"]),
    "numbers, full rank": layer("softmax", [3, 5, 7, 9, 2**40], rank=5, dtype=torch.float64),
    "rank 0": layer("softmax", [0.5, 1, 2, 3, 4], rank=0),
    "one against the rest": layer("sigmoid2", list("abcde"), has_bias=False),
    "many labels": layer("sigmoid"),
    "shares": layer("softmax"),
    "hinge": layer("identity", list("abcde")),
    "regression": layer("identity"),
    "counts": layer("exp"),
    "own loss": layer(None),
    "one score": tn.LinearModel(torch.arange(8.0), 0.5, [False, True], link="sigmoid"),
}


@pytest.mark.parametrize("name", MODELS)
def test_an_exported_model_gives_the_models_outputs(tracenorm, name):
    model = MODELS[name]
    model.save("m")
    assert tracenorm("export m --out m.onnx").code == 0
    found, wanted = outputs_of("m.onnx", X), model.predict(X)
    if name in ("hinge", "regression", "counts", "own loss"):
        np.testing.assert_allclose(found["scores"], model(X).detach(), atol=1e-4)
    else:
        np.testing.assert_allclose(found["probabilities"], model.predict_proba(X), atol=1e-5)
    if model.classes is None:
        np.testing.assert_allclose(found["predictions"], wanted, rtol=1e-4, atol=1e-5)
    else:
        assert found["predictions"].tolist() == wanted.tolist()
    sizes = [np.prod(constant.dims) for constant in onnx.load("m.onnx").graph.initializer]
    assert name != "text labels" or max(sizes) == 8 * 2


@pytest.mark.parametrize("dtype, offset", [("float32", 1e5), ("float64", 1.7e9)])
def test_an_export_keeps_the_digits_of_columns_far_from_zero(tracenorm, dtype, offset):
    far = X.astype(dtype) + offset
    model = tn.fit(far, y).model
    model.save("m")
    tracenorm(f"export m --out m.onnx --dtype {dtype}")
    np.testing.assert_allclose(outputs_of("m.onnx", far)["probabilities"], model.predict_proba(far), atol=1e-3)


def test_a_table_is_tuned_refitted_rejected_and_exported(tracenorm, undrawn):
    TABLE[y < 4].to_csv("old.csv", index=False)
    TABLE[TABLE.columns[::-1]].to_csv("all.csv", index=False)
    tracenorm("tune old.csv --hold-out 0.3 --out old")
    assert tracenorm("train all.csv --init old --out new --json").json["outputs"] == 5
    old, new, table = tn.load("old"), tn.load("new"), pd.read_csv("all.csv")
    assert (new.settings, new.temperature) == (old.settings, old.temperature)
    assert new.encoder.fingerprint() == old.encoder.fingerprint()

    accepted = new.accepts(table, 0.7)
    labels = [row["label"] for row in tracenorm("predict new all.csv --coverage 0.7").rows]
    assert labels == np.where(accepted, new.predict(table), "").tolist() and 0.5 < accepted.mean() < 0.9
    assert tracenorm("evaluate new all.csv --coverage 0.7 --json").json["coverage"] == pytest.approx(accepted.mean())

    assert "encoder is not in the graph" in tracenorm("export new --out m.onnx --coverage 0.7").err
    assert outputs_of("m.onnx", np.asarray(new.encoder.encode(table)))["accepted"].tolist() == accepted.tolist()
    notes = {entry.key: json.loads(entry.value) for entry in onnx.load("m.onnx").metadata_props}
    assert notes == {"classes": new.classes, "features": new.encoder.feature_names}


def test_a_refit_knows_numbered_classes_after_a_word_has_joined_them(tracenorm):
    TABLE.assign(label=y)[y < 4].to_csv("old.csv", index=False)
    TABLE.assign(label=np.where(y < 4, y.astype(str), "other")).to_csv("all.csv", index=False)
    tracenorm("train old.csv --lam 0.05 --class-weight 1=2 --out old")
    assert tracenorm("train all.csv --init old --out new --json").json["note"] == "the model now also predicts 'other'"
    assert tn.load("new").settings["class_weight"] == {"1": 2}


def test_a_refit_of_label_sets_takes_a_new_label(tracenorm, undrawn):
    table = TABLE[list("abcd")]
    tags = ["m|" * int(row[0] > 0) + "z|" * int(row[1] > 0) + f"t{int(row[3] > 0)}" for row in X]
    table.assign(tags=tags).to_csv("old.csv", index=False)
    table.assign(tags=[tag + "|a" * int(row[2] > 0) for tag, row in zip(tags, X, strict=True)]).to_csv("all.csv")
    tracenorm("tune old.csv --labels tags --label-sep | --hold-out 0.3 --out old")
    assert tracenorm("train all.csv --init old --out new").code == 0
    old, new = tn.load("old"), tn.load("new")
    assert new.inputs["label_names"] == ["a", *old.inputs["label_names"]] and new.thresholds[1:] == old.thresholds
    answered = [bool(row["labels"]) for row in tracenorm("predict new all.csv --coverage 0.5").rows]
    assert answered == new.accepts(table, 0.5).tolist()


def test_the_manuals_commands_route_messages(tracenorm, undrawn):
    def messages(intents, count):
        kinds = RANDOM.choice(intents, count)
        texts = [
            " ".join(["please", *(f"{kind}{word}" for word in RANDOM.choice(list("abcdefgh"), 4))]) for kind in kinds
        ]
        return pd.DataFrame({"text": texts, "category": kinds})

    known = ["card", "loan", "pin", "fee"]
    messages(known, 200).to_csv("train.csv", index=False)
    messages(known, 40).to_csv("test.csv", index=False)
    inbox = messages([*known, "sky"], 60)
    inbox[["text"]].to_csv("inbox.csv", index_label="id")
    page = (Path(__file__).parents[2] / "docs" / "serving.md").read_text("utf-8").replace("\\\n", "")
    page = page.partition("## Refit")[0]
    for command in re.findall(r"^tracenorm (.*)", re.sub(r"--text-backbone \S+", "--hold-out 0.3", page), re.MULTILINE):
        if "--init" in command:
            messages(["tax"], 9).to_csv("train.csv", mode="a", header=False, index=False)
        assert tracenorm(command).code == 0
    routed = pd.read_csv("routed.csv", keep_default_na=False)
    assert list(routed) == ["id", "text", "label", "probability"] and "tax" in tn.load("intents.safetensors").classes
    assert (routed.label == inbox.category.replace("sky", "")).mean() > 0.85 and "sky" in set(inbox.category)


def test_the_manuals_reader_unpacks_a_model_of_full_rank(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "serving.md").read_text("utf-8")
    exec(re.search(r"^import json.*?(?=^refitted)", page, re.DOTALL | re.MULTILINE)[0], names := {"np": np})
    model = tn.LowRankLinear(*(torch.tensor(RANDOM.normal(size=(n, 30))) / 6 for n in (40, 35)), classes=range(35))
    model.save(tmp_path / "m")
    assert b"pivots" in (tmp_path / "m").read_bytes()
    rows = RANDOM.normal(size=(9, 40))
    np.testing.assert_allclose(names["predict"](tmp_path / "m", rows)[1], model.predict_proba(rows))


def test_mistakes(tracenorm, monkeypatch):
    MODELS["text labels"].save("m")
    np.savez("a.npz", X=X, y=y)
    for line in ("predict m a.npz", "evaluate m a.npz", "export m --out m.onnx"):
        assert "`tracenorm tune`" in tracenorm(f"{line} --coverage 0.9").mistake
    assert "would overwrite an input" in tracenorm("export m --out m").mistake
    monkeypatch.setitem(sys.modules, "onnx", None)
    assert "tracenorm-torch[onnx]" in tracenorm("export m --out m.onnx").mistake
