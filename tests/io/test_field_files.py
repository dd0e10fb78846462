"""Other projects' own sample files, against each other and against their libraries."""

import zipfile

import bed_reader
import nibabel
import numpy as np
import pandas as pd
import pytest

from dppflow import DataError, read
from dppflow.io.problem import read_problem


@pytest.fixture(scope="module")
def files(shared):
    return shared / "data" / "field_files"


@pytest.mark.parametrize(
    "file",
    ["example.bed", "example.pgen", "example.bgen", "plink_sim_10s_100v_10pmiss.vcf"],
)
def test_genotypes_agree_with_bed_reader(file, files, numbers):
    table = read(files / file)
    with bed_reader.open_bed((files / file).with_suffix(".bed")) as bed:
        counts, counted = bed.read(), bed.allele_1
        assert table.sites.position.tolist() == bed.bp_position.tolist()
    expected = np.where(table.sites.effect_allele == counted, counts, 2 - counts)
    np.testing.assert_allclose(numbers(table), expected, atol=1e-4)


@pytest.mark.parametrize("suffix", ["bed", "pgen", "bgen"])
def test_regenie_s_study(suffix, files):
    Y, covariates = (
        pd.read_csv(files / name, sep=" ") for name in ("phenotype.txt", "covariates.txt")
    )
    problem = read_problem(
        files / f"example.{suffix}", Y[::-1], covariates=files / "covariates.txt"
    )
    np.testing.assert_array_equal(problem.Y.values, Y.iloc[:, 2:])
    np.testing.assert_allclose(problem.covariates, covariates.iloc[:, 2:])
    assert problem.notes == ()


def test_the_example_of_the_vcf_specification(files, numbers):
    text, binary = read(files / "sample.vcf.gz"), read(files / "sample.bcf")
    np.testing.assert_array_equal(numbers(text), numbers(binary))
    assert numbers(text)[:, text.columns.get_loc("rs6054257")].tolist() == [0, 1, 2]
    assert numbers(text)[:, text.columns.get_loc("rs6040355")].tolist() == [2, 2, 2]


@pytest.mark.parametrize("file", ["listeria.csv", "listeria_rot.csv"])
def test_listeria_in_text_and_as_r_holds_it(file, files):
    text, held = (read_problem(files / each, files / each) for each in (file, "listeria.RData"))
    autosomes = text.X.sites.chromosome != "X"
    np.testing.assert_array_equal(text.X.values[:, autosomes] + 1, held.X.values[:, autosomes])
    np.testing.assert_array_equal(text.Y.values, held.Y.values)


@pytest.mark.parametrize(
    ("cross", "counts"), [("iron", {"SS": 0, "SB": 1, "BB": 2}), ("grav2", {"L": 0, "C": 2})]
)
def test_r_qtl2_s_crosses(cross, counts, files):
    with zipfile.ZipFile(files / f"{cross}.zip") as archive:
        (member,) = (each for each in archive.namelist() if each.endswith("_geno.csv"))
        calls = pd.read_csv(archive.open(member), index_col=0, comment="#")
    table = read(files / f"{cross}.zip", variable="geno")
    np.testing.assert_array_equal(table.values, calls.apply(lambda each: each.map(counts)))


def test_an_fmri_run(files):
    expected = nibabel.load(files / "functional.nii").get_fdata()
    np.testing.assert_allclose(read(files / "functional.nii").values, expected.reshape(-1, 20).T)


def test_hapmap(files):
    calls = pd.read_csv(files / "mvp.hmp.txt", sep=r"\s+").iloc[:, 11:]
    table = read(files / "mvp.hmp.txt")
    for row, allele, found in zip(
        calls.values, table.sites.effect_allele, table.values.T, strict=True
    ):
        expected = [{"N": np.nan, allele: 2}.get(call, 0 if call in "ACGT" else 1) for call in row]
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("file", "message"),
    [("filtered_feature_bc_matrix.h5", "10x.*read_10x_h5"), ("sumexpt.rds", "Bioconductor.*assay")],
)
def test_a_refusal_gives_the_line_that_converts(file, message, files):
    with pytest.raises(DataError, match=message):
        read(files / file)
