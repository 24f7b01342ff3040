import csv
import io
import json
import shutil
import warnings
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import tracenorm_torch as tn
from tests.pictures import ANGLES, cut_short, write_class_folders
from tests.workers import started
from tracenorm_torch.cli import main
from tracenorm_torch.features import FeatureFolder

ROOT = Path(__file__).parents[2]
SMALL = "--components 4 --descriptor-dim 8"


@pytest.fixture(autouse=True)
def photos(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_class_folders(Path("train"), 5)
    write_class_folders(Path("test"), 2, seed=1)


@pytest.fixture
def run(capsys):
    def run(command, *more, code=0):
        with warnings.catch_warnings(action="default", category=UserWarning):
            assert main([*command.split(), *more]) == code, capsys.readouterr().err
        return capsys.readouterr()

    return run


def test_folders_are_all_that_training_needs_and_the_model_all_that_prediction_needs(run):
    assert json.loads(run("train train --lam-ratio 0.05 --test test --json").out)["accuracy"] == 1
    shutil.rmtree("train")
    with Image.open("test/slanted/002.png") as image:
        image.resize((70, 64)).save("new.JPEG")
    assert run("predict model.safetensors new.JPEG").out == "file,label\nnew.JPEG,slanted\n"
    rows = list(csv.DictReader(run("predict model.safetensors test --top 2").out.splitlines()))
    assert [row["label"] for row in rows] == [Path(row["file"]).parent.name for row in rows] == sorted([*ANGLES] * 2)


def test_a_feature_folder_trains_the_same_model_as_its_images_and_passes_on_its_encoder(run):
    direct = json.loads(
        run(f"train train --lam-ratio 0.05 {SMALL} --json --out direct.safetensors --memory-budget 8kB").out
    )
    run(f"features train --out a {SMALL}")
    run("features test --out b --encoder a --dtype float16")
    stored = json.loads(run("train a --lam-ratio 0.05 --test b --json --components 4").out)
    assert stored["objective"] == pytest.approx(direct["objective"], rel=2e-3)
    assert stored["accuracy"] == json.loads(run("evaluate model.safetensors test --json").out)["accuracy"] == 1
    assert tn.load("model.safetensors").encoder.fingerprint() == tn.load("direct.safetensors").encoder.fingerprint()


def test_features_of_different_encoders_are_not_mixed(run):
    run(f"features train --out a {SMALL}")
    run(f"features test --out b {SMALL}")
    assert "made by another encoder" in run("train a --test b", code=2).err
    assert "already encoded, and not with --components 5" in run("train a --components 5", code=2).err


def test_the_same_command_resumes_and_another_is_refused(run, monkeypatch):
    monkeypatch.setattr("tracenorm_torch.features.folder._ROWS_PER_SHARD", 5)
    run(f"features train --out a {SMALL}")
    whole = Path("a/shard-00001.npy").read_bytes()
    Path("a/shard-00001.npy").unlink()
    assert "unfinished" in run("train a", code=2).err
    assert "components was 4 and is now not set" in run("features train --out a", code=2).err
    assert "other images" in run(f"features test --out a {SMALL}", code=2).err
    assert json.loads(run(f"features train --out a {SMALL} --json").out)["resumed_from"] == 10
    assert Path("a/shard-00001.npy").read_bytes() == whole


def test_test_classes_are_matched_by_name_and_the_user_is_told(run):
    Path("train/empty").mkdir()
    Path("test/across").rename("test/wavy")
    out, err = run(f"train train --lam-ratio 0.05 --test test {SMALL} --json")
    assert json.loads(out)["accuracy"] == pytest.approx(4 / 6)
    assert all(told in err for told in ("empty class folder(s): empty", "no class 'wavy'", "classes: 'across'"))


def test_a_truncated_image_is_named_or_skipped_on_request(run):
    cut_short(Path("train/across/001.png"))
    err = run(f"train train {SMALL}", code=2).err
    assert "001.png" in err and "--skip-unreadable" in err
    assert "skipped 1 of 15 images" in run(f"train train --lam-ratio 0.05 {SMALL} --skip-unreadable").err
    report = json.loads(run("evaluate model.safetensors train --skip-unreadable --json").out)
    assert (report["examples"], report["accuracy"]) == (14, 1)
    assert "none of the 1" in run("predict model.safetensors train/across/001.png --skip-unreadable", code=2).err


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("train .", "parts of a data set"),
        ("train train/across", "has no label"),
        ("train train --labels y", "no file y: images take their labels from their folders"),
        ("train train --backbone resnet18 --components 3", "cannot go with --backbone"),
        ("train table.npz --components 3", "is for a folder of images"),
        ("train table.npz --test test", "no encoder for them"),
        ("features train --out table.npz", "not a folder"),
        ("features missing --out a", "no file or folder missing"),
    ],
)
def test_mistakes_get_one_plain_message(run, command, cause):
    np.savez("table.npz", X=np.eye(4), y=[0, 1, 0, 1])
    assert cause in run(command, code=2).err


def test_the_imagenet_config_gives_65536_features_in_float16(run):
    config = ROOT / "configs/imagenet-fisher.toml"
    summary = json.loads(run("features test/across --out a --json --image-size 32 --config", str(config)).out)
    assert (summary["features"], summary["dtype"]) == (65_536, "float16")


def test_a_backbone_travels_by_name(run):
    run("train train --lam-ratio 0.05 --backbone timm/resnet18.a1_in1k --image-size 64")
    assert Path("model.safetensors").stat().st_size < 20_000
    assert json.loads(run("evaluate model.safetensors train --json").out)["accuracy"] == 1


def run_on_a_rank(group, folder, line):
    with chdir(folder), redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        return main(line.split()), out.getvalue(), err.getvalue()


def test_two_ranks_write_what_one_does_and_only_the_first_speaks(run, tmp_path):
    with started(2, tmp_path) as ranks:
        first, second = ranks.run(run_on_a_rank, tmp_path, f"features train --out two --json --device cpu {SMALL}")
    assert first[0] == 0 and json.loads(first[1])["shards"] == 2
    assert first[2].count("encoding 15 images") == 1 and second == (0, "", "")
    run("features train --out one --encoder two")
    one, two = FeatureFolder.open("one"), FeatureFolder.open("two")
    torch.testing.assert_close(two.X.to_dense(), one.X.to_dense(), atol=1e-3, rtol=0)


@pytest.fixture
def flat():
    Path("val").mkdir()
    files = sorted(Path("test").glob("*/*.png"))
    for number, file in enumerate(files):
        shutil.copy(file, f"val/{number}.png")
    Path("val.csv").write_text("".join(f"{n}.png,{file.parent.name}\n" for n, file in reversed(list(enumerate(files)))))
    Path("keep.txt").write_text("across\nslanted\n")


def test_a_flat_folder_takes_labels_from_a_file_and_keeps_the_listed_classes(run, flat):
    test = "--test-labels val.csv --classes keep.txt --json"
    direct = json.loads(run(f"train train --lam-ratio 0.05 --test val {test} {SMALL}").out)
    run("features train --out a --encoder model.safetensors")
    run("features val --out b --encoder a --labels val.csv --classes keep.txt")
    stored = json.loads(run(f"train a --lam-ratio 0.05 --test b {test}").out)
    later = json.loads(run("evaluate model.safetensors val --labels val.csv --json").out)
    assert [(report["examples"], report["accuracy"]) for report in (direct, stored, later)] == [(4, 1)] * 3
    assert stored["objective"] == pytest.approx(direct["objective"], rel=2e-3)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--test val", "give --test-labels a file"),
        ("--test val --test-labels numbers.txt", "no label of val is a class"),
        ("--test missing.npy", "No such file"),
        ("--validation test", "001.png"),
        ("--class-names keep.txt", "no name for"),
    ],
)
def test_every_input_is_checked_before_anything_is_encoded(run, flat, monkeypatch, flags, cause):
    monkeypatch.setattr("tracenorm_torch.cli.images.make_encoder", lambda *_: pytest.fail("encoding began"))
    Path("numbers.txt").write_text("1\n2\n3\n" * 2)
    cut_short(Path("test/across/001.png"))
    assert cause in run(f"path train {flags}", code=2).err


def test_a_refit_keeps_the_encoder_and_the_settings(run):
    run(f"train train {SMALL} --lam-ratio 0.2 --whiten 1 --out old")
    assert "--components is not used" in run("train test --init old --components 2 --out new").err
    old, new = tn.load("old"), tn.load("new")
    assert (new.settings, new.encoder.fingerprint()) == (old.settings, old.encoder.fingerprint())
