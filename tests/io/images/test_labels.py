import pytest

from tracenorm_torch.io.class_lists import read_class_names, read_kept_classes
from tracenorm_torch.io.images.labels import read_image_labels

NAMES = ["val/img_1.JPEG", "val/img_2.JPEG", "val/img_3.JPEG"]
CLASSES = ["big cat", "n01", "n02"]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv", "file,label\nimg_3.JPEG,n01\nimg_1.JPEG,n01\nimg_2.JPEG,n02\n"),
        ("a.csv", ",breed,id\n0,n02,img_2\n1,n01,img_1\n2,n01,img_3\n"),
        ("a.csv", "ImageId,PredictionString\nimg_2,n02 1 2 3 4 n02 5 6 7 8 \nimg_1,n01 1 2 3 4\nimg_3,n01 1 2 3 4\n"),
        ("a.txt", "img_2.JPEG n02\nimg_1.JPEG n01\nimg_3.JPEG n01\n"),
        ("a.txt", "img_2.JPEG\tn02\t0\t1\t2\t3\nimg_1.JPEG\tn01\t0\t1\t2\t3\nimg_3.JPEG\tn01\t0\t1\t2\t3\n"),
        ("a.csv", "Title\n\nclass;path\nn02;C:\\x\\img_2.jpeg\nn01;/x/val/img_1.JPEG\nn01;img_3.JPEG\n"),
        ("a.txt", "n01\nn02\nn01\n"),
        ("a.jsonl", "".join(f'{{"file_name": "img_{n}.JPEG", "label": "n0{2 - n % 2}"}}\n' for n in (2, 3, 1))),
    ],
)
def test_labels_are_matched_by_file_name(saved, name, content):
    assert read_image_labels(str(saved(content, name)), NAMES).tolist() == ["n01", "n02", "n01"]


@pytest.mark.parametrize(
    ("content", "names", "message"),
    [
        ("img_1.JPEG,a\nimg_2.JPEG,b\n", NAMES, "no label for 1 image.*img_3"),
        ("img_1.JPEG,a\nimg_1.JPEG,b\n", NAMES, "line 2, .*already has the label 'a'"),
        ("x.png,a\ny.png,b\nz.png,a\n", NAMES, "no name of one of these images"),
        ("1.png,a\n2.png,b\n", ["a/1.png", "b/1.png"], "could be a/1.png or b/1.png"),
        ("a\nb\n", NAMES, "images has 3 rows but .* has 2"),
        ("a\nb\n", ["10.png", "2.png"], "order is in doubt"),
    ],
)
def test_labels_never_slip_from_their_images(saved, content, names, message):
    with pytest.raises(ValueError, match=message):
        read_image_labels(str(saved(content, "a.csv")), names)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.txt", "n02 tench, Tinca\n\nbig cat\tlion\n"),
        ("a.csv", 'id,name\nn02,"tench, Tinca"\nbig cat,lion\n'),
        ("a.json", '{"0": ["n02", "tench, Tinca"], "1": ["big cat", "lion"]}'),
    ],
)
def test_one_file_lists_classes_and_names_them(saved, name, content):
    path = saved(content, name)
    assert read_kept_classes(path, CLASSES) == ["big cat", "n02"]
    assert read_class_names(path, ["big cat", "n02"]) == {"n02": "tench, Tinca", "big cat": "lion"}
    with pytest.raises(ValueError, match="no name for 'n01'"):
        read_class_names(path, CLASSES)


def test_labels_may_hold_blanks_or_be_lists(saved):
    labels = read_image_labels(str(saved("img_2.JPEG big cat\nimg_1.JPEG dog\nimg_3.JPEG big old dog\n")), NAMES)
    assert labels.tolist() == ["dog", "big cat", "big old dog"]
    lists = saved("file,labels\nimg_2,\"['a', 'b']\"\nimg_1,['a']\nimg_3,[]\n", "a.csv")
    assert read_image_labels(str(lists), NAMES).tolist() == [("a",), ("a", "b"), ()]


def test_a_class_that_the_data_lacks_is_refused(saved):
    with pytest.raises(ValueError, match="that the data lacks: 'n09'"):
        read_kept_classes(saved("n01\nn09\n"), CLASSES)


def test_a_header_counts_though_the_first_images_listed_are_absent(tmp_path):
    file = tmp_path / "solution.csv"
    file.write_text("ImageId,PredictionString\ngone,n03 1 2 3 4 \nb,n02 1 2 3 4 \na,n01 1 2 3 4 \n")
    with pytest.warns(UserWarning, match="lists 1 image"):
        assert read_image_labels(str(file), ["a.JPEG", "b.JPEG"]).tolist() == ["n01", "n02"]
