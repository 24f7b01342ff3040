import shutil

import pytest

from tracenorm_torch.io.images.folder import ImageFolder, labels_of


def folder_of(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(b"pixels")
    return root


def test_hidden_and_system_files_are_ignored_without_a_word(tmp_path):
    litter = [".DS_Store", "cat/._a.JPEG", "cat/Thumbs.db", "__MACOSX/cat/a.jpg", ".ipynb_checkpoints/a.png"]
    found = ImageFolder.scan(folder_of(tmp_path, "dog/2020/b.png", "cat/a.JPEG", *litter)).labelled()
    assert (found.names, found.notes) == (["cat/a.JPEG", "dog/2020/b.png"], [])
    assert labels_of(found.names) == ["cat", "dog"]


def test_the_user_is_told_what_was_left_out(tmp_path):
    folder_of(tmp_path, "cat/a.png", "cat/b.heic", "cover.jpg", "owl/.keep")
    found = ImageFolder.scan(tmp_path).labelled()
    assert found.names == ["cat/a.png"]
    assert [note.rpartition(": ")[2] for note in found.notes] == ["owl", "cat/b.heic", "cover.jpg"]


def test_labels_keep_their_case_and_have_one_unicode_form():
    assert labels_of(["Cat/a.png", "cat/a.png", "cafe\u0301/a.png", "007/a.png"]) == ["Cat", "cat", "café", "007"]


def test_links_are_followed_but_not_in_circles(tmp_path):
    folder_of(tmp_path, "photos/cat/a.png", "elsewhere/b.png")
    (tmp_path / "photos/dog").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "photos/cat/up").symlink_to(tmp_path / "photos")
    assert ImageFolder.scan(tmp_path / "photos").names == ["cat/a.png", "dog/b.png"]


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        (["a.txt"], "holds no images, only files such as a.txt"),
        (["a.png"], "has no label"),
        (["train/cat/a.png", "test/cat/b.png"], "parts of a data set"),
    ],
)
def test_a_folder_without_classes_is_refused(tmp_path, names, cause):
    with pytest.raises(ValueError, match=cause):
        ImageFolder.scan(folder_of(tmp_path, *names)).labelled()


def test_the_fingerprint_survives_a_copy_but_not_an_edit(tmp_path):
    original = ImageFolder.scan(folder_of(tmp_path / "a", "cat/a.png", "dog/b.png")).fingerprint()
    copy = shutil.copytree(tmp_path / "a", tmp_path / "b", copy_function=shutil.copyfile)
    assert ImageFolder.scan(copy).fingerprint() == original
    (copy / "dog/b.png").write_bytes(b"PIXELS")
    assert ImageFolder.scan(copy).fingerprint() != original
