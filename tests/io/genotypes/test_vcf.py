import gzip

import numpy as np
import pytest

from dppflow import DataError, read

NA = np.nan
RECORDS = {
    "A G,T . . . GT 0/1 1/2 2|2 ./.": [1, 2, 2, NA],
    "A . . . . GT 0/0 0/0 0/0 .": [0, 0, 0, NA],
    "A <DEL> . . . GT 0/1 ./1 . 1/1": [1, NA, NA, 2],
    "A G . . . GT:DS 0/1:0.75 0/0:. 1/1 ./.:1.25": [0.75, 0, 2, 1.25],
    "A G,T . . . DS 0.5,0.25 0,0 1,1 .": [0.75, 0, 2, NA],
    "A G . . . GP 0,1,0 0.5,0.5,0 0,0.25,0.75 .": [1, 0.5, 1.75, NA],
    "A G . . . GT:GP 0/1:0,0.75,0.25 0/0:. ./.:1,0,0 .": [1.25, 0, 0, NA],
    "A G . . . GT:GP 0/1:255,0,255 0/0:0,255,255 1/1:255,255,0 .": [1, 0, 2, NA],
    "A G . . . GT 1 0 0/1 .": [2, 0, 1, NA],
    "A G . . . GT:DS 1:0.75 0:0.25 0/1:0.75 1:1": [1.5, 0.5, 0.75, 2],
    "A G . . . GT:DS 1:1.75 0:0.25 0/1:0.75 1:2": [1.75, 0.25, 0.75, 2],
    "A G . . . GT:DS .:0.75 0/0:0.25 .:0.5 0/1:1": [0.75, 0.25, 0.5, 1],
    "A G . . . GT:DS .:0.75 0:0.25 0/1:-1 0/1:1": [1.5, 0.5, 1, 1],
    "A G . . . GP 0.25,0.75 1,0 0,1,0 .": [1.5, 0, 1, NA],
    "A G . . . GT 0/0/1/1 0/1/1/1 1/1/1/1 0/0/0/0": [2, 3, 4, 0],
}
LINES = [f"chr1 {at} . {record}" for at, record in enumerate(RECORDS, 1)]


@pytest.mark.parametrize("declared", [("GT", "DS", "GP"), ("GT",)])
def test_each_kind_of_call(declared, write_vcf, tmp_path, numbers, capfd):
    table = read(write_vcf(tmp_path / "t.vcf", list("abcd"), LINES, declared))
    np.testing.assert_allclose(numbers(table).T, list(RECORDS.values()), atol=1e-9)
    assert list(table.columns[:2]) == ["chr1:1", "chr1:2"]
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("blank", ["\n", "\n\n", "  \n"])
def test_blank_lines_are_no_variants(blank, write_vcf, tmp_path):
    path = write_vcf(tmp_path / "t.vcf", list("abcd"), LINES)
    path.write_text(path.read_text() + blank)
    assert read(path).shape == (4, len(LINES))


def test_calls_may_be_chosen_over_dosages(write_vcf, tmp_path, numbers):
    path = write_vcf(tmp_path / "t.vcf", list("abcd"), LINES[3:4])
    np.testing.assert_array_equal(numbers(read(path, variable="GT")).T, [[1, 0, 2, NA]])
    with pytest.raises(DataError, match="no variant with the field GP"):
        read(path, variable="GP")


@pytest.mark.parametrize("name", ["t.vcf.gz", "t.gz", "genotypes"])
def test_it_is_known_by_its_contents(name, write_vcf, tmp_path):
    text = write_vcf(tmp_path / "plain", list("abcd"), LINES).read_bytes()
    (tmp_path / name).write_bytes(gzip.compress(text.replace(b"\n", b"\r\n")))
    assert list(read(tmp_path / name).samples) == list("abcd")


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([], "has no variants"),
        ([LINES[0], LINES[1][:-6]], "cut short after chr1:1"),
        ([LINES[0], LINES[1].partition(" GT")[0]], "cut short after chr1:1"),
    ],
)
def test_a_damaged_file_is_refused(lines, message, write_vcf, tmp_path):
    with pytest.raises(DataError, match=message):
        read(write_vcf(tmp_path / "t.vcf", list("abcd"), lines))
