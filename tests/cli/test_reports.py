"""Metrics, many labels a row, chosen classes and abstaining, from the shell."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics as truth
from sklearn.datasets import dump_svmlight_file

import tracenorm_torch as tn

RANDOM = np.random.default_rng(0)
Y = np.arange(80) % 4
X = 1.5 * np.eye(4, 5)[Y] + RANDOM.normal(size=(80, 5))
TAGS = (X[:, :4] + RANDOM.normal(size=(80, 4)) > 1).astype(int)
FRAME = pd.DataFrame(X, columns=list("abcde"))


@pytest.fixture(autouse=True)
def files(tmp_path):
    np.savez(tmp_path / "a.npz", X=X, y=Y)
    dump_svmlight_file(X, TAGS, str(tmp_path / "tags.svm"), multilabel=True)


def test_train_and_evaluate_report_what_the_library_does(tracenorm):
    trained = tracenorm("train a.npz --lam-ratio 0.05 --test a.npz --per-class --json").json
    model = tn.load("model.safetensors")
    assert trained["log_loss"] == pytest.approx(truth.log_loss(Y, model.predict_proba(X)))
    assert trained.items() >= tn.evaluate(model, X, Y, per_class=True).items()
    model.temperature = 2.0
    model.save("warm")
    assert tracenorm("evaluate warm a.npz --json").json["log_loss"] == pytest.approx(
        truth.log_loss(Y, model.predict_proba(X))
    )
    assert "label  predicted  count" in tracenorm("evaluate warm a.npz --per-class").out


def test_label_sets_get_the_logistic_loss_and_their_own_report(tracenorm):
    out = tracenorm("train tags.svm --lam-ratio 0.05 --test tags.svm").out
    model = tn.load("model.safetensors")
    assert model.link == "sigmoid"
    assert "P@1" in out
    assert "accuracy" not in out
    model.thresholds = [0.2, 0.3, 0.6, 0.7]
    model.save("m")
    predicted, probabilities = model.predict(X), model.predict_proba(X)
    report = tracenorm("evaluate m tags.svm --json").json
    assert report["micro_f1"] == pytest.approx(truth.f1_score(TAGS, predicted, average="micro"))
    assert report["label_accuracy"] == pytest.approx((predicted == TAGS).mean())
    sets = [sorted(map(int, re.findall(r"\d", row["labels"]))) for row in tracenorm("predict m tags.svm").rows]
    assert sets == [np.flatnonzero(row).tolist() for row in predicted]
    top = pd.DataFrame(tracenorm("predict m tags.svm --top 2").rows)
    assert top["label_2"].astype(int).tolist() == probabilities.argsort()[:, -2].tolist()


@pytest.mark.parametrize(("targets", "loss"), [(TAGS, "logistic"), (np.eye(4)[Y], "multinomial")])
def test_a_matrix_of_zeros_and_ones_stays_a_regression_with_a_hint(tracenorm, targets, loss):
    np.savez("b.npz", X=X, y=targets)
    outcome = tracenorm("train b.npz --lam-ratio 0.05 --test b.npz --json")
    assert "rmse" in outcome.json
    assert f"--loss {loss}" in outcome.err


def test_one_hot_columns_become_classes_by_name(tracenorm):
    FRAME.join(pd.DataFrame(np.eye(4)[Y], columns=list("zyxw"))).to_csv("t.csv", index=False)
    report = tracenorm("train t.csv --lam-ratio 0.05 --targets z y x w --loss multinomial --test t.csv --json").json
    assert report["accuracy"] == (tn.load("model.safetensors").predict(X) == np.array(list("zyxw"))[Y]).mean()
    assert tracenorm("evaluate model.safetensors t.csv --json").json["accuracy"] == report["accuracy"]


def test_predictions_keep_ids_and_abstain(tracenorm):
    tracenorm("train a.npz --lam-ratio 0.05")
    FRAME.assign(key=[f"{row:03}" for row in range(80)]).to_csv("new.csv", index=False)
    table = pd.DataFrame(tracenorm("predict model.safetensors new.csv --keep key --abstain-below 0.6").rows)
    probabilities = tn.load("model.safetensors").predict_proba(X)
    is_sure, best = probabilities.max(1) >= 0.6, probabilities.argmax(1)
    assert list(table.iloc[7].index) == ["key", "label", "probability"]
    assert table["key"][7] == "007"
    assert table["label"].tolist() == np.where(is_sure, best.astype(str), "").tolist()
    report = tracenorm("evaluate model.safetensors a.npz --abstain-below 0.6 --json").json
    assert 0 < report["coverage"] == is_sure.mean() < 1
    assert report["answered_accuracy"] == (best == Y)[is_sure].mean()


def test_only_the_listed_classes_are_kept_and_named(tracenorm):
    Path("names.txt").write_text("3 dog\n1 cat\n")
    assert (
        tracenorm("train a.npz --lam-ratio 0.05 --classes names.txt --class-names names.txt --test a.npz --json").json[
            "examples"
        ]
        == 40
    )
    report = tracenorm("evaluate model.safetensors a.npz --per-class --json").json
    assert [(row["label"], row["name"], row["support"]) for row in report["per_class"]] == [
        (1, "cat", 20),
        (3, "dog", 20),
    ]
    assert {(row["label"], row["name"]) for row in tracenorm("predict model.safetensors a.npz").rows} == {
        ("1", "cat"),
        ("3", "dog"),
    }


def test_a_model_fitted_in_python_reads_later_files_as_its_own(tracenorm):
    FRAME.assign(kind=Y).to_csv("t.csv", index=False)
    FRAME.assign(kind=Y).iloc[:, ::-1].to_csv("reversed.csv", index=False)
    Path("sets.svm").write_text("7,3 0:1\n9 1:1\n3 2:1\n")
    Path("later.svm").write_text("9 1:1\n")
    table, sets = tn.io.read_data("t.csv", labels="kind"), tn.io.read_data("sets.svm")
    (model := tn.fit(table.X, table.y).model).save("m")
    assert tracenorm("evaluate m reversed.csv --json").json["accuracy"] == (model.predict(X) == Y).mean()
    tn.fit(sets.X, sets.y, loss=tn.losses.Logistic()).model.save("m")
    assert tracenorm("evaluate m later.svm --json").json["precision_at_1"] == 1


@pytest.mark.parametrize("command", ["predict m", "rpca --out r", "evaluate m", "train a.npz --quiet --test"])
@pytest.mark.parametrize(
    "content", ["1,2,3,4,5,6.5\n" * 3, "1,2,3,4,x,z\n" * 3, "1,2,3,4,5,6,7,8\n", "1 1:1\n", "1\t1,234\t3\t4\t5\n"]
)
def test_a_message_names_only_flags_that_the_command_has(tracenorm, command, content):
    tn.LowRankLinear.from_sizes(5, 4, 1).save("m")
    Path("bad.txt").write_text(content)
    said = set(re.findall(r"--[a-z-]+", tracenorm(f"{command} bad.txt").err))
    assert said <= set(re.findall(r"--[a-z-]+", tracenorm(f"{command.split()[0]} --help").out))
    assert "--test" not in command or not said & {"--labels", "--ignore"}
