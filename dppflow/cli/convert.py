"""Write any input as a Zarr store with the chunks that suit a fit."""

import argparse

from dppflow.cli import options
from dppflow.cli.terminal import complain, print_result, task_bar


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", nargs="+", help="any file that fit reads, or several")
    options.add_output(parser, "the new store, as X.zarr")
    parser.add_argument(
        "--memory-limit", metavar="SIZE", help="the most values held at a time (default: 1GB)"
    )
    parser.add_argument(
        "--chunks",
        type=_chunks,
        metavar="ROWS,COLUMNS",
        help="a length for each axis, or `all` (default: chosen from the shape)",
    )
    options.add_json(parser)
    options.add_reading(parser)


def _chunks(text: str) -> list[int]:
    return [
        -1 if part in ("all", "-1") else options.whole_number(1)(part) for part in text.split(",")
    ]


def run(args: argparse.Namespace) -> int:
    from dppflow.io.convert import convert

    options.refuse_inputs(args.output, args.input, args.mask)
    with task_bar("Converting"):
        done = convert(
            options.paths_of(args.input),
            args.output,
            overwrite=args.overwrite,
            memory_limit=args.memory_limit,
            chunks=args.chunks,
            **options.reading_options(args, "input"),
        )
    for note in done.notes:
        complain("warning", note)
    values = {"shape": done.shape, "chunks": done.chunks, "dtype": done.dtype}
    facts = {
        "Shape": f"{_times(done.shape)} ({done.dtype}), samples first",
        "Chunks": _times(done.chunks),
        "Saved": args.output,
    }
    print_result(args.json, values | {"warnings": done.notes, "output": args.output}, facts)
    return 0


def _times(sizes: tuple[int, ...]) -> str:
    return " × ".join(f"{size:,}" for size in sizes)
