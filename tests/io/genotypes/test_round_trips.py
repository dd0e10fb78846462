"""Random studies, written by PLINK 2 and bcftools in every format, give the same doses back."""

import numpy as np
import pandas as pd
import pytest

from dppflow import read
from dppflow.io.sex import on_x, x_covariates

DOSAGES = {
    "--make-pgen": "pgen",
    "--make-pgen vzs": "pvar.zst",
    "--make-bpgen": "bim",
    "--export A include-alt": "raw",
    "--export Av": "traw",
    "--export bgen-1.1 ref-first": "bgen",
    "--export bgen-1.2 bits=16": "bgen",
    "--export bgen-1.3 bits=16 ref-first": "bgen",
    "--export oxford": "gen",
    "--export oxford-v2 bgz ref-first": "gen.gz",
    "--export vcf vcf-dosage=DS": "vcf",
    "--export vcf vcf-dosage=GP": "vcf",
    "--export vcf bgz vcf-dosage=HDS": "vcf.gz",
    "--export vcf vcf-dosage=HDS-force": "vcf",
    "--export bcf vcf-dosage=DS-force": "bcf",
    # Not BCF with GP: PLINK 2.00a3.5 writes a haploid sample's two probabilities in reverse.
}
CALLS = {
    "--make-bed": "bed",
    "--make-bed --output-chr 26": "fam",
    "--export ind-major-bed": "bed",
    "--export ped": "ped",
    "--export compound-genotypes": "ped",
    "--export tped": "tped",
    "--export bcf": "bcf",
}
BCFTOOLS = {"view -Ob -o new.bcf": "bcf", "view -Ou -o new.bcf": "bcf", "view -Oz -o new.gz": "gz"}
BCFTOOLS_CALLS = {
    "convert --gensample new": "gen.gz",
    "convert --gensample new --3N6 --vcf-ids": "gen.gz",
    "convert --hapsample new": "hap.gz",
    "convert --haplegendsample new": "hap.gz",
}


def study(seed, imputed):
    """Doses of ALT with gaps, on autosomes, X and Y, and the records of their VCF."""
    rng = np.random.default_rng(seed)
    n, p = rng.integers(5, 40), rng.integers(8, 30)
    male = rng.permutation(n) % 2 == 0
    chromosome = np.sort(np.r_[["1", "X", "Y"], rng.choice(["1", "2", "X", "Y"], p - 3)])
    haplotypes = (rng.random((n, p, 2)) < rng.uniform(0.1, 0.9, (p, 1))) * 1.0
    if imputed:
        haplotypes = np.abs(haplotypes - rng.choice([0, 0.02, 0.2, 0.4], (n, p, 2)))
    single = np.outer(male, chromosome == "X") | (chromosome == "Y")
    absent = (rng.random((n, p)) < 0.1) | np.outer(~male, chromosome == "Y")
    doses = np.where(single, 2 * haplotypes[..., 0], haplotypes.sum(axis=2))
    alleles = np.array([rng.permutation(list("ACGT"))[:2] for _ in range(p)])
    records = []
    for j in range(p):
        cells = []
        for i in range(n):
            own = haplotypes[i, j, : 2 - single[i, j]]
            call = "/".join("." if absent[i, j] else str(round(each)) for each in own)
            cells.append(call + f":{own.sum():.2f}" * (imputed and not absent[i, j]))
        site = f"{chromosome[j]} {5_000_000 + j} v{j} {' '.join(alleles[j])} . . ."
        records.append(" ".join([site, "GT:DS" if imputed else "GT", *cells]))
    return np.where(absent, np.nan, doses), male, chromosome, alleles[:, 1], records


@pytest.mark.parametrize("imputed", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_every_format_gives_the_doses_back(
    seed, imputed, plink2, bcftools, write_vcf, tmp_path, numbers
):
    doses, male, chromosome, alt, records = study(seed, imputed)
    ids = [f"s{at}" for at in range(len(male))]
    write_vcf(tmp_path / "in.vcf", ids, records)
    pd.DataFrame({"#IID": ids, "SEX": 2 - male}).to_csv(tmp_path / "sex", sep="\t", index=False)
    plink2(tmp_path, f"--vcf in.vcf {'dosage=DS' * imputed} --update-sex sex --make-pgen --out in")
    exports = DOSAGES | BCFTOOLS | ({} if imputed else CALLS | BCFTOOLS_CALLS)
    for at, (export, suffix) in enumerate(exports.items()):
        (folder := tmp_path / str(at)).mkdir()
        if export.startswith("--"):
            plink2(folder, f"--pfile ../in {export} --out new")
        else:
            bcftools(folder, f"{export} ../in.vcf")
        table = read(folder / f"new.{suffix}").upright()
        found = np.where(table.sites.effect_allele == alt, numbers(table), 2 - numbers(table))
        np.testing.assert_allclose(found, doses, atol=2e-3, err_msg=export)
        assert [each.removeprefix("0_") for each in table.samples] == ids, export
        if suffix != "raw":
            assert on_x(table).tolist() == list(chromosome == "X"), export
            assert table.sites.position.tolist() == [5_000_000 + j for j in range(len(alt))]
        if export.startswith("--") and suffix not in ("traw", "vcf", "vcf.gz", "bcf"):
            assert x_covariates(table)[:, 0].tolist() == list(male), export
