"""The scan's orientation as a known probe shows it, whatever the beam and the optics.

One modulus projection from an empty field gives each frame's own rough view of the specimen. The
views of two overlapping probes then match at the offset between their true positions.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from .. import physics
from ..model.disc import Disc
from .bright_field import read_bright_field
from .centre_of_mass import curl_free_orientations
from .measure import FINE_STEP, SIGNIFICANT
from .significance import sign_test
from .spectrum import Spectrum, covers_an_area

_MOST_PAIRS, _MOST_SIDE = 300, 64  # These bound the time.
_NEAREST_PX = 2.0  # What stays with the probe matches at smaller offsets, in any orientation.
_MOST_WIDTHS = 0.6  # Of the probe, between two that are compared.
_LEAST_TURN = 0.1  # In radians. Less is within the accuracy.
_ROTATIONS = np.radians(np.arange(-179, 181))


@dataclass(frozen=True)
class Turn:
    rotation: float
    transpose: bool


def better_turn(frames: NDArray, probe: NDArray, places_px: NDArray, given: Turn) -> Turn | None:
    """The orientation that fits significantly better than `given`, and twice as well, if any.

    `frames` are centred, and `places_px` are their positions before any rotation.
    """
    side = min(len(probe), _MOST_SIDE)
    first, second = _overlapping(places_px, probe)
    if len(first) <= SIGNIFICANT**2:
        return None
    views = _views(frames, probe, side)
    maps = fft.ifft2(views[first] * views[second].conj()).real
    offsets = (places_px[second] - places_px[first]) * side / len(probe)

    def turned(turn: Turn) -> NDArray:
        return physics.raster_positions(offsets, 1.0, turn.rotation, turn.transpose)

    def matches(*turns: Turn) -> NDArray:
        y, x = np.array([turned(turn) for turn in turns]).transpose(2, 0, 1)
        points = np.broadcast_arrays(np.arange(len(maps)), y, x)
        return ndimage.map_coordinates(maps, points, output=float, order=1, mode="grid-wrap")

    turns = [Turn(float(angle), transpose) for transpose in (False, True) for angle in _ROTATIONS]
    best = turns[matches(*turns).sum(axis=1).argmax()]
    # A mirror leaves the pairs along its axis as they are.
    moved = np.hypot(*(turned(best) - turned(given)).T) > np.hypot(*offsets.T) * _LEAST_TURN
    rival, own = matches(best, given)[:, moved]
    is_sure = min(sign_test(rival), sign_test(rival - own)) > SIGNIFICANT
    return best if is_sure and rival.sum() > 2 * own.sum() else None


def mirrored_turn(frames: NDArray, disc: Disc, places_px: NDArray, given: Turn) -> Turn | None:
    """A probe in focus gives no views, but the centre of mass still shows the other handedness.

    The rotation is known only up to half a turn.
    """
    positions = places_px * disc.radius_px / frames.shape[-1]
    field = read_bright_field(frames.__getitem__, np.arange(len(frames)), positions, disc, None)
    if not (field and covers_an_area(field.positions)):
        return None
    spectrum = Spectrum(field)
    found = curl_free_orientations(spectrum) if spectrum.step <= FINE_STEP else []
    if found and found[0].significance > SIGNIFICANT and found[0].transpose != given.transpose:
        return Turn(found[0].rotation, found[0].transpose)
    return None


def _views(frames: NDArray, probe: NDArray, side: int) -> NDArray:
    """The central `side` x `side` frequencies of conj(probe) x the change in the exit wave."""
    probe = fft.ifftshift(probe)
    moduli = np.sqrt(fft.ifftshift(frames, (1, 2)), dtype=np.float32)
    mean = moduli.mean(axis=0)
    # Each frame's share of the mean, as the beam may flicker.
    moduli -= mean * (np.tensordot(moduli, mean) / (np.vdot(mean, mean) or 1))[:, None, None]
    phases = np.exp(1j * np.angle(fft.fft2(probe))).astype(np.complex64)
    kept = np.rint(fft.fftfreq(side) * side).astype(int)
    views = np.array(
        [fft.fft2(probe.conj() * fft.ifft2(each * phases))[np.ix_(kept, kept)] for each in moduli]
    )
    power = np.mean(np.abs(views) ** 2, axis=0)
    views /= np.sqrt(power + 0.1 * (power.mean() or 1))
    return views / np.linalg.norm(views, axis=(1, 2), keepdims=True).clip(1e-30)


def _overlapping(places: NDArray, probe: NDArray) -> tuple[NDArray, NDArray]:
    """Pairs that share much of their light, at many offsets so that no lattice fits by chance."""
    first, second = np.triu_indices(len(places), 1)
    distances = np.hypot(*(places[first] - places[second]).T)
    intensity = np.abs(probe) ** 2
    width = intensity.sum() / np.linalg.norm(intensity)
    reach = min(
        max(_MOST_WIDTHS * width, np.sort(distances)[: 3 * len(places)].max()), len(probe) / 2
    )
    usable = np.flatnonzero((distances > _NEAREST_PX) & (distances <= reach))
    chosen = np.random.default_rng(0).permutation(usable)[:_MOST_PAIRS]
    return first[chosen], second[chosen]
