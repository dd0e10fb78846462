"""Write a saved model in another program's format."""

import argparse
from collections.abc import Callable
from typing import Any

from dppflow.cli import options
from dppflow.cli.terminal import print_result


def _images(model: Any, args: argparse.Namespace) -> list[str]:
    return list(model.save_images(args.output, overwrite=args.overwrite))


# What each format is, and the function that writes it and returns the files' paths.
_FORMATS: dict[str, tuple[str, Callable[[Any, argparse.Namespace], list[str]]]] = {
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

    paths = _FORMATS[args.format][1](load(args.model), args)
    saved = f"{args.output} ({counted(len(paths), 'file')})"
    print_result(args.json, {"output": args.output, "files": paths}, {"Saved": saved})
    return 0
