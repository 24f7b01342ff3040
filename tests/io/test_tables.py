import bz2
import gzip
import lzma

import numpy as np
import pandas as pd
import pytest

from tracenorm_torch.io import read_data, text
from tracenorm_torch.io.dataset import Request
from tracenorm_torch.io.reading import read

CLEAN = "width,mass,count,kind\n1.5,1234.5,3,cat\n-0.25,17,12000,café\n4,0.001,7,Cat\n2.75,1e3,0,cat\n"
X = [[1.5, 1234.5, 3], [-0.25, 17, 12000], [4, 0.001, 7], [2.75, 1000, 0]]
Y = ["cat", "café", "Cat", "cat"]
HEADER, BODY = CLEAN.split("\n", 1)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas without a header": GERMAN.split("\n", 1)[1],
    "quoted decimal commas": "\n".join('"' + line.replace(";", '","') + '"' for line in GERMAN.splitlines()),
    "thousands points": GERMAN.replace("1234", "1.234").replace("12000", "12.000"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"').replace("12000", '"12,000"'),
    "thousands spaces": GERMAN.replace("1234", "1\u00a0234").encode("cp1252"),
    "typographic minus": CLEAN.replace("-", "−"),
    "pipes": CLEAN.replace(",", "|"),
    "blanks": "# " + CLEAN.replace(",", "   "),
    "quotes": "\n".join('"' + line.replace(",", '", "') + '"' for line in CLEAN.splitlines()),
    "spaces": CLEAN.replace(",", " , "),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n  \n,,,\n"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "title": "Animals, 2024\n\n" + CLEAN,
    "padded title": "Animals,,,\nRows,4,,\n,,,\n" + CLEAN,
    "title without a header": "Animals\n" + BODY,
    "group names": "size,size,other,other\n" + CLEAN,
    "sep line": "sep=;\n" + GERMAN,
    "no header": BODY,
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
}


@pytest.fixture
def table(saved):
    return lambda content, name="table.csv": saved(content, name)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("role", ["training", "test"])
def test_every_form_reads_as_the_clean_file(table, form, role):
    like = read_data(table(CLEAN, "train.csv")) if role == "test" else None
    data = read_data(table(FORMS[form]), like=like)
    assert data.X.tolist() == X
    assert data.y.tolist() == Y


@pytest.mark.parametrize("labels", ["kind", "KIND", "4", "-1", "last"])
def test_the_label_column_is_chosen_by_name_or_place(table, labels):
    data = read_data(table(CLEAN), labels=labels)
    assert (data.inputs["columns"], data.y.tolist()) == (["width", "mass", "count"], Y)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("17", ""), r"line 3, column 2 \('mass'\): the cell is empty"),
        (CLEAN.replace("17", "n/a"), r"line 3, column 2 \('mass'\): 'n/a' is not"),
        (CLEAN.replace("17", "nan"), "line 3, column 2"),
        (CLEAN.replace("17", "1e999"), "line 3, column 2"),
        (CLEAN.replace("17", "1_7"), "line 3, column 2"),
        (CLEAN.replace(",Cat", ","), r"line 4, column 4 \('kind'\): the cell is empty"),
        (CLEAN.replace(",Cat", ""), "line 4, column 4 .*has 3"),
        (CLEAN.replace(",Cat", ",Cat,9"), "line 4, column 5: .*has 5"),
        (CLEAN.replace(",3,cat", ""), "line 2, column 3 .*has 2"),
        (BODY.replace(",3,cat", ""), "line 1, column 3: .*has 2"),
        (BODY.replace("1234.5", "oops"), "line 1, column 2: 'oops'"),
        ("Title\n\n" + CLEAN.replace("cat\n-0.25", '"c\nat"\nx'), "line 6, column 1"),
        ("oops,cat\n1,dog\n2,cat\n3,dog\n", "line 1, column 1: 'oops'"),
        (f"{HEADER}\ncm,kg,,\n{BODY}", "line 2, column 1"),
        (CLEAN.replace("café", '"café'), "line 3: a quotation mark"),
        (CLEAN.replace("mass", "width"), "columns 1 and 2 are both named"),
        (CLEAN.replace("width,", ""), "header names 3 columns"),
        ("a\tb\tkind\n1,234\t2\tx\n5\t3\tz\n", "line 2, column 1 .*decimal mark"),
        (GERMAN.replace("2,75", "2.75"), "line 5, column 1 .*decimal mark"),
        (HEADER, "no rows"),
        ("", "is empty"),
        (gzip.compress(CLEAN.encode())[:-12], "cut short"),
        (CLEAN + "\0\0", "line 6: .*NUL"),
    ],
)
def test_a_fault_is_named_with_its_file_and_place(table, content, message):
    with pytest.raises(ValueError, match=f"table.csv.*{message}"):
        read_data(table(content), labels="-1")


def test_later_files_are_matched_by_name(table):
    train = read_data(table(CLEAN))
    data = read_data(table("COUNT,note,Width,mass\n3,hello,1,2\n", "new.csv"), like=train)
    assert (data.X.tolist(), data.y) == ([[1, 2, 3]], None)
    assert read_data(table("1,2,3\n", "bare.csv"), like=train).X.tolist() == [[1, 2, 3]]
    assert read_data(table("cat,1,2,3\n", "moved.csv"), labels="1", like=train).X.tolist() == [[1, 2, 3]]
    with pytest.raises(ValueError, match="no column named 'mass'"):
        read_data(table("count,width,kind\n3,1,cat\n", "short.csv"), like=train)


@pytest.mark.parametrize(
    "labels", [["007", "7"], ["NA", "None"], ["=1+1", 'a,"b"'], ["a\nb", "1.5"], ["class", "y"], [-3, 10]]
)
@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}, {"header": False}])
def test_labels_come_back_as_pandas_wrote_them(tmp_path, labels, style):
    frame = pd.DataFrame({"a": [0.5, 1.5, 2.5, 3.5], "b": [True, False] * 2, "kind": labels * 2})
    frame.to_csv(tmp_path / "t.csv", index=False, **style)
    data = read_data(tmp_path / "t.csv", labels="3")
    assert (data.y.tolist(), data.X.tolist()) == (labels * 2, [[0.5, 1], [1.5, 0], [2.5, 1], [3.5, 0]])


def test_the_row_index_and_numbered_header_of_pandas_are_not_data(tmp_path):
    values = np.random.default_rng(0).normal(size=(6, 4))
    pd.DataFrame(values).assign(kind=list("aaabbb")).to_csv(tmp_path / "t.csv")
    with pytest.warns(UserWarning, match="row names"):
        assert np.array_equal(read_data(tmp_path / "t.csv").X, values)


def test_labels_are_guessed_only_when_one_column_fits(table):
    with pytest.warns(UserWarning, match="column 1 for the labels"):
        assert read_data(table("1,0.5\n2,0.7\n" * 2)).y.tolist() == [1, 2] * 2
    with pytest.raises(ValueError, match="cannot tell which column"):
        read_data(table("1,5\n2,7\n" * 2))
    with pytest.raises(ValueError, match="Did you mean kind"):
        read_data(table(CLEAN), labels="kin")


def test_columns_can_be_weights_targets_or_left_out(table):
    data = read([table(CLEAN)], Request(targets=["mass"], weights="count", ignore=["kind"]))
    assert np.array_equal(np.column_stack([data.X, data.y, data.weights]), X)


def test_batches_join_without_losing_a_row(table, monkeypatch):
    monkeypatch.setattr(text, "_BATCH_CHARACTERS", 100)
    data = read_data(table((CLEAN + BODY * 400 + "1,2,3,naïve\n").replace("é", "e").encode("cp1252")))
    assert data.X.tolist() == X * 401 + [[1, 2, 3]]
    assert data.y.tolist() == ["cat", "cafe", "Cat", "cat"] * 401 + ["naïve"]


def test_an_endless_line_is_refused(table, monkeypatch):
    monkeypatch.setattr(text, "MAX_LINE_CHARACTERS", 1000)
    with pytest.raises(ValueError, match="line 1: over the limit"):
        read_data(table(gzip.compress(b"1," * 10**5)))


@pytest.mark.parametrize("note", ['"\nwords\n"', '"a, b; c\n\n"', "one 2 three 4 five 6"])
def test_sentences_and_line_breaks_do_not_hide_the_delimiter(table, note):
    data = read_data(table("note,a,kind\n" + f"{note},1,x\n{note},2,z\n" * 9), ignore="note")
    assert (data.X.tolist(), data.y.tolist()) == ([[1], [2]] * 9, ["x", "z"] * 9)


def test_text_alone_is_no_features_but_gives_labels(table, tmp_path):
    path = table("text,category\n" + "I lost 2 cards today,lost\nwhere is my 1 card,late\n" * 9)
    with pytest.raises(ValueError, match=r"no numbers.*column 1 \('text'\)"):
        read_data(path)
    np.save(tmp_path / "X.npy", np.ones((18, 1)))
    assert read_data(tmp_path / "X.npy", labels=path).y.tolist() == ["lost", "late"] * 9


@pytest.mark.filterwarnings("ignore:.*row names")
@pytest.mark.parametrize(
    "content",
    [
        '"","a","b","kind"\n"1",0.5,1.5,"x"\n"2",2.5,3.5,"z"\n',  # R's write.csv
        '"";"a";"b";"kind"\n"1";0,5;1,5;"x"\n"2";2,5;3,5;"z"\n',  # write.csv2
        '"a" "b" "kind"\n"1" 0.5 1.5 "x"\n"2" 2.5 3.5 "z"\n',  # write.table
        ",0,1,2\n0,0.5,1.5,x\n1,2.5,3.5,z\n",  # pandas
        "0,1,2\n0.5,1.5,x\n2.5,3.5,z\n",
        ",Unnamed: 0,a,b,kind\n0,0,0.5,1.5,x\n1,1,2.5,3.5,z\n",
        "0,5 1,5 x\n2,5 3,5 z\n",
    ],
)
def test_default_exports_need_no_flag(table, content):
    data = read_data(table(content))
    assert (data.X.tolist(), data.y.tolist()) == ([[0.5, 1.5], [2.5, 3.5]], ["x", "z"])


@pytest.mark.filterwarnings("ignore:.*for a header")
@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("y.csv", "0\n1\n0\n1\n"),
        ("y.csv", ",0\n0,1\n1,0\n2,1\n"),
        ("y.csv", "0,1\n1,0\n2,1\n"),
        ("y.csv", '"","x"\n"1",1\n"2",0\n"3",1\n'),
        ("y.csv", '"x"\n1\n0\n1\n'),
        ("y.txt", '"x"\n"1" 1\n"2" 0\n"3" 1\n'),
        ("y.txt", '"x"\n"1"\n"0"\n"1"\n'),
    ],
)
def test_default_exports_of_labels_need_no_flag(table, name, content):
    assert read_data(table("0.5\n1.5\n2.5\n"), labels=table(content, name)).y.tolist() == [1, 0, 1]


def test_an_identifier_among_the_features_gets_a_warning(table):
    with pytest.warns(UserWarning, match="'id'.*looks like an identifier.*ignore="):
        read_data(table("id,a,kind\n" + "".join(f"{row},0.5,{'xz'[row % 2]}\n" for row in range(30))))
