"""scripts/examples/imagenet.py, on a mock-up whose synsets are directions of stripes."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from PIL import Image

from tests.pictures import cut_short, stripes

JOB = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "examples" / "imagenet.py"))
SYNSETS = ["n01", "n02", "n03", "n04"]
VAL = {f"ILSVRC2012_val_{index + 1:08}.JPEG": code for index, code in enumerate([2, 0, 1, 3, 0, 2, 3, 1])}
DEVKIT_IDS = [3, 1, 4, 2]
LABEL_FILES = {
    "LOC_val_solution.csv": ["ImageId,PredictionString"]
    + [f"{name[:-5]},{SYNSETS[code]} 1 2 3 4 " for name, code in reversed(VAL.items())],
    "imagenet_2012_validation_synset_labels.txt": [SYNSETS[code] for code in VAL.values()],
    "val.txt": [f"{name} {code}" for name, code in VAL.items()],
    "ILSVRC2012_validation_ground_truth.txt": [DEVKIT_IDS[code] for code in VAL.values()],
}


def write_lines(path, lines):
    Path(path).write_text("".join(f"{line}\n" for line in lines))


@pytest.fixture(autouse=True)
def mock_up(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    files = {f"train/{synset}/{synset}_{n}.JPEG": code for code, synset in enumerate(SYNSETS) for n in range(5)}
    for name, code in (files | {f"val/{name}": code for name, code in VAL.items()}).items():
        Path("in", name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(stripes(code * np.pi / 4, random)).save(Path("in", name))
    write_lines("in/LOC_synset_mapping.txt", [f"{synset} stripes {code}, lines" for code, synset in enumerate(SYNSETS)])
    write_lines("small.toml", ["components = 2", "descriptor_dim = 8", "scales = 1"])


def run_job(flags=""):
    return JOB["main"](f"in work --encoder-config small.toml --hold-out 0.4 {flags}".split())


@pytest.mark.filterwarnings("default::UserWarning")
def test_the_job_reports_on_the_classes_kept_and_resumes(capsys, undrawn):
    labels = [synset.replace("n04", "n02") for synset in LABEL_FILES["imagenet_2012_validation_synset_labels.txt"]]
    write_lines("in/imagenet_2012_validation_synset_labels.txt", labels)  # val then lacks a class that is kept
    write_lines("keep.txt", ["n01", "n03", "n04"])
    assert run_job("--classes keep.txt") == 0
    report = json.loads(Path("work/report.json").read_text())
    assert (report["examples"], report["outputs"], report["accuracy"]) == (4, 3, 1)
    assert "stripes 2, lines" in str(report["per_class"])

    assert run_job("--classes keep.txt") == 0
    printed = capsys.readouterr()
    assert "encoding 15 images, of which 15 are already done" in printed.err
    assert printed.out.count("trials\n") == 1  # the line on what was resumed


@pytest.mark.parametrize("form", [*LABEL_FILES, "folders"])
def test_each_usual_form_of_labels_gives_the_synsets(form):
    if form == "folders":
        for name, code in VAL.items():
            Path("in/val", SYNSETS[code]).mkdir(exist_ok=True)
            Path("in/val", name).rename(Path("in/val", SYNSETS[code], name))
    else:
        write_lines(Path("in", form), LABEL_FILES[form])
    entries = np.array(list(zip(DEVKIT_IDS, SYNSETS, strict=True)), [("ILSVRC2012_ID", "O"), ("WNID", "O")])
    scipy.io.savemat("in/meta.mat", {"synsets": entries[:, None]})
    found = JOB["label_validation_images"](Path("in/train"), Path("in/val"), Path("in"), None)
    assert {Path(name).name: label for name, label in found.items()} == {n: SYNSETS[c] for n, c in VAL.items()}


@pytest.mark.parametrize(
    ("spoil", "flags", "message"),
    [
        (lambda: Path("in/val.txt").unlink(), "", "--val-labels"),
        (lambda: write_lines("in/val.txt", [f"{n} {c + 1}" for n, c in VAL.items()]), "", "numbers from 1 to 4"),
        (lambda: write_lines("in/val.txt", LABEL_FILES["val.txt"][1:]), "", "no label for 1 image"),
        (lambda: cut_short(Path("in/val", next(iter(VAL)))), "", "--skip-unreadable"),
        (lambda: write_lines("keep.txt", ["n01", "n09"]), "--classes keep.txt", "n09"),
        (lambda: write_lines("in/LOC_synset_mapping.txt", ["n01 tench"]), "", "no name for"),
        (lambda: Path("in/train/n05.tar").touch(), "", "unpack"),
        (lambda: None, "--metric map", "does not suit"),
    ],
)
def test_a_bad_input_is_found_before_anything_is_encoded(capsys, spoil, flags, message):
    write_lines("in/val.txt", LABEL_FILES["val.txt"])
    spoil()
    assert run_job(flags) == 2
    assert message in capsys.readouterr().err
    assert not Path("work/train").exists()
