"""Does a map of a whole real study find its published loci? Exits with 1 on a miss.

    python benchmarks/studies.py REFERENCE [--parts gough b6btbr bxd rice perturb]

REFERENCE is a folder with data/crosses, data/rice_44k and data/perturb_seq.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path
from zipfile import ZipFile

import numpy as np
import pandas as pd
from accuracy import Verdicts
from mapping import at_least, at_most

import dppflow

RICE = {  # a trait of each gene, and its chromosome and Mb
    "Rc": ("Pericarp color", "7", 6.1),
    "qSW5": ("Seed width", "5", 5.4),
    "GS3": ("Seed length", "3", 16.7),
    "Wx": ("Amylose content", "6", 1.8),
    "Hd1": ("Flowering time at Aberdeen", "6", 9.3),
    "sd1": ("Plant height", "1", 38.4),
}


def cross_pairs(data: Path, name: str, sex: str | None) -> pd.DataFrame:
    path, covariates = data / "crosses" / f"{name}.zip", None
    if sex is not None:
        with ZipFile(path).open(f"{name}_covar.csv") as file:
            covariates = pd.read_csv(file, comment="#", index_col=0, dtype=str)[[sex]]
    return dppflow.DPPMap().fit(path, path, covariates=covariates, join="inner").table("pairs")


def chromosomes(pairs: pd.DataFrame, *traits: str) -> set[str]:
    return set(pairs["chromosome"][pairs["response"].astype(str).isin(traits)])


def gough(data: Path) -> Verdicts:
    found = chromosomes(cross_pairs(data, "gough", "sex"), "wk10") & {"6", "7", "8", "10", "11"}
    yield at_least("QTL of week 10, of 5", len(found), 4)


def b6btbr(data: Path) -> Verdicts:
    pairs = cross_pairs(data, "b6btbr", "Sex")
    found = chromosomes(pairs, "log10_insulin_10wk") & {"2", "7", "12", "19"}
    yield at_least("QTL of insulin, of 4", len(found), 2)
    agouti = pairs.query("response == 'agouti_tan' and chromosome == '2'")
    yield at_most("q of agouti", agouti["q"].min(), 1e-6)


def bxd(data: Path) -> Verdicts:
    found = chromosomes(cross_pairs(data, "bxd", None), *map(str, range(12318, 12334, 3)))
    yield "iris pigment is on chromosome 4", "4" in found


def rice(data: Path) -> Verdicts:
    traits = pd.read_csv(data / "rice_44k/traits.txt", sep="\t", index_col="NSFTVID")
    model = dppflow.DPPMap().fit(data / "rice_44k/genotypes.bed", traits.iloc[:, 1:], join="inner")
    pairs = model.table("pairs")
    for gene, (trait, chromosome, place) in RICE.items():
        own = pairs[(pairs["response"] == trait) & (pairs["chromosome"] == chromosome)]
        yield at_most(
            f"Mb from {gene}", (own["position"].astype(float) / 1e6 - place).abs().min(), 1
        )


def perturb(data: Path) -> Verdicts:
    cells, counts = (
        pd.read_csv(data / f"perturb_seq/{name}.csv.gz", index_col=0)
        for name in ("cells", "counts")
    )
    X = pd.get_dummies(cells["target"], dtype=float).drop(columns="non-targeting")
    depth = counts.sum(axis=1)
    Y = np.log1p(counts.div(depth / depth.median(), axis=0))
    covariates = cells[["rep"]].assign(depth=np.log(depth))

    def effects(rows: slice) -> pd.Series:
        model = dppflow.DPPMap().fit(X[rows], Y[rows], covariates=covariates[rows])
        return model.table("pairs").set_index(["predictor", "response"])["effect"]

    start = time.process_time()
    whole = effects(slice(None))
    yield at_most("CPU seconds", time.process_time() - start, 30)
    yield at_least("pairs", len(whole), 530)
    lowered = sum(whole.get((gene, gene), 0) < 0 for gene in X.columns)
    yield at_least("targets that lower their own gene", lowered, 9)
    half, other = effects(slice(0, None, 2)), slice(1, None, 2)
    design = pd.get_dummies(X.join(covariates), dtype=float)[other]  # least squares decides
    slopes = pd.DataFrame(np.linalg.lstsq(design, Y[other])[0], design.columns, Y.columns)
    agree = np.mean(slopes.stack()[half.index] * half > 0)
    yield at_least("share of one half's pairs with the same sign in the other", agree, 0.9)


PARTS = {each.__name__: each for each in (gough, b6btbr, bxd, rice, perturb)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("reference", type=Path)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    args, missed = parser.parse_args(), False
    warnings.simplefilter("ignore", dppflow.DPPWarning)
    for part in args.parts:
        for text, met in PARTS[part](args.reference / "data"):
            print(f"- {'met' if met else 'MISSED'}: {part}, {text}", flush=True)
            missed |= not met
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
