"""PLINK's conventions for people, phenotypes and alleles, in the files that it writes."""

import numpy as np
import pytest

from dppflow import DataError, read
from dppflow.io.problem import read_problem

NA = np.nan


@pytest.fixture
def folder(plink2, write_vcf, tmp_path):
    """Four samples, of which two are of one person."""
    write_vcf(tmp_path / "in.vcf", list("abcd"), ["1 10 v A G . . . GT 0/0 0/1 1/1 0/1"])
    plink2(tmp_path, "--vcf in.vcf --make-pgen --out in")
    people = "#FID IID SID SEX ill\nf a 1 1 1\nf a 2 1 2\ng c 1 2 0\ng d 1 2 1\n"
    (tmp_path / "in.psam").write_text(people)
    return tmp_path


@pytest.mark.parametrize("file", ["in.pgen", "new.vcf"])
def test_sid_tells_a_person_s_samples_apart(file, folder, plink2):
    plink2(folder, "--pfile in --export vcf --out new")
    (folder / "y").write_text("#FID IID SID y\ng d 1 4.5\nf a 2 2.5\ng c 1 3.5\nf a 1 1.5\n")
    assert read_problem(folder / file, folder / "y").Y.values[:, 0].tolist() == [1.5, 2.5, 3.5, 4.5]


def test_the_fam_as_responses_is_its_phenotype(folder, plink2):
    plink2(folder, "--pfile in --make-bed --out new")
    np.testing.assert_array_equal(read(folder / "new.fam", name="Y").values.T, [[1, 2, NA, 1]])
    np.testing.assert_array_equal(read(folder / "in.psam", name="Y").values.T, [[1, 2, NA, 1]])
    assert read(folder / "new.fam", name="X").columns[0] == "v"
    assert "holds genotypes" in read(folder / "new.bed", name="Y").notes[0]


@pytest.mark.parametrize("ids", ["FID IID", "#IID"])
@pytest.mark.parametrize(
    ("name", "options", "values", "expected", "told"),
    [
        ("Y", {}, "1 2 0 -9", [1, 2, NA, NA], True),
        ("Y", {}, "1 0 0 1", [1, 0, 0, 1], False),
        ("Y", {}, "1 2 0 3", [1, 2, 0, 3], False),
        ("Y", {"missing": "NA"}, "1 2 0 1", [1, 2, 0, 1], False),
        ("data", {}, "1 2 0 1", [1, 2, 0, 1], True),
        ("X", {}, "1 2 0 1", [1, 2, 0, 1], False),
    ],
)
def test_a_status_of_0_is_unknown(ids, name, options, values, expected, told, tmp_path):
    rows = [f"{f's{at} ' * len(ids.split())}{each}\n" for at, each in enumerate(values.split())]
    (tmp_path / "t").write_text("".join([f"{ids} ill\n", *rows]))
    table = read(tmp_path / "t", name=name, **options)
    np.testing.assert_array_equal(table.values[:, 0], expected)
    assert bool(table.notes) == told


@pytest.mark.parametrize("suffix", ["ped", "tped"])
def test_an_allele_named_0_is_not_dropped_in_silence(suffix, tmp_path):
    def written(*calls):
        people = [f"f s{at} 0 0 0 -9" for at in range(len(calls))]
        (tmp_path / "t.map").write_text("1 v 0 10\n")
        (tmp_path / "t.tfam").write_text("\n".join(people))
        (tmp_path / "t.ped").write_text("\n".join(map(" ".join, zip(people, calls, strict=True))))
        (tmp_path / "t.tped").write_text(" ".join(["1 v 0 10", *calls]))
        return tmp_path / f"t.{suffix}"

    with pytest.raises(DataError, match="--recode 12"):
        read(written("0 1", "1 1", "0 0"))
    assert "1 calls with one allele missing" in read(written("A 0", "A G", "0 0")).notes[0]
