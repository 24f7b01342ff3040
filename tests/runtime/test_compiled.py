import errno
import runpy

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

SOURCE = """
from tracenorm_torch.runtime.compiled import compiled

@compiled
def triple(x):
    return 3 * x
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Defines the function anew, as a later process would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "kernel.py").write_text(SOURCE)
    return lambda: runpy.run_path(str(tmp_path / "kernel.py"), run_name="__main__")["triple"]


def flip_a_byte(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 0xFF]) + content[middle + 1 :]


def fill_the_disk(*arguments):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda content: b"", flip_a_byte], ids=["emptied", "flipped"])
def test_a_damaged_file_is_compiled_anew_and_mended(load, tmp_path, suffix, damage):
    load()(1)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert load()(2) == 6
    fixed = load()
    assert fixed(3) == 9
    assert fixed.stats.cache_hits


def test_a_full_disk_stops_nothing_and_leaves_no_wrong_code(load, tmp_path, monkeypatch):
    load()(1)
    next(tmp_path.rglob("*.nbi")).unlink()
    monkeypatch.setattr(IndexDataCacheFile, "_save_data", fill_the_disk)
    assert load()(0.5) == 1.5
    assert load()(0.5) == 1.5
