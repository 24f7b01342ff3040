import json
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from sklearn import metrics as truth

import tracenorm_torch as tn

RANDOM = np.random.default_rng(0)
X, LEFT, RIGHT = (RANDOM.normal(size=shape) for shape in ((80, 4), (4, 3), (6, 3)))
SCORES = X @ LEFT @ RIGHT.T
CODES = (SCORES + RANDOM.gumbel(size=SCORES.shape)).argmax(1)
NAMES = np.array(list("abcdef"))
LABELS = SCORES + RANDOM.logistic(size=SCORES.shape) > 1


def model_with(link, classes=None):
    return tn.LowRankLinear(torch.tensor(LEFT), torch.tensor(RIGHT), classes=classes, link=link)


@pytest.mark.parametrize("link", ["softmax", "sigmoid", "sigmoid2"])
def test_a_classifier_is_measured_on_its_own_predictions(link):
    model, y = model_with(link, NAMES), NAMES[CODES]
    model.inputs["columns"] = list("wxyz")
    report = tn.evaluate(model, pd.DataFrame(X, columns=list("wxyz")).iloc[:, ::-1], pd.Series(y, dtype="category"))
    assert report["accuracy"] == truth.accuracy_score(y, model.predict(X))
    assert report["log_loss"] == pytest.approx(truth.log_loss(y, model.predict_proba(X), labels=NAMES))


def test_a_linear_model_is_measured_too():
    model, y = tn.LinearModel(torch.tensor(LEFT[:, 0]), 0.3, ["no", "yes"], link="sigmoid"), ["no", "yes"] * 40
    assert tn.evaluate(model, X, y)["log_loss"] == pytest.approx(truth.log_loss(y, model.predict_proba(X)))


@pytest.mark.filterwarnings("ignore:y_pred contains classes")
def test_new_classes_count_as_wrong_with_a_warning():
    model, y = model_with("softmax", NAMES), np.array(list("abcdXY"))[CODES]
    with pytest.warns(UserWarning, match=f"{(CODES > 3).sum()} examples count as wrong: .* 'X', 'Y'"):
        report = tn.evaluate(model, X, y)
    assert report["balanced_accuracy"] == pytest.approx(truth.balanced_accuracy_score(y, model.predict(X)))


@pytest.mark.parametrize("classes", [None, NAMES])
def test_one_hot_rows_are_classes(classes):
    report = tn.evaluate(model_with("softmax", classes), X, np.eye(6)[CODES])
    assert report["accuracy"] == (SCORES.argmax(1) == CODES).mean()


def test_weights_equal_repeated_rows():
    weights = np.arange(80) % 3
    for model, y in ((model_with("softmax", range(6)), CODES), (model_with("sigmoid"), LABELS)):
        repeated = tn.evaluate(model, X.repeat(weights, 0), y.repeat(weights, 0))
        assert tn.evaluate(model, X, y, sample_weight=weights) == pytest.approx(repeated | {"examples": 80})


def test_label_sets_may_be_sparse_and_lead_with_precision():
    report = tn.evaluate(model_with("sigmoid"), X, scipy.sparse.csr_array(LABELS))
    assert report == tn.evaluate(model_with("sigmoid"), X, 2 * LABELS - 1)
    assert report["map"] == pytest.approx(truth.average_precision_score(LABELS, SCORES))
    assert str(report).startswith("P@1, 3, 5")
    assert f"{report['label_accuracy']:.2%}" not in str(report)


def test_a_loss_without_probabilities_has_no_log_loss():
    assert "log_loss" not in tn.evaluate(model_with("identity", range(6)), X, CODES)
    assert list(tn.evaluate(model_with("identity"), X, LABELS)) == ["rmse", "r2", "examples", "outputs"]


def test_the_details_are_json_and_print_as_tables():
    report = tn.evaluate(model_with("softmax", NAMES), X, NAMES[CODES], per_class=True)
    table = pd.DataFrame(json.loads(json.dumps(report))["per_class"])
    assert table["support"].tolist() == np.bincount(CODES).tolist()
    assert sum(pair["count"] for pair in report["confusions"]) == (SCORES.argmax(1) != CODES).sum()
    assert str(report).split("\n\n")[1].split()[:6] == ["label", "precision", "recall", "f1", "support", "a"]


def test_the_confusions_name_the_classes_that_the_model_lacks():
    model, labels = model_with("softmax", NAMES), np.where(CODES < 2, np.char.add("new ", NAMES[CODES]), NAMES[CODES])
    model.inputs["class_names"] = {str(name): name.upper() for name in NAMES}
    with pytest.warns(UserWarning, match="count as wrong"):
        report = tn.evaluate(model, X, labels, per_class=True)
    mistakes = Counter(pair for pair in zip(labels, NAMES[SCORES.argmax(1)], strict=True) if pair[0] != pair[1])
    confusions = json.loads(json.dumps(report))["confusions"]
    assert [pair["count"] for pair in confusions] == [count for _, count in mistakes.most_common(20)]
    assert all(pair["count"] == mistakes[pair["label"], pair["predicted"]] for pair in confusions)
    assert {(pair["label"], pair["name"]) for pair in confusions} >= {("new a", ""), ("new b", "")}
    assert [row["label"] for row in report["per_class"]] == NAMES.tolist()


@pytest.mark.parametrize(
    ("link", "data", "message"),
    [
        ("softmax", (X[:, :3], CODES), "3 features"),
        ("softmax", (X, CODES[1:]), "80 rows but y has 79"),
        ("softmax", (X[:0], CODES[:0]), "no rows"),
        ("softmax", (np.where(np.arange(80)[:, None] == 5, np.nan, X), CODES), "row 5"),
        ("sigmoid", (X, CODES), "for 6 targets"),
        ("sigmoid", (X, SCORES), "not 0/1"),
    ],
)
def test_bad_data_is_refused(link, data, message):
    with pytest.raises(ValueError, match=message):
        tn.evaluate(model_with(link), *data)


def test_on_a_gpu_the_data_is_uploaded_once(gpu):
    expected, model = tn.evaluate(model_with("softmax"), X, CODES), model_with("softmax").to("cuda")
    before = gpu.upload_bytes
    assert tn.evaluate(model, X, CODES) == pytest.approx(expected)
    assert gpu.upload_bytes - before <= X.nbytes + CODES.nbytes
    assert gpu.syncs <= 10
