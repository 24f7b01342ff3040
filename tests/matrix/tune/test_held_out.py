"""Held-out scores predict the scores of new rows."""

import numpy as np
import pytest
import scipy.sparse
import torch
from sklearn.preprocessing import normalize

import tracenorm_torch as tn
from tests.matrix.tune.data import QUICK, X, clouds, nuisance, y
from tracenorm_torch.linalg.operators.conversion import as_matrix
from tracenorm_torch.matrix.data.examples import examples_from
from tracenorm_torch.matrix.tune import scoring
from tracenorm_torch.matrix.tune.rough import RoughFitter
from tracenorm_torch.matrix.tune.trials import Setting
from tracenorm_torch.matrix.tune.vocabulary import as_new_text, has_own_vocabulary
from tracenorm_torch.selection.groups import group_rows
from tracenorm_torch.selection.splits import Splitter

FIVE = np.arange(2100) % 5
FAINT = clouds(FIVE, features=60, signal=0.2)  # a model can learn 100 such rows by heart


def test_held_out_rows_reach_neither_the_features_nor_the_weights_of_a_trial(monkeypatch):
    fit, seen = RoughFitter.fit, []

    def record(self, *arguments):
        model, status = fit(self, *arguments)
        seen.append(model.weight.detach())
        return model, status

    def fixed_search(screening, trials, *others):  # the real one would follow the held-out scores, which will differ
        trials.evaluate(Setting(standardize=True, whiten=1.0, lam_ratio=0.1))

    monkeypatch.setattr(RoughFitter, "fit", record)
    monkeypatch.setattr("tracenorm_torch.matrix.tune.run.search", fixed_search)
    held = Splitter(torch.ones(len(y)), torch.tensor(y), seed=0).share(0.3).numpy()
    for features in (X, np.where(held[:, None], 50 * X[::-1] + 7, X)):
        tn.tune(features, y, **QUICK)
    torch.testing.assert_close(seen[0], seen[1], atol=1e-7, rtol=0)


@pytest.mark.parametrize("form", [np.asarray, np.float32, scipy.sparse.csr_array])
def test_copies_and_groups_are_joined_wherever_they_lie(form):
    rows = np.random.default_rng(0).normal(size=(40, 7)).clip(0)[[*range(40), 3, 3, 17]]
    rows[41][rows[41] == 0] = -0.0
    copies = group_rows(as_matrix(form(rows)))
    assert copies.tolist() == [*range(40), 3, 3, 17]
    names = [f"row {row}" for row in range(43)]
    names[40] = names[20] = names[42] = "ann"
    joined = group_rows(as_matrix(form(rows)), names)
    assert np.flatnonzero(joined == 3).tolist() == [3, 17, 20, 40, 41, 42] and len(set(joined)) == 38


def test_rows_of_a_few_categories_are_equal_by_chance_and_not_copies():
    codes = np.random.default_rng(0).integers(30, size=600)
    tuned = tn.tune(np.eye(30)[codes], codes % 3, **QUICK)
    assert tuned.chosen.scores["accuracy"] > 0.98


@pytest.mark.parametrize("kind", ["copies", "groups"])
def test_rows_that_belong_together_do_not_inflate_the_score(kind):
    sources = np.tile(np.arange(100), 3)
    noise = 0.1 * np.random.default_rng(5).normal(size=(300, 60)) * (kind == "groups")
    options = {"groups": sources} if kind == "groups" else {}
    tuned = tn.tune(FAINT[sources] + noise, FIVE[sources], folds=3, **options)
    report = tn.evaluate(tuned.model, FAINT[100:], FIVE[100:])
    assert tuned.chosen.scores["accuracy"] == pytest.approx(report["accuracy"], abs=0.12) and report["ece"] < 0.12
    path = tn.fit_path(FAINT[sources] + noise, FIVE[sources], lam_ratios=[0.05], folds=3, **options)
    assert path.accuracies[0] < report["accuracy"] + 0.12


@pytest.mark.parametrize("row", [0, 1])
def test_an_only_example_within_a_group_does_not_flatten_the_probabilities(row):
    groups = np.arange(90) // 3
    labels = np.where(np.arange(90) == row, 2, groups % 2)
    features, new = 0.3 * np.random.default_rng(0).normal(size=(2, 90, 4)) + 2 * (groups % 2)[:, None]
    tuned = tn.tune(features, labels, groups=groups, folds=2)
    assert tuned.held_out == "89 rows in 2 folds" and tuned.chosen.scores["accuracy"] == pytest.approx(89 / 90)
    assert tn.evaluate(tuned.model, new, groups % 2)["log_loss"] < 0.05
    path = tn.fit_path(features, labels, groups=groups, folds=2, lam_ratios=[0.3, 0.03])
    assert list(path.accuracies) == [1, 1]


@pytest.mark.parametrize("seed", range(30))
def test_every_fold_trains_on_every_class_and_parts_a_group_only_for_that(seed):
    random = np.random.default_rng(seed)
    groups, labels = random.integers(8, size=60), random.zipf(1.6, 60).clip(max=50)
    for mask in Splitter(torch.ones(60), torch.tensor(labels), seed, groups=groups).folds(3):
        is_held = mask.numpy()
        is_beside = np.isin(groups, groups[is_held])
        assert is_held.any() and set(labels[~is_held]) == set(labels)
        assert not set(labels[is_beside & ~is_held]) & set(labels[~is_beside])


def test_a_stray_label_does_not_make_its_class_the_only_one_that_is_scored():
    groups = np.arange(200) // 10
    tuned = tn.tune(clouds(groups), np.where(np.arange(200) == 19, 0, groups), groups=groups)
    assert "too little can be held out" in tuned.note and tuned.model.rank > 1


def test_a_large_class_within_one_group_is_left_out_of_the_score():
    labels, groups = np.arange(300) % 3, np.where(np.arange(300) % 3, np.arange(300), 0)
    assert tn.tune(clouds(labels), labels, groups=groups, **QUICK).chosen.scores["accuracy"] == pytest.approx(1)


def test_groups_with_a_rare_class_are_shared_evenly_among_the_folds():
    groups, labels = np.arange(120) // 4, np.isin(np.arange(120), [3, 22, 41, 63, 82, 101])
    for seed in range(5):
        folds = Splitter(torch.ones(120), torch.tensor(labels).long(), seed, groups=groups).folds(3)
        assert [labels[held.numpy()].sum() for held in folds] == [2, 2, 2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": np.arange(9)}, "groups has 9"),
        ({"groups": np.ones((150, 2))}, "one label a row"),
        ({"groups": y, "validation": (X, y)}, "nothing is split"),
        ({"groups": np.arange(150) // 75, "folds": 3}, "only 2 groups"),
    ],
)
def test_bad_groups_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        tn.tune(X, y, **options)


@pytest.mark.parametrize("is_held_out", [False, True])
@pytest.mark.parametrize("task", ["classes", "regression"])
def test_one_wild_cell_decides_neither_the_search_nor_the_temperature(task, is_held_out):
    labels = np.arange(2400) % 2
    features = clouds(labels, features=10, signal=0.7)
    targets = labels if task == "classes" else features.sum(1, keepdims=True) + clouds(labels, 7, 1)
    held = Splitter(torch.ones(400), torch.tensor(labels[:400]) if task == "classes" else None, 0).share(0.3).numpy()
    dirty = features[:400].copy()
    dirty[np.flatnonzero(held == is_held_out)[0], 0] = 999_999
    name = "log_loss" if task == "classes" else "rmse"
    tuned, without = tn.tune(dirty, targets[:400], **QUICK), tn.tune(features[:400, 1:], targets[:400], **QUICK)
    found = tn.evaluate(tuned.model, features[400:], targets[400:])[name]
    assert found < 1.1 * tn.evaluate(without.model, features[400:, 1:], targets[400:])[name]


def test_classes_of_one_row_are_neither_neglected_nor_left_out_of_the_score():
    labels = np.r_[np.repeat(np.arange(6), 16), np.arange(6, 24)]
    features, new = (clouds(part, seed, 40, 1.15) for seed, part in enumerate((labels, np.tile(labels, 10))))
    runs = [tn.tune(features, labels, folds=3, seed=seed) for seed in range(2)]  # one score is off by about 0.1
    plain = tn.fit(features, labels, penalty=tn.penalties.L2(), lam=1 / len(labels))
    theirs, *ours = (tn.evaluate(fit.model, new, np.tile(labels, 10))["balanced_accuracy"] for fit in (plain, *runs))
    assert min(ours) > theirs - 0.03
    assert np.mean([run.chosen.scores["balanced_accuracy"] for run in runs]) == pytest.approx(np.mean(ours), abs=0.15)


@pytest.mark.parametrize("options", [{}, {"validation": 0.5}])
@pytest.mark.parametrize("more", [[0], [0, 1, 2, 3], [0, 1] * 30, [0] * 400])
def test_a_few_classes_with_more_rows_do_not_choose_for_all_the_lone_ones(more, options):
    labels, new = np.r_[np.arange(20), more], np.arange(400) % 20
    features = clouds(labels, features=20, spread=0.5)
    fits = tn.tune(features, labels, **options), tn.fit(features, labels, penalty=tn.penalties.L2(), lam=0.01)
    ours, theirs = (tn.evaluate(fit.model, clouds(new, 1, 20, 0.5), new)["accuracy"] for fit in fits)
    assert ours > max(theirs - 0.1, 0.5)


@pytest.mark.parametrize("strays", [1, 3, 10])
def test_stray_labels_beside_large_classes_do_not_flatter_the_score(strays):
    labels = np.r_[FIVE, 5 + np.arange(strays)]
    features = clouds(labels, features=6, signal=0.4)
    scores = [tn.tune(features[:rows], labels[:rows], **QUICK).chosen.scores["accuracy"] for rows in (2100, None)]
    assert scores[1] == pytest.approx(scores[0], abs=0.02)


@pytest.mark.parametrize(
    ("sizes", "options"),
    [
        ([160] * 5 + [1] * 15, {}),
        ([160] * 3 + [1] * 17, {}),
        ([80] * 14 + [1] * 6, {}),
        ([4] + [10] * 19 + [1] * 8, {"class_weight": {0: 50}}),
    ],
)
def test_the_balanced_accuracy_counts_many_lone_classes_beside_large_or_heavy_ones(sizes, options):
    labels, new = np.repeat(np.arange(len(sizes)), sizes), np.arange(2000) % len(sizes)
    tuned = tn.tune(clouds(labels, features=40, spread=1.5), labels, folds=3, **options)
    truly = tn.evaluate(tuned.model, clouds(new, 1, 40, 1.5), new)["balanced_accuracy"]
    assert tuned.chosen.scores["balanced_accuracy"] < truly + 0.15


def test_with_two_rows_a_class_each_fold_takes_one_of_each():
    labels = np.arange(300) % 150
    tuned = tn.tune(clouds(labels, features=12, spread=0.7), labels)
    report = tn.evaluate(tuned.model, clouds(np.tile(labels, 5), 1, 12, 0.7), np.tile(labels, 5))
    assert tuned.held_out == "300 rows in 2 folds"
    assert tuned.chosen.scores["accuracy"] > 0.6 * report["accuracy"] and report["ece"] < 0.12


def test_few_rows_get_folds_and_a_single_example_stays_in_training():
    tuned = tn.tune(X[:24, :3], np.r_[y[:23] % 2, 9])
    assert tuned.held_out == "23 rows in 5 folds"
    assert tuned.model.classes == [0, 1, 9]


@pytest.mark.parametrize("copies", [1, 3])
def test_one_example_a_class_gets_usual_settings_and_no_score(copies):
    tuned = tn.tune(np.tile(X[:6], (copies, 1)), np.tile(y[:6], copies))
    assert tuned.trials == [] and tuned.chosen is None and tuned.best.converged
    assert "too little can be held out" in str(tuned)


def test_only_a_long_tail_of_classes_brings_in_the_balanced_accuracy():
    features, labels = nuisance(400, features=4, classes=20)
    tail = np.arange(400) // 20 < 20 * 0.85**labels + 1
    assert "balanced_accuracy" in tn.tune(features[tail], labels[tail], **QUICK).chosen.scores
    assert "balanced_accuracy" not in tn.tune(features, labels, **QUICK).chosen.scores


def test_accuracy_keeps_half_the_say_under_a_long_tail(monkeypatch):
    measure, found = scoring.Scorer.measure, []
    monkeypatch.setattr(scoring, "_in_part", lambda lead: (lead > 0).to(lead))
    monkeypatch.setattr(scoring.Scorer, "measure", lambda *given: found.append(measure(*given)) or found[-1])
    features, labels = nuisance(400, features=4, classes=20)
    tail = np.arange(400) // 20 < 20 * 0.85**labels + 1
    tn.tune(features[tail], labels[tail], **QUICK)
    scores, _, hits = found[-1]
    assert scores["accuracy"] != pytest.approx(scores["balanced_accuracy"])
    assert hits == pytest.approx((scores["accuracy"] + scores["balanced_accuracy"]) / 2)


def test_held_out_text_loses_its_unknown_words_before_it_is_scaled():
    counts = scipy.sparse.random_array((3000, 1200), density=0.004, format="csr", random_state=0)
    rows, labels = normalize(counts), np.arange(3000) % 2
    assert has_own_vocabulary(examples_from(rows, labels)) and not has_own_vocabulary(examples_from(counts, labels))
    training, held = examples_from(rows[:200], labels[:200]), examples_from(rows[200:300], labels[200:300])
    expected = normalize(counts[200:300].toarray() * (counts[:200].sum(0) > 0))
    np.testing.assert_allclose(as_new_text(held, training).matrix.to_dense(), expected, atol=1e-6)


def test_large_scores_that_are_right_are_not_taken_for_wild():
    random = np.random.default_rng(0)
    X = np.c_[random.random(9000) < 0.005, 30 * random.normal(size=(9000, 5))]
    y = 100 * X[:, :1] + random.normal(size=(9000, 1))
    tuned = tn.tune(X[:5000], y[:5000])
    assert tuned.chosen.scores["rmse"] < 1.2 and tn.evaluate(tuned.model, X[5000:], y[5000:])["rmse"] < 1.1


def test_a_group_with_nearly_all_rows_stays_in_training():
    labels = np.arange(120) % 3
    tuned = tn.tune(clouds(labels), labels, groups=np.maximum(np.arange(120) - 113, 0))
    assert tuned.held_out.startswith("6 rows") and tuned.chosen.scores["accuracy"] == pytest.approx(1)
