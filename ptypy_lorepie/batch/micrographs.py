"""The images of one scan, as RELION and cryoSPARC take them, and its thumbnail."""

import io
from pathlib import Path
from tempfile import TemporaryDirectory

import mrcfile
import numpy as np
from numpy.typing import NDArray
from PIL import Image

from ..errors import InputError
from ..output.result import Result
from ..output.scale import NO_LENGTH_SCALE, length_text
from .layout import Layout

# A finer pixel only fills the disk, and a coarser one drops nearly all that was measured.
_MOST_FINER, _MOST_COARSER = 4, 16
_LABEL = "ptypy-lorepie: minus the phase in radians; x is the fast axis, y the slow one"
_THUMBNAIL_PX = 256
_CLIPPED_PERCENT = 0.2


def images_of(result: Result, layout: Layout, name: str, pixel_size: float) -> dict[Path, bytes]:
    """The micrograph, its denoised twin and the thumbnail. `pixel_size` is in metres."""
    _check_pixel(result, pixel_size)
    phase, unfiltered = result.phase, result.unfiltered_phase
    phases = [phase] if unfiltered is None else [phase, unfiltered]
    # Matter advances the phase, and both programs look for dark particles.
    images = -result.upright(np.array(phases), pixel_size=pixel_size)[0]
    return {
        layout.micrograph(name): _mrc(images[-1], pixel_size),
        layout.denoised(name): _mrc(images[0], pixel_size),
        layout.thumbnail(name): _thumbnail(images[0]),
    }


def _check_pixel(result: Result, pixel_size: float) -> None:
    if result.geometry.get(NO_LENGTH_SCALE):
        raise InputError(
            "A micrograph needs a pixel size, and this scan has no length scale. "
            "Give the energy, the step, and the semi-angle or the detector's pixel."
        )
    if not 1 / _MOST_FINER <= pixel_size / result.pixel_size <= _MOST_COARSER:
        raise InputError(
            f"This scan's pixel of {length_text(result.pixel_size)} is too far from the "
            f"micrographs' of {pixel_size * 1e9:.4g} nm. Put it in a batch of its own."
        )


def _mrc(image: NDArray[np.float32], pixel_size: float) -> bytes:
    # mrcfile's public interface writes only to a path.
    with TemporaryDirectory() as folder:
        path = Path(folder, "image.mrc")
        with mrcfile.new(path, image) as file:
            file.voxel_size = pixel_size * 1e10
            # In place of mrcfile's own, whose time would make equal images differ.
            file.header.label[0] = _LABEL
        return path.read_bytes()


def _thumbnail(image: NDArray[np.float32]) -> bytes:
    small = Image.fromarray(image)
    small.thumbnail((_THUMBNAIL_PX, _THUMBNAIL_PX), Image.Resampling.LANCZOS)
    values = np.asarray(small)
    low, high = np.percentile(values, [_CLIPPED_PERCENT, 100 - _CLIPPED_PERCENT])
    grey = np.interp(values, (low, high), (0, 255)).round().astype(np.uint8)
    buffer = io.BytesIO()
    Image.fromarray(grey).save(buffer, "JPEG", quality=85)
    return buffer.getvalue()
