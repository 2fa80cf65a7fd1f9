"""What the moving image tells: a near-field scan's orientation, and that a scan is near field."""

import math

from numpy.typing import NDArray

from .. import units
from ..cleaning.frames import CleanFrames
from ..messages import Messages
from ..model.geometry import Geometry
from ..parallel.pool import WorkerPool
from .image_motion import SURE_SHIFT_PX, Motion, beam_width_px, measure_motion
from .near_field import SAME_SCALE, FresnelScaling, show_distance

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
) -> tuple[Geometry, Messages]:
    """Complete the orientation, and check it and the magnification, by the image's motion."""
    z2 = scaling.z2
    width_px = beam_width_px(cleaned.mean_frame * cleaned.mask)
    shifts_px = sorted({max(share * width_px, SURE_SHIFT_PX) for share in _BEAM_SHARES})[::-1]
    motions = (measure_motion(cleaned, places, px * scaling.pixel_size, pool) for px in shifts_px)
    motion, messages = next(filter(None, motions), None), Messages()
    if motion is None:
        messages.notes.append(
            "The frames show no image that moves with the scan, so its orientation and the focus "
            "distance were not checked."
        )
        return geometry.filled("assumed", rotation=0.0, transpose=False), messages

    def is_turned_by(angle: float) -> bool:
        return abs(math.remainder(motion.rotation - angle, math.tau)) < _SAME_ROTATION

    quarters = round(motion.rotation / (math.pi / 2)) * math.pi / 2
    rotation = quarters if is_turned_by(quarters) else motion.rotation
    found = geometry.filled("measured", rotation=rotation, transpose=motion.transpose)
    assert found.rotation is not None
    other_side = _focus_flag(-scaling.distance * motion.pixel_size / scaling.pixel_size, z2)
    if found.transpose != motion.transpose or not is_turned_by(found.rotation):
        flags = f"--rotation {units.show_degrees(rotation)}"
        if motion.transpose or found.transpose:
            flags += " --transpose" if motion.transpose else " --no-transpose"
        reversed_only = found.transpose == motion.transpose and is_turned_by(
            found.rotation + math.pi
        )
        messages.warnings.append(
            f"The image in the frames moves as with {flags}, not as the orientation says. "
            f"Give that{f', or {other_side}' * reversed_only}."
        )
    elif geometry.rotation is None and not motion.transpose and is_turned_by(math.pi):
        messages.warnings.append(
            "The image in the frames moves against the positions, which were therefore taken as "
            "the specimen's: --rotation 180deg confirms that. If they are the probe's, the focus "
            f"is on the specimen's other side and this phase is negated: give {other_side}."
        )
    if geometry.transpose is None and motion.transpose:
        messages.notes.append("The image in the frames shows the scan mirrored, which was undone.")
    ratio = motion.pixel_size / scaling.pixel_size
    if abs(math.log(ratio)) > SAME_SCALE:
        messages.warnings.append(
            f"The image in the frames moves {1 / ratio:.3g} times as far as this geometry says. "
            f"Try {_focus_flag(scaling.distance * ratio, z2)}, or check the scan's step."
        )
    return found, messages


def near_field_warning(
    geometry: Geometry,
    z2: float | None,
    cleaned: CleanFrames,
    places: NDArray,
    window: float,
    pool: WorkerPool,
) -> str | None:
    """For a scan that was taken as far field, if its frames prove that it is not.

    The far field needs a probe within the `window`, wavelength / detector pixel. So frames that
    lie further apart than that cannot show the same part of the specimen.
    """
    motions = (measure_motion(cleaned, places, count * window, pool) for count in _WINDOWS_APART)
    motion = next(filter(None, motions), None)
    if motion is None:
        return None
    width = beam_width_px(cleaned.mean_frame * cleaned.mask) * motion.pixel_size
    return (
        f"The frames look like near field: they show an image that moves with the scan, in a beam "
        f"{width / window:.1f} times as wide as the far field allows. Give the distance from the "
        f"focus to the specimen{_estimate(geometry, z2, motion, cleaned)}."
    )


def _estimate(geometry: Geometry, z2: float | None, motion: Motion, cleaned: CleanFrames) -> str:
    if geometry.in_pixels or not geometry.detector_pixel:
        return " as --focus-distance, with --energy and --detector-pixel"
    distance = motion.pixel_size / (geometry.detector_pixel * cleaned.converter.framing.binning)
    is_inverted = not motion.transpose and math.cos(motion.rotation) < 0
    return f", which they put at about {_focus_flag(-distance if is_inverted else distance, z2)}"


def _focus_flag(distance: float, z2: float | None) -> str:
    """The flag that gives this `FresnelScaling.distance`."""
    z1 = distance * z2 / (z2 - distance) if z2 and z2 != distance else distance
    return f"--focus-distance {show_distance(z1, 3)}"
