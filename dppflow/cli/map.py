"""Find which loci of X drive which responses of Y, and save the model."""

import argparse
from typing import Any

from dppflow.cli import options
from dppflow.cli.fit import add_inputs, fit_and_save


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_rate(parser, 0.05, "the false discovery rate of the reported pairs (default: 0.05)")
    options.add_association(parser, factors="auto")
    add_inputs(parser)


def add_rate(parser: argparse.ArgumentParser, default: float | None, meaning: str) -> None:
    """``--fdr``."""
    parser.add_argument("--fdr", type=_rate, default=default, metavar="RATE", help=meaning)


def _rate(text: str) -> float:
    if (rate := options.positive_number(text)) >= 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not below 1; 5% is 0.05")
    return rate


def run(args: argparse.Namespace) -> int:
    return fit_and_save(args, _fit)


def _fit(X: Any, Y: Any, keywords: dict[str, Any], args: argparse.Namespace) -> Any:
    from dppflow import DPPMap

    names = ("fdr", "kinship", "factors", "maf", "dominance")
    model = DPPMap(random_state=args.seed, **{name: getattr(args, name) for name in names})
    return model.fit(X, Y, interaction=args.interaction, checkpoint=args.checkpoint, **keywords)
