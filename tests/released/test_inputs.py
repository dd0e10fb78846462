"""Inputs mean to programs and models of version 0.1.0 what they meant then."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dppflow import DPP, DPPWarning, load, read
from dppflow.estimators.loading import from_xarray
from dppflow.io.convert import convert
from dppflow.io.problem import read_problem

GENES = pd.DataFrame([[1, 2.5, 3], [4, 5, 6.5]], ["g1", "g2"], ["A", "B", "C"])
FILES = {
    "t.bed": "#chr\tstart\tend\tgene_id\tA\tB\tC\n1\t4\t5\tg1\t1\t2.5\t3\n2\t8\t9\tg2\t4\t5\t6.5\n",
    "t.traw": "CHR SNP (C)M POS COUNTED ALT A B C\n1 g1 0 5 A G 1 2.5 3\n2 g2 0 9 C T 4 5 6.5\n",
    "t.gct": "#1.2\n2\t3\nName\tDescription\tA\tB\tC\ng1\tTP53\t1\t2.5\t3\ng2\tMYC\t4\t5\t6.5\n",
}


@pytest.fixture(params=FILES)
def genes(request, tmp_path):
    (tmp_path / request.param).write_text(FILES[request.param])
    return tmp_path / request.param


def test_read_keeps_genes_in_rows(genes):
    table = read(genes)
    np.testing.assert_array_equal(table.values, GENES)
    assert (list(table.samples), list(table.columns)) == (["g1", "g2"], ["A", "B", "C"])
    np.testing.assert_array_equal(read(genes, samples_in="columns").values, GENES.T)


@pytest.mark.parametrize("given", [str, read])
@pytest.mark.parametrize("labelled", [True, False])
@pytest.mark.parametrize("rows", ["samples", "genes"])
def test_a_fit_takes_the_axis_that_x_has(genes, given, labelled, rows):
    Y = GENES.T if rows == "samples" else GENES
    X = pd.DataFrame(np.eye(len(Y), 4) + 0.5, Y.index, list("pqrs"))
    found = read_problem(X if labelled else X.to_numpy(), given(genes)).Y
    np.testing.assert_array_equal(found.values, Y)
    if rows == "samples" and genes.suffix != ".gct":
        assert found.sites.position.tolist() == [5, 9]


def test_a_model_without_positions_finds_the_names_of_a_raw_file(tmp_path):
    _, copies, Y = study(2)
    X = copies.add_suffix("_A")
    pedigree = {"FID": "f", "IID": X.index + 500, "PAT": 0, "MAT": 0, "SEX": 1, "PHENOTYPE": -9}
    pd.DataFrame(pedigree).join(X).to_csv(tmp_path / "X.raw", sep=" ", index=False)
    for fitted, new in ((X, tmp_path / "X.raw"), (tmp_path / "X.raw", X.iloc[:, ::-1])):
        with warnings.catch_warnings(action="ignore", category=DPPWarning):
            np.testing.assert_allclose(DPP(1).fit(fitted, Y).predict(new), Y, atol=0.6)


def test_mat_without_pat_is_a_measurement(tmp_path):
    (tmp_path / "t.txt").write_text("FID IID MAT MAP\nf a 11.5 700\nf b 9.5 820\n")
    assert list(read(tmp_path / "t.txt").columns) == ["MAT", "MAP"]


def sgkit(calls, alleles=("A", "G")):
    p = len(calls)
    return xr.Dataset(
        {
            "call_genotype": (("variants", "samples", "ploidy"), calls.astype(np.int8)),
            "variant_id": ("variants", [f"rs{at}" for at in range(p)]),
            "variant_contig": ("variants", np.zeros(p, int)),
            "variant_position": ("variants", 1000 * np.arange(1, p + 1)),
            "variant_allele": (("variants", "alleles"), [alleles] * p),
            "contig_id": ("contigs", ["X"]),
        }
    )


def study(ploidy):
    """Calls, the copies of ALT, and responses. With a ploidy of 2, half the samples are haploid."""
    rng = np.random.default_rng(0)
    calls = rng.integers(0, 2, (6, 60, ploidy))
    calls[:, ::2, 1:] = -2
    copies = pd.DataFrame((calls > 0).sum(axis=2).T, columns=[f"rs{at}" for at in range(6)])
    return calls, copies, copies.to_numpy()[:, :1] * [3, 2, -3] + rng.normal(0, 0.1, (60, 3))


def test_haploid_calls_are_0_or_1():
    calls, copies, _ = study(1)
    np.testing.assert_array_equal(read(sgkit(calls)).values, copies)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("ploidy", [1, 2])
def test_a_model_without_positions_counts_a_haploid_call_once(ploidy, lazy):
    calls, copies, Y = study(ploidy)
    model = DPP(1).fit(copies, Y)
    with pytest.warns(DPPWarning, match="does not record which alleles"):
        predicted = model.predict(sgkit(calls).chunk(samples=25) if lazy else sgkit(calls))
    np.testing.assert_allclose(predicted, model.predict(copies))


def test_a_haploid_model_predicts_the_same_from_every_coding(tmp_path):
    calls, _, Y = study(1)
    convert(sgkit(calls), tmp_path / "X.zarr")
    forms = [
        sgkit(calls),
        tmp_path / "X.zarr",
        sgkit(calls.repeat(2, axis=2)),
        sgkit(1 - calls, ("G", "A")).chunk(variants=4),
        sgkit(1 - calls.repeat(2, axis=2), ("G", "A")),
    ]
    for form in forms[:3]:
        model = DPP(1).fit(form, Y)
        model.save(tmp_path / "model.zarr", overwrite=True)
        for each in (load(tmp_path / "model.zarr"), from_xarray(model.to_xarray())):
            with warnings.catch_warnings(action="ignore", category=DPPWarning):
                for new in forms:
                    np.testing.assert_allclose(each.predict(new), Y, atol=0.6)


def test_haploid_files_are_doubled_beside_diploid_ones(tmp_path):
    calls, copies, _ = study(1)
    convert(sgkit(calls), tmp_path / "1.zarr")
    convert(sgkit(calls.repeat(2, axis=2)), tmp_path / "2.zarr")
    table = read([tmp_path / "1.zarr", tmp_path / "2.zarr"])
    np.testing.assert_array_equal(table.values, np.tile(2 * copies, 2))
