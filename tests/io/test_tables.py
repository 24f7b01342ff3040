import bz2
import gzip
import lzma

import numpy as np
import pandas as pd
import pytest

from tracenorm_torch.io import read_data, text
from tracenorm_torch.io.dataset import Request
from tracenorm_torch.io.reading import read
from tracenorm_torch.io.tables import delimited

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
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas without a header": GERMAN.split("\n", 1)[1],
    "quoted decimal commas": "\n".join('"' + line.replace(";", '","') + '"' for line in GERMAN.splitlines()),
    "thousands points": GERMAN.replace("1234", "1.234").replace("12000", "12.000"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"').replace("12000", '"12,000"'),
    "thousands spaces": GERMAN.replace("1234", "1\u00a0234"),
    "typographic minus": CLEAN.replace("-", "−"),
    "currency": CLEAN.replace("1234.5", '"$1,234.50"').replace("-0.25", "-$0.25").replace(",17,", ",17 €,"),
    "percent": CLEAN.replace("1.5", "150%").replace("0.001", "0.1 %"),
    "end of file mark": CLEAN + "\x1a",
    "arff": "% a\n@relation r\n@attribute 'width' real\n@attribute mass real\n@ATTRIBUTE count integer\n"
    f"@attribute kind {{cat,café,Cat}}\n\n@data\n% b, c\n{BODY.replace('Cat', chr(39) + 'Cat' + chr(39))}%\n%,,,,,,\n",
    "pipes": CLEAN.replace(",", "|"),
    "blanks": "# " + CLEAN.replace(",", "   "),
    "quotes": "\n".join('"' + line.replace(",", '", "') + '"' for line in CLEAN.splitlines()),
    "padded quotes": "\n".join('"' + line.replace(",", '" , "') + '" ' for line in CLEAN.splitlines()),
    "spaces": CLEAN.replace(",", " , "),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n  \n,,,\n"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "title": "Animals, 2024\n\n" + CLEAN,
    "padded title": "Animals,,,\nRows,4,,\n,,,\n" + CLEAN,
    "title without a header": "Animals\n" + BODY,
    "group names": "size,size,other,other\n" + CLEAN,
    "sep line": "sep=;\n" + GERMAN,
    "no header": BODY,
    "gzip": gzip.compress(CLEAN.encode("utf-8-sig")),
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
        (CLEAN.replace("17", "n.d."), r"line 3, column 2 \('mass'\): 'n.d.' is not a finite number"),
        (CLEAN + BODY * 300 + "\n1,2,#DIV/0!,cat\n", "line 1207, column 3"),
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
        (f"{HEADER}\ncm,kg,,\n{BODY}", "line 2, column"),
        (CLEAN.replace("café", '"café'), "line 3: a quotation mark"),
        (CLEAN + '1,2,3,"ca', "line 6: a quotation mark"),
        (CLEAN + '1,2,3,"', "line 6: a quotation mark"),
        (CLEAN.replace("café", '"ca"fé').replace("2.75", "oops"), "line 5, column 1"),
        (CLEAN.replace("mass", "width"), "columns 1 and 2 are both named"),
        (CLEAN.replace("width,", ""), "header names 3 columns"),
        ("a\tb\tkind\n1,234\t2\tx\n5\t3\tz\n", "line 2, column 1 .*decimal mark"),
        (GERMAN.replace("2,75", "2.75"), "line 5, column 1 .*decimal mark"),
        (HEADER, "no rows"),
        ("", "is empty"),
        ("\n\n", "no rows"),
        (gzip.compress(CLEAN.encode())[:-12], "cut short"),
        (CLEAN + "\0\0", "line 6: it is not UTF-8"),
        (CLEAN.replace("1.5,", "").replace(",Cat", ",Cat,9"), "line 2, column 4"),
        ("kind,a,b\n" + "x,1,2\n" * 300 + "x,1\n", "line 302, column 3 .*has 2"),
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
    data = read_data(tmp_path / "t.csv")
    np.testing.assert_allclose(data.X, values, 1e-14)
    assert data.roles["ids"] == ["column_1"]


def test_a_header_may_be_wavelengths_and_settles_the_separator(table):
    assert read_data(table("400,402,404,406,plant\n" + "0.5,0.2,0.3,1,oak\n0.1,0.2,0.3,1,ash\n" * 3)).total_rows == 6
    assert read_data(table("a,genres,label\n" + "0.5,1|2|3,x\n1.5,4|5|6,z\n" * 3)).roles["numbers"] == ["a"]


def test_a_later_file_may_be_a_text_a_line(table):
    train = read_data(table("text,label\n" + "I lost my card today,lost\nwhere is my new card,late\n" * 3, "train.csv"))
    for header in ("", "text\n"):
        data = read_data(
            table(f"{header}I lost my card, today\nwhere is it\nhello\nany news yet\n", "new.txt"), like=train
        )
        assert data.total_rows == 4 and (data.X[[0]] != train.X[[0]]).nnz == 0


def test_numbers_above_row_names_are_a_header(table):
    data = read_data(table(",1940,1945\n" + "".join(f"{name},0.5,{name < 'c':d}\n" for name in "abcd")))
    assert (data.X.tolist(), data.y.tolist()) == ([[0.5]] * 4, [1, 1, 0, 0])


def test_columns_can_be_weights_targets_or_left_out(table):
    data = read([table(CLEAN)], Request(targets=["mass"], weights="count", ignore=["kind"]))
    assert np.array_equal(np.column_stack([data.X, data.y, data.weights]), X)


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(delimited, "_PIECE_BYTES", 1000)
    monkeypatch.setattr(delimited, "_BYTES_A_COLUMN", 0)
    monkeypatch.setattr(text, "_BLOCK_CHARACTERS", 50)


@pytest.mark.parametrize("late", ["2000.5", '"2,000.5"'])
def test_pieces_join_without_losing_a_row(table, small_pieces, late):
    data = read_data(table(CLEAN + BODY * 255 + "\n" * 2100 + BODY + f"1,{late},3,007\n"))
    assert data.X.tolist() == X * 257 + [[1, 2000.5, 3]]
    assert data.y.tolist() == Y * 257 + ["007"]
    with pytest.raises(ValueError, match="line 1026, column 5"):
        read_data(table(CLEAN + BODY * 255 + "1,2,3,cat,9\n" + BODY))


@pytest.mark.parametrize("sep", [",", ";", "\t", " "])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_piece_may_end_within_a_cell(table, small_pieces, sep, newline):
    labels = np.random.default_rng(0).choice(["x", "a\n\nb", f'1{sep}"c"\n2{sep}d', "3\n4"], 900).tolist()
    content = pd.DataFrame({"a": np.arange(900) / 4, "label": labels}).to_csv(index=False, sep=sep)
    data = read_data(table(content.replace("\n", newline)), sep=sep)
    assert (data.X[:, 0].tolist(), data.y.tolist()) == ([row / 4 for row in range(900)], labels)


def test_a_gap_between_blanks_does_not_shift_a_row(table):
    with pytest.raises(ValueError, match="line 302, column 3.*this one has 2"):
        read_data(table("label a b\n" + "x 1 2\nz 3 4\n" * 150 + "x  5\n"))


@pytest.mark.parametrize("rows", [20, 900])
def test_a_cell_means_the_same_within_and_beyond_the_sample(table, rows):
    start = "a,size,label\n" + "".join(f"{row % 17},10x{row % 3},{'xz'[row % 2]}\n" for row in range(rows))
    for stray in ("0x1F", "0Xff"):
        with pytest.raises(ValueError, match=f"line {rows + 2}, column 1.*'{stray}' is not a finite number"):
            read_data(table(f"{start}{stray},10x1,x\n"))
    expected = read_data(table(f"{start}NA,10x1,x\n")).X
    for gap in ("Nan", "-nan", "+NaN", "-nan(ind)"):
        assert (expected != read_data(table(f"{start}{gap},10x1,x\n")).X).sum() == 0


@pytest.mark.parametrize("rows", [25, 400])
def test_a_quoted_tsv_that_is_cut_short_is_refused(table, rows):
    content = "a\tlabel\n" + '0\t"cat"\n1\t"dog"\n' * rows + '2\t"ca'
    with pytest.raises(ValueError, match=f"line {2 * rows + 2}: a quotation mark is not closed"):
        read_data(table(content, "cut.tsv"))


def test_blanks_around_quotes_go_and_those_within_stay(table):
    content = '"a" , "label" \n' + '"1" , "12"" , wide" \n"2" , "thin" \n' * 9
    assert read_data(table(content)).y.tolist() == ['12" , wide', "thin"] * 9


def test_late_dates_and_booleans_are_read_as_early_ones(table, small_pieces):
    start = "a,label\n" + "1,x\n0,z\n" * 150
    assert read_data(table(start + "TRUE,x\n" * 900)).X[-1] == 1
    with pytest.raises(ValueError, match="line 302, column 1.*'2020-01-31' is not a finite number"):
        read_data(table(start + "2020-01-31,x\n" * 900), like=read_data(table(start, "train.csv")))


def test_a_table_beyond_the_free_memory_is_refused(table, monkeypatch):
    monkeypatch.setattr(delimited, "free_bytes", lambda device: 10**4)
    with pytest.raises(ValueError, match="over the limit.*half the free memory"):
        read_data(table(CLEAN + BODY * 300))


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16", "utf-16-be", "mac-roman"])
def test_an_encoding_is_never_guessed(table, encoding):
    path = table(CLEAN.encode(encoding))
    with pytest.raises(ValueError, match="table.csv, line [13]: it is not UTF-8 text.*encoding="):
        read_data(path)
    data = read_data(path, encoding=encoding)
    assert (data.X.tolist(), data.y.tolist()) == (X, Y)


@pytest.mark.parametrize(
    ("trained", "later", "value"),
    [
        ("a;kind\n1.234,5;x\n2,5;z\n", "a;b\n2.500;1\n", 2500),
        ("a;kind\n1.234,5;x\n2,5;z\n", "a\n2.500\n", 2500),
        ("a;kind\n1.234,5;x\n2,5;z\n", "a,b\n2.5,1\n", 2.5),
        ("a;kind\n1234.5;x\n2.5;z\n", "a;b\n2.500;1\n", 2.5),
        ("a;kind\n1234.5;x\n2.5;z\n", "a;b\n2,500;1\n", 2500),
        ("a,kind\n1234.5,x\n2.5,z\n", "a\tb\n2,500\t1\n", 2500),
        ("a,kind\n1234.5,x\n2.5,z\n", "a;b\n2,500;1\n", None),
        ("a;kind\n1.234,5;x\n2,5;z\n", "a,b\n2.500,1\n", None),
        ("a;kind\n1.234,5;x\n2,5;z\n", "a;b\n" + "1;0,5\n" * 300 + "2.500;1\n", 2500),
        ("a;kind\n1234;x\n2;z\n", "a;b\n2.500;1\n", None),
    ],
)
def test_the_training_notation_settles_a_number_unless_the_separator_disagrees(table, trained, later, value):
    train, path = read_data(table(trained, "train.csv")), table(later)
    if value is None:
        with pytest.raises(ValueError, match="line 2, column 1 .*decimal mark.*thousands="):
            read_data(path, like=train)
    else:
        assert read_data(path, like=train).X[-1] == value


def test_a_doubtful_notation_is_settled_by_any_row_or_by_a_flag(table):
    content = "a;kind\n" + "2.500;x\n17;z\n" * 200
    with pytest.raises(ValueError, match="decimal mark in '2.500'"):
        read_data(table(content))
    assert read_data(table(content), thousands=".").X[0] == read_data(table(content + "0,5;z\n")).X[0] == 2500
    assert read_data(table(content), decimal=".").X[0] == read_data(table(content + "0.5;z\n")).X[0] == 2.5


def test_a_model_without_a_stored_notation_reads_points_as_it_did(table):
    like = {"columns": ["a"], "features": 1, "width": 1}
    assert read([table("a;kind\n2.500;x\n")], Request(like=like)).X.tolist() == [[2.5]]


def test_a_row_of_gaps_is_a_row(table):
    train = read_data(table(CLEAN, "train.csv"))
    data = read_data(table("width,mass,count\n1,2,3\nNA,?,\n,,\n4,5,6\n"), like=train)
    assert data.X.tolist() == [[1, 2, 3], np.median(X, 0).tolist(), [4, 5, 6]]


def test_a_quotation_mark_between_tabs_may_be_text(table):
    lines = ["ham\tsee you there", 'spam\t"Win now', "ham\ton my way home", 'spam\t"Free" prize draw'] * 3
    data = read_data(table("\n".join(lines), "sms.tsv"), labels="first")
    assert data.y.tolist() == ["ham", "spam"] * 6


@pytest.mark.parametrize("header", [True, False])
def test_a_table_of_words_alone_has_a_header_or_not(tmp_path, header):
    frame = pd.DataFrame(np.random.default_rng(0).choice(list("abc"), (30, 3)), columns=["cap", "gill", "odor"])
    frame.loc[0, "odor"] = None
    frame.to_csv(tmp_path / "t.csv", index=False, header=header)
    assert read_data(tmp_path / "t.csv", labels="first").y.tolist() == frame["cap"].tolist()


def test_an_endless_line_is_refused(table, monkeypatch):
    monkeypatch.setattr(text, "MAX_LINE_CHARACTERS", 1000)
    with pytest.raises(ValueError, match="line 1: over the limit"):
        read_data(table(gzip.compress(b"1," * 10**6)))


@pytest.mark.parametrize("note", ['"\nwords\n"', '"a, b; c\n\n"', "one 2 three 4 five 6"])
def test_sentences_and_line_breaks_do_not_hide_the_delimiter(table, note):
    data = read_data(table("note,a,kind\n" + f"{note},1,x\n{note},2,z\n" * 9), ignore="note")
    assert (data.X.tolist(), data.y.tolist()) == ([[1], [2]] * 9, ["x", "z"] * 9)


def test_a_table_of_text_gives_labels(table, tmp_path):
    path = table("text,category\n" + "I lost 2 cards today,lost\nwhere is my 1 card,late\n" * 9)
    np.save(tmp_path / "X.npy", np.ones((18, 1)))
    assert read_data(tmp_path / "X.npy", labels=path).y.tolist() == ["lost", "late"] * 9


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


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ('"","1.5","2.5","3.5"', '"{0}.1",{1},{2},{3}'),  # R's write.csv
        ('"1.5" "2.5" "3.5"', '"{0}.1" {1} {2} {3}'),  # and its write.table
        ('"3","1","2"', "{1},{2},{3}"),
        ("142.24,144.78,147.32", "{1},{2},{3}"),
        ("2019,2020,kind", "{1},{2},{3}"),
    ],
)
def test_a_header_of_numbers_is_not_a_row(table, header, row):
    values = [[at % 5, at % 3, at % 2] for at in range(30)]
    lines = [header, *(row.format(at, *own) for at, own in enumerate(values))]
    train = read_data(table("\n".join(lines)), labels="last")
    assert np.column_stack([train.X, train.y]).tolist() == values
    assert read_data(table("\n".join(lines[:2]), "new.csv"), like=train).X.tolist() == [[0, 0]]


def test_years_beside_a_word_are_a_header(table):
    data = read_data(table("2019,2020,kind\n" + "0.5,0.25,cat\n0.75,1,dog\n" * 10), labels="last")
    assert (data.inputs["columns"], data.y.tolist()) == (["2019", "2020"], ["cat", "dog"] * 10)


def test_a_first_row_that_is_only_the_least_is_a_row(table):
    assert len(read_data(table("".join(f"{at}.5,{at + 1}.5,{at % 2}\n" for at in range(30))), labels="last").y) == 30


def test_a_first_row_that_is_much_the_largest_is_a_row(table):
    assert len(read_data(table("780,8800000,city\n" + "20,9000,town\n35,70000,city\n" * 10), labels="last").y) == 21


def test_labels_whose_file_lacks_an_id_do_not_go_by_order(table):
    labels = table("sample,label\ns2,dog\ns3,cat\ns4,dog\ns1,cat\n", "labels.csv")
    with pytest.raises(ValueError, match="lacks 1 of the ids.*'s9'"):
        read_data(table("id,x\ns1,0.5\ns2,1.5\ns9,2.5\ns4,3.5\n"), labels=labels)


def test_a_later_column_of_text_is_not_split_at_its_marks(table):
    train = read_data(table("text,label\n" + "my cat is here,cat\nthe dog went home,dog\n" * 10))
    marked, plain = (
        read_data(table(f"text\nmy cat{mark} here\nthe dog{mark} home\n", "new.csv"), like=train) for mark in "; "
    )
    assert marked.X.toarray().tolist() == plain.X.toarray().tolist()


@pytest.mark.parametrize(
    "content",
    [
        "red,round,apple\n" + "green,long,bean\nyellow,long,banana\n" * 4,  # each word of the first row is new
        "red,round,bean\n" + "green,long,bean\nyellow,long,banana\n" * 4,  # and most are
        "a,x\n" + "b,y\nc,z\n" * 150 + "a,x\n",  # they recur beyond the sample
    ],
)
def test_a_first_row_of_categories_is_never_lost(table, content):
    with pytest.raises(ValueError, match="line 1: cannot tell whether this line is a header.*header="):
        read_data(table(content), labels="last")
    assert read_data(table(content), labels="last", header=False).total_rows == content.count("\n")


def test_a_short_header_above_sentences_needs_no_flag(table):
    data = read_data(
        table("review,mood\n" + "I lost my card today,sad\nmy new card is here,glad\n" * 30), labels="last"
    )
    assert (data.total_rows, data.roles["labels"]) == (60, ["mood"])


@pytest.mark.parametrize("sep", [" ", "\t", ",", ";"])
@pytest.mark.parametrize("before", [0, 300])
@pytest.mark.parametrize("label", ['say "hi" now', '5"', '"a", b', 'C:\\d "e"'])
def test_r_may_put_a_backslash_before_a_quotation_mark(table, sep, before, label):
    labels = ["plain"] * before + [label, "plain"] * 3
    escaped = (text.replace('"', '\\"') for text in labels)
    lines = [f'"{row}"{sep}0.5{sep}"{text}"\n' for row, text in enumerate(escaped, 1)]
    assert read_data(table(f'"a"{sep}"label"\n' + "".join(lines), "r.txt")).y.tolist() == labels


def test_commas_within_quotes_do_not_split_a_table_of_r(table):
    lines = [f'"{row}" {row}.5 "{label}"\n' for row, label in enumerate(["Bay, FL", "Lee, NC"] * 4, 1)]
    data = read_data(table('"beds" "county"\n' + "".join(lines), "r.txt"))
    assert (data.X[:2, 0].tolist(), data.y[:2].tolist()) == ([1.5, 2.5], ["Bay, FL", "Lee, NC"])


def test_a_row_that_starts_with_a_hash_is_no_comment(table):
    data = read_data(table("#f00,0.5,x,\n#00f,1.5,z,\n" * 3), labels="last", header=False)
    assert data.y.tolist() == ["x", "z"] * 3


def test_a_blank_row_does_not_hide_a_short_one(table):
    with pytest.raises(ValueError, match="line 302, column 2.*this one has 1"):
        read_data(table("label,a,b\n" + "x,1,2\nz,3,4\n" * 150 + "x\n,,\n"))


def test_a_late_row_may_end_in_empty_cells(table):
    data = read_data(table("a,label\n" + "1,x\n2,z\n" * 150 + "3,x,,\n"))
    assert (data.total_rows, data.X[-1].tolist(), data.y[-1]) == (301, [3], "x")


def test_a_backslash_before_a_closing_quotation_mark_may_be_text(table):
    assert read_data(table('a,label\n0.5,"C:\\"\n1.5,"a \\""b"""\n')).y.tolist() == ["C:\\", 'a \\"b"']


def test_whole_numbers_and_codes_are_kept_in_every_piece(table, small_pieces):
    rows = [row for row in [(-128, "x"), (128, "007"), (2**31, "x"), (-1, "TRUE")] for _ in range(256)]
    data = read_data(table("a,label\n" + "".join(f"{value},{label}\n" for value, label in rows)))
    assert list(zip(data.X[:, 0], data.y, strict=True)) == rows


def test_a_late_long_id_keeps_its_digits(table):
    ids = [*range(300), 2**53, 2**53 + 1]
    labels = table("id,label\n" + "".join(f"{own},{own % 2}\n" for own in reversed(ids)), "labels.csv")
    data = read_data(table("id,a\n" + "".join(f"{own},0.5\n" for own in ids)), labels=labels)
    assert data.y.tolist() == [own % 2 for own in ids]


def test_long_names_above_words_are_not_taken_for_a_row(table):
    content = (
        "what did you think of it,would you come here again\n" + "it was very good indeed,yes\nnot at all good,no\n" * 9
    )
    with pytest.raises(ValueError, match="line 1: cannot tell whether this line is a header"):
        read_data(table(content), labels="last")


def test_arff_may_have_a_blank_before_a_quoted_value(table):
    content = "@relation r\n@attribute a real\n@attribute class {'a b'}\n@data\n1, 'a b'\n2,'a b'\n"
    assert read_data(table(content)).y.tolist() == ["a b", "a b"]


def test_arff_has_escapes_and_comments(table):
    content = "@relation r\n@attribute a real\n@attribute class string\n@data\n1,'it\\'s 5\\%' % so\n2,'a\\\\'\n"
    assert read_data(table(content)).y.tolist() == ["it's 5%", "a\\"]
