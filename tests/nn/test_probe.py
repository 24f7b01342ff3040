import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import tracenorm_torch as tn
from tests.nn.networks import examples, small_network

INPUTS, LABELS = examples()
DATA = TensorDataset(INPUTS, LABELS)


def test_the_head_is_the_fit_to_the_features_and_the_backbone_stays_as_it_was():
    backbone = small_network()
    backbone[2].eval()
    weights, modes = copy.deepcopy(backbone.state_dict()), [module.training for module in backbone.modules()]
    state = torch.get_rng_state()
    head = tn.nn.linear_probe(backbone, DataLoader(DATA, 8, shuffle=True), lam_ratio=0.1, tol=1e-6, seed=0)
    assert_close(backbone.state_dict(), weights, rtol=0, atol=0)
    assert [module.training for module in backbone.modules()] == modes and torch.equal(torch.get_rng_state(), state)
    expected = tn.fit(backbone.eval()(INPUTS), LABELS, lam_ratio=0.1, tol=1e-6, seed=0)
    assert head.fit_info["objective"] == pytest.approx(expected.objective, rel=1e-5) and head.rank > 0
    assert_close(nn.Sequential(backbone, head)(INPUTS), expected.model(backbone(INPUTS)), atol=1e-2, rtol=0)


def test_the_ridge_whitening_and_class_weights_reach_the_fit():
    options = {"ridge": 0.1, "whiten": 1.0, "class_weight": {0: 3.0}, "tol": 1e-6, "seed": 0}
    head = tn.nn.linear_probe(nn.Identity(), DataLoader(DATA, 16), **options)
    assert head.fit_info["objective"] == pytest.approx(tn.fit(INPUTS, LABELS, **options).objective, rel=1e-5)


def test_by_default_the_head_is_that_of_tn_tune_and_keeps_its_temperature_and_table(tmp_path):
    training, held_out = (INPUTS[:25], LABELS[:25]), (INPUTS[25:], LABELS[25:])
    backbone = nn.Unflatten(1, (6, 1, 1))
    head = tn.nn.linear_probe(backbone, [training], validation=[held_out], metric="accuracy")
    tuned = tn.tune(*training, validation=held_out, metric="accuracy")
    assert_close(head.predict_proba(backbone(INPUTS)), tuned.model.predict_proba(INPUTS))
    head.save(tmp_path / "head")
    loaded = tn.load(tmp_path / "head")
    assert loaded.temperature == tuned.model.temperature != 1
    assert loaded.fit_info["tuning"] == str(tuned)
    assert loaded.fit_info["converged"]


def test_a_setting_or_the_checkpoint_of_one_fit_means_one_fit(tmp_path):
    batches, options = [(INPUTS, LABELS)], {"checkpoint": tmp_path / "run", "tol": 0.1}
    first = tn.nn.linear_probe(nn.Identity(), batches, standardize=False, **options)
    again = tn.nn.linear_probe(nn.Identity(), batches, **options)
    assert first.fit_info["lam_ratio"] == again.fit_info["lam_ratio"] == 0.05
    assert "tuning" not in first.fit_info | again.fit_info


@pytest.mark.parametrize(
    "loader",
    [DataLoader(DATA, 16, shuffle=True, drop_last=True), DataLoader(DATA, 2, sampler=[7, 3, 5]), [(INPUTS, LABELS)]],
)
def test_groups_follow_their_rows_through_the_loader(loader, monkeypatch):
    def tune(X, y, groups, **options):
        assert groups.tolist() == X[:, 0].tolist()
        raise LookupError("it was called")

    monkeypatch.setattr("tracenorm_torch.nn.probe.tune_features", tune)
    with pytest.raises(LookupError, match="it was called"):
        tn.nn.linear_probe(nn.Identity(), loader, groups=INPUTS[:, 0])


@pytest.mark.parametrize(
    ("loader", "message"),
    [
        (DataLoader(DATA, 16, sampler=[0, 0, 1, 2]), "drew 1 rows again"),
        ([(INPUTS, LABELS[:, None])], "regression targets"),
    ],
)
def test_warnings_about_the_data_point_at_the_users_line(loader, message):
    with pytest.warns(UserWarning, match=message) as seen:
        tn.nn.linear_probe(nn.Identity(), loader, lam_ratio=1.0)
    assert [(warning.category, warning.filename) for warning in seen] == [(UserWarning, __file__)]


def test_keyword_inputs_text_labels_and_feature_maps_are_collected():
    data = [({"input": x}, "abc"[label]) for x, label in DATA]
    X, y = tn.nn.collect_features(nn.Unflatten(1, (6, 1, 1)), DataLoader(data, 8))
    assert torch.equal(X, INPUTS) and y.tolist() == ["abc"[label] for label in LABELS]


def test_the_samplers_repeats_are_left_out():
    loaders = [DataLoader(DATA, 4, sampler=DistributedSampler(DATA, 3, rank)) for rank in range(3)]
    rows = torch.cat([tn.nn.collect_features(nn.Identity(), loader)[0] for loader in loaders])
    assert torch.equal(rows[:, 0].sort().values, INPUTS[:, 0].sort().values)
    with pytest.raises(ValueError, match="one of 3 shares"):
        tn.nn.linear_probe(nn.Identity(), loaders[0])


def test_under_autocast_the_head_is_still_float32_and_certified():
    with torch.autocast("cpu", torch.bfloat16):
        head = tn.nn.linear_probe(small_network(), DataLoader(DATA, 16), lam_ratio=0.05, seed=0)
    assert head.left.dtype == torch.float32 and head.fit_info["gap"] <= 1e-3


def test_the_head_is_on_the_backbones_gpu(gpu):
    backbone = small_network().to("cuda")
    tn.nn.collect_features(backbone, DataLoader(DATA, 16))
    assert gpu.syncs <= 3
    assert tn.nn.linear_probe(backbone, DataLoader(DATA, 16), lam_ratio=0.05, seed=0).left.is_cuda


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lam": -1}, "lam"),
        ({"tol": -1}, "tol"),
        ({"whiten": -1}, "whiten"),
        ({"ridge": 1, "radius": 1}, "radius does not go with a ridge"),
        ({"class_weight": "balance"}, "class_weight"),
        ({"folds": 3, "lam": 1}, "leave out folds"),
        ({"tune": True, "lam": 0, "whiten": 1}, "leave out lam and whiten"),
        ({"tune": True, "metric": "acuracy"}, "Did you mean accuracy"),
        ({"tune": True, "validation": 2}, "share of rows"),
        ({"tune": True, "validation": DataLoader(DATA), "folds": 2}, "either validation or folds"),
    ],
)
def test_bad_options_are_refused_before_any_batch_is_read(options, message):
    batches = iter([(INPUTS, LABELS)])
    with pytest.raises(ValueError, match=message):
        tn.nn.linear_probe(small_network(), batches, **options)
    assert len(list(batches)) == 1


@pytest.mark.parametrize(
    ("batches", "message"), [([], "no batches"), ([INPUTS], "pairs"), ([(INPUTS, LABELS[1:])], "batch 0 has 40")]
)
def test_bad_batches_are_refused_and_the_mode_comes_back(batches, message):
    backbone = small_network()
    with pytest.raises(ValueError, match=message):
        tn.nn.linear_probe(backbone, batches)
    assert all(module.training for module in backbone.modules())
