"""The geometries that could explain a crystal's Bragg spots, however the raster has folded them.

A spot fills one row of the spectrum, and only one of the frequencies that fold onto that row. So a
geometry is scored by the best frequency of each strong row, where the general search adds them all.
"""

import math

import numpy as np
from numpy.typing import NDArray

from .parallax import Parallax, orientation, wrap
from .search import Fringes, orientations, trial_defoci
from .sidebands import Sidebands, explained_power
from .spectrum import Spectrum

NEAR = 0.7  # Empirical: the share of the best one's power that keeps a geometry in the running.
# These bound the time.
_SPOTS, _MOST_FOLDED, _SEEDS = 16, 40, 24
_SHRINKING_STEPS = (1, 0.5, 0.25, 0.12)


def search_lattice(spectrum: Spectrum, largest_defocus: float) -> list[Parallax]:
    """The likeliest first, and those that come near it. Several may be the same peak."""
    folded = _spots(spectrum)
    fringes, coarse = Fringes(spectrum), []
    for defocus, spacing in trial_defoci(spectrum, largest_defocus):
        trials = defocus * orientations(spacing)
        scores = fringes.at(trials, folded.ravel()).reshape(-1, *folded.shape).max(2).sum(1)
        coarse += [(score, trial, spacing) for score, trial in zip(scores, trials, strict=True)]
    seeds: list[tuple[NDArray, float]] = []
    for _, matrix, spacing in sorted(coarse, key=lambda each: -each[0]):
        apart = 1.5 * spacing * np.linalg.norm(matrix)
        if all(np.linalg.norm(matrix - other) > apart for other, _ in seeds):
            seeds.append((matrix, spacing))
        if len(seeds) == _SEEDS:
            break
    ends = [_climb(spectrum, folded, Parallax.from_matrix(each), step) for each, step in seeds]
    ends.sort(key=lambda end: -end[0])
    return [parallax for power, parallax in ends if power > NEAR * ends[0][0]]


def explained_share(spectrum: Spectrum, parallax: Parallax) -> float:
    """How much of the strongest rows' power above the noise lies in this geometry's side bands."""
    folded, noise = _spots(spectrum), np.median(spectrum.row_power)
    power = explained_power(spectrum, folded.ravel(), parallax).reshape(folded.shape)
    excess = (spectrum.row_power[spectrum.rows[folded[:, 0]]] - noise) * spectrum.table.shape[1]
    return float((power.max(1) - 2 * noise).sum() / (excess.sum() + 1e-30))


def _spots(spectrum: Spectrum) -> NDArray[np.intp]:
    """(row, frequency): the strongest rows and the lowest frequencies that fold onto each."""
    rows = np.argsort(-spectrum.row_power, kind="stable")[:_SPOTS]
    members = [np.flatnonzero(spectrum.rows == row) for row in rows]
    members = [each[np.argsort(spectrum.radii[each])][:_MOST_FOLDED] for each in members]
    return np.stack([np.resize(each, max(map(len, members))) for each in members])


def _climb(
    spectrum: Spectrum, folded: NDArray, start: Parallax, spacing: float
) -> tuple[float, Parallax]:
    """The nearby rotation and defocus whose side bands hold most power, and that power."""
    rotation, defocus, best = start.rotation, start.defocus, 0.0
    for share in _SHRINKING_STEPS:
        turned = orientation(rotation, start.transpose)
        if share >= 0.5:
            power = Sidebands(spectrum, folded.ravel(), turned).power(defocus * turned.T)
            spots = folded[np.arange(len(folded)), power.reshape(folded.shape).argmax(1)]
        bands, steps = Sidebands(spectrum, spots, turned), share * spacing / 2 * np.arange(-1, 2)
        near = [(rotation + turn, defocus * math.exp(grow)) for turn in steps for grow in steps]
        powers = [bands.power(d * orientation(r, start.transpose).T).sum() for r, d in near]
        (rotation, defocus), best = near[np.argmax(powers)], max(powers)
    return best, Parallax(wrap(rotation), start.transpose, defocus * np.eye(2))
