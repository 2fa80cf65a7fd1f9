"""What the moving image tells: a near-field scan's orientation, and that a scan is near field."""

import math
from typing import Any

from numpy.typing import NDArray

from .. import units
from ..cleaning.frames import CleanFrames
from ..findings import Finding
from ..findings import near_field as say
from ..model.geometry import Geometry
from ..parallel.pool import WorkerPool
from .extent import far_field_pixel
from .geometry import contradicts_disc
from .image_motion import SURE_SHIFT_PX, beam_width_px, measure_motion
from .near_field import SAME_SCALE, FresnelScaling

_SAME_ROTATION = math.radians(1)
_BEAM_SHARES = (1 / 2, 1 / 4, 1 / 8)
"""How far the image should move between the frames that are compared. Further is more exact."""
_WINDOWS_APART = (1, 3, 9, 27)


def oriented(
    geometry: Geometry,
    scaling: FresnelScaling,
    cleaned: CleanFrames,
    places: NDArray,
    pool: WorkerPool,
) -> tuple[Geometry, list[Finding]]:
    """Complete the orientation, and check it and the magnification, by the image's motion."""
    z2 = scaling.z2
    width_px = beam_width_px(cleaned.mean_frame * cleaned.mask)
    shifts_px = sorted({max(share * width_px, SURE_SHIFT_PX) for share in _BEAM_SHARES})[::-1]
    motions = (measure_motion(cleaned, places, px * scaling.pixel_size, pool) for px in shifts_px)
    motion = next(filter(None, motions), None)
    if motion is None:
        return geometry.filled("assumed", rotation=0.0, transpose=False), [say.no_image_motion()]

    def is_turned_by(angle: float) -> bool:
        return abs(math.remainder(motion.rotation - angle, math.tau)) < _SAME_ROTATION

    quarters = round(motion.rotation / (math.pi / 2)) * math.pi / 2
    rotation = quarters if is_turned_by(quarters) else motion.rotation
    found = geometry.filled("measured", rotation=rotation, transpose=motion.transpose)
    assert found.rotation is not None
    ratio, findings = motion.pixel_size / scaling.pixel_size, []
    other_side = _focus_distance(-scaling.distance * ratio, z2)
    is_mirrored = found.transpose != motion.transpose
    if is_mirrored or not is_turned_by(found.rotation):
        remedy: dict[str, Any] = {"rotation": units.show_degrees(rotation)}
        if motion.transpose or found.transpose:
            remedy["transpose"] = bool(motion.transpose)
        is_reversed = not is_mirrored and is_turned_by(found.rotation + math.pi)
        findings.append(say.image_motion_contradicts(other_side if is_reversed else None, remedy))
    elif geometry.rotation is None and not motion.transpose and is_turned_by(math.pi):
        findings.append(say.image_moves_backward(other_side))
    if geometry.transpose is None and motion.transpose:
        findings.append(say.image_unmirrored())
    if abs(math.log(ratio)) > SAME_SCALE:
        findings.append(
            say.magnification_contradicted(1 / ratio, _remedy(scaling.distance * ratio, z2))
        )
    return found, findings


def near_field_warning(
    geometry: Geometry, z2: float | None, cleaned: CleanFrames, places: NDArray, pool: WorkerPool
) -> Finding | None:
    """Warn if the frames of a scan that was taken as far field prove that it is not.

    The far field needs a probe within the window, wavelength / detector pixel. So frames that
    lie further apart than that cannot show the same part of the specimen.
    """
    # The beam's width is judged by the detector pixel, so that must not be in doubt.
    if contradicts_disc(geometry, cleaned.unbinned()[1]):
        return None
    window_px = len(cleaned.mask) * cleaned.binning
    window = far_field_pixel(geometry, window_px) * window_px
    motions = (measure_motion(cleaned, places, count * window, pool) for count in _WINDOWS_APART)
    motion = next(filter(None, motions), None)
    if motion is None:
        return None
    width = beam_width_px(cleaned.mean_frame * cleaned.mask) * motion.pixel_size
    if geometry.in_pixels or not geometry.detector_pixel:
        return say.looks_near_field(width / window, {})
    distance = motion.pixel_size / (geometry.detector_pixel * cleaned.binning)
    is_inverted = not motion.transpose and math.cos(motion.rotation) < 0
    return say.looks_near_field(width / window, _remedy(-distance if is_inverted else distance, z2))


def _focus_distance(distance: float, z2: float | None) -> float:
    """The one that gives this `FresnelScaling.distance`."""
    return distance * z2 / (z2 - distance) if z2 and z2 != distance else distance


def _remedy(distance: float, z2: float | None) -> dict[str, str]:
    return {"focus_distance": say.show_distance(_focus_distance(distance, z2), 3)}
