"""Write a saved model in another program's format."""

import argparse
import shlex
from collections.abc import Callable
from typing import Any

from dppflow.cli import options
from dppflow.cli.terminal import print_result

_Written = tuple[list[str], dict[str, str]]  # the files' paths, and how to use them


def _images(model: Any, args: argparse.Namespace) -> _Written:
    return list(model.save_images(args.output, overwrite=args.overwrite)), {}


def _coloc(model: Any, args: argparse.Namespace) -> _Written:
    from dppflow.model.interchange import write_coloc

    write_coloc(model._fitted, args.output, overwrite=args.overwrite)
    return [args.output], {"In R": "coloc.bf_bf(setNames(lbf, variant), ...), a locus at a time"}


def _plink_score(model: Any, args: argparse.Namespace) -> _Written:
    from dppflow.model.interchange import write_plink_score

    last = 2 + write_plink_score(model._fitted, args.output, overwrite=args.overwrite)
    columns = f"--score-col-nums 3-{last}" if last > 3 else "--score-col-nums 3"
    return [args.output], {
        "Score": f"plink2 --bfile GENOTYPES --score {shlex.quote(args.output)} 1 2 header-read "
        f"cols=+scoresums {columns}",
        "To predict": "add the intercepts and covariates of `dppflow show --table covariates` to "
        "the sums",
    }


_FORMATS: dict[str, tuple[str, Callable[[Any, argparse.Namespace], _Written]]] = {
    "coloc": ("a table of each locus's log Bayes factors over its region", _coloc),
    "plink-score": ("the weights that `plink2 --score` takes", _plink_score),
    "images": ("a folder of each locus's and component's effect, z and thresholded maps", _images),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", help="the store that `dppflow fit` or `dppflow map` wrote")
    meanings = "; ".join(f"{name}: {meaning}" for name, (meaning, _) in _FORMATS.items())
    parser.add_argument("--format", choices=_FORMATS, required=True, help=meanings)
    options.add_output(parser, "the file or folder")
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    options.refuse_inputs(args.output, args.model)
    from dppflow.core.wording import counted
    from dppflow.estimators.loading import load

    paths, advice = _FORMATS[args.format][1](load(args.model), args)
    saved = f"{args.output} ({counted(len(paths), 'file')})"
    print_result(args.json, {"output": args.output, "files": paths}, {"Saved": saved} | advice)
    return 0
