import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from matplotlib.text import Text

import tracenorm_torch as tn
from tests.matrix.path.data import RATIOS, blobs

X, Y = blobs()
NAMES = ["$\\bad{$", "_hidden", "=1+1", 'a,"b"']


@pytest.fixture(scope="module")
def path():
    return tn.fit_path(X, np.array(NAMES)[Y], lam_ratios=[1, *RATIOS], validation=0.25, patience=None, tol=1e-6)


def rendered(figure):
    figure.savefig(io.BytesIO(), format="raw", dpi=40)
    return figure


def test_coefficients_are_drawn_with_their_gaps_and_literal_names():
    track = tn.newton_path(pd.DataFrame(X[:, :4], columns=NAMES), Y == 1)
    left, right = rendered(tn.plot.coefficients(track)).axes
    names = [text.get_text().replace("\\$", "$") for text in left.get_legend().get_texts()]
    assert sorted(names) == sorted(NAMES)
    for name, coefs, gaps in zip(names, left.lines, right.lines, strict=True):
        assert np.array_equal(coefs.get_xydata(), np.c_[track.lams, track.coefs[:, NAMES.index(name)]])
        assert np.array_equal(gaps.get_ydata(), track.optimality[:, NAMES.index(name)])


def test_selection_shows_scores_ranks_and_the_best_lam(path):
    accuracy, rank, loss = tn.plot.selection(path).axes
    assert accuracy.lines[0].get_ydata() / 100 == pytest.approx(path.accuracies)
    assert loss.lines[0].get_ydata() == pytest.approx(path.losses)
    assert list(rank.lines[0].get_ydata()) == [result.model.rank for result in path.results]
    assert rank.lines[1].get_xdata()[0] == path.lam_ratios[path.best_index]


def test_selection_zooms_on_the_best_scores_and_labels_its_line(path):
    scored = replace(path, accuracies=[0.01, 0.8, 0.82, 0.81, 0.79], lams=[1, 0.5, 0.2, 0.1, 0.05], best_index=2)
    scored = replace(scored, results=path.results[:1] * 5, losses=[5, 1, 0.9, 0.95, 1], lambda_max=1)
    accuracy = tn.plot.selection(scored).axes[0]
    assert 75 < accuracy.get_ylim()[0] < 79
    assert accuracy.lines[1].get_xdata().tolist() == [1]
    assert accuracy.get_legend().get_texts()[0].get_text() == "chosen: 0.2"


def test_convergence_shows_a_fits_gaps_and_a_paths_costs(path):
    gaps = tn.plot.convergence(path.results[-1]).axes[0].lines[0].get_ydata()
    assert gaps[np.isfinite(gaps)].tolist() == [line.gap for line in path.results[-1].history if line.gap > 0] != []
    costs, gaps = rendered(tn.plot.convergence(path, against="iteration")).axes
    assert [bar[1, 1] for bar in costs.collections[0].get_segments()] == [fit.iterations for fit in path.results]
    assert gaps.lines[0].get_ydata()[-1] == path.results[-1].gap


@pytest.mark.parametrize("count", [8, 150])
def test_names_do_not_overlap_and_targets_count_from_one(count):
    right = torch.randn(count, 2, generator=torch.Generator().manual_seed(0)) ** 3
    figure = tn.plot.classes(tn.LowRankLinear(torch.eye(2), right))
    figure.draw_without_rendering()
    boxes = [Text.get_window_extent(text) for text in figure.axes[0].texts]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * len(boxes)
    assert count > 8 or {text.get_text() for text in figure.axes[0].texts} == {f"target_{n}" for n in range(1, 9)}


def test_classes_sit_along_the_leading_singular_directions(path):
    model = path.results[-1].model
    U, S, Vh = np.linalg.svd((model.left @ model.right.T).detach().numpy())
    places = tn.plot.classes(model).axes[0].collections[0].get_offsets()
    np.testing.assert_allclose(np.abs(places), np.abs(Vh[:2].T * S[:2]), atol=1e-9)
    panel = rendered(tn.plot.classes(model, X, np.array(NAMES)[Y])).axes[0]
    means = [(X @ U[:, :2] * S[:2])[np.array(NAMES)[Y] == name].mean(0) for name in model.classes]
    np.testing.assert_allclose(np.abs(panel.collections[1].get_offsets()), np.abs(means), atol=1e-9)


def test_of_a_thousand_classes_only_those_with_room_are_named():
    factors = torch.randn(1003, 3, generator=torch.Generator().manual_seed(0))
    panel = tn.plot.classes(tn.LowRankLinear(factors[:3], factors[3:], classes=range(1000))).axes[0]
    assert len(panel.collections[0].get_offsets()) == 1000 and 10 < len(panel.texts) <= 40


def test_a_model_of_rank_zero_is_drawn_on_given_axes(path):
    figure = Figure()
    first, second = figure.subplots(1, 2)
    assert tn.plot.classes(path.results[0].model, axes=first) is figure
    assert rendered(tn.plot.convergence({"none": path.results[0]}, axes=second)) is figure
    with pytest.raises(ValueError, match="needs 2 axes"):
        tn.plot.selection(path, axes=first)


def test_an_l2_path_is_drawn_against_lam_with_the_weights_norm():
    ridges = tn.fit_path(X, Y, penalty=tn.penalties.L2(), lams=[1, 0.1], validation=0.25)
    norm = tn.plot.selection(ridges).axes[1]
    expected = [np.linalg.norm(fit.model.weight.detach()) for fit in ridges.results]
    assert norm.get_xlabel() == "lam"
    np.testing.assert_allclose(norm.lines[0].get_xydata(), np.c_[[1, 0.1], expected])


@pytest.mark.parametrize(("labels", "x"), [(Y, "size"), (Y == 1, "ridge")])
def test_trials_are_all_drawn_with_the_chosen_one_and_plain_l2_marked(labels, x):
    tuned = tn.tune(X, labels, validation=0.3, metric="accuracy")
    if x == "size":  # with so few classes, all models have one size
        tuned = replace(tuned, trials=[*tuned.trials, replace(tuned.trials[-1], size=5)])
    accuracy, loss = tn.plot.trials(tuned).axes
    lines = {marker: [line for line in accuracy.lines if line.get_marker() in marker] for marker in ("os", "*", "None")}
    drawn = sorted(tuple(point) for line in lines["os"] for point in line.get_xydata())
    assert drawn == sorted((getattr(trial, x), 100 * trial.scores["accuracy"]) for trial in tuned.trials)
    assert lines["*"][0].get_xydata().tolist() == [[getattr(tuned.chosen, x), 100 * tuned.chosen.scores["accuracy"]]]
    (dashed,) = [line for line in lines["None"] if line.get_linestyle() == "--"]
    assert dashed.get_ydata()[0] == max(100 * trial.scores["accuracy"] for trial in tuned.trials if trial.is_plain_l2)
    assert loss.get_ylabel() == "held-out log loss"
    with pytest.raises(ValueError, match="no trial"):
        tn.plot.trials(replace(tuned, trials=[]))
