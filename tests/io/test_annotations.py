"""Tables with genes or variants in rows, and columns that describe them."""

import numpy as np
import pandas as pd
import pytest

from dppflow import DataError, read
from dppflow.io.problem import read_problem

SAMPLES = ["S1", "S2", "S3", "S4"]
VALUES = np.array([[0.5, 0.25, 1, 1.5], [1.5, -2, 0.5, 2.5], [3.5, 0.75, 4, 0.25]])
X = pd.DataFrame(VALUES.T, SAMPLES)[::-1]
AT_START, AT_END = [1000, 2000, 3000], [1500, 2500, 3500]

# The heading, a row in which {0} counts from 1, and the positions that it gives.
LAYOUTS = {
    "tensorQTL": ("#chr start end phenotype_id", "chr7 {1} {0}000 G{0}", AT_START),
    "FastQTL": ("#Chr start end ID", "7 {1} {0}500 G{0}", AT_START),
    "QTLtools": ("#Chr start end pid gid strand", "7 {1} {0}500 G{0} group -", AT_END),
    "QTLtools quan": ("#chr start end gene length strand", "7 {1} {0}500 G{0} 500 +", AT_START),
    "BED6": ("chrom chromStart chromEnd name score strand", "7 {1} {0}500 G{0} 0 .", AT_START),
    "featureCounts": (
        "Geneid Chr Start End Strand Length",
        "G{0} 7;7 {0}000;{0}400 {0}100;{0}500 -;- 200",
        AT_END,
    ),
    "Geuvadis": ("TargetID Gene_Symbol Chr Coord", "G{0} A{0} 7 {0}000", AT_START),
    "spreadsheet": ("gene chr pos Remarks", "G{0} 7.0 {0}000 ok", AT_START),
    "Illumina": ("IlmnID CHR MAPINFO", "G{0} 7 {0}000", AT_START),
    "cBioPortal": ("Hugo_Symbol Entrez_Gene_Id", "G{0} {0}77", None),
    "Salmon": ("gene_id gene_name", "G{0} A", None),
    "lengths": ("gene_id gene_length gc_content", "G{0} {0}77 0.4{0}", None),
    "GCT's table": ("Name Description", "G{0} na", None),
}


def lines(heading, row):
    rows = [
        " ".join([row.format(at, 1000 * at - 1), *map(str, values)])
        for at, values in enumerate(VALUES, 1)
    ]
    return [line.replace(" ", "\t") for line in (" ".join([heading, *SAMPLES]), *rows)]


def written(path, lines):
    path.write_text("\n".join(lines) + "\n")
    return path


@pytest.mark.parametrize("form", ["text", "frame", "parquet", "excel"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_annotations_are_no_samples(layout, form, tmp_path):
    heading, row, positions = LAYOUTS[layout]
    source = written(tmp_path / "t.bed", lines(heading, row))
    frame = pd.read_csv(source, sep="\t")
    if form == "parquet":
        frame.to_parquet(source := tmp_path / "t.parquet")
    elif form == "excel":
        frame.to_excel(source := tmp_path / "t.xlsx", index=False)
    Y = read_problem(X, frame if form == "frame" else source).Y
    np.testing.assert_array_equal(Y.values, X)
    assert list(Y.columns) == ["G1", "G2", "G3"]
    assert (Y.sites and Y.sites.position.tolist()) == positions
    assert positions is None or set(Y.sites.chromosome) == {"7"}


def test_the_fourth_column_of_a_bed_names_its_rows(tmp_path):
    table = read(written(tmp_path / "t", lines("#chr start end phenotype", "1 {1} {0}500 {0}7")))
    table = table.upright()
    assert (list(table.samples), list(table.columns)) == (SAMPLES, ["17", "27", "37"])


def test_positions_may_have_thousands_marks(tmp_path):
    table = read(written(tmp_path / "t", lines("chr pos", "1 {0},000")), samples_in="columns")
    assert table.sites.position.tolist() == AT_START


BED = lines("#chr start end gene_id", "7 {1} {0}000 G{0}")


def assert_as_written(source, positions=AT_START):
    table = read(source).upright()
    np.testing.assert_array_equal(pd.DataFrame(table.values, table.samples).loc[SAMPLES], VALUES.T)
    assert (len(table.samples), list(table.columns)) == (4, ["G1", "G2", "G3"])
    assert table.sites.position.tolist() == positions


@pytest.mark.parametrize("row", [",-,-,,-,-,-,-", ",(bp),(bp),,(a),(b),(c),(d)", ",,,,a,a,b,b"])
def test_a_row_of_units_or_groups_does_not_replace_a_header_with_a_hash(row, tmp_path):
    assert_as_written(written(tmp_path / "t.bed", [BED[0], row.replace(",", "\t"), *BED[1:]]))


@pytest.mark.parametrize("order", ["76543210", "45670123", "45012367", "34501267"])
def test_annotations_may_stand_anywhere(order, tmp_path):
    moved = ["\t".join(line.split("\t")[int(at)] for at in order) for line in BED]
    assert_as_written(source := written(tmp_path / "t.bed", moved))
    assert_as_written(pd.read_csv(source, sep="\t"))


def test_an_unknown_column_between_annotations_is_left_out_aloud(tmp_path):
    source = written(tmp_path / "t", lines("chr snp morgans pos", "7 G{0} 0.{0} {0}000"))
    assert_as_written(source)
    assert "'morgans'" in read(source).notes[0]


@pytest.mark.parametrize("mark", [".", " ", "\xa0", "'"])
def test_positions_beside_decimal_commas(mark, tmp_path):
    text = [line.replace(".", ",") for line in lines("gene chr pos", "G{0} 7 {0}_000")]
    assert_as_written(written(tmp_path / "t", [line.replace("_", mark) for line in text]))


def test_megabases_with_a_decimal_comma_are_no_positions(tmp_path):
    text = [line.replace(".", ",") for line in lines("gene chr pos", "G{0} 7 {0}.125")]
    assert_as_written(written(tmp_path / "t", text), [-1] * 3)


@pytest.mark.parametrize(("cm", "position"), [("0,5", "4.000"), ("0,5", "4 000"), ("0", "4,000")])
def test_positions_of_whole_genotypes(cm, position, tmp_path):
    rows = [f"1|rs{at}|{cm}|{at}{position}|A|G|0|1|2" for at in (1, 2)]
    text = [row.replace("|", "\t") for row in ("CHR|SNP|(C)M|POS|COUNTED|ALT|a_1|b_2|c_3", *rows)]
    table = read(written(tmp_path / "t.traw", text)).upright()
    assert (list(table.columns), table.sites.position.tolist()) == (["rs1", "rs2"], [14000, 24000])


def test_gct(tmp_path):
    old = ["#1.2", "3\t4", *lines("Name Description", "G{0} {0}")]
    header, *rows = lines("id symbol size", "G{0} A {0}00")
    new = ["#1.3", "3\t4\t2\t1", header, "age\tna\tna\t30\t40\t50\t60", *rows]
    for text in (old, new):
        table = read(written(tmp_path / "t.gct", text)).upright()
        np.testing.assert_array_equal(table.values, VALUES.T)
        assert list(table.samples) == SAMPLES
    assert "declares 3 rows" in read(written(tmp_path / "t.gct", old[:-1])).notes[-1]


def test_measurements_with_such_names_stay_data():
    fish = pd.DataFrame({"name": list("abc"), "length": [1.5, 2.5, 3.5], "start": [4, 5, 6]})
    assert list(read(fish).columns) == ["length", "start"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("id,a,b,c\nx,1,2,3\nsex,male,male,male\ny,1,2,3\nz,4,5,6", "whole row is text"),
        ("id,a,b,c\nx,1,up,3\ny,1,down,3\nz,4,up,6", "whole column is text"),
        ("rs1, A, G, 0.1, 1.9, 1\nrs2, C, T, 0, 1, 2", "BIMBAM.*awk"),
        ("%%MatrixMarket matrix coordinate real general\n1 1 1\n1 1 2", "Matrix Market.*scanpy"),
    ],
)
def test_an_unknown_layout_is_not_blamed_on_missing_values(text, cause, tmp_path):
    with pytest.raises(DataError, match=cause) as raised:
        read(written(tmp_path / "t.csv", [text]))
    assert "missing" not in str(raised.value).replace(str(tmp_path), "")
