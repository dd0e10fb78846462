"""Files laid out as microscopes write them. Every page holds one number, which names it."""

import struct

import numpy as np
import tifffile

SHAPE = 8, 10


def page(time, plane, channel):
    return np.full(SHAPE, 1000 * plane + 100 * channel + time, "<i2")


def numbers(movie):
    return np.asarray(movie.frames[:, 0, 0]).tolist()


def expected(count, plane, channel):
    return [page(time, plane, channel)[0, 0] for time in range(count)]


def scanned(count, planes, channels):
    """ScanImage's pages. Plane 0 is a frame taken while the focus flies back."""
    return [page(t, z, c) for t in range(count) for z in planes for c in channels]


def write_scanimage(path, pages, settings, *, first=1, channels=1):
    """A BigTIFF of version 2016 or later: the settings once, and a directory before each page."""
    text = "".join(f"SI.{name} = {value}\n" for name, value in settings.items()).encode()
    text, rois = text + b"\0" * (2 - len(text) % 2), b"{}\0\0"
    start = 32 + len(text) + len(rois)
    with path.open("wb") as file:
        file.write(struct.pack("<2sHHHQ", b"II", 43, 8, 0, start))
        file.write(struct.pack("<4I", 117637889, 3, len(text), len(rois)) + text + rois)
        for index, pixels in enumerate(pages):
            frame = first + index // channels
            note = f"frameNumbers = {frame}\nframeNumberAcquisition = {frame}\n".encode()
            at, (height, width) = file.tell() + 8 + 12 * 20 + 8, pixels.shape
            shorts = {256: width, 257: height, 258: 16, 259: 1, 262: 1, 277: 1, 278: height, 339: 2}
            tags = [(code, 3, 1, value) for code, value in shorts.items()]
            tags += [(270, 2, 96, at), (273, 16, 1, at + 96), (279, 16, 1, pixels.nbytes)]
            tags += [(305, 2, len(text), 32)]
            file.write(struct.pack("<Q", len(tags)))
            file.write(b"".join(struct.pack("<HHQQ", *tag) for tag in sorted(tags)))
            file.write(struct.pack("<Q", at + 96 + pixels.nbytes if index + 1 < len(pages) else 0))
            file.write(note.ljust(96, b"\0") + pixels.astype("<i2").tobytes())
    return path


def write_described(path, pages, description):
    """Older ScanImage repeats its settings in every page's description."""
    with tifffile.TiffWriter(path) as file:
        for pixels in pages:
            file.write(pixels, description=description, metadata=None)
    return path


def write_bruker(folder, cycles, channels, *, kind, both_ways=False, period=0.05):
    """Prairie View's folder. ``cycles`` lists, for each, the time and the plane of its frames."""
    lines, clock = ['<?xml version="1.0" encoding="utf-8"?>', '<PVScan version="5.5.64.500">'], 0
    for cycle, frames in enumerate(cycles, 1):
        lines.append(f'<Sequence type="{kind}" cycle="{cycle}" bidirectionalZ="{both_ways}">')
        for index, (time, plane) in enumerate(frames, 1):
            lines.append(f'<Frame relativeTime="{clock * period}" index="{index}">')
            clock += 1
            for channel in channels:
                name = f"TSeries-001_Cycle{cycle:05d}_Ch{channel}_{index:06d}.ome.tif"
                tifffile.imwrite(folder / name, page(time, plane, channel), metadata=None)
                lines.append(f'<File channel="{channel}" filename="{name}" />')
            lines.append("</Frame>")
        lines.append("</Sequence>")
    (folder / "TSeries-001.xml").write_text("\n".join([*lines, "</PVScan>"]))
    (folder / "TSeries-001_Cycle00001_VoltageRecording_001.xml").write_text("<VRecSessionEntry />")
    return folder
