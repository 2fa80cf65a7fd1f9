"""Values that no experiment can have, refused before a frame is read."""

import math

from .. import units
from ..errors import InputError
from ..settings import Settings
from ..solver.slices import MOST_SLICES

_WIDEST_SEMIANGLE = math.radians(45)


def refuse_absurd(settings: Settings, frame_shape: tuple[int, int]) -> None:
    side, geometry = min(frame_shape), settings.geometry
    if (settings.slices or 1) > MOST_SLICES:
        raise InputError(f"--slices {settings.slices} is too many. The limit is {MOST_SLICES}.")
    if (settings.detector_blur or 0) > side / 4:
        raise InputError(
            f"--detector-blur {settings.detector_blur:g} would wipe out frames of {side} pixels. "
            "It is a deviation in pixels, like 1.5."
        )
    if (geometry.semiangle or 0) > _WIDEST_SEMIANGLE:
        raise InputError(
            f"--semiangle {units.show(geometry.semiangle or 0, 'rad')} is wider than any lens "
            "makes. Check its unit, which is usually mrad."
        )
    pixel, flags = geometry.detector_pixel, "--detector-pixel"
    if geometry.camera_length and geometry.pixel_pitch and not pixel:
        pixel = geometry.pixel_pitch / geometry.camera_length
        flags = "--pixel-pitch and --camera-length"
    if pixel and pixel * side > math.pi:
        raise InputError(
            f"By {flags}, a frame of {side} pixels spans {math.degrees(pixel * side):,.0f} "
            "degrees. Check the unit."
        )
