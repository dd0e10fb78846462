"""The scan against PLINK 2, GEMMA and R/qtl2 themselves."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from dppflow import DPPMap, read, scan
from dppflow.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::dppflow.DPPWarning")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Sibships, with a response that has gaps, one that is binary, and a covariate."""
    folder, rng = tmp_path_factory.mktemp("peers") / "study", np.random.default_rng(0)
    sizes = "-n 240 -p 1500 -m 20 --family-size 4"
    assert main(f"simulate --study eqtl {sizes} -o {folder}".split()) == 0
    responses = read(folder / "expression.bed.gz", samples_in="columns")
    Y = pd.DataFrame(np.asarray(responses.values)[:, :3], responses.samples, list("abc"))
    Y["b"] = Y["b"].mask(rng.random(240) < 0.15)
    Y["c"] = 1 + (Y["c"] > Y["c"].median())
    Y["age"] = rng.normal(size=240)
    ids = pd.MultiIndex.from_arrays([Y.index] * 2, names=["#FID", "IID"])
    Y.set_axis(ids).to_csv(folder / "traits.tsv", sep="\t", na_rep="NA")
    return folder, Y


def t_values(table):
    return table.set_index("predictor").eval("effect / se")


def test_without_kinship_it_is_plink(study, plink2):
    folder, Y = study
    inputs = "--pheno traits.tsv --pheno-name a,b,c --covar traits.tsv --covar-name age"
    plink2(folder, f"--bfile genotypes {inputs} --glm hide-covar omit-ref no-firth --out glm")
    ours = scan(folder / "genotypes.bed", Y[[*"abc"]], Y[["age"]], kinship="none", maf=0.05)
    for name in "ab":
        theirs = pd.read_csv(folder / f"glm.{name}.glm.linear", sep="\t", index_col="ID")
        own = ours[ours["response"] == name].set_index("predictor")
        theirs = theirs.loc[own.index]
        signs = np.where(theirs["A1"] == own["effect_allele"], 1, -1)
        assert_allclose(own["effect"] / own["se"], signs * theirs["T_STAT"], atol=0.001)
        assert (own["n"] == theirs["OBS_CT"]).all()
    own = ours.query("response == 'c'").set_index("predictor")
    theirs = pd.read_csv(folder / "glm.c.glm.logistic", sep="\t", index_col="ID").loc[own.index]
    assert_allclose(own["neg_log10_p"], -np.log10(theirs["P"]), rtol=0.1, atol=0.05)  # Wald's


@pytest.mark.parametrize("name", "ab")
def test_with_the_same_kinship_it_is_gemma(name, study, gemma):
    folder, Y = study
    Y[name].to_csv(folder / "trait.txt", header=False, index=False, na_rep="NA")
    Y.assign(one=1)[["one", "age"]].to_csv(folder / "terms", sep=" ", header=False, index=False)
    Y["a"].to_csv(folder / "all.txt", header=False, index=False)
    gemma(folder, "-bfile genotypes -p all.txt -gk 1 -o kinship")
    gemma(folder, "-bfile genotypes -p trait.txt -c terms -k output/kinship.cXX.txt -lmm 4 -o m")
    theirs = pd.read_csv(folder / "output/m.assoc.txt", sep="\t", index_col="rs")
    kinship = np.loadtxt(folder / "output/kinship.cXX.txt")
    ours = t_values(scan(folder / "genotypes.bed", Y[[name]], Y[["age"]], kinship=kinship))
    assert_allclose(ours[theirs.index].abs(), norm.isf(theirs["p_score"] / 2), atol=0.1, rtol=0.02)
    theirs = theirs.eval("beta / se")  # Wald's, whose heritability is each marker's own
    assert (ours - theirs).abs().quantile(0.9) < 0.1
    plain = t_values(scan(folder / "genotypes.bed", Y[[name]], Y[["age"]], kinship="none"))
    assert (plain - theirs).abs().max() > 0.2


def test_a_plink_kinship_file_is_the_matrix_it_holds(study, plink2):
    folder, Y = study
    plink2(folder, "--bfile genotypes --maf 0.05 --make-rel square --out square")
    plink2(folder, "--bfile genotypes --maf 0.05 --make-grm-bin --out gcta")
    kinships = np.loadtxt(folder / "square.rel"), folder / "square.rel", folder / "gcta.grm.bin"
    expected, *others = (scan(folder / "genotypes.bed", Y[["a"]], kinship=a) for a in kinships)
    for each in others:
        assert_allclose(t_values(each), t_values(expected), atol=0.01)


@pytest.fixture(scope="module")
def outbred(shared, conda_r, tmp_path_factory):
    """R/qtl2's founder probabilities of Diversity Outbred mice on three chromosomes, and scans."""
    folder = tmp_path_factory.mktemp("outbred")
    conda_r(
        folder,
        f"""
        library(qtl2)
        cross <- read_cross2("{shared / "data/crosses/do.zip"}")[, c("1", "2", "19")]
        cross <- pull_markers(cross, marker_names(cross)[c(TRUE, FALSE, FALSE)])
        probs <- genoprob_to_alleleprob(calc_genoprob(cross, error_prob = 0.002))
        attr(probs, "pmap") <- cross$pmap
        saveRDS(probs, "probs.rds")
        y <- cbind(neutrophils = log(cross$pheno[, "NEUT"]))
        terms <- cbind(male = 1 * !cross$is_female, cells = log(cross$pheno[, "WBC"]))
        kinship <- calc_kinship(probs)
        lod <- cbind(scan1(probs, y, addcovar = terms), scan1(probs, y, kinship, terms))
        write.csv(cbind(y, terms), "traits.csv")
        write.csv(kinship, "kinship.csv")
        write.csv(unclass(lod), "lod.csv")
        """,
    )
    return folder, pd.read_csv(folder / "traits.csv", index_col=0).dropna()


def test_founder_scans_are_those_of_qtl2(outbred):
    folder, traits = outbred
    theirs = pd.read_csv(folder / "lod.csv", index_col=0)
    inputs = folder / "probs.rds", traits[["neutrophils"]], traits[["male", "cells"]]
    for column, kinship, within in ((0, "none", 0.005), (1, folder / "kinship.csv", 0.15)):
        ours = scan(*inputs, join="inner", kinship=kinship).set_index("predictor")["lod"]
        differences = (ours - theirs.iloc[:, column]).abs()
        assert differences.quantile(0.98) < within  # R/qtl2 also fits founders that nobody has
        assert ours.idxmax() == theirs.iloc[:, column].idxmax()


def test_the_neutrophil_qtl_is_mapped_from_founders(outbred):
    folder, traits = outbred
    covariates = traits[["male", "cells"]]
    model = DPPMap().fit(
        folder / "probs.rds", traits[["neutrophils"]], covariates=covariates, join="inner"
    )
    best = model.table("pairs").iloc[0]
    assert (best["chromosome"], best["term"]) == ("1", "founders")
    assert 120e6 < best["position"] < 140e6
