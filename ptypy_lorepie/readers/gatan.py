"""Gatan's .dm3 and .dm4 files. RosettaSciIO parses the tags; the values are read in place."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ..findings import readers as found
from ..reading import import_extra, truncated
from .binary import Bytes
from .container import Container
from .header import Header
from .scales import Axis, electron_beam, positive
from .source import FrameSource, line_of
from .stopped import extra_frames
from .stored import PlainArray, Stored


class GatanFile(Container):
    def __init__(self, content: Bytes, images: list[Any]) -> None:
        self._images: dict[Stored, Any] = {}
        titles = [image.title for image in images]
        for number, image in enumerate(images):
            name = image.title if titles.count(image.title) == 1 else f"{image.title}#{number}"
            data = image.imdict.ImageData.Data
            dtype = np.dtype(image.dtype).newbyteorder(data.endian)
            end = min(data.offset + data.size_bytes, content.size)
            self._images[PlainArray(content, name, image.shape, dtype, data.offset, end)] = image
        super().__init__(content.name, "Gatan", list(self._images))

    def axes(self, array: Stored) -> list[Axis]:
        """A camera that takes its frames for images knows nothing of the scan either."""
        image = self._images[array]
        pairs = zip(image.scales, image.units, strict=True)
        axes = [Axis(float(scale), str(unit)) for scale, unit in pairs]
        return [Axis()] * len(axes) if self._has_only_lengths(array) else axes

    def holds_spectra(self, array: Stored, axes: Sequence[Axis]) -> bool:
        is_marked = self._images[array].to_spectrum and len(array.sides) == 3
        return is_marked or super().holds_spectra(array, axes)

    def header(self, array: Stored, source: FrameSource) -> Header:
        tags = self._images[array].imdict.to_dict().get("ImageTags", {})
        header = electron_beam(positive(tags.get("Microscope Info", {}).get("Voltage")))
        header = header.naming_unread(tags.get("DigiScan", {}).items())
        if self._has_only_lengths(array):
            header = header.noting(found.frames_are_images())
        # NCEM's microscopes save a flat stack, with its raster in these tags.
        scan = tags.get("4D STEM Tags", {})
        rows, columns = (int(positive(scan.get(f"Scan shape {axis}")) or 0) for axis in "YX")
        if source.scan_shape or not rows * columns:
            return header
        if rows * columns > source.count:
            raise truncated(self.name, rows * columns, source.count, "frames")
        if rows * columns < source.count:
            return header.noting(extra_frames(source.count, (rows, columns)))
        source.line = line_of((rows, columns))
        source.scan_shape = None if source.line else (rows, columns)
        return header

    def _has_only_lengths(self, array: Stored) -> bool:
        """Whether the last two axes are lengths, and no other has a unit of another kind."""
        kinds = [Axis(unit=str(unit)).kind for unit in self._images[array].units]
        return kinds[-2:] == ["length"] * 2 and set(kinds) <= {"length", None}


def open_gatan(name: str, path: Path, resources: ExitStack) -> Container:
    content = Bytes(name, path.open("rb"), resources)
    size_bytes = 8 if content.read(3, 1) == b"\4" else 4
    claimed = int.from_bytes(content.read(4, size_bytes), "big")
    if claimed > content.size:
        raise truncated(name, claimed, content.size, at_least=True)
    # The public file_reader lays out a dask array of the claimed shape before it can be checked.
    parser = import_extra("rsciio.digitalmicrograph._api", name)
    with path.open("rb") as file:
        reader = parser.DigitalMicrographReader(file)
        reader.parse_file()
        images = [parser.ImageObject(tags, file) for tags in reader.get_image_dictionaries() or []]
    return GatanFile(content, images)
