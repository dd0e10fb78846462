"""`dppflow export`, read by the programs that it writes for."""

import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed
from numpy.testing import assert_allclose

import dppflow
from dppflow.io.sites import Sites
from tests import models
from tests.maps import with_all_findings, with_findings
from tests.model.test_terms import DOSES, with_terms

CHROMOSOMES = [*"1111122XXY", "MT", "MT"]


def write_genotypes(name, doses, alleles):
    about = {"iid": DOSES.index, "sid": DOSES.columns, "sex": [1] * 60, "chromosome": CHROMOSOMES}
    about |= {"bp_position": np.arange(1, 13) * 10**7}
    about |= {"allele_1": [alleles[0]] * 12, "allele_2": [alleles[1]] * 12}
    to_bed(name, np.array(doses), {key: list(each) for key, each in about.items()})


@pytest.mark.filterwarnings("ignore::dppflow.DPPWarning")
def test_plinks_sums_and_the_intercepts_are_the_predictions(cli, plink2, tmp_path):
    doses, Y = DOSES.to_numpy().copy(), models.frames()[1].add_prefix("my ")
    doses[:, 7:] = 2 * (doses[:, 7:] > 0)  # of males
    write_genotypes("fit.bed", doses, "AG")
    write_genotypes("new.bed", 2 - doses[::-1], "GA")
    fit = dppflow.DPP(2, lam=1e-3).fit("fit.bed", Y + np.outer(doses[:, 1:].sum(axis=1), range(20)))
    model = with_findings(fit)
    model._result = replace(model._fitted, predictor_sites=fit._fitted.predictor_sites)
    assert model.selected_predictors_[7:].all()
    model.save("model.zarr")
    shown = cli("export model.zarr --format plink-score -o weights.tsv.gz").out
    command = shlex.split(shown.partition("GENOTYPES")[2].splitlines()[0])
    plink2(tmp_path, " ".join(["--bfile new --out scores", *command]))
    sums = pd.read_csv("scores.sscore", sep="\t").filter(like="my_").filter(like="_SUM")
    expected = model.predict("new.bed").to_pandas() - model.intercept_
    expected = expected.loc[:, model.selected_responses_]
    assert list(sums) == [f"{'_'.join(name.split())}_SUM" for name in expected]
    assert_allclose(sums, expected, rtol=1e-5, atol=1e-6)


@pytest.fixture
def regions(cli):
    """Locus 1 is at marker 0 and locus 2 at marker 9. Marker 3 was not tested."""
    model = with_all_findings(models.plain(), evidence=1.0 * (np.arange(12) != 3))
    places = [*"111111XXXXXX"], [*range(1, 6), 2 * 10**6, *range(1, 7)]
    sites = Sites.of(*places, ["A"] * 12, ["G"] * 12)
    model._result = replace(model._fitted, predictors=DOSES.columns, predictor_sites=sites)
    model.save("model.zarr")
    assert cli("export model.zarr --format coloc -o lbf.tsv").status == 0
    return pd.read_csv("lbf.tsv", sep="\t")


def test_a_region_has_the_tested_variants_within_a_megabase(regions):
    assert list(regions)[:4] == ["locus", "variant", "chromosome", "position"]
    first, second = (dict(zip(a.variant, a.lbf, strict=True)) for _, a in regions.groupby("locus"))
    assert first == {"rs0": 69, "rs1": 20, "rs2": 0, "rs4": 0}
    assert second == {"rs6": 0, "rs7": 0, "rs8": 0, "rs9": 9, "rs10": 0, "rs11": 8}


def test_coloc_tells_a_shared_cause_from_a_distinct_one(regions, conda_r):
    code = """
        ours <- with(subset(read.delim("lbf.tsv"), locus == 1), setNames(lbf, variant))
        theirs <- rbind(c(rs0 = 30, rs1 = 5, rs2 = 0, rs4 = 0), c(0, 0, 30, 0))
        write.csv(coloc::coloc.bf_bf(ours, theirs)$summary, "found.csv")
        """
    conda_r(".", code)
    found = pd.read_csv("found.csv")
    assert found["PP.H4.abf"][0] > 0.99 and found["PP.H3.abf"][1] > 0.99


@pytest.mark.parametrize(
    ("make", "form", "told"),
    [
        (models.plain, "coloc", "DPPMap"),
        (lambda: with_findings(models.plain()), "coloc", "Map the data again"),
        (models.plain, "plink-score", "genotype file"),
        (lambda: with_findings(models.plain()), "plink-score", "lack them: "),
        (lambda: with_terms(DOSES, [(5, 1, 8, 2.0, 0)])[0], "plink-score", "an interaction"),
    ],
)
def test_what_cannot_be_exported_is_refused(cli, make, form, told):
    make().save("model.zarr")
    assert told in cli(f"export model.zarr --format {form} -o out.tsv").error
    assert not Path("out.tsv").exists()
