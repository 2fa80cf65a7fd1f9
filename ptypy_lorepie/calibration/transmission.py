"""Whether fewer electrons pass where the phase is high.

A phase only moves electrons about, so their number in each frame shows the amplitude alone. That
holds at any defocus and any strength of the phase, but only for detail as coarse as the probe.
There the amplitude also casts shadows that look like those of a phase. So the phase is read from
what no amplitude could draw, in frames that are scaled to the same total.
"""

import math

import numpy as np
from numpy.typing import NDArray

from .parallax import Parallax
from .significance import FEWEST_FREQUENCIES, agreement
from .spectrum import Spectrum

_MOST_FRINGES = 2.2  # Derived: the first two lobes of a shadow's transform end here.
_MOST_FREQUENCIES = 200  # This bounds the time.
_WHOLE_DISC = np.mgrid[-1:1:25j, -1:1:25j].reshape(2, -1).T
_WHOLE_DISC = _WHOLE_DISC[np.hypot(*_WHOLE_DISC.T) < 1]


def transmission(spectrum: Spectrum, parallax: Parallax, contrast: float) -> float:
    """In standard deviations, for `parallax` and against its twin. `contrast` is the shadows'."""
    field = spectrum.field
    is_coarse = spectrum.unfolded & (parallax.fringes(spectrum.frequencies) < _MOST_FRINGES)
    chosen = np.flatnonzero(is_coarse)
    chosen = chosen[np.argsort(spectrum.radii[chosen])[:_MOST_FREQUENCIES]]
    if len(chosen) < FEWEST_FREQUENCIES:
        return 0.0
    q, rows = spectrum.frequencies[chosen] @ parallax.orientation.T, spectrum.rows[chosen]
    totals, means = spectrum.transform(np.c_[field.brightness, field.contrast.mean(1)])[rows].T
    # The table has lost some of each frame's mean, which is put back.
    table = spectrum.table[rows]
    scaled = field.depth * (table + (means - table.mean(1))[:, None]) - totals[:, None]

    through_probe = _patterns(q, parallax.focus, _WHOLE_DISC, field.pixel)[0].real.mean(1)
    amplitude, phase = _patterns(q, parallax.focus, field.angles, field.pixel)
    amplitude -= through_probe[:, None]
    shared = (amplitude.conj() * phase).sum(1) / ((np.abs(amplitude) ** 2).sum(1) + 1e-30)
    matched = ((phase - shared[:, None] * amplitude).conj() * scaled).sum(1)
    # The cube favours the first lobe, which depends least on the details of the probe.
    matched *= through_probe**3
    loss = -float(np.vdot(matched, totals).real)
    unexplained = totals + matched * loss / (np.vdot(matched, matched).real + 1e-300)
    by_size = loss * math.sqrt(2) / (float(np.linalg.norm(matched * unexplained)) + 1e-300)
    # Signs alone cannot show much on few frequencies, and sizes alone trust the strongest too far.
    found = (agreement(matched, -totals) + by_size) / 2
    # A phase mimics a loss by the electrons that it moves into pixels that are not counted: masked
    # ones, and in the second order the dark field.
    uncounted = field.lacking + contrast**2 / 2
    mimicked = uncounted * math.sqrt(np.mean((matched.conj() @ scaled).real ** 2))
    return found / math.hypot(1, found * mimicked / (abs(loss) + 1e-300))


def _patterns(q: NDArray, focus: NDArray, angles: NDArray, pixel: float) -> tuple[NDArray, NDArray]:
    """(frequency, angle): what a weak amplitude and a weak phase draw, as in `sidebands`."""
    chi = np.pi * (q @ focus * q).sum(1, keepdims=True)
    fringes = np.exp(-2j * np.pi * (q @ focus @ angles.T))
    squares, cross = (q**2).sum(1, keepdims=True) + (angles**2).sum(1), 2 * q @ angles.T
    ahead, behind = (
        ((1 + pixel - squares + side * cross) / (2 * pixel)).clip(0, 1)
        * np.exp(1j * side * chi)
        * fringes
        for side in (1, -1)
    )
    return ahead + behind, 1j * (ahead - behind)
