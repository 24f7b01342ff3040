"""A model carries its settings, and a fit from it with no strength keeps what was tuned."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

import tracenorm_torch as tn
from tracenorm_torch.models.base import MODEL
from tracenorm_torch.storage import Record

RANDOM = np.random.default_rng(0)
y = np.arange(330) % 6
X = RANDOM.normal(size=(6, 12))[y] + RANDOM.normal(size=(330, 12))
OLD = np.flatnonzero(y[:300] != 2)
P = tn.penalties


class LogCosh(tn.losses.Loss):
    def forward(self, scores, targets):
        return (scores - targets).cosh().log()


@pytest.fixture(scope="module")
def tuned():
    return tn.tune(X[OLD], y[OLD], validation=0.3, class_weight={0: 2.0}).model


@pytest.mark.parametrize(
    "options",
    [
        {"lam_ratio": 0.1, "ridge": 0.01, "whiten": 1.0, "standardize": True, "intercept": False},
        {"penalty": P.L2(), "lam_ratio": 0.1, "class_weight": {1: 3.0}},
        {"penalty": P.NonNegative(P.GroupLasso(groups=3)), "class_weight": "balanced"},
        {"radius": 2.0, "loss": tn.losses.Multinomial(label_smoothing=0.1), "max_rank": 5},
        {"target_risk": 1.0, "loss": tn.losses.Huber(0.5)},
        {"lam": 0.05, "projection": RANDOM.normal(size=(12, 8))},
        {"lam": 0.05, "penalty": P.L2(), "projection": RANDOM.normal(size=(12, 3))},
    ],
)
def test_the_settings_in_a_file_state_the_same_problem(options, reloaded):
    first = tn.fit(X, y, tol=1e-5, **options)
    model = reloaded(first.model)
    for again in (tn.fit(X, y, **model.settings), tn.fit(X, y, init=model)):
        assert again.objective == pytest.approx(first.objective, rel=1.1e-3)
    assert again.iterations <= 1 and again.model.settings.keys() == first.model.settings.keys()


def test_paths_and_estimators_give_settings():
    weights = {0: 4.0}
    path = tn.fit_path(X, y, lam_ratios=[0.3, 0.1], class_weight=weights, whiten=0.1)
    estimator = tn.sklearn.TraceNormClassifier(class_weight=weights, ridge=0.1).fit(X, y)
    for result in (*path.results, estimator.result_):
        assert tn.fit(X, y, **result.model.settings).objective == pytest.approx(result.objective, rel=1.1e-3)


def test_a_refit_to_new_rows_and_a_new_class_keeps_what_was_tuned(tuned, reloaded):
    again, cold = tn.fit(X, y, init=reloaded(tuned)), tn.fit(X, y, **tuned.settings)
    assert again.objective == pytest.approx(cold.objective, rel=1.1e-3)
    assert again.note == "the model now also predicts 2"
    assert again.model.settings == tuned.settings and tuned.settings["class_weight"] == {0: 2.0}
    assert again.model.temperature == tuned.temperature != 1
    assert again.model.classes == list(range(6)) and 0.7 < again.model.accepts(X, 0.8).mean() < 0.95


def test_a_refit_may_lack_a_class_that_had_a_weight():
    first, rest = tn.fit(X, y, lam=0.05, class_weight={0: 2.0, 1: 3.0}), y != 0
    again, cold = tn.fit(X[rest], y[rest], init=first), tn.fit(X[rest], y[rest], lam=0.05, class_weight={1: 3.0})
    assert again.objective == pytest.approx(cold.objective, rel=1.1e-3) and "no example of 0" in again.note


def test_a_keyword_replaces_its_setting_and_a_strength_or_penalty_states_a_new_problem(tuned):
    changed = tn.fit(X, y, init=tuned, intercept=False, class_weight={}).model
    assert changed.settings == tuned.settings | {"intercept": False, "class_weight": {}}
    assert tn.fit(X, y, init=tn.fit(X, y, whiten=1.0), whiten=0).whitening is None
    for options in ({"lam_ratio": 0.2}, {"penalty": P.L1()}):
        model = tn.fit(X, y, init=tuned, **options).model
        assert model.settings == tn.fit(X, y, tol=0.5, **options).model.settings
        assert (model.temperature, model.score_quantiles) == (1, None)


def test_a_keyword_that_the_kept_settings_rule_out_is_named():
    first = tn.fit(X, y, penalty=P.L2(), lam=0.1, projection=np.eye(12)[:, :3])
    for name, kept in (("max_rank", "penalty"), ("whiten", "projection")):
        with pytest.raises(ValueError, match=f"keeps init's {kept}, which does not go with {name}"):
            tn.fit(X, y, init=first, **{name: 1})


def test_a_refit_names_the_classes_that_it_loses(tuned):
    assert "no example of 5" in tn.fit(X[y < 5], y[y < 5], init=tuned).note
    with pytest.raises(ValueError, match="no example of 3 of the model's 5 classes.*the earlier rows too"):
        tn.fit(X[y < 2], y[y < 2], init=tuned)
    assert tn.fit(X[y < 2], y[y < 2], init=tuned, **tuned.settings).model.classes == [0, 1]


def test_a_refit_of_an_unfinished_model_keeps_its_confidence(tuned):
    small = pickle.loads(pickle.dumps(tuned))
    with torch.no_grad():
        small.right /= 3
        small.bias /= 3
    small.temperature, small.fit_info = tuned.temperature / 3, {"converged": False}
    assert tn.fit(X[OLD], y[OLD], init=small).model.temperature == pytest.approx(tuned.temperature, rel=0.02)


def test_thresholds_follow_their_labels_and_a_table_keeps_its_encoder(reloaded):
    frame = pd.DataFrame(X[:, :4], columns=list("abcd")).assign(kind=np.array(list("uvwxyz"))[y])
    tags = [["m"] * int(row[0] > 0) + ["z"] * int(row[1] > 0) + ["t"] for row in X]
    tags[0].remove("t")
    old = reloaded(tn.tune(frame[:200], tags[:200], validation=0.3).model)
    old.thresholds = [0.3, 0.4, 0.6]
    more = [own + ["a"] * int(row[2] > 0) for own, row in zip(tags, X, strict=True)]
    new = tn.fit(frame[frame.columns[::-1]], more, init=old).model
    assert new.inputs["label_names"] == ["a", "m", "t", "z"] and new.thresholds == [0.4, 0.3, 0.4, 0.6]
    assert new.encoder.fingerprint() == old.encoder.fingerprint() and new.link == "sigmoid"
    assert (new.predict(frame)[:, 0] == (X[:, 2] > 0)).mean() > 0.9


def test_a_refit_of_wide_sparse_rows_with_unused_columns():
    rows = np.repeat(np.arange(330), 3)
    columns = 7 * (10 * y[rows] + RANDOM.integers(25, size=len(rows)))
    wide = scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), (330, 20_000))
    old = tn.tune(wide[OLD], y[OLD], validation=0.3).model
    new = tn.fit(wide, y, init=old).model
    assert new.temperature == old.temperature and new.accepts(wide).mean() > 0.9


def test_a_tuned_projection_takes_no_room_in_the_file(tmp_path):
    result = tn.tune(X.astype("f"), y, validation=0.3, max_rank=2)
    model = result.model
    model.save(tmp_path / "model")
    with MODEL.read(tmp_path / "model") as record:
        assert record.part("settings").tensors["mixing"].shape == (2, 2)
    loaded = tn.load(tmp_path / "model")
    torch.testing.assert_close(loaded.settings["projection"], model.settings["projection"])
    assert tn.fit(X, y, init=loaded).model.rank == tn.fit(X, y, init=result).model.rank == 2


def test_ones_own_loss_is_kept_in_memory_and_asked_for_after_a_file(reloaded):
    first = tn.fit(X[:, :8], X[:, 8:], loss=LogCosh(), lam=0.3)
    assert tn.fit(X[:, :8], X[:, 8:], init=first).iterations == 0
    for model in (reloaded(first.model), pickle.loads(pickle.dumps(first.model))):
        with pytest.raises(ValueError, match="your own LogCosh.*pass it as loss="):
            tn.fit(X[:, :8], X[:, 8:], init=model)
        assert tn.fit(X[:, :8], X[:, 8:], init=model, loss=LogCosh()).lam == 0.3


def test_a_released_file_has_the_settings_of_its_fit_info(tmp_path):
    first = tn.fit(X, y, penalty=P.L2(), lam=0.2, whiten=1.0, loss=tn.losses.Logistic())
    first.model.temperature, record = 0.5, first.model._record()
    fields = {name: value for name, value in record.fields.items() if name not in ("settings", "score_quantiles")}
    MODEL.write(tmp_path / "old", Record(record.tensors, fields | {"temperature": 0.5}))
    again = tn.fit(X, y, init=tn.load(tmp_path / "old"))
    assert again.objective == pytest.approx(first.objective, rel=1e-3) and again.model.temperature == 0.5


def test_a_file_cannot_name_anything_but_a_built_in_loss(tuned, reloaded):
    model = pickle.loads(pickle.dumps(tuned))
    model.settings["loss"] = "print(end='run')"
    assert reloaded(model).settings["loss"] == "print(end='run')"


def test_a_probe_keeps_the_settings_of_its_init():
    batches = [(torch.tensor(X), torch.tensor(y))]
    head = tn.nn.linear_probe(torch.nn.Identity(), batches, whiten=1.0, ridge=0.1, intercept=False)
    assert tn.nn.linear_probe(torch.nn.Identity(), batches, init=head).settings == head.settings


def test_a_refit_on_a_gpu_accepts_the_same_rows(tuned, gpu):
    rows = torch.tensor(X).cuda()
    accepted = tn.fit(rows, y, init=tuned).model.accepts(rows, 0.5)
    assert accepted.is_cuda and (accepted.cpu().numpy() == tn.fit(X, y, init=tuned).model.accepts(X, 0.5)).mean() > 0.98
