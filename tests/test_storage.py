import errno
import json
import math
import os
import pickle
import signal
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch

import tracenorm_torch as tn
from tracenorm_torch.models.base import MODEL
from tracenorm_torch.models.files import model_record
from tracenorm_torch.storage import Format, Record, check_writable

FORMATS = Path(__file__).parent / "formats"


def small_model(rank=2, dtype=torch.float32):
    left, right = torch.arange(3 * rank).view(rank, 3).T.to(dtype), torch.eye(3, dtype=dtype)[:, :rank]
    return tn.LowRankLinear(left, right, torch.tensor([0, 0, 0.5], dtype=dtype), ["=1+1", 'a,"b"', "é"], link="softmax")


@pytest.fixture
def path(tmp_path):
    small_model().save(tmp_path / "model.safetensors")
    return tmp_path / "model.safetensors"


def test_a_file_of_format_1_still_loads():
    model = tn.load(FORMATS / "model-1.safetensors")
    assert model(torch.tensor([1.0, 0, 2])).tolist() == [4, 13, 0.5]
    assert (model.classes, model.link) == (["=1+1", 'a,"b"', "é"], "softmax")
    assert model.inputs == {"columns": ["x", "y", "z"]} and model.fit_info == {"lam": 0.25, "converged": True}
    assert (model.temperature, model.thresholds) == (1, None)


def test_a_file_of_format_2_still_loads():
    model = tn.load(FORMATS / "model-2.safetensors")
    assert model(torch.tensor([1.0, 0, 2])).tolist() == [2, 6.5, 0.25]
    assert (model.temperature, model.thresholds) == (2, [0.25, 0.9999, 0.5])
    assert model.fit_info == {"lam": 0.25, "converged": True}


def test_a_change_to_any_byte_is_refused(path):
    content = path.read_bytes()
    for position, byte in enumerate(content):
        for changed in {byte ^ 1, byte ^ 3}:  # the second turns version 2 into version 1
            path.write_bytes(content[:position] + bytes([changed]) + content[position + 1 :])
            with pytest.raises(ValueError, match="damaged|not a tracenorm_torch model"):
                tn.load(path)


@pytest.mark.parametrize("version", [1, 2])
def test_a_file_whose_checksum_is_lost_does_not_pass_as_an_old_one(path, version):
    kind = Format("checkpoint", version)
    kind.write(path, Record({"count": torch.tensor(3), "none": torch.ones(0, 2), "flags": torch.ones(2).bool()}))
    with kind.read(path) as record:
        assert record.tensors["count"] == 3
    path.write_bytes(path.read_bytes().replace(b"sha256", b"sha257"))
    with pytest.raises(ValueError, match="do not match their checksum"), kind.read(path):
        pass


@pytest.mark.parametrize("rank", [0, 2])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
def test_a_saved_model_comes_back_exactly(path, rank, dtype):
    model = small_model(rank, dtype)
    model.fit_info = {"gap": math.inf, "rows": np.int64(3), "scale": torch.tensor([0.5]), "data": Path("X.npy")}
    model.save(path)
    loaded = tn.load(str(path))
    torch.testing.assert_close(loaded.state_dict(), model.state_dict(), rtol=0, atol=0)
    assert loaded.classes == model.classes
    assert loaded.fit_info == {"gap": math.inf, "rows": 3, "scale": [0.5], "data": "X.npy"}
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.parametrize("classes", [None, [False, True], [-3, 2**70], [0.5, 2.0], ["1", "2"]])
def test_labels_keep_their_type(path, classes):
    tn.LowRankLinear(torch.ones(3, 1), torch.ones(2, 1), None, classes).save(path)
    assert repr(tn.load(path).classes) == repr(classes) and tn.load(path).bias is None


@pytest.mark.parametrize("name", ["with space.safetensors", "𝓂" * 62, "no suffix"])
def test_any_file_name_works(tmp_path, name):
    small_model().save(tmp_path / name)
    assert tn.load(tmp_path / name).rank == 2


def test_a_loaded_model_does_not_depend_on_its_file(path):
    model = tn.load(path)
    path.write_bytes(bytes(path.stat().st_size))
    assert torch.equal(model.left, small_model().left)


def test_a_model_goes_to_a_gpu_and_back(path, gpu):
    model = tn.load(path, device="cuda")
    model.save(path)
    assert model.left.is_cuda and torch.equal(tn.load(path).left, small_model().left)


def test_a_file_cut_short_anywhere_is_refused_by_name(path):
    content = path.read_bytes()
    for length in [*range(0, len(content), 7), len(content) - 1]:
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match="model.safetensors is cut short"):
            tn.load(path)


def test_foreign_and_newer_files_say_what_they_are(path):
    safetensors.torch.save_file({"weight": torch.ones(2)}, path)
    with pytest.raises(ValueError, match="not a tracenorm_torch model"):
        tn.load(path)
    Format("checkpoint", 1).write(path, Record())
    with pytest.raises(ValueError, match="holds a checkpoint, not a model"):
        tn.load(path)
    Format("model", MODEL.version + 1).write(path, Record())
    with pytest.raises(ValueError, match="newer than this release.*upgrade"):
        tn.load(path)
    with pytest.raises(ValueError, match="is a folder"):
        tn.load(path.parent)
    with pytest.raises(FileNotFoundError, match="absent"):
        tn.load(path.with_name("absent"))


@pytest.mark.parametrize(
    ("tensors", "fields"),
    [
        ({"left": None}, {}),
        ({"bias": None}, {}),
        ({"left": torch.ones(3, 5)}, {}),
        ({"left": torch.ones(3, 2, dtype=torch.long)}, {}),
        ({"right": torch.full((3, 2), torch.nan)}, {}),
        ({}, {"classes": ["a"]}),
        ({}, {"classes": [[], {}, None]}),
        ({}, {"inputs": 3}),
        ({}, {"temperature": -1}),
        ({}, {"thresholds": "low"}),
        ({}, {"encoder": {"kind": "unheard of"}}),
    ],
)
def test_entries_that_make_no_model_are_reported_as_damage(path, tensors, fields):
    record = model_record(small_model())
    kept = {name: tensor for name, tensor in (record.tensors | tensors).items() if tensor is not None}
    MODEL.write(path, Record(kept, record.fields | fields))
    with pytest.raises(ValueError, match="model.safetensors is a damaged model file"):
        tn.load(path)


def test_a_header_that_claims_a_petabyte_is_refused(path):
    header = json.dumps({"left": {"dtype": "F32", "shape": [2**24, 2**24], "data_offsets": [0, 2**50]}}).encode()
    for content in (len(header).to_bytes(8, "little") + header, (2**50).to_bytes(8, "little") + header):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="cut short, damaged"):
            tn.load(path)


class MakesAFolder:
    def __init__(self, folder):
        self.folder = folder

    def __reduce__(self):
        return os.mkdir, (str(self.folder),)


@pytest.mark.parametrize("dump", [pickle.dump, torch.save, lambda value, file: np.save(file, np.array([value]))])
def test_a_pickle_is_never_run(path, dump):
    with path.open("wb") as file:
        dump(MakesAFolder(path.with_name("ran")), file)
    with pytest.raises(ValueError, match="not a model file"):
        tn.load(path)
    assert not path.with_name("ran").exists()


def test_a_full_disk_leaves_the_previous_file_and_no_litter(path, monkeypatch):
    def fill(file, content):
        file.write_text("half")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(Path, "write_bytes", fill)
    with pytest.raises(OSError, match="No space.*model.safetensors'"):
        small_model(rank=1).save(path)
    assert tn.load(path).rank == 2 and os.listdir(path.parent) == [path.name]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_killed_write_leaves_the_previous_file(path):
    if (child := os.fork()) == 0:
        try:
            os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL)
            small_model(rank=1).save(path)
        finally:
            os._exit(0)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
    assert tn.load(path).rank == 2


def test_a_model_that_could_not_be_loaded_is_not_saved(path):
    diverged, annotated = small_model(rank=1), small_model(rank=1)
    diverged.left.data[0] = torch.inf
    annotated.fit_info["note"] = object()
    for model, message in ((diverged, "NaN or infinity"), (annotated, "object cannot be stored")):
        with pytest.raises(ValueError, match=message):
            model.save(path)
    assert tn.load(path).rank == 2


def test_saving_keeps_links_and_permissions(path):
    path.chmod(0o600)
    path.with_name("link").symlink_to(path)
    small_model(rank=1).save(path.with_name("link"))
    assert path.with_name("link").is_symlink() and tn.load(path).rank == 1 and path.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("name", ["", "new/", "absent/model", "model.safetensors/model", "m" * 300])
def test_a_path_that_cannot_be_written_is_known_in_advance(path, name):
    target = f"{path.parent}/{name}"
    with pytest.raises(ValueError, match="cannot write"):
        check_writable(target)
    with pytest.raises((ValueError, OSError)) as caught:
        small_model().save(target)
    assert ".tmp" not in str(caught.value) and os.listdir(path.parent) == [path.name]


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_neither_replaced_nor_waited_on(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for call in (small_model().save, tn.load):
        with pytest.raises(ValueError, match="a pipe or a device"):
            call(tmp_path / "pipe")
    assert (tmp_path / "pipe").is_fifo()


def test_a_file_of_format_3_still_loads():
    model = tn.load(FORMATS / "model-3.safetensors")
    expected = torch.arange(40 * 40.0).view(40, 40).cos()[:, :39]
    torch.testing.assert_close(model.weight.T, torch.cat([expected, -expected.sum(1, keepdim=True)], 1))
    assert model.rank == 39


def stored_numbers(path):
    return sum(tensor.numel() for tensor in safetensors.torch.load_file(path).values())


@pytest.mark.parametrize("d, k, rank", [(90, 50, 49), (50, 90, 50), (60, 60, 45), (40, 90, 70), (90, 40, 70)])
def test_a_file_is_no_larger_than_the_dense_weights(path, d, k, rank):
    random = torch.Generator().manual_seed(0)
    rows, columns = (torch.logspace(-9, 9, size)[:, None] for size in (d, k))  # features and targets in unlike units
    left, right = torch.randn(d, rank, generator=random), torch.randn(k, rank, generator=random)
    tn.LowRankLinear(left * rows, right * columns).save(path)
    loaded = tn.load(path)
    assert stored_numbers(path) <= d * k and loaded.rank == min(d, k, rank)
    torch.testing.assert_close(loaded.weight.T / rows / columns.T, left @ right.T, atol=2e-4, rtol=0)


@pytest.mark.parametrize("settings", [{"penalty": tn.penalties.L2(), "lam": 0.01}, {"lam_ratio": 0.01, "whiten": 1}])
def test_a_fit_of_nearly_full_rank_keeps_its_embedding_and_certificate_in_a_file(path, settings):
    X, y = torch.randn(400, 60, generator=torch.Generator().manual_seed(0)), torch.arange(400) % 50
    model = tn.fit(X, y, **settings).model
    model.save(path)
    loaded = tn.load(path)
    assert model.rank > 38 and stored_numbers(path) <= 60 * 50 + 50
    assert torch.equal(loaded.embed(X), model.embed(X)) and torch.equal(loaded(X), model(X))
    assert loaded.fit_info["converged"]
