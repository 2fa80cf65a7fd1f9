"""Gatan's .dm3 and .dm4 files. RosettaSciIO parses the tags; the values are read in place."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ..reading import import_extra, truncated
from .binary import Bytes
from .container import Container
from .header import Header
from .scales import Axis, electron_beam, positive
from .source import FrameSource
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
        image = self._images[array]
        pairs = zip(image.scales, image.units, strict=True)
        return [Axis(float(scale), str(unit)) for scale, unit in pairs]

    def header(self, array: Stored, source: FrameSource) -> Header:
        tags = self._images[array].imdict.to_dict().get("ImageTags", {})
        return electron_beam(positive(tags.get("Microscope Info", {}).get("Voltage")))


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
