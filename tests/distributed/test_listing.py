"""Processes share the listing of an image folder."""

import os
from unittest.mock import patch

import pytest

import tracenorm_torch as tn
from tests.pictures import write_class_folders
from tracenorm_torch.io.images.folder import ImageFolder


def write_and_note_lookups(group, photos, out, encoder):
    """The class folders that this process listed, and how many sizes it looked up."""
    encoder = tn.features.load_encoder(encoder)
    with patch("os.scandir", wraps=os.scandir) as scandir, patch("os.path.getsize", wraps=os.path.getsize) as getsize:
        tn.features.write_features(photos[group.rank()], out, encoder, process_group=group)
    listed = [call.args[0] for call in scandir.call_args_list]
    return [name for name in listed if os.path.dirname(name) == str(photos[0])], getsize.call_count


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("listing")
    photos = write_class_folders(folder / "photos", 2)
    tn.features.FisherEncoder.fit(photos, components=2, descriptor_dim=4, seed=0).save(folder / "encoder")
    return folder


def test_each_process_lists_and_measures_only_its_share(processes, folder, tmp_path):
    photos = folder / "photos"
    outcomes = processes.run(write_and_note_lookups, [photos] * 3, tmp_path / "out", folder / "encoder")
    alone, written = ImageFolder.scan(photos), tn.features.FeatureFolder.open(tmp_path / "out")
    assert written.names == alone.names
    assert written.images_fingerprint == alone.fingerprint()
    assert [name for listed, _ in outcomes for name in listed] == sorted(map(str, photos.iterdir()))
    assert max(count for _, count in outcomes) <= len(alone.names) // 3 + 1


def test_processes_that_see_other_folders_are_refused(processes, folder, tmp_path):
    photos = [folder / "photos", folder / "photos", folder]
    for outcome in processes.outcomes(write_and_note_lookups, photos, tmp_path / "out", folder / "encoder"):
        assert outcome.kind is ValueError
        assert "do not all see the same files" in outcome.message
