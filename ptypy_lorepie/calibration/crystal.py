"""Taking Bragg spots out of a spectrum. A coarse raster can fold a lattice onto another."""

import copy

import numpy as np

from .spectrum import Spectrum

# Empirical. Powers are relative to the usual power in their ring of frequencies.
_SPOT_POWER, _BACKGROUND_POWER = 8, 3
_SHARE_IN_SPOTS = 0.7  # From this share of all power on, the specimen counts as a bare lattice.


def without_spots(spectrum: Spectrum) -> Spectrum | None:
    """What is left of a spectrum that is nearly all spots. None for any other spectrum."""
    field = spectrum.field
    table = spectrum.tapered(field.contrast)
    # Slow changes of thickness brighten and tilt the disc, and would pass for spots near zero.
    slow = np.linalg.qr(np.c_[np.ones(len(field.angles), np.float32), field.angles])[0]
    power = (np.abs(table - table @ slow @ slow.T) ** 2).mean(1)
    power -= np.median(power)
    scatter = 1.5 * np.median(np.abs(power))
    radii = np.full(len(power), np.inf)
    np.minimum.at(radii, spectrum.rows, spectrum.radii)
    usual = np.empty(len(power))
    for ring in np.array_split(np.argsort(radii), max(1, len(power) // 60)):
        usual[ring] = max(np.median(power[ring]), scatter)
    if power[power > _SPOT_POWER * usual].sum() <= max(_SHARE_IN_SPOTS * power.sum(), 0):
        return None
    rest = copy.copy(spectrum)
    rest.table = table * (power < _BACKGROUND_POWER * usual)[:, None]
    rest.row_power = (np.abs(rest.table) ** 2).mean(1)
    return rest
