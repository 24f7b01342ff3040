import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.pictures import ANGLES, cut_short, write_class_folders
from tracenorm_torch.features import FeatureFolder, FisherEncoder, lock, write_features
from tracenorm_torch.features.folder import shard_count
from tracenorm_torch.features.writing import feature_matrix
from tracenorm_torch.io.reading import read_data


@pytest.fixture(autouse=True)
def small_shards(monkeypatch):
    monkeypatch.setattr("tracenorm_torch.features.folder._ROWS_PER_SHARD", 4)


@pytest.fixture
def photos(tmp_path):
    return write_class_folders(tmp_path / "photos", 5)


@pytest.fixture(scope="module")
def encoder(tmp_path_factory):
    return FisherEncoder.fit(write_class_folders(tmp_path_factory.mktemp("photos"), 2), components=2, descriptor_dim=6)


@pytest.mark.parametrize("dtype", ["float32", "float16", "bfloat16"])
def test_a_folder_streams_the_encoders_rows_in_the_type_asked_for(photos, encoder, tmp_path, dtype):
    write_features(photos, tmp_path / "out", encoder, dtype=dtype)
    folder, expected = FeatureFolder.open(tmp_path / "out"), encoder.encode(photos)
    assert (len(folder.X.shards), folder.X.stored_dtype) == (4, getattr(torch, dtype))
    torch.testing.assert_close(folder.X.to_dense(), expected, atol=3e-3, rtol=0)
    torch.testing.assert_close(folder.rows(slice(2, 9)).to_dense(), expected[2:9], atol=3e-3, rtol=0)
    assert folder.y.tolist() == np.repeat(list(ANGLES), 5).tolist()
    assert folder.encoder.fingerprint() == encoder.fingerprint()


def test_an_interrupted_run_goes_on_where_it_stopped(photos, encoder, tmp_path, monkeypatch):
    out, blocks, encoded = tmp_path / "out", encoder.blocks, []

    def stopping_once(self, sources, on_unreadable):
        encoded.append(len(sources))
        yield from blocks.__func__(self, sources, on_unreadable)
        if len(encoded) == 3:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(FisherEncoder, "blocks", stopping_once)
        with pytest.raises(KeyboardInterrupt):
            write_features(photos, out, encoder)
        with pytest.raises(ValueError, match="unfinished, with 2 of 4 shards missing"):
            FeatureFolder.open(out).X.to_dense()
        (leftover := out / ".shard-00002.npy.0a1b2c3d.tmp").touch()
        folder = write_features(photos, out, encoder)
    assert encoded == [3, 4, 4, 4, 4]
    assert not leftover.exists()
    torch.testing.assert_close(folder.X.to_dense(), encoder.encode(photos), atol=1e-3, rtol=0)


@pytest.mark.skipif(sys.platform == "win32", reason="needs flock")
def test_a_second_run_is_refused_while_the_first_is_writing(photos, encoder, tmp_path, monkeypatch):
    out, blocks = tmp_path / "out", FisherEncoder.blocks

    def with_a_second_run(self, sources, on_unreadable):
        with pytest.raises(ValueError, match="another run is writing features to .*out"):
            write_features(photos, out, encoder)
        yield from blocks(self, sources, on_unreadable)

    monkeypatch.setattr(FisherEncoder, "blocks", with_a_second_run)
    assert write_features(photos, out, encoder).X.shape[0] == 15
    assert [name for name in os.listdir(out) if name.startswith(".")] == []


@pytest.mark.skipif(sys.platform == "win32", reason="needs flock")
def test_a_killed_run_leaves_no_lock_behind(photos, encoder, tmp_path):
    code = "import runpy, sys, pathlib\nwith runpy.run_path(sys.argv[1])['sole_writer'](pathlib.Path(sys.argv[2])):\n"
    command = [sys.executable, "-c", f"{code} print(flush=True); input()", lock.__file__, tmp_path / "out"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        with pytest.raises(ValueError, match="another run"):
            write_features(photos, tmp_path / "out", encoder)
        holder.kill()
    assert write_features(photos, tmp_path / "out", encoder).X.shape[0] == 15


def test_a_folder_of_other_images_or_settings_is_refused(photos, encoder, tmp_path):
    write_features(photos, tmp_path / "out", encoder)
    with pytest.raises(ValueError, match="dtype was float32 and is now float16"):
        write_features(photos, tmp_path / "out", encoder, dtype="float16")
    with pytest.raises(ValueError, match="another encoder"):
        write_features(photos, tmp_path / "out", FisherEncoder.fit(photos, components=2, descriptor_dim=6))
    with pytest.raises(ValueError, match="other images"):
        write_features(write_class_folders(photos, 5, seed=1), tmp_path / "out", encoder)
    with pytest.raises(ValueError, match="already holds other files"):
        write_features(photos, tmp_path, encoder)


def test_skipped_images_take_their_labels_with_them(photos, encoder, tmp_path):
    expected, damaged = encoder.encode(photos), [0, 1, 2, 8]  # all of the first shard, and part of another
    for row in damaged:
        cut_short(sorted(photos.glob("*/*"))[row])
    with pytest.raises(ValueError, match="000.png"):
        write_features(photos, tmp_path / "out", encoder)
    with pytest.warns(UserWarning, match="(?s)skipped 4 of 15 images.*008.png"):
        folder = write_features(photos, tmp_path / "out", encoder, skip_unreadable=True)
    kept = np.delete(np.arange(15), damaged)
    assert folder.y.tolist() == np.repeat(list(ANGLES), 5)[kept].tolist()
    torch.testing.assert_close(folder.X.to_dense(), expected[kept], atol=1e-3, rtol=0)


def test_a_run_that_wrote_no_row_does_not_block_the_next(photos, encoder, tmp_path):
    cut_short(photos / "across/000.png")
    with pytest.raises(ValueError, match="000.png"):
        write_features(photos, tmp_path / "out", encoder)
    (photos / "across/000.png").unlink()
    assert write_features(photos, tmp_path / "out", encoder).X.shape[0] == 14


def test_the_array_readers_do_not_misread_a_feature_folder(photos, encoder, tmp_path):
    write_features(photos, tmp_path / "out", encoder, dtype="bfloat16")
    with pytest.raises(ValueError, match="is a feature folder"):
        read_data(tmp_path / "out")
    with pytest.raises(ValueError, match="shard-00000.npy"):
        read_data(tmp_path / "out/shard-00000.npy")


def test_a_damaged_or_misplaced_shard_is_named(photos, encoder, tmp_path):
    folder = write_features(photos, tmp_path / "out", encoder)
    cut_short(folder.path / "shard-00001.npy")
    with pytest.raises(ValueError, match="shard-00001.npy.* is cut short"):
        folder.X.to_dense()
    shutil.copy(folder.path / "shard-00002.npy", folder.path / "shard-00000.npy")
    with pytest.raises(ValueError, match="shard-00000.npy holds .* but the index expects"):
        folder.X.to_dense()


def test_writers_get_equal_shares_and_shards_stay_few():
    assert [shard_count(*job) for job in [(1, 3), (9, 1), (9, 2), (10**7, 1), (10**7, 64)]] == [1, 3, 4, 100, 128]


def test_a_large_matrix_is_mapped_from_disk(photos, encoder):
    paths = sorted(map(str, photos.glob("*/*")))
    mapped = feature_matrix(encoder, paths, 100, None, False)
    assert isinstance(mapped, np.memmap)
    assert np.array_equal(mapped, feature_matrix(encoder, paths, 10**6, None, False))


@pytest.mark.parametrize("version", [1, 2])
def test_a_folder_of_each_format_is_still_read(version):
    folder = FeatureFolder.open(Path(__file__).parents[1] / f"formats/features-{version}")
    assert (folder.X.shape, folder.y.tolist()) == ((3, folder.encoder.dim), list(ANGLES))
    assert folder.listed[-1] == "upright/empty.png"


def test_a_gpu_writes_the_same_rows_with_one_sync_a_block(photos, encoder, tmp_path, gpu):
    on_gpu = encoder.to("cuda")
    folder = write_features(photos, tmp_path / "out", on_gpu, dtype="float16")
    torch.testing.assert_close(folder.X.to_dense(), encoder.encode(photos), atol=3e-3, rtol=0)
    syncs = gpu.syncs
    folder.write_shard(0, on_gpu.blocks(sorted(photos.glob("*/*"))[:3]), {})
    assert gpu.syncs - syncs <= 1
