"""Find the neurons in a calcium-imaging movie, with their traces and spikes."""

import argparse

from dppflow.cli import options
from dppflow.cli.options import positive_number
from dppflow.cli.terminal import print_result
from dppflow.errors import DataError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("movie", help="a TIFF stack, a folder of frames, Zarr or HDF5")
    options.add_output(parser, "the Zarr store, as cells.zarr")
    options.add_json(parser)

    add = parser.add_argument_group("the movie").add_argument
    for flag, unit, text in (
        ("--frame-rate", "HZ", "frames a second, of one plane (default: ScanImage's or Bruker's)"),
        ("--decay-time", "SECONDS", "for a transient to fall to 1/e (default: 1)"),
        ("--decay-frames", "N", "the same in frames"),
        ("--diameter", "PIXELS", "of a typical cell (default: measured)"),
    ):
        add(flag, type=positive_number, metavar=unit, help=text)
    add("--variable", metavar="NAME", help="the array to read from a file that has several")
    for kind in ("plane", "channel"):
        text = f"the {kind} to read from a recording that has several, counted from 1"
        add(f"--{kind}", type=options.whole_number(1), metavar="N", help=text)

    add = parser.add_argument_group("motion and bad frames").add_argument
    add("--no-register", dest="register", action="store_false", help="do not correct rigid motion")
    add(
        "--bad-frames",
        metavar="LIST",
        help="frames to leave out, from 0, as 30-32,90; or a text or .npy file that lists them",
    )
    add(
        "--no-find-bad-frames",
        dest="find_bad_frames",
        action="store_false",
        help="keep frames with stripes or flashes, and blank ones",
    )

    add = parser.add_argument_group("regions and report (default: beside the store)").add_argument
    add("--regions-output", metavar="PATH", help="the regions in Neurofinder's JSON, as cells.json")
    add("--report", metavar="PATH", help="the HTML report, as cells.html")
    add(
        "--given-regions",
        metavar="FILE",
        help="known regions to show in the report: Neurofinder's JSON, or masks in .npy or .npz",
    )

    add = parser.add_argument_group("for other tools").add_argument
    add("--suite2p", metavar="DIR", help="also write DIR/plane0, which suite2p's viewer opens")
    add("--nwb", metavar="FILE", help="also write a Neurodata Without Borders file")
    add("--nwb-metadata", metavar="FILE", help="JSON: the session's start, subject, indicator, ...")
    options.add_cluster(parser)


def run(args: argparse.Namespace) -> int:
    from dppflow.calcium import find_cells
    from dppflow.calcium.movies.frame_lists import parse_frames
    from dppflow.calcium.movies.movie import read_movie
    from dppflow.calcium.outputs import nwb, suite2p
    from dppflow.calcium.outputs.regions import read_regions
    from dppflow.calcium.record import largest_shift

    outputs = _outputs(args)
    movie = read_movie(args.movie, args.variable, args.plane, args.channel)
    # What would be refused after the search is refused now.
    if args.given_regions is not None:
        read_regions(args.given_regions, movie.shape)
    if args.suite2p is not None:
        suite2p.check_folder(args.suite2p, movie.plane, overwrite=args.overwrite)
    if args.nwb is not None:
        nwb.check_rate(args.frame_rate or movie.frame_rate)
        nwb.read_session(args.nwb_metadata)
    elif args.nwb_metadata is not None:
        raise DataError("--nwb-metadata describes the NWB file. Name that with --nwb.")
    bad_frames = None if args.bad_frames is None else parse_frames(args.bad_frames, len(movie))
    with options.computing(args):
        cells = find_cells(
            movie,
            args.frame_rate,
            decay_time=args.decay_time,
            decay_frames=args.decay_frames,
            diameter=args.diameter,
            register=args.register,
            bad_frames=bad_frames,
            find_bad_frames=args.find_bad_frames,
        )
    cells.save(outputs["output"], overwrite=args.overwrite)
    cells.save_regions(outputs["regions"], overwrite=args.overwrite)
    cells.save_report(outputs["report"], given_regions=args.given_regions, overwrite=args.overwrite)
    if args.suite2p is not None:
        cells.save_suite2p(args.suite2p, overwrite=args.overwrite)
    if args.nwb is not None:
        cells.save_nwb(args.nwb, metadata=args.nwb_metadata, overwrite=args.overwrite)

    assert cells.bad_frames is not None
    n_bad, largest = int(cells.bad_frames.sum()), largest_shift(cells)
    motion = f"up to {largest:.1f} pixels, corrected" if largest else "none found"
    if not cells.registered:
        motion = "not measured" + args.register * ": single frames show too little of the tissue"
    values = {
        "n_frames": len(movie),
        "frame_shape": movie.shape,
        "n_cells": len(cells),
        "n_background": len(cells.background_traces),
        "diameter": cells.diameter,
        "decay_frames": cells.decay_frames,
        "plane": cells.plane,
        "channel": cells.channel,
        "frame_rate": cells.frame_rate,
        "registered": cells.registered,
        "largest_shift": largest,
        "n_bad_frames": n_bad,
        "warnings": cells.warnings,
    }
    facts = {
        "Movie": f"{len(movie):,} frames of {movie.shape[0]} × {movie.shape[1]}"
        + (f" at {cells.frame_rate:.4g} Hz" if cells.frame_rate else ""),
        "Motion": motion,
        "Bad frames": f"{n_bad:,}",
        "Cells": f"{len(cells):,}, about {cells.diameter:g} pixels across",
        "Background": f"{len(cells.background_traces):,} other sources",
        "Saved": ", ".join(outputs.values()),
    }
    print_result(args.json, values | outputs, facts)
    return 0


def _outputs(args: argparse.Namespace) -> dict[str, str]:
    """The paths, checked before any work is done."""
    from dppflow.io.atomic import check_output
    from dppflow.io.options import locate

    stem = args.output.rstrip("/").removesuffix(".zarr")
    outputs = {
        "output": args.output,
        "regions": args.regions_output or f"{stem}.json",
        "report": args.report or f"{stem}.html",
    }
    outputs |= {key: path for key in ("suite2p", "nwb") if (path := getattr(args, key)) is not None}
    # suite2p's folder may hold the other outputs and the movie: only a plane's folder is written.
    paths = {key: path for key, path in outputs.items() if key != "suite2p"}
    places = [f"{locate(path)}/" for path in paths.values()]
    if args.suite2p is not None:
        places.append(f"{locate(args.suite2p)}/plane{(args.plane or 1) - 1}/")
    if sum(inner.startswith(outer) for inner in places for outer in places) > len(places):
        raise DataError(
            f"The outputs {', '.join(outputs.values())} would overwrite one another. Give each a "
            "place of its own."
        )
    for path in paths.values():
        options.refuse_inputs(
            path, args.movie, args.given_regions, args.bad_frames, args.nwb_metadata
        )
        check_output(path, overwrite=args.overwrite)
    return outputs
