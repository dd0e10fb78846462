"""Test each predictor against each response, and write the statistics."""

import argparse
from dataclasses import fields

from dppflow.cli import options
from dppflow.cli.terminal import print_result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_output(parser, "the folder to write, as scan.parquet")
    parser.add_argument(
        "--format",
        choices=("parquet", "tensorqtl", "gwas-ssf", "images"),
        default="parquet",
        help="parquet (default); tensorqtl: Parquet with its nominal columns; gwas-ssf: a table "
        "for each response; images: the maps of a few --predictors",
    )
    options.add_json(parser)
    options.add_association(parser, factors=0)
    group = parser.add_argument_group("which pairs (default: all)")
    add = group.add_argument
    add("--window", type=options.whole_number(0), metavar="N", help="within N base pairs")
    add("--p-max", type=options.share, metavar="P", help="with a P value of at most this")
    options.add_names(group, "--predictors", "of these predictors")
    options.add_names(group, "--responses", "of these responses")
    meaning = "of markers with at most this share of missing calls"
    add("--max-missing", type=options.share, default=1.0, metavar="F", help=meaning)
    options.add_problem(parser)
    options.add_cluster(parser)
    parser.add_argument(
        "--checkpoint", metavar="DIR", help="keep finished tiles in DIR, and resume from them"
    )


def run(args: argparse.Namespace) -> int:
    from dppflow.io.atomic import check_output

    options.refuse_inputs(args.output, args.X, args.Y, args.covariates, args.groups)
    check_output(args.output, overwrite=args.overwrite)
    from dppflow.estimators.scan import Asked, Job
    from dppflow.estimators.scan_output import write_scan
    from dppflow.io.problem import read_problem

    asked = Asked(**{each.name: getattr(args, each.name) for each in fields(Asked)})
    X, Y, keywords = options.problem_inputs(args)
    job = Job.of(read_problem(X, Y, interaction=args.interaction, **keywords), asked)
    with options.computing(args):
        facts = write_scan(
            job, args.output, args.format, overwrite=args.overwrite, checkpoint=args.checkpoint
        )
    shown = {
        "Samples": f"{facts['n_samples']:,}",
        "Tested": f"{facts['n_predictors']:,} predictors × {facts['n_responses']:,} responses",
        "Kinship": facts["kinship"],
        "Rows": f"{facts['rows']:,}",
        "Saved": args.output,
    }
    print_result(args.json, facts | {"output": args.output}, shown)
    return 0
