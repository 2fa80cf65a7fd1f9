"""The aberrations that a probe's far field holds."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..model.aberrations import TERMS, shapes
from ..model.disc import Disc

_SIGNIFICANT = 3.0  # Conventional, in standard errors.
_HARMLESS = 0.07  # Derived: so many radians, rms, take half a percent from the probe's peak.
_WORST_FIT = 0.6  # Empirical, in radians rms. A phase that leaves more is not one of aberrations.
_FEWEST_PIXELS, _ROUNDS = 30, 3


def fit_wavefront(field: NDArray, disc: Disc, start: NDArray, error: float) -> NDArray | None:
    """The terms of chi, in radians for angles in disc radii. None if they do not describe `field`.

    An aberration that `start` lacks is zero unless the fit loses clearly by that: by more than is
    harmless and than `error` allows, both in radians rms over the aperture.
    """
    inside = disc.depth_px(field.shape) > 0.5
    if inside.sum() < _FEWEST_PIXELS or not field[inside].any():
        return None
    (box,) = ndimage.find_objects(inside.astype(np.uint8))
    y, x = (np.mgrid[box].T - disc.centre_px).T / disc.radius_px
    field, inside = field[box], inside[box]
    basis = np.concatenate([-shapes(y, x), [y, x, np.ones_like(y)]])
    terms = np.r_[start, 0, 0, 0]

    def rest() -> NDArray:
        return field * inside * np.exp(-1j * np.tensordot(terms, basis, 1))

    # Differences between neighbours need no unwrapping.
    slopes = np.concatenate([np.diff(basis, axis=n).reshape(len(basis), -1) for n in (1, 2)], 1)
    for _ in range(_ROUNDS):
        wave = rest()
        pairs = np.r_[(wave[1:] * wave[:-1].conj()).flat, (wave[:, 1:] * wave[:, :-1].conj()).flat]
        used = pairs != 0
        weight = np.sqrt(np.abs(pairs[used]))
        turns = np.angle(pairs[used]) * weight
        terms += np.linalg.lstsq((slopes[:, used] * weight).T, turns, rcond=None)[0]
    wave = rest()[inside]
    weight = np.abs(wave) / np.linalg.norm(wave)
    left = np.angle(wave * wave.sum().conj()) * weight
    design = (basis[:, inside] * weight).T
    change = left + design @ (terms - np.r_[start, 0, 0, 0])

    def fitted(names: set[str]) -> tuple[NDArray, float]:
        free = [*(place for name in sorted(names) for place in TERMS[name]), 8, 9, 10]
        amounts = np.zeros(len(basis))
        amounts[free] = np.linalg.lstsq(design[:, free], change, rcond=None)[0]
        return amounts[:8], float(np.sum((change - design @ amounts) ** 2))

    names = set(TERMS)
    if fitted(names)[1] > _WORST_FIT**2:
        return None
    while doubted := sorted(name for name in names if not start[TERMS[name]].any()):
        least = min(doubted, key=lambda name: fitted(names - {name})[1])
        loss = fitted(names - {least})[1] - fitted(names)[1]
        if loss > max(_HARMLESS, _SIGNIFICANT * error) ** 2:
            break
        names.remove(least)
    return start + fitted(names)[0]
