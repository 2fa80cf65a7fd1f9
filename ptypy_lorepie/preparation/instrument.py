"""The instrument that a run starts from: what the user gave, and what preparation has found."""

import numpy as np
from numpy.typing import NDArray

from ..cleaning.frames import CleanFrames
from ..model.geometry import Geometry
from ..model.instrument import Estimate, Instrument
from ..settings import Settings
from ..solver.terms import with_given


def instrument_of(
    settings: Settings,
    geometry: Geometry,
    cleaned: CleanFrames,
    positions: NDArray,
    fresnel_distance: float | None,
) -> Instrument:
    def estimate(value: object, setting: str) -> Estimate:
        is_given = not isinstance(getattr(settings, setting, None), bool | None)
        return Estimate(value, "given" if is_given else "measured")

    corrections = {
        name: estimate(value, "descan" if name.startswith("descan") else name)
        for name, value in cleaned.detector.items()
    }
    if fresnel_distance is not None:
        corrections["fresnel_distance"] = Estimate(fresnel_distance, "given")
    terms = {}
    if cleaned.descan_px is not None:
        terms["descan"] = estimate(_linear(cleaned.descan_px, positions), "descan")
    instrument = Instrument(geometry, cleaned.disc, settings.bin, corrections, terms)
    return with_given(instrument, vars(settings))


def _linear(shifts_px: NDArray, positions: NDArray) -> NDArray:
    """The (2, 3) matrix that makes each frame's shift of (y, x, 1) of its position."""
    middle, level = positions.mean(axis=0), shifts_px.mean(axis=0)
    slopes = np.linalg.lstsq(positions - middle, shifts_px - level, rcond=None)[0].T
    return np.c_[slopes, level - slopes @ middle]
