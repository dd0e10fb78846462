"""From genotypes and expression to a map: which loci drive which genes, and how surely.

    python workflows/eqtl.py genotypes.bed expression.tsv -o eqtl --covariates covariates.csv

The inputs may be in any format that dppflow reads. Samples are matched by name, in rows or in
columns, and those that a file lacks are left out. The new folder gets loci.csv, sets.csv and
pairs.csv; components.csv, with their markers.csv and genes.csv; stability.csv, report.html and
model.zarr.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import pandas as pd

import dppflow
from dppflow import cli, report

TABLES = {"components": "components", "markers": "predictors", "genes": "responses"}
MAP_TABLES = {"loci": "loci", "sets": "sets", "pairs": "pairs"}
SHOWN = 10  # rows

Model = dppflow.DPPMap | dppflow.DPPCV


def study(args: argparse.Namespace) -> Model:
    genotypes = dppflow.read(args.genotypes, name="genotypes")
    expression = dppflow.read(args.expression, name="expression")
    design = {"covariates": args.covariates, "groups": args.families, "join": "inner"}

    test = dppflow.permutation_test(genotypes, expression, random_state=args.seed, **design)
    print(f"Do the genotypes explain any expression? p = {test.p_value:.3g}", flush=True)
    model: Model = dppflow.DPPMap(fdr=args.fdr, random_state=args.seed)
    if args.one_se:
        model = dppflow.DPPCV(one_se=args.one_se, random_state=args.seed)
    model.fit(genotypes, expression, **design)
    model._attach_permutation(test.p_value, test.n_permutations)
    if args.subsamples:
        dppflow.stability_selection(
            model,
            genotypes,
            expression,
            n_subsamples=args.subsamples,
            random_state=args.seed,
            **design,
        )
    return model


def write(model: Model, output: Path) -> None:
    """Fill a folder beside ``output``, and rename it once it is whole."""
    with tempfile.TemporaryDirectory(dir=output.parent, prefix=f".{output.name}.") as scratch:
        folder = Path(scratch, "results")
        folder.mkdir()
        model.save(folder / "model.zarr")
        report.write_report(model, folder / "report.html")
        tables = TABLES | ({"stability": "stability"} if model.stability_ else {})
        tables |= MAP_TABLES if isinstance(model, dppflow.DPPMap) else {}
        for file, table in tables.items():
            # The command keeps a name such as =A1 from becoming a formula in a spreadsheet.
            flags = ["--table", table, "--csv", str(folder / f"{file}.csv")]
            if status := cli.main(["show", str(folder / "model.zarr"), *flags]):
                sys.exit(status)
        folder.rename(output)


def leaders(table: pd.DataFrame, by: str, column: str) -> pd.Series:
    return table.groupby(by)[column].agg(lambda ranked: " ".join(map(str, ranked[:3])))


def map_overview(model: dppflow.DPPMap) -> str:
    loci, pairs = model.table("loci"), model.table("pairs")
    rate = f"at a false discovery rate of {model.fdr:g}"
    if pairs.empty:
        return f"No locus stands out from chance {rate}."
    top = loci.head(SHOWN).set_index("locus")[["predictor", "n_responses", "set_size"]]
    top.columns = ["lead marker", "genes", "credible set"]
    top["top genes"] = leaders(pairs, "locus", "response")
    return (
        f"Loci: {len(loci):,}. Genes: {pairs['response'].nunique():,}. Pairs: {len(pairs):,}, "
        f"{rate}.\n" + top.reset_index().to_string(index=False)
    )


def fit_overview(model: dppflow.DPPCV) -> str:
    if not model.rank_:
        return "No marker predicts expression in held-out samples; the tables are empty."

    components = model.table("components").set_index("component")[["share"]].round(3)
    components["top markers"] = leaders(model.table("predictors"), "component", "predictor")
    components["top genes"] = leaders(model.table("responses"), "component", "response")
    r2 = model.table("cv").query("chosen")["r2"].item()
    return (
        f"{model.rank_} components link {model.selected_predictors_.sum():,} markers to "
        f"{model.selected_responses_.sum():,} genes, with a cross-validated R² of {r2:.3f}.\n"
        + components.head(SHOWN).reset_index().to_string(index=False)
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("genotypes")
    add("expression")
    add("-o", "--output", type=Path, required=True, help="a folder that does not exist yet")
    add("--covariates", help="a table of age, sex, batch, ancestry and the like")
    add("--families", help="a table of each sample's family; relatives are kept together")
    either = parser.add_mutually_exclusive_group().add_argument
    either("--fdr", type=float, default=0.05, help="of the pairs (default: 0.05)")
    either(
        "--one-se",
        action="store_true",
        help="in place of a map, the sparsest DPPCV that predicts nearly as well as the best",
    )
    add(
        "--subsamples",
        type=int,
        default=20,
        help="for stability selection; 0 skips it (default: 20)",
    )
    add("--seed", type=int, default=0)
    args = parser.parse_args()
    if args.subsamples < 0 or args.subsamples % 2:
        parser.error("--subsamples must be 0 or a positive even number")
    if not 0 < args.fdr < 1:
        parser.error("--fdr must be above 0 and below 1")
    if args.output.exists():
        parser.error(f"{args.output} exists. Name a new folder.")
    try:
        args.output.parent.mkdir(parents=True, exist_ok=True)
        model = study(args)
        write(model, args.output)
    except (dppflow.DataError, OSError) as error:
        sys.exit(f"error: {error}")
    overview = map_overview(model) if isinstance(model, dppflow.DPPMap) else fit_overview(model)
    print(overview, f"The tables and the report are in {args.output}.", sep="\n")


if __name__ == "__main__":
    main()
