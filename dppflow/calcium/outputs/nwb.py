"""The cells as a Neurodata Without Borders file. NWB has time first, and x before y."""

import json
import os
import uuid
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

import numpy as np

from dppflow._version import __version__
from dppflow.calcium.movies.frame_lists import stretches
from dppflow.calcium.record import Record, needed
from dppflow.errors import DataError
from dppflow.io.atomic import atomic_output
from dppflow.io.files import failing_clearly
from dppflow.io.options import locate, open_binary, option, require
from dppflow.io.reading import file_name

_OF_THE_FILE = (
    "session_start_time",
    "session_description",
    "identifier",
    "session_id",
    "experimenter",
    "lab",
    "institution",
    "experiment_description",
    "keywords",
)
_OF_THE_PLANE = ("device", "indicator", "location", "excitation_lambda", "emission_lambda")
_UNKNOWN_START = datetime(1970, 1, 1, tzinfo=UTC)
_RESPONSES = {
    "RoiResponseSeries": ("raw", "The mean within each outline, weighted by the footprint."),
    "Neuropil": ("neuropil", "The mean of the nearest pixels that belong to no cell."),
    "Baseline": ("baseline", "F0: the level of the raw trace at rest."),
    "Denoised": ("traces", "Calcium above the baseline, at the footprint's peak."),
    "Deconvolved": ("spikes", "The rise of calcium in each frame, at the footprint's peak."),
}


Session = Mapping[str, Any]  # what the user says of a recording


def read_session(source: Any) -> Session:
    """Refuse now whatever pynwb would refuse once the cells have been found."""
    require("pynwb", "nwb", "An NWB file")
    name = "The NWB metadata"
    if isinstance(source, str | os.PathLike):
        name = file_name(name, source)
        with failing_clearly(name, "JSON"), open_binary(locate(source)) as file:
            source = json.load(file)
    known = (*_OF_THE_FILE, *_OF_THE_PLANE, "subject")
    if not isinstance(source, Mapping | None):
        raise DataError(f"{name} must map names to values. The names are {', '.join(known)}.")
    session = dict(source or {})
    if unknown := [key for key in session if key not in known]:
        raise DataError(f"{name} has {unknown[0]!r}, which is none of {', '.join(known)}.")
    try:
        _imaging_plane(_file(session), session, 1.0, 1, 1)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} has a value that NWB does not take: {error}") from error
    return session


def check_rate(frame_rate: float | None) -> float:
    if not frame_rate:
        raise DataError(f"An NWB file keeps time in seconds. Give {option('frame_rate')}.")
    return frame_rate


def write_file(
    cells: Record, path: str | os.PathLike[str], session: Session, *, overwrite: bool
) -> None:
    from pynwb import NWBHDF5IO, TimeSeries
    from pynwb.base import Images
    from pynwb.image import GrayscaleImage

    shifts, bad = needed(cells, "shifts", "bad_frames", by="An NWB file")
    rate = check_rate(cells.frame_rate)
    file = _file(session, notes="\n".join(cells.warnings) or None)
    module = file.create_processing_module("ophys", f"Cells found by dppflow {__version__}.")
    plane = _imaging_plane(file, session, rate, cells.plane, cells.channel)
    if len(cells):
        _add_cells(module, plane, cells, rate)
    images: dict[str, np.ndarray] = {
        "mean": cells.mean_image,
        "correlation": cells.correlation_image,
    }
    module.add(
        Images(
            name="SummaryImages",
            description="Of the registered movie, x by y.",
            images=[
                GrayscaleImage(name=name, data=image.T, description=f"The {name} image.")
                for name, image in images.items()
            ],
        )
    )
    module.add(
        TimeSeries(
            name="xy_translation",
            description="The tissue's displacement in x and y, which registration undid.",
            data=shifts[:, ::-1],
            unit="pixels",
            rate=rate,
        )
    )
    for stretch in stretches(bad):
        file.add_invalid_time_interval(stretch.start / rate, stretch.stop / rate)
    with atomic_output(path, overwrite=overwrite) as place, NWBHDF5IO(place, "w") as io:
        io.write(file)


def _moment(value: Any) -> Any:
    """A time without a zone is local."""
    moment = datetime.fromisoformat(value) if isinstance(value, str) else value
    return moment.astimezone() if isinstance(moment, datetime) and not moment.tzinfo else moment


def _file(session: Session, notes: str | None = None) -> Any:
    from pynwb import NWBFile
    from pynwb.file import Subject

    given = {key: session[key] for key in _OF_THE_FILE if key in session}
    description = "Calcium imaging."
    if "session_start_time" not in given:
        description += " The start time is unknown, and stands as 1 January 1970."
    given["session_start_time"] = _moment(given.get("session_start_time", _UNKNOWN_START))
    if subject := dict(session.get("subject", {})):
        if "date_of_birth" in subject:
            subject["date_of_birth"] = _moment(subject["date_of_birth"])
        given["subject"] = Subject(**subject)
    defaults = {"session_description": description, "identifier": str(uuid.uuid4())}
    return NWBFile(**defaults | given, notes=notes, was_generated_by=[["dppflow", __version__]])


def _imaging_plane(file: Any, session: Session, rate: float, plane: int, channel: int) -> Any:
    from pynwb.ophys import OpticalChannel

    given = session.get
    return file.create_imaging_plane(
        name="ImagingPlane",
        description=f"Plane {plane} of the recording.",
        optical_channel=OpticalChannel(
            name="OpticalChannel",
            description=f"Channel {channel} of the recording.",
            emission_lambda=float(given("emission_lambda", np.nan)),
        ),
        device=file.create_device(name="Microscope", description=given("device", "unknown")),
        excitation_lambda=float(given("excitation_lambda", np.nan)),
        indicator=given("indicator", "unknown"),
        location=given("location", "unknown"),
        imaging_rate=rate,
    )


def _add_cells(module: Any, plane: Any, cells: Record, rate: float) -> None:
    from pynwb import H5DataIO
    from pynwb.ophys import DfOverF, Fluorescence, ImageSegmentation

    segmentation, fluorescence, relative = ImageSegmentation(), Fluorescence(), DfOverF()
    module.add([segmentation, fluorescence, relative])
    table = segmentation.create_plane_segmentation(
        name="PlaneSegmentation",
        description="Footprints with peak 1, the strongest cell first.",
        imaging_plane=plane,
    )
    table.add_column("contrast", "Standard deviations by which the cell stands out.")
    for cell, contrast in enumerate(cells.contrast.tolist()):
        row = cells.sparse_footprints[[cell]]
        y, x = np.unravel_index(row.indices, cells.mean_image.shape)
        mask = list(zip(x.tolist(), y.tolist(), row.data.tolist(), strict=True))
        table.add_roi(pixel_mask=mask, contrast=contrast)
    change = "dF/F0, with dF free of neighbours and neuropil."
    series = [(fluorescence, name, *rest, "a.u.") for name, rest in _RESPONSES.items()]
    series.append((relative, "RoiResponseSeries", "dff", change, "n.a."))
    for group, name, field, description, unit in series:
        group.create_roi_response_series(
            name=name,
            description=description,
            data=H5DataIO(getattr(cells, field).T.astype(np.float32), compression="gzip"),
            rois=table.create_roi_table_region("All cells.", region=list(range(len(cells)))),
            unit=unit,
            rate=rate,
        )
