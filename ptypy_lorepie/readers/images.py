"""TIFF stacks, and PNG frames."""

import html
import math
import re
import threading
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray

from ..errors import InputError
from ..findings.readers import setting_not_read
from ..reading import quiet, truncated
from .binary import Bytes
from .container import Container
from .limits import check_cube
from .scales import Axis
from .source import NoFrames
from .stored import PlainArray, Stored


class TiffFile(Container):
    def __init__(self, name: str, arrays: Sequence[Stored], pixel: Sequence[Axis]) -> None:
        super().__init__(name, "TIFF", arrays)
        self._pixel = list(pixel)

    def axes(self, array: Stored) -> list[Axis]:
        return [Axis()] * (len(array.shape) - 2) + self._pixel


class _Pages(Stored):
    """An array of compressed or scattered pages, each of which is read whole."""

    def __init__(self, file: str, name: str, shape: Sequence[int], pages: Any) -> None:
        super().__init__(file, name, shape, pages[0].dtype, column_major=False)
        self._pages = pages
        self._page_size = pages[0].size
        self._last: tuple[int, NDArray] = (-1, np.empty(0))
        self._pillow: Any = None
        self._lock = threading.Lock()

    def check(self) -> None:
        needed = math.prod(self.layout) // self._page_size
        if len(self._pages) < needed:
            raise truncated(self.label, needed, len(self._pages), "pages")

    def rows(self, split: int, indices: NDArray[np.intp]) -> NDArray:
        rows = self._empty_rows(split, len(indices))
        for row, index in zip(rows, indices.tolist(), strict=True):
            done = 0
            while done < len(row):
                number, start = divmod(index * len(row) + done, self._page_size)
                part = self._page(number)[start : start + len(row) - done]
                row[done : done + len(part)] = part
                done += len(part)
        return rows

    def _page(self, number: int) -> NDArray:
        with self._lock:
            if self._last[0] != number:
                self._last = number, self._decoded(self._pages[number]).ravel()
            return self._last[1]

    def _decoded(self, page: Any) -> NDArray:
        if self._pillow is None:
            try:
                return page.asarray()
            except (ValueError, ImportError, NotImplementedError) as error:
                if not isinstance(error, ImportError) and "imagecodecs" not in str(error):
                    raise
            # tifffile leaves LZW and others to imagecodecs, which is large. Pillow has them too.
            from PIL import Image

            self._pillow = Image.open(page.parent.filehandle)
        self._pillow.seek(page.index)
        return np.asarray(self._pillow).astype(self.dtype)


def open_tiff(name: str, path: Path, resources: ExitStack) -> Container:
    content = Bytes(name, path.open("rb"), resources)
    with quiet("tifffile"):
        tiff = resources.enter_context(tifffile.TiffFile(path))
        _check_whole(content, tiff)
        series = tiff.series
    if series[0].axes.endswith("S"):
        raise _colour(name)
    check_cube(name, 1, series[0].shape[-2:])
    arrays: list[Stored] = []
    page = tiff.pages.first
    is_page = [(one.shape, one.dtype) == (page.shape, page.dtype) for one in series]
    if len(series) > 1 and all(is_page):  # Frames that were appended one by one.
        pages = [one.keyframe for one in series]
        arrays.append(_Pages(name, "", (len(pages), *pages[0].shape), pages))
    else:
        for number, one in enumerate(series):
            key = str(number) if len(series) > 1 else ""
            # tifffile leaves a gap for each page that the OME header lists in vain.
            if one.kind == "ome" and (lost := sum(page is None for page in one)):
                raise InputError(
                    f"{name} lacks {lost:,} of the {len(one):,} frames that its OME header lists. "
                    "Copy all its files into one folder, or wait until they have been written."
                )
            if one.dataoffset is None or one.is_multifile:
                arrays.append(_Pages(name, key, one.shape, one))
            else:
                dtype = one.dtype.newbyteorder(tiff.byteorder)
                arrays.append(
                    PlainArray(content, key, one.shape, dtype, one.dataoffset, content.size)
                )
    if (turn := int(page.tags.valueof("Orientation", 1))) != 1:
        for array in arrays:
            array.findings = (setting_not_read("Orientation", str(turn), {"rotation": None}),)
    return TiffFile(name, arrays, _imagej_pixel(tiff))


def ome_files(path: Path) -> list[Path]:
    """The files over which an OME-TIFF spreads its pages."""
    with quiet("tifffile"), tifffile.TiffFile(path) as tiff:
        names = re.findall(r'FileName="([^"]+)"', tiff.ome_metadata or "")
    return [path.parent / html.unescape(name) for name in dict.fromkeys(names)]


def _check_whole(content: Bytes, tiff: Any) -> None:
    """tifffile returns the pages that it finds, which would pass for a shorter scan."""
    if not len(tiff.pages):
        raise InputError(
            f"{content.name} is truncated: its {content.size:,} bytes end before its list of "
            "pages. Copy it again, or wait until it has been written."
        )
    try:
        first, last = tiff.pages.first, tiff.pages[-1]
    except tifffile.TiffFileError as error:
        cut = f", which end within page {len(tiff.pages):,}"
        raise truncated(
            content.name, content.size + 1, content.size, more=cut, at_least=True
        ) from error
    ends = [sum(pair) for pair in zip(last.dataoffsets, last.databytecounts, strict=True)]
    link = content.read(tiff.pages.next_page_offset, tiff.tiff.offsetsize)
    ends.append(int.from_bytes(link, "little" if tiff.byteorder == "<" else "big"))
    if tiff.is_imagej and first.is_final:
        ends.append(first.dataoffsets[0] + tiff.imagej_metadata.get("images", 1) * first.nbytes)
    if max(ends) > content.size:
        raise truncated(content.name, max(ends), content.size, at_least=True)


def imagej_unit(tiff: Any) -> str:
    """ImageJ writes a letter such as µ as an escape."""
    unit = str((tiff.imagej_metadata or {}).get("unit", ""))
    return unit.encode("latin-1", "backslashreplace").decode("unicode_escape", "replace")


def _imagej_pixel(tiff: Any) -> list[Axis]:
    unit = imagej_unit(tiff)
    per_unit = [tiff.pages.first.tags.valueof(f"{axis}Resolution", (1, 1)) for axis in "YX"]
    return [Axis(under / over, unit) if over else Axis() for over, under in per_unit]


class _Picture(Stored):
    def __init__(self, name: str, values: NDArray) -> None:
        super().__init__(name, "", values.shape, values.dtype, column_major=False)
        self._values = values

    def check(self) -> None:
        """Pillow has read all of it."""

    def rows(self, split: int, indices: NDArray[np.intp]) -> NDArray:
        return self._values.reshape(math.prod(self.layout[:split]), -1)[indices]


def open_png(name: str, path: Path, resources: ExitStack) -> Container:
    from PIL import Image

    with Image.open(path) as image:
        check_cube(name, 1, image.size[::-1])
        is_grey = len(image.getbands()) == 1 and image.mode != "P"
        values = np.asarray(image if is_grey else image.convert("RGB"))
    if not is_grey and np.ptp(values, axis=2).any():
        raise _colour(name)
    return Container(name, "PNG", [_Picture(name, values if is_grey else values[..., 0])])


def _colour(name: str) -> InputError:
    return NoFrames(f"{name} is a colour picture. Save the counts themselves, in greyscale.")
