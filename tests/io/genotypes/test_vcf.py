import gzip

import numpy as np
import pytest
import xarray as xr

from dppflow import DPP, DataError, read
from dppflow.io.genotypes.doses import END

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
    "A G . . . GT:DS 1:1.001 0:0.25 0/1:-1 0/1:1": [2.002, 0.5, 1, 1],
    "A G . . . GT:DS .:0.75 0/0:0.25 .:0.5 0/1:1": [1.5, 0.25, 0.5, 1],
    "A G . . . GP 0,1.001,0 1,0,0 0,0,1 0,0,0": [1, 0, 2, NA],
    "A G . . . GT:HDS 0|0:0.25,0.25 1:0.75 0|1:0.25,. .": [0.5, 1.5, 1, NA],
    "A G . . . DS:HDS 0.5:0.25,0.25 0.75:0.75 .:1,1 .": [0.5, 1.5, 2, NA],
    "A G,T . . . DS .,0.5 0.25,. .,. .": [0.5, 0.25, NA, NA],
    "A G,T . . . GP 0.5,0.5,0,.,.,. 0,.,.,0.5,.,0.5 0.5,0.25,0.25 .": [0.5, 1.5, 1, NA],
    "A G . . . GT:GP 0/0/0/1:0,1,0,0,0 0/1/1/1:0,0,0,0.5,0.5 0/1:0,1,0 .": [1, 3.5, 1, NA],
    "A G . . . GP 0.25,0.75 1,0 0,1,0 .": [1.5, 0, 1, NA],
    "A G . . . GT 0/0/1/1 0/1/1/1 1/1/1/1 0/0/0/0": [2, 3, 4, 0],
}
LINES = [f"chr1 {at} . {record}" for at, record in enumerate(RECORDS, 1)]


@pytest.mark.parametrize("declared", [("GT", "DS", "GP", "HDS"), ("GT",)])
def test_each_kind_of_call(declared, write_vcf, tmp_path, numbers, capfd):
    table = read(write_vcf(tmp_path / "t.vcf", list("abcd"), LINES, declared))
    np.testing.assert_allclose(numbers(table).T, list(RECORDS.values()), atol=1e-6)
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


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(("last", "factor"), [(0.9, 2), (1.8, 1)])
def test_haploid_dosages_have_one_scale_in_a_file(last, factor, order, write_vcf, tmp_path):
    lines = [
        "X 1 . A G . . . GT:DS .:0.4 0:0.2 .:0.8",
        f"X 2 . A G . . . GT:DS 1:{last} 0:0 0/1:1",
    ]
    values = read(write_vcf(tmp_path / "t.vcf", list("abc"), lines[::order])).values[:, ::order]
    np.testing.assert_allclose(values.T, [[0.4 * factor, 0.2 * factor, 0.8], [1.8, 0, 1]], 1e-6)


@pytest.mark.parametrize("form", ["memory", "dask", "store"])
@pytest.mark.parametrize("field", ["DS", "HDS", "GP"])
def test_vcf_zarr_has_the_doses_of_its_vcf(field, form, tmp_path, numbers):
    stored = {
        "DS": [[[0.5, END], [0.75, END], [NA, END]], [[NA, 0.5], [0.5, 0.25], [1, 0.5]]],
        "HDS": [[[0.25, 0.25], [0.75, END], [NA, NA]], [[0, 0.5], [0.75, END], [1, 0.5]]],
        "GP": [
            [[0.5, 0.5, 0, *[END] * 3], [0.25, 0.75, *[END] * 4], [NA, *[END] * 5]],
            [[0.5, NA, NA, 0.5, NA, 0], [0.25, 0.5, 0.25, *[END] * 3], [0, 0.5, 0, 0, 0.5, 0]],
        ],
    }[field]
    calls = np.array([[[0, 0], [1, -2], [1, 1]], [[0, 0], [1, -2], [1, 2]]], "i1")
    data = xr.Dataset(
        {
            f"call_{field}": (("variants", "samples", "values"), np.array(stored, "f4")),
            "call_genotype": (("variants", "samples", "ploidy"), calls),
            "variant_allele": (("variants", "alleles"), np.array([[*"AG", ""], [*"AGT"]], object)),
            "variant_contig": ("variants", [0, 0]),
            "variant_position": ("variants", [10, 20]),
            "contig_id": ("contigs", np.array(["X"], object)),
        }
    )
    data.chunk(1).to_zarr(tmp_path / "g.vcz", zarr_format=2)
    source = {"memory": data, "dask": data.chunk(2), "store": tmp_path / "g.vcz"}[form]
    table = read(source)
    np.testing.assert_allclose(numbers(table).T, [[0.5, 1.5, 2], [0.5, 1.5, 1.5]])
    assert list(table.sites.effect_allele) == ["G", "G,T"]
    assert np.isnan(numbers(read(source, variable=f"call_{field}"))[2, 0])


@pytest.mark.filterwarnings("ignore::dppflow.errors.DPPWarning")
def test_a_tetraploid_s_other_allele_counts_down_from_four(write_vcf, tmp_path):
    counts = np.random.default_rng(0).binomial(4, 0.3, (3, 40))

    def written(name, alleles, counts):
        calls = (" ".join("/".join("0" * (4 - g) + "1" * g) for g in row) for row in counts)
        lines = [f"1 {at} . {alleles} . . . GT {each}" for at, each in enumerate(calls, 1)]
        return write_vcf(tmp_path / name, [f"s{at}" for at in range(40)], lines)

    old, new = written("old.vcf", "A G", counts), written("new.vcf", "G A", 4 - counts)
    model = DPP(1, lam=1e-3).fit(old, counts.T @ np.ones((3, 2)) + np.eye(40, 2))
    np.testing.assert_allclose(model.predict(new), model.predict(old))
