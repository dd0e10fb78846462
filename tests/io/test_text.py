import gzip
import io
import unicodedata

import numpy as np
import pandas as pd
import pytest

from dppflow import DataError, read
from dppflow.io.frames import read_frame

NAN = np.nan


@pytest.fixture
def load(tmp_path):
    def load(text, reader=read, **options):
        path = tmp_path / "t.csv"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return reader(path, **options)

    return load


def short_header(text):
    return text.partition("\t")[2]


FORMS = {
    "comma": lambda f: f.to_csv(),
    "tab": lambda f: f.to_csv(sep="\t", na_rep="NA"),
    "semicolon": lambda f: f.to_csv(sep=";", na_rep="NaN"),
    "bar": lambda f: f.to_csv(sep="|", na_rep="."),
    "single blanks": lambda f: f.to_csv(sep=" "),
    "runs of blanks": lambda f: f.to_csv(na_rep="NA", quoting=2).replace(",", "   "),
    "decimal comma": lambda f: f.to_csv(sep=";", decimal=","),
    "quoted decimal comma": lambda f: f.to_csv(decimal=","),
    "tab, decimal comma": lambda f: f.to_csv(sep="\t", decimal=","),
    "thousands": lambda f: f.map("{:,}".format).to_csv(),
    "exponent": lambda f: f.to_csv(float_format="%.10E"),
    "minus sign": lambda f: f.map(lambda v: str(v).replace("-", "−")).to_csv(),
    "brackets": lambda f: f.map(lambda v: f"({-v})" if v < 0 else v).to_csv(),
    "remarks": lambda f: f.assign(Remarks=["", "", "redone", "", "", "see log"]).to_csv(),
    "all quoted": lambda f: f.to_csv(quoting=1),
    "padded": lambda f: f.to_csv().replace(",", " , "),
    "no corner": lambda f: f.rename_axis(None).to_csv(),
    "short header": lambda f: short_header(f.to_csv(sep="\t")),
    "row numbers and ids": lambda f: f.reset_index().to_csv(),
    "ids last": lambda f: f.assign(sample=f.index).to_csv(index=False),
    "mark": lambda f: f.to_csv().encode("utf-8-sig"),
    "utf-16": lambda f: f.to_csv(sep="\t").encode("utf-16"),
    "utf-16, no mark": lambda f: f.to_csv().encode("utf-16-be"),
    "utf-32": lambda f: f.to_csv().encode("utf-32"),
    "cp1252": lambda f: f.to_csv().encode("cp1252"),
    "decomposed": lambda f: unicodedata.normalize("NFD", f.to_csv()),
    "crlf": lambda f: f.to_csv(lineterminator="\r\n"),
    "cr": lambda f: f.to_csv(lineterminator="\r"),
    "gzip": lambda f: gzip.compress(f.to_csv().encode()),
    "title": lambda f: "Liver study, 2024\n\n" + f.to_csv(),
    "padded title": lambda f: "Liver study,,,,\n,,,,\n" + f.to_csv(),
    "details": lambda f: "By,Ann,,,\nSamples,6,,,\n" + f.to_csv(),
    "comments": lambda f: '# a,b,c,d,e\n#5" disk\n' + f.to_csv() + "# end\n",
    "header as a comment": lambda f: "# " + f.to_csv(),
    "sep line": lambda f: "sep=;\n" + f.to_csv(sep=";"),
    "groups above": lambda f: ",body,body,blood,blood\n" + f.to_csv(),
    "units below": lambda f: f.to_csv().replace("\n", "\n,cm,mg,mg,s\n", 1),
    "blank rows": lambda f: f.to_csv().replace("\n", "\n\n  \n,,,,\n"),
    "trailing separator": lambda f: f.to_csv().replace("\n", ",\n"),
    "trailing separator in rows": lambda f: f.to_csv().replace("\n", ",\n").replace(",\n", "\n", 1),
    "margin": lambda f: "".join(f",{line}\n" for line in f.to_csv().splitlines()),
    "total and remark": lambda f: (
        pd.concat([f, f.sum().round(2).to_frame("Total").T]).to_csv() + "\nSource: the lab\n"
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_spelling_gives_the_same_table(form, frame, load, same):
    same(load(FORMS[form](frame)), frame)


@pytest.mark.parametrize("form", FORMS)
def test_every_spelling_gives_the_same_frame(form, frame, load):
    pd.testing.assert_frame_equal(load(FORMS[form](frame), read_frame), frame, check_names=False)


@pytest.mark.parametrize("sep", ",\t; ")
@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("ids", [True, False])
@pytest.mark.parametrize("width", [1, 2, 4])
def test_header_and_ids_may_be_absent(sep, header, ids, width, frame, load, same):
    frame = frame.iloc[:, :width]
    table = load(frame.to_csv(sep=sep, header=header, index=ids))
    same(table, frame, samples=ids, columns=header)


@pytest.mark.parametrize(
    "file",
    "write.csv write.csv2 write.table tabs corner commas empty numbered gzip bzip2 xz".split(),  # noqa: SIM905
)
def test_text_from_r(file, written_by_r, same):
    expected = pd.DataFrame({"x": [1.5, -2, NAN], "y": [4, 5.25, 6]}, ["007", 'a "b"', "c"])
    same(read(written_by_r / file), expected)


def test_one_column_of_decimal_commas_is_not_ids_and_values(written_by_r):
    assert read(written_by_r / "one-column").values.tolist() == [[4], [5.25], [6]]


@pytest.mark.parametrize(
    ("text", "samples", "columns", "values"),
    [
        (",0,1\n0,5,6\n1,7,8\n", ["0", "1"], ["0", "1"], [[5, 6], [7, 8]]),
        ("0,1\n0.5,1.5\n2.5,3.5\n", None, ["0", "1"], [[0.5, 1.5], [2.5, 3.5]]),
        ("0,1,2\n2,1,0\n1,1,0\n", None, None, [[0, 1, 2], [2, 1, 0], [1, 1, 0]]),
        ("sample,186,742\nA,1,2\nB,3,4\n", ["A", "B"], ["186", "742"], [[1, 2], [3, 4]]),
        ('"5","9"\n1,2\n3,4\n', None, ["5", "9"], [[1, 2], [3, 4]]),
        ("5\t9\nA\t1\t2\nB\t3\t4\n", ["A", "B"], ["5", "9"], [[1, 2], [3, 4]]),
        ("id,a,a\n1,2,3\n1,4,5\n", ["1", "1"], ["a", "a"], [[2, 3], [4, 5]]),
        ("k,a\n007,2\n010,4\n", ["007", "010"], ["a"], [[2], [4]]),
        ("gene,a\nNA,2\nNaN,4\nB,5\n", ["NA", "NaN", "B"], ["a"], [[2], [4], [5]]),
        ("case,a\n0,2\n1,4\n0,5\n1,6\n", None, ["case", "a"], [[0, 2], [1, 4], [0, 5], [1, 6]]),
        ("response,a\n12,2\n15,4\n", None, ["response", "a"], [[12, 2], [15, 4]]),
        ("response,a\nu,2\nu,4\n", ["u", "u"], ["a"], [[2], [4]]),
        ("protein,a\n0.5,2\n1.5,4\n", None, ["protein", "a"], [[0.5, 2], [1.5, 4]]),
        ("s,a,b,c\nA,,,\nB,1,2,3\n", ["A", "B"], ["a", "b", "c"], [[NAN] * 3, [1, 2, 3]]),
        ("A,,,\nB,1,2,3\nC,4,5,6\n", list("ABC"), None, [[NAN] * 3, [1, 2, 3], [4, 5, 6]]),
        ("NA,NA\n1.5,2\n3,4\n", None, None, [[NAN, NAN], [1.5, 2], [3, 4]]),
        (",2.5\n1.5,2\n3,4\n", None, None, [[NAN, 2.5], [1.5, 2], [3, 4]]),
        ("a,b\n1,2\n,\n3,4\n", None, ["a", "b"], [[1, 2], [NAN, NAN], [3, 4]]),
        ('a\n""\n1\n""\n2\n""\n', None, ["a"], [[NAN], [1], [NAN], [2], [NAN]]),
        ("a,b\n,\n1,2\n3,4\n", None, ["a", "b"], [[NAN, NAN], [1, 2], [3, 4]]),
        ("a,b\nTRUE,5%\nFALSE,#N/A\n", None, ["a", "b"], [[1, 0.05], [0, NAN]]),
        ("a,b\n#N/A,1\n2,3\n", None, ["a", "b"], [[NAN, 1], [2, 3]]),
        ("a;b\n1.234,5;2\n3;1.000\n", None, ["a", "b"], [[1234.5, 2], [3, 1000]]),
        ('id,a\n"x,\ny",1\n5" disk,2\n', ["x,\ny", '5" disk'], ["a"], [[1], [2]]),
        ("id,a\nP1;P2,1\nP3;P4,2\n", ["P1;P2", "P3;P4"], ["a"], [[1], [2]]),
        ("id,a\n#1,1\n#2,2\n", ["#1", "#2"], ["a"], [[1], [2]]),
        ("id,a\nsum,1\nmean,2\nB,3\n", ["sum", "mean", "B"], ["a"], [[1], [2], [3]]),
        ("By,Ann\nRows,2\n\nid,y\nA,1\nB,2\n", ["A", "B"], ["y"], [[1], [2]]),
        (
            ",A,A,B\n,x,y,x\nsample,,,\ns,1,2,3\nt,4,5,6\n",
            ["s", "t"],
            list("xyx"),
            [[1, 2, 3], [4, 5, 6]],
        ),
        ("     a  b\nsample\ns    1  2\nt    3  4\n", ["s", "t"], ["a", "b"], [[1, 2], [3, 4]]),
        ("X,Y\n1,0.5\n2,4\n", None, ["X", "Y"], [[1, 0.5], [2, 4]]),
        ("f a 0.5\nf b 2\ng c 3\n", list("abc"), None, [[0.5], [2], [3]]),
        ("7 7 0.5\n3 3 2\n9 9 3\n", list("739"), None, [[0.5], [2], [3]]),
        ("#chr\tstart\tgene_id\tA\nchr1\t5\tg\t1\nchr2\t9\th\t2\n", ["g", "h"], ["A"], [[1], [2]]),
        ("#FID\tIID\ty\n1\t11\t0.5\n1\t12\t2\n", ["11", "12"], ["y"], [[0.5], [2]]),
        (
            "FID IID PAT MAT SEX PHENOTYPE rs1_A\nf a 0 0 1 -9 2\nf b 0 0 2 -9 NA\n",
            ["a", "b"],
            ["rs1_A"],
            [[2], [NAN]],
        ),
        (
            "#1.2\n2\t2\nName\tDescription\tA\tB\ng1\tTP53\t1\t2\ng2\tMYC\t3\t4\n",
            ["g1", "g2"],
            ["A", "B"],
            [[1, 2], [3, 4]],
        ),
        (
            '!Series_title\t"x"\n!Sample_title\t"p"\t"q"\n!table_begin\n"ID_REF"\t"A"\t"B"\n'
            '"g1"\t1\t2\n"g2"\t3\t4\n!table_end\n',
            ["g1", "g2"],
            ["A", "B"],
            [[1, 2], [3, 4]],
        ),
    ],
)
def test_layouts_that_invite_a_misreading(text, samples, columns, values, load, same):
    expected = pd.DataFrame(values, samples, columns)
    same(load(text), expected, samples=samples is not None, columns=columns is not None)


def test_numpy_savetxt(load):
    values = np.random.default_rng(0).normal(size=(5, 3))
    file = io.StringIO()
    np.savetxt(file, values, header="a b c")
    table = load(file.getvalue())
    assert list(table.columns) == ["a", "b", "c"]
    np.testing.assert_array_equal(table.values, values)


RISING = "".join(f"{day},{day % 3}.5\n" for day in range(1, 9))
SPECTRA = "1.5,2.5,3.5,4.5,5.5,6.5,7.5,8.5\n" + "3,1.5,4,1,5,9,2,6\n1,1.5,4,1,5,9,2,6\n"


@pytest.mark.parametrize(
    ("text", "named", "options", "first_row"),
    [
        ("a;b\n1,234;2\n3;4\n", "decimal", {"decimal": ","}, [1.234, 2]),
        ("a\tb\n1,234\t2\n3\t4\n", "decimal", {"decimal": "."}, [1234, 2]),
        ("day,y\n" + RISING, "ids", {"ids": True}, [1.5]),
        ("day,y\n" + RISING, "ids", {"ids": False}, [1, 1.5]),
        (SPECTRA, "header", {"header": True}, [3, 1.5, 4, 1, 5, 9, 2, 6]),
        ("Tier,4.5,5.5,6.5\na1,3,1,2\na2,1,1,2\na3,1,1,2\n", "header", {"header": True}, [3, 1, 2]),
        ("p,q,r\na,b,c\n1,2,3\n4,5,6\n", "skip", {"skip": 1}, [1, 2, 3]),
        ("жизнь\n1\n".encode("cp1251"), "encoding", {"encoding": "cp1251"}, [1]),
        ("a:b\n1:2\n3:4\n", "sep", {"sep": ":"}, [1, 2]),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(text, named, options, first_row, load):
    with pytest.raises(DataError, match=f"{named}=.*--{named}"):
        load(text)
    assert load(text, **options).values[0].tolist() == first_row


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("\n \n", "is empty"),
        ("id,a,b\n", "no rows of data"),
        ("id,a,b\nA,1,2\nB,3,oops\nC,4,5\n", r"'oops' at row 'B', column 'b' \(line 3\)"),
        ("id,a\nA,oops\nB,3\nC,4\n", r"'oops' at row 'A', column 'a' \(line 2\)"),
        ("id,a,b\nA,x,y\nB,3,4\nC,4,5\n", r"'x' at row 'A'"),
        ("1.5,oops,2.5\n1,2.5,3\n4,5.5,6\n", r"'oops' at line 1, column 2"),
        ("id,a,b\nA,1,#DIV/0!\nB,3,4\n", "'#DIV/0!' at row 'A'"),
        ("id,a,b\nA,1,2\nB,-Inf,4\n", "infinite value at row 'B', column 'a'"),
        ("id,a,b\nA,1,2\nB,1e999,4\n", "infinite value at row 'B'"),
        ("id,sex,a\nA,m,1\nB,f,2\nC,m,3\n", "column 'sex'.*covariates"),
        ("sex,a\nm,1\nf,2\nm,3\nf,4\n", "column 'sex'.*covariates"),
        ("id,a,b\nA,1,2\nB,3,4\nC,5", "Line 4 .* 2 fields where the table has 3"),
        ("id,a,b\nA,1,2,9\nB,3,4\nC,5,6\n", "Line 2 .* 4 fields"),
        ("a,b\n1,2,3,4\n5,6,7,8\n", "Line 1 .* 2 fields"),
        ("a;b\n1,5;2,5\n3.25;4,5\n", "'3.25'.*decimal mark"),
        ('id,a\nA,1\n"B,2\nC,3\n', "Line 3 .* never closed"),
        (gzip.compress(b"a,b\n" + b"1,2\n" * 99, mtime=0)[:-12], "Cannot read"),
        (bytes(range(256)), "neither text nor"),
    ],
)
def test_errors_name_the_file_and_the_place(text, message, load):
    with pytest.raises(DataError, match=message) as raised:
        load(text, name="X")
    assert "X (t.csv)" in str(raised.value)


@pytest.mark.parametrize("form", ["cp1252", "title", "units below", "total and remark"])
def test_a_guess_or_an_omission_is_noted(form, frame, load):
    assert not load(frame.to_csv()).notes
    assert load(FORMS[form](frame)).notes


@pytest.mark.parametrize("options", [{"header": 0}, {"sep": "ab"}, {"encoding": "x"}, {"skip": -1}])
def test_bad_options_are_refused(options, frame, load):
    with pytest.raises(DataError, match=next(iter(options))):
        load(frame.to_csv(), **options)


def test_what_first_appears_far_down_is_still_read_rightly(load):
    text = "id;a;b\n" + "".join(f"sample{row};1;2\n" for row in range(20_000)) + "z;0,5;NA\n"
    table = load(text)
    np.testing.assert_array_equal(table.values[-2:], [[1, 2], [0.5, NAN]])
    assert table.samples[-1] == "z"


def test_large_genotype_tables_stay_int8(load, numbers):
    row = "0,1,2,NA," * 2_000 + "1\n"
    table = load(row * 300)
    assert table.values.dtype == np.int8
    np.testing.assert_array_equal(numbers(table)[-1, -5:], [0, 1, 2, NAN, 1])


@pytest.mark.parametrize(
    ("text", "index", "data"),
    [
        ("id,sex,age\nA,m,30\nB,f,41\n", ["A", "B"], {"sex": ["m", "f"], "age": [30, 41]}),
        ("sex,age\nm,30\nf,41\nm,5\n", [0, 1, 2], {"sex": list("mfm"), "age": [30, 41, 5]}),
        ("sample,site\n1,New York\n2,Rome\n", ["1", "2"], {"site": ["New York", "Rome"]}),
        ("group\nbatch 1\nbatch 2\nbatch 1\n", [0, 1, 2], {"group": [f"batch {i}" for i in "121"]}),
        ("a\nb\na\nb\n", [0, 1, 2, 3], {0: list("abab")}),
        ("A,x\nB,y\nC,x\n", list("ABC"), {0: list("xyx")}),
        ("id,plate\nA,01\nB,02\n", ["A", "B"], {"plate": ["01", "02"]}),
        ('"","sex"\n"1","m"\n"2","f"\n"3","m"\n', list("123"), {"sex": list("mfm")}),
    ],
)
def test_frames_keep_text(text, index, data, load):
    frame = load(text, read_frame)
    assert list(frame.index) == index
    assert frame.to_dict("list") == data


def test_reference_data_reads_as_pandas_reads_it(shared, same):
    for name in ("arabidopsis_multitrait", "multidrug"):
        for path in (shared / "data" / name).glob("*.csv.gz"):
            expected = pd.read_csv(path, dtype={"sample": str}, float_precision="round_trip")
            same(read(path), expected.set_index("sample"))
