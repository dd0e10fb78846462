"""Every format that PLINK 2 writes, against the genotypes that it was given."""

import shutil

import numpy as np
import pandas as pd
import pytest

from dppflow import DataError, read
from dppflow.io.problem import read_problem

pytestmark = pytest.mark.filterwarnings("ignore::dppflow.errors.DPPWarning")

EXPORTS = {
    "--make-bed": "bed",
    "--make-bed --maj-ref force --output-chr 26": "bed",
    "--export ind-major-bed": "bed",
    "--make-pgen vzs": "pgen",
    "--make-bpgen": "pgen",
    "--export A": "raw",
    "--export A include-alt": "raw",
    "--export A-transpose": "traw",
    "--export bgen-1.1": "bgen",
    "--export bgen-1.2": "bgen",
    "--export bgen-1.3 ref-first": "bgen",
    "--export oxford": "gen",
    "--export oxford-v2 bgz": "gen.gz",
    "--export ped": "ped",
    "--export tped": "tped",
    "--export vcf bgz": "vcf.gz",
    "--export vcf vcf-dosage=DS-force": "vcf",
    "--export bcf": "bcf",
}
_BINARY = {"bed": "--make-bed", "pgen": "--make-pgen", "bgen": "--export bgen-1.2 ref-first"}


@pytest.fixture(scope="module")
def folder(cohort, cohort_vcf, plink2, tmp_path_factory):
    """The cohort as PGEN: ``named`` has ids, and ``bare`` has "." for each."""
    folder = tmp_path_factory.mktemp("exports")
    sexes = pd.DataFrame({"#IID": cohort.counts.index, "SEX": 2 - cohort.males})
    sexes.to_csv(folder / "sex", sep="\t", index=False)
    shutil.copy(cohort_vcf, folder / "named.vcf")
    text = cohort_vcf.read_text()
    (folder / "bare.vcf").write_text(pd.Series([text]).str.replace(r"rs\d+", ".", regex=True)[0])
    for stem in ("named", "bare"):
        plink2(folder, f"--vcf {stem}.vcf --update-sex sex --make-pgen --out {stem}")
    return folder


@pytest.mark.parametrize("ids", ["named", "bare"])
@pytest.mark.parametrize("export", EXPORTS)
def test_a_model_predicts_the_same_from_every_export(
    export, ids, folder, plink2, cohort, cohort_model, tmp_path
):
    plink2(tmp_path, f"--pfile {folder / ids} {export} --out new")
    path, (model, expected) = tmp_path / f"new.{EXPORTS[export]}", cohort_model
    np.testing.assert_allclose(model.predict(path), expected, atol=1e-3)
    np.testing.assert_array_equal(read_problem(path, cohort.Y[::-1]).Y.values, cohort.Y)


def test_dominance_columns_do_not_stand_in_for_counts(folder, plink2, cohort_model, tmp_path):
    plink2(tmp_path, f"--pfile {folder / 'named'} --export AD --out new")
    model, expected = cohort_model
    np.testing.assert_allclose(model.predict(tmp_path / "new.raw"), expected)


@pytest.mark.parametrize(
    ("export", "suffix"),
    [("haps", "haps"), ("hapslegend", "haps"), ("bgen-1.2", "bgen"), ("vcf", "vcf")],
)
def test_phased_genotypes(export, suffix, plink2, write_vcf, tmp_path, numbers):
    records = ["1 10 a A G . . . GT 0|0 0|1 1|1 1|0", "1 20 b C T . . . GT 1|1 0|0 0|0 0|1"]
    write_vcf(tmp_path / "in.vcf", list("wxyz"), records)
    order = "" if suffix == "vcf" else "ref-first"
    plink2(tmp_path, f"--vcf in.vcf --export {export} {order} --out new")
    table = read(tmp_path / f"new.{suffix}")
    assert numbers(table).T.tolist() == [[0, 1, 2, 1], [2, 0, 0, 1]]
    assert list(table.sites.effect_allele) == ["G", "T"]
    assert table.sites.position.tolist() == [10, 20]


@pytest.mark.parametrize(
    ("export", "suffix"),
    [
        ("--make-pgen", "pgen"),
        ("--export bgen-1.3 ref-first bits=16", "bgen"),
        ("--export oxford ref-first", "gen"),
        ("--export vcf vcf-dosage=DS-only", "vcf"),
        ("--export vcf vcf-dosage=GP", "vcf"),
        ("--export bcf vcf-dosage=DS", "bcf"),
    ],
)
def test_dosages_are_not_rounded(export, suffix, plink2, write_vcf, tmp_path, numbers):
    dosages = np.random.default_rng(1).uniform(0, 2, (5, 7)).round(3)
    dosages[2, 3] = np.nan
    records = [
        f"1 {at + 1} v{at} A G . . . DS {' '.join(map(str, row))}".replace("nan", ".")
        for at, row in enumerate(dosages)
    ]
    write_vcf(tmp_path / "in.vcf", list("abcdefg"), records)
    plink2(tmp_path, f"--vcf in.vcf dosage=DS {export} --out new")
    np.testing.assert_allclose(numbers(read(tmp_path / f"new.{suffix}")), dosages.T, atol=1e-3)


def test_several_alleles_count_alike_in_vcf_and_pgen(plink2, write_vcf, tmp_path, numbers):
    records = ["1 10 a A G,T . . . GT 0/1 1/2 2/2 0/0", "1 20 b C T . . . GT 1/1 0/0 ./. 0/1"]
    write_vcf(tmp_path / "in.vcf", list("wxyz"), records)
    plink2(tmp_path, "--vcf in.vcf --make-pgen --out in")
    for table in (read(tmp_path / "in.vcf"), read(tmp_path / "in.pgen")):
        np.testing.assert_array_equal(numbers(table).T, [[1, 2, 2, 0], [2, 0, np.nan, 1]])
        assert list(table.sites.effect_allele) == ["G,T", "T"]


@pytest.mark.parametrize("suffix", ["bed", "pgen", "bgen"])
def test_binary_formats_are_read_a_block_at_a_time(
    suffix, folder, plink2, cohort, tmp_path, monkeypatch, numbers
):
    plink2(tmp_path, f"--pfile {folder / 'named'} {_BINARY[suffix]} --out new")
    module = {"bed": "plink"}.get(suffix, suffix)
    monkeypatch.setattr(f"dppflow.io.genotypes.{module}.BLOCK_CELLS", 80 * 5)
    table = read(tmp_path / f"new.{suffix}")
    assert table.lazy and table.values.numblocks[1] > 1
    np.testing.assert_allclose(numbers(table), cohort.counts, atol=1e-4)
    assert list(table.sites.chromosome[::6]) == ["1", "2", "10", "X"]


@pytest.mark.parametrize(
    ("export", "suffix"),
    [*((export, suffix) for suffix, export in _BINARY.items()), ("--export vcf bgz", "vcf.gz")],
)
def test_a_file_that_is_cut_short_is_refused(export, suffix, folder, plink2, tmp_path, numbers):
    plink2(tmp_path, f"--pfile {folder / 'named'} {export} --out new")
    path = tmp_path / f"new.{suffix}"
    path.write_bytes(path.read_bytes()[:-28])
    with pytest.raises(DataError, match=r"new\."):
        numbers(read(path))


@pytest.mark.parametrize("form", ["pattern", "any suffix", "list", "as a shell lists them"])
def test_a_file_a_chromosome_is_one_matrix(form, folder, plink2, cohort, tmp_path, same):
    for chromosome in ("1", "2", "10", "X"):
        order = "--indiv-sort ascii" * (chromosome == "2")
        options = f"--chr {chromosome} {order} --make-bed --out chr{chromosome}"
        plink2(tmp_path, f"--pfile {folder / 'named'} {options}")
    stems = [tmp_path / f"chr{each}" for each in ("1", "2", "10", "X")]
    source = {
        "pattern": tmp_path / "chr*.bed",
        "any suffix": f"{tmp_path}/chr*",
        "list": [f"{stem}.bed" for stem in stems],
        "as a shell lists them": [
            f"{stem}.{suffix}" for stem in stems for suffix in ("bed", "bim", "fam", "log")
        ],
    }[form]
    table = read(source)
    same(table, cohort.counts)
    assert table.lazy and table.values.dtype == np.int8 and not table.notes
    assert table.sites.position.tolist() == list(cohort.variants["POS"])


def test_a_set_may_mix_formats_but_not_people(folder, plink2, cohort, tmp_path, numbers):
    source = f"--pfile {folder / 'named'}"
    plink2(tmp_path, f"{source} --chr 1,2 --make-pgen --out a")
    plink2(tmp_path, f"{source} --chr 10,X --export vcf --out b")
    plink2(tmp_path, f"{source} --chr 10,X --keep-females --make-bed --out c")
    table = read([tmp_path / "a.pgen", tmp_path / "b.vcf"])
    np.testing.assert_array_equal(numbers(table), cohort.counts)
    assert table.values.dtype == np.int8
    with pytest.raises(DataError, match=r"Missing from data \(c.bed\): 'S0'"):
        read([tmp_path / "a.pgen", tmp_path / "c.bed"])
    with pytest.raises(DataError, match="no file matches"):
        read(tmp_path / "chr*.bed")
