"""The geometry that best explains the bright field, with its errors and significance."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .parallax import Parallax, orientation
from .sidebands import Selection, Sidebands, explained_power, select, shadow_contrast
from .significance import FEWEST_FREQUENCIES, sign_test
from .spectrum import Spectrum

_SYMMETRIC = np.array([[[1, 0], [0, 1]], [[-1, 0], [0, 1]], [[0, 1], [1, 0]]])
_TURN = np.array([[[0, -1], [1, 0]]])
# All empirical.
_SECTORS, _SECTOR_SIGNIFICANCE = 6, 1.5  # A direction supports a fit from so many deviations on.
_LONGEST_STEP = 0.2  # In widths of the typical fringe.
_MOST_STEPS, _CONVERGED = 14, 0.5  # The latter in standard errors.
_TRIAL_SPACING = 0.15  # In the root of the Fresnel number.


@dataclass(frozen=True)
class Fit:
    """Errors are standard errors, from the scatter between the specimen's frequencies."""

    parallax: Parallax
    rotation_error: float
    defocus_error: float
    astigmatism_error: float
    significance: float
    """In standard deviations, over the same geometry turned by a right angle."""
    directions: int
    """How many of six directions in the specimen support the fit on their own."""
    handedness: float
    """In standard deviations, over the same parallax read as mirrored with strong astigmatism."""
    contrast: float
    """Of the shadows. The higher it is, the less the first-order model holds."""


def refine(spectrum: Spectrum, start: Parallax, budget: int, turn: bool = True) -> Fit | None:
    """Maximise the explained power on about `budget` values. `turn` frees the rotation."""
    parallax = start
    for share in (3, 1):
        selection = select(spectrum, parallax, budget // share)
        if selection is None:
            return None
        bands = Sidebands(spectrum, selection.chosen, parallax.orientation)
        changes = np.concatenate([_SYMMETRIC, _TURN]) if turn else _SYMMETRIC
        basis = (parallax.orientation.T @ changes).reshape(-1, 4)
        matrix, errors, amounts = _newton(bands, selection, parallax.matrix, basis)
        if turn:
            parallax = Parallax.from_matrix(matrix)
        else:
            parallax = Parallax(start.rotation, start.transpose, start.orientation @ matrix)
    assert selection is not None
    by_chance = explained_power(spectrum, selection.chosen, parallax.null())
    power = bands.power(matrix)
    # Logarithms keep a few strong frequencies from drowning out the agreement of the rest.
    floor = 4 * np.median(by_chance) + 1e-30
    gains = selection.weights * np.log((power + floor) / (by_chance + floor))
    sectors = (np.arctan2(*bands.frequencies.T) / np.pi * _SECTORS).astype(int) % _SECTORS
    # Four numbers are fitted at each frequency. As those approach the number of data, which they
    # do on a small scan, frequencies share their noise and add to each other's variance.
    reuse = math.sqrt(1 + 4 * len(gains) / spectrum.field.contrast.size)
    return Fit(
        parallax,
        rotation_error=errors[3] / max(abs(parallax.defocus), 1e-9) if turn else 0.0,
        defocus_error=errors[0],
        astigmatism_error=max(errors[1:3]),
        significance=sign_test(gains) / reuse,
        directions=sum(
            sign_test(gains[sectors == sector]) > _SECTOR_SIGNIFICANCE for sector in range(_SECTORS)
        ),
        handedness=_handedness(spectrum, selection, parallax, power),
        contrast=shadow_contrast(spectrum, selection.weights, amounts),
    )


def _handedness(
    spectrum: Spectrum, selection: Selection, parallax: Parallax, power: NDArray
) -> float:
    """Mirroring both scan and focus keeps the fringes, so only the discs' overlaps can tell."""
    some = np.flatnonzero(selection.informative)[:: max(1, len(power) // 500)]
    scores = []
    for rotation in np.arange(4) * np.pi / 4:
        mirrored = orientation(rotation, not parallax.transpose)
        mirror_power = Sidebands(spectrum, selection.chosen[some], mirrored).power(parallax.matrix)
        lead = (power[some] - mirror_power) / (
            power[some] + mirror_power + 4 * np.median(mirror_power) + 1e-30
        )
        scores.append(sign_test(selection.weights[some] * lead))
    return min(scores)


def _newton(
    bands: Sidebands, selection: Selection, matrix: NDArray, basis: NDArray
) -> tuple[NDArray, list[float], NDArray]:
    """The best parallax, its errors along `basis`, and how much of each pattern the data hold.

    The errors are infinite if there is no peak.
    """
    weights = selection.weights
    longest = _LONGEST_STEP / math.sqrt(np.average((bands.frequencies**2).sum(1), weights=weights))
    step, slope, stretch = np.zeros(len(basis)), np.zeros(len(basis)), 1.0
    for _ in range(_MOST_STEPS):
        moments = bands.moments(matrix, selection.signal)
        gradients, hessians = bands.derivatives(moments)
        scores = weights[:, None] * gradients @ basis.T
        curvature = -basis @ np.tensordot(weights, hessians, 1) @ basis.T
        bend, slope = step @ (slope - scores.sum(0)), scores.sum(0)
        if step @ slope < 0:
            longest = min(longest, float(np.linalg.norm(step)) / 2)
        if bend > 0:
            # The Hessian ignores that aliased frequencies are coupled: correct it by a secant.
            stretch = float(np.clip(step @ curvature @ step / bend, 1, 8))
        values, axes = np.linalg.eigh(curvature / stretch)
        inverse = axes / (np.abs(values) + 1e-12) @ axes.T
        errors = np.linalg.norm(scores @ inverse, axis=0)
        step = inverse @ slope
        if values.min() > 0 and (np.abs(step) < _CONVERGED * errors + 3e-3 * longest).all():
            return matrix + (step @ basis).reshape(2, 2), errors.tolist(), moments[..., 0]
        step *= min(1, longest / (np.linalg.norm(step) + 1e-300))
        matrix = matrix + (step @ basis).reshape(2, 2)
    return matrix, [math.inf] * len(basis), moments[..., 0]


def search_defocus(
    spectrum: Spectrum, rotation: float, transpose: bool, largest: float
) -> Parallax | None:
    """The likeliest defocus, of either sign, where the orientation is known."""
    radii = spectrum.radii
    usable = np.flatnonzero(radii > min(0.15, 0.5 / math.sqrt(largest)))
    if len(usable) < FEWEST_FREQUENCIES:
        return None
    draw = np.random.default_rng(0).random(len(usable))
    strength = np.where(spectrum.unfolded[usable], spectrum.row_power[spectrum.rows[usable]], 0)
    strongest, spread = np.argsort(-strength)[:150], np.argsort(draw * radii[usable] ** 2)[:350]
    turned = orientation(rotation, transpose)
    bands = Sidebands(spectrum, usable[np.union1d(strongest, spread)], turned)
    # The fringes narrow as the root of the defocus, and so must the spacing of the trials.
    roots = np.arange(-math.sqrt(largest), math.sqrt(largest), _TRIAL_SPACING)
    trials = roots * np.abs(roots)
    best = trials[np.argmax([bands.power(defocus * turned.T).sum() for defocus in trials])]
    return Parallax(rotation, transpose, best * np.eye(2))
