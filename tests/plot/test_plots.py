import io

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure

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


def test_convergence_shows_a_paths_fits_in_turn(path):
    places, gaps = tn.plot.convergence(path, against="iteration").axes[0].lines[0].get_data()
    history = [line.gap for result in path.results for line in result.history]
    assert gaps[np.isfinite(gaps)].tolist() == [gap for gap in history if gap > 0] != []
    assert places[-1] == len(history)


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
