import errno
import re
import warnings
from pathlib import Path

import pytest
import torch

import tracenorm_torch as tn
from tracenorm_torch.cli.arguments import parse
from tracenorm_torch.cli.commands import COMMANDS, train
from tracenorm_torch.runtime.collectives import RankLostError

CONFIGS = sorted((Path(__file__).parents[2] / "configs").glob("*.toml"))


def configured(tmp_path, content, flags=""):
    path = tmp_path / "c.toml"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return parse(["train", "data", "--config", str(path), *flags.split()])


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(tracenorm, command):
    assert command in tracenorm("--help").out
    outcome = tracenorm(f"{command} --help")
    assert outcome.code == 0
    assert "--config" in outcome.out


def test_the_version_is_the_package_version(tracenorm):
    assert tracenorm("--version").out == f"tracenorm {tn.__version__}\n"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "start with a command"),
        ("trian x", "Did you mean train?"),
        ("train", "required: DATA"),
        ("train x --lam-ration 1", "Did you mean --lam-ratio?"),
        ("train x --lam 1 --radius 2", "not allowed with"),
        ("train x --tol nan", "tol must be a finite number"),
        ("train x --delta 2", "--delta goes with --loss huber"),
        ("train x --memory-budget lots", "4GiB"),
        ("train x --device cuda:99", "no such GPU"),
        ("train x", "x: No such file"),
        ("train x --config nothing.toml", "nothing.toml: No such file"),
    ],
)
def test_a_mistake_gets_one_plain_line(tracenorm, line, message):
    assert message in tracenorm(line).mistake


@pytest.mark.parametrize(
    ("error", "code", "message"),
    [
        (OSError(errno.ENOSPC, "No space left on device", "m"), 2, "error: m: No space left on device"),
        (RankLostError("lost contact"), 3, "error: lost contact"),
        (MemoryError("9 TB"), 4, "error: out of memory. 9 TB"),
        (RuntimeError("std::bad_alloc\nframe #0"), 4, "error: out of memory. std::bad_alloc"),
        (RuntimeError("CUDA error: out of memory"), 4, "error: out of memory. CUDA error: out of memory"),
        (OSError(errno.ENOMEM, "No room", "X.npy"), 4, "error: out of memory. [Errno 12] No room: 'X.npy'"),
        (ValueError("no column 'out of memory'"), 2, "error: no column 'out of memory'"),
        (KeyboardInterrupt(), 130, "interrupted"),
    ],
)
def test_each_ending_has_its_code_and_warnings_are_plain(tracenorm, monkeypatch, error, code, message):
    def run(args, session):
        warnings.warn("take care", tn.ConvergenceWarning, stacklevel=1)
        raise error

    monkeypatch.setattr(train, "run", run)
    outcome = tracenorm("train x")
    assert (outcome.code, outcome.err) == (code, f"tracenorm: warning: take care\ntracenorm: {message}\n")


def test_torchs_own_allocator_running_out_is_one_message_even_if_a_reader_wraps_it(tracenorm, monkeypatch):
    def run(args, session):
        try:
            torch.empty(2**60, dtype=torch.uint8)
        except RuntimeError as error:
            raise ValueError("the file is damaged") from error

    monkeypatch.setattr(train, "run", run)
    outcome = tracenorm("train x")
    assert outcome.code == 4
    assert re.fullmatch(r"tracenorm: error: out of memory. DefaultCPUAllocator: .*\n", outcome.err)


def test_a_crash_of_another_kind_keeps_its_traceback(tracenorm, monkeypatch):
    monkeypatch.setattr(train, "run", lambda args, session: torch.ones(2) @ torch.ones(3))
    with pytest.raises(RuntimeError, match="size"):
        tracenorm("train x")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_a_config_sets_flags_with_or_without_a_byte_order_mark(tmp_path, encoding):
    content = 'lam-ratio = 0.2\r\nmax_iter = 1e3\r\nlabels = "café"\r\nintercept = false\r\nignore = ["a", "b"]\r\n'
    args = configured(tmp_path, content.encode(encoding))
    assert (args.lam_ratio, args.max_iter, args.labels) == (0.2, 1000, "café")
    assert (args.intercept, args.ignore) == (False, ["a", "b"])


def test_flags_override_a_config_and_its_rival_settings(tmp_path):
    args = configured(tmp_path, "lam_ratio = 0.2\nstandardize = true\nseed = 4", "--lam 3 --no-standardize --seed 0")
    assert (args.lam_ratio, args.lam, args.standardize, args.seed) == (None, 3, False, 0)


def test_a_table_is_for_its_own_command(tmp_path):
    args = configured(tmp_path, "tol = 1\nno_intercept = true\n[train]\ntol = 2\n[predict]\ntop = 3")
    assert (args.tol, args.intercept) == (2, False)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("lam_ration = 1", "no setting 'lam_ration'. Did you mean lam_ratio"),
        ("[trian]\ntol = 1", "Did you mean train"),
        ("tol = 'small'", "tol must be a number"),
        ("max_iter = 1.5", "max_iter must be a whole number"),
        ("standardize = 'no'", "must be true or false"),
        ("loss = 'hinge'", "must be one of"),
        ("lam = 1\nradius = 2", "lam and radius"),
        ("lam-ratio = 1\nlam_ratio = 2", "twice"),
        ("tol = 1\nlam = 0,1", "not valid TOML.*line 2"),
    ],
)
def test_a_fault_in_a_config_is_named(tmp_path, content, message):
    with pytest.raises(ValueError, match=f"c.toml.*{message}"):
        configured(tmp_path, content)


@pytest.mark.parametrize("path", CONFIGS, ids=lambda path: path.name)
def test_the_shipped_configs_change_the_settings_of_train(path):
    plain = vars(parse(["train", "data"]))
    assert vars(parse(["train", "data", "--config", str(path)])) | {"config": None} != plain
