"""Write a saved model's report as one self-contained HTML page."""

import argparse

from dppflow.cli import options
from dppflow.cli.terminal import print_result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", help="the store that `dppflow fit` or `dppflow map` wrote")
    options.add_output(parser, "the page, as report.html")
    parser.add_argument("--title", metavar="TEXT", help="the page's heading")
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    from dppflow.io.atomic import check_output

    options.refuse_inputs(args.output, args.model)
    check_output(args.output, overwrite=args.overwrite)
    from dppflow.estimators.loading import load
    from dppflow.report import write_report

    write_report(load(args.model), args.output, title=args.title, overwrite=args.overwrite)
    print_result(args.json, {"output": args.output}, {"Saved": args.output})
    return 0
