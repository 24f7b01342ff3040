from random import Random

import pytest

from tracenorm_torch.io.class_lists import read_class_names, read_kept_classes
from tracenorm_torch.io.dataset import Request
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


@pytest.mark.parametrize("seed", range(40))
def test_the_rest_of_a_line_is_the_label_whatever_blanks_and_commas_it_holds(saved, seed):
    random = Random(seed)
    classes = ["cat", "great dane", "tench, Tinca tinca", "shark, white shark, man-eater", "Cessna 172"]
    labels = [*random.sample(classes[:3], 2), *random.choices(random.sample(classes, 2), k=random.choice([2, 6, 300]))]
    names = [f"{row:04}.jpg" for row in range(len(labels))]
    head, suffix = random.choice(["", "file label\n", "# my test images\n\n"]), random.choice(["", ".jpg"])
    lines = [f"{row:04}{suffix} {label}\n" for row, label in enumerate(labels)]
    assert read_image_labels(str(saved(head + "".join(lines[::-1]), "a.txt")), names).tolist() == labels


def test_as_many_words_after_every_name_are_one_label_or_columns_only_as_the_file_or_the_user_says(saved):
    lines = "img_1.JPEG Parus major\nimg_2.JPEG Parus minor\nimg_3.JPEG Pica pica\n"
    with pytest.raises(ValueError, match="cannot tell whether the words after each name are one label"):
        read_image_labels(str(saved(lines, "a.txt")), NAMES)
    assert read_image_labels(f"{saved(lines, 'a.txt')}:2", NAMES).tolist() == ["Parus", "Parus", "Pica"]
    assert read_image_labels(str(saved(lines.replace("G ", "G\t"), "a.txt")), NAMES)[1] == "Parus minor"
    assert read_image_labels(str(saved("file genus label\n" + lines, "a.txt")), NAMES)[1] == "minor"
    numbered = "img_1.JPEG 7 cat\nimg_2.JPEG 8 dog\nimg_3.JPEG 7 cat\n"
    assert read_image_labels(str(saved(numbered, "a.txt")), NAMES).tolist() == [7, 8, 7]


@pytest.mark.parametrize(
    ("content", "labels"),
    [
        ('0.jpg "big cat"\n1.jpg dog\n2.jpg dog\n', ["big cat", "dog", "dog"]),
        ('0.jpg  dog\n1.jpg  "big cat"\n2.jpg  dog\n', ["dog", "big cat", "dog"]),
        ("0.jpg\tbig cat\n1.jpg dog\n2.jpg dog\n\x1a", ["big cat", "dog", "dog"]),
        ("0.jpg big cat\n1.jpg dog\n2.jpg dog\n" * 3, ["big cat", "dog", "dog"]),
        ("0.jpg cat 1 2 3 0\n1.jpg dog 1 2 3 4\n2.jpg dog 0 0 9 9\n" * 3, ["cat", "dog", "dog"]),
        (" file label\n0 2.jpg cat\n1 0.jpg dog\n2 1.jpg dog\n", ["dog", "dog", "cat"]),
        ('file label name\n0.jpg 0 "big cat"\n1.jpg 1 dog\n2.jpg 1 dog\n', [0, 1, 1]),
        ("0 2.jpg\n1 0.jpg\n2 1.jpg\n", [1, 2, 0]),
        ("1 0.jpg\n0 1.jpg\n1 2.jpg\n", [1, 0, 1]),
        ("0.jpg [1, 2]\n1.jpg [3, 4]\n2.jpg [1, 4]\n", [(1, 2), (3, 4), (1, 4)]),
    ],
)
def test_lists_with_blanks_as_programs_write_them(saved, content, labels):
    assert read_image_labels(str(saved(content, "a.txt")), ["0.jpg", "1.jpg", "2.jpg"]).tolist() == labels


@pytest.mark.parametrize(("header", "cause"), [("", "several labels: .*a.txt:2"), ("file labels\n", "has fewer: .*")])
def test_numbers_after_each_name_are_never_cut_to_the_first(saved, header, cause):
    path = saved(header + "img_1.JPEG 1 2\nimg_2.JPEG 3 4\nimg_3.JPEG 1 5\n", "a.txt")
    with pytest.raises(ValueError, match=f"{cause}, or give --label-sep ' '"):
        read_image_labels(str(path), NAMES)
    for request in (Request(label_sep=" "), Request(like={"label_sep": " "})):
        assert read_image_labels(str(path), NAMES, request).tolist() == [(1, 2), (3, 4), (1, 5)]


@pytest.mark.parametrize(
    "cells",
    [
        ["0,1,0,0,1", "1,1,0,1,0", "1,0,1,0,0"],
        ["0,1", "1,1", "1,0"],
        ["1,2", "3,", "1,4"],
        ["cat,dog", "dog,", "cat,bird"],
    ],
)
def test_a_second_column_of_labels_is_not_dropped_in_silence(saved, cells):
    path = saved("".join(f"{name},{own}\n" for name, own in zip(NAMES, cells, strict=True)), "a.csv")
    with pytest.raises(ValueError, match=r"are several labels: choose a column, as in .*a.csv:2, or put them"):
        read_image_labels(str(path), NAMES)


def test_a_user_who_says_that_commas_part_labels_does_not_get_only_the_first(saved):
    path = saved("img_1.JPEG,cat,dog\nimg_2.JPEG,fox,dog\nimg_3.JPEG,cat,owl\n", "a.csv")
    with pytest.raises(ValueError, match="put them in one cell"):
        read_image_labels(str(path), NAMES, Request(label_sep=","))


def test_a_header_that_is_too_short_does_not_make_labels_of_the_ids(saved):
    path = saved("id label\nimg_1.JPEG 7 cat\nimg_2.JPEG 8 dog\nimg_3.JPEG 9 cat\n", "a.txt")
    with pytest.raises(ValueError, match="its rows have 3 words, but the header has fewer"):
        read_image_labels(str(path), NAMES)


@pytest.mark.parametrize("more", [" 1 20 30 40", "\t1\t20\t30\t40", ",0.93"])
def test_a_box_or_a_score_after_a_class_number_is_passed_over(saved, more):
    path = saved("".join(f"{name}{more[0]}{row % 2}{more}\n" for row, name in enumerate(NAMES)), "a.txt")
    assert read_image_labels(str(path), NAMES).tolist() == [0, 1, 0]


def test_the_user_may_choose_among_the_numbers_after_each_name(saved):
    path = saved("img_1.JPEG 1 2\nimg_2.JPEG 3 4\nimg_3.JPEG 1 5\n", "a.txt")
    assert read_image_labels(f"{path}:2", NAMES).tolist() == [1, 3, 1]


def test_a_column_of_notes_after_the_labels_is_passed_over(saved):
    path = saved("img_1.JPEG,cat,train\nimg_2.JPEG,dog,test\nimg_3.JPEG,cat,train\n", "a.csv")
    assert read_image_labels(str(path), NAMES).tolist() == ["cat", "dog", "cat"]


def test_a_name_with_a_blank_is_not_split(saved):
    path = saved("a.jpg,x\na 2.jpg,z\na 3.jpg,x\n", "a.txt")
    assert read_image_labels(str(path), ["a.jpg", "a 2.jpg", "a 3.jpg"]).tolist() == ["x", "z", "x"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("file label split\nimg_1 cat train\nimg_2 big cat test\nimg_3 dog test\n", "a.txt, line 3: it has 4 words"),
        ("# image label\nimg_1 Parus major\nimg_2 Parus minor\nimg_3 Pica pica\n", "cannot tell whether the words"),
        ("file,label\nimg_1,a,b\nimg_2,c,d\nimg_3,e,f\nimg_1,a,b\n", "a.txt, line 1: the header names 2 columns"),
    ],
)
def test_a_header_that_does_not_fit_the_list_is_refused(saved, content, message):
    with pytest.raises(ValueError, match=message):
        read_image_labels(str(saved(content, "a.txt")), NAMES)


def test_a_listed_image_without_a_label_is_refused_by_its_line(saved):
    with pytest.raises(ValueError, match="line 3, column 2: the cell is empty"):
        read_image_labels(str(saved("img_1.JPEG big cat\n\nimg_2.JPEG\nimg_3.JPEG dog\n", "a.txt")), NAMES)


def test_a_class_that_the_data_lacks_is_refused(saved):
    with pytest.raises(ValueError, match="that the data lacks: 'n09'"):
        read_kept_classes(saved("n01\nn09\n"), CLASSES)


def test_a_header_counts_though_the_first_images_listed_are_absent(tmp_path):
    file = tmp_path / "solution.csv"
    file.write_text("ImageId,PredictionString\ngone,n03 1 2 3 4 \nb,n02 1 2 3 4 \na,n01 1 2 3 4 \n")
    with pytest.warns(UserWarning, match="lists 1 image"):
        assert read_image_labels(str(file), ["a.JPEG", "b.JPEG"]).tolist() == ["n01", "n02"]
