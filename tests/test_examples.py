import runpy
from pathlib import Path

import torch

from tests.pictures import write_class_folders

ROOT = Path(__file__).parents[1]


def example(name):
    return runpy.run_path(str(ROOT / "scripts" / "examples" / f"{name}.py"))["main"]


def test_a_probe_on_a_resnet_tells_stripes_apart(tmp_path):
    train, test = write_class_folders(tmp_path / "train", 6), write_class_folders(tmp_path / "test", 4, seed=1)
    facts = example("resnet_probe")(train, test, size=48)
    assert facts["gap"] <= 1e-3 and facts["test accuracy"] > 0.9


def test_a_network_learns_with_its_constraint_holding_at_every_step():
    with torch.random.fork_rng(devices=[]):
        facts = example("constrained_network")(steps=200)
    assert facts["radius"] / 2 < facts["largest norm at any step"] <= facts["radius"]
    assert facts["test accuracy"] > 0.75


def test_three_solvers_find_one_model_with_a_users_loss():
    first, *others = example("own_loss")().values()
    assert all((other - first).abs().max() < 1e-3 for other in others)
    assert (first - first.new_tensor([2, -1, 0, 0.5])).abs().max() < 0.1
