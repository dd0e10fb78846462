"""Find the neurons in a calcium-imaging movie, with their traces and spikes."""

import argparse

from dppflow.cli import options
from dppflow.cli.options import positive_number
from dppflow.cli.terminal import print_result
from dppflow.errors import DataError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "movie", help="motion-corrected frames: a TIFF stack, a folder of frames, Zarr or HDF5"
    )
    options.add_output(parser, "the Zarr store, as cells.zarr")
    options.add_json(parser)

    add = parser.add_argument_group("the movie (give --frame-rate or --decay-frames)").add_argument
    for flag, unit, text in (
        ("--frame-rate", "HZ", "frames a second"),
        ("--decay-time", "SECONDS", "for a transient to fall to 1/e (default: 1)"),
        ("--decay-frames", "N", "the same in frames"),
        ("--diameter", "PIXELS", "of a typical cell (default: measured)"),
    ):
        add(flag, type=positive_number, metavar=unit, help=text)
    add("--variable", metavar="NAME", help="the array to read from a file that has several")

    add = parser.add_argument_group("regions and report (default: beside the store)").add_argument
    add("--regions-output", metavar="PATH", help="the regions in Neurofinder's JSON, as cells.json")
    add("--report", metavar="PATH", help="the HTML report, as cells.html")
    add(
        "--given-regions",
        metavar="FILE",
        help="known regions to show in the report: Neurofinder's JSON, or masks in .npy or .npz",
    )
    options.add_cluster(parser)


def run(args: argparse.Namespace) -> int:
    from dppflow.calcium import find_cells
    from dppflow.calcium.movies.movie import read_movie
    from dppflow.calcium.outputs.regions import read_regions

    outputs = _outputs(args)
    movie = read_movie(args.movie, args.variable)
    if args.given_regions is not None:
        read_regions(args.given_regions, movie.shape)  # refused now, if at all
    with options.computing(args):
        cells = find_cells(
            movie,
            args.frame_rate,
            decay_time=args.decay_time,
            decay_frames=args.decay_frames,
            diameter=args.diameter,
        )
    cells.save(outputs["output"], overwrite=args.overwrite)
    cells.save_regions(outputs["regions"], overwrite=args.overwrite)
    cells.save_report(outputs["report"], given_regions=args.given_regions, overwrite=args.overwrite)

    values = {
        "n_frames": len(movie),
        "frame_shape": movie.shape,
        "n_cells": len(cells),
        "n_background": len(cells.background_traces),
        "diameter": cells.diameter,
        "decay_frames": cells.decay_frames,
        "warnings": cells.warnings,
    }
    facts = {
        "Movie": f"{len(movie):,} frames of {movie.shape[0]} × {movie.shape[1]}",
        "Cells": f"{len(cells):,}, about {cells.diameter:g} pixels across",
        "Background": f"{len(cells.background_traces):,} other sources",
        "Saved": ", ".join(outputs.values()),
    }
    print_result(args.json, values | outputs, facts)
    return 0


def _outputs(args: argparse.Namespace) -> dict[str, str]:
    """The three paths, checked before any work is done."""
    from dppflow.io.atomic import check_output
    from dppflow.io.options import locate

    stem = args.output.rstrip("/").removesuffix(".zarr")
    outputs = {
        "output": args.output,
        "regions": args.regions_output or f"{stem}.json",
        "report": args.report or f"{stem}.html",
    }
    places = [f"{locate(path)}/" for path in outputs.values()]
    if sum(inner.startswith(outer) for inner in places for outer in places) > len(places):
        raise DataError(
            f"The outputs {', '.join(outputs.values())} would overwrite one another. Give the "
            "store, the regions and the report each a place of its own."
        )
    for path in outputs.values():
        options.refuse_inputs(path, args.movie, args.given_regions)
        check_output(path, overwrite=args.overwrite)
    return outputs
