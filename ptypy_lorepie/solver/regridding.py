"""A scan at other positions, with an object that follows them. Every rank makes the same calls."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from ..model.forward import power
from ..model.instrument import Instrument
from ..model.scan import Scan
from ..parallel.pool import WorkerPool
from .selection import all_centres

_SPARE_PX = 2
_VECTORS = ("drift", "row_offsets", "jump")
"""The terms that are moves of the positions."""


def with_room(scan: Scan, pool: WorkerPool, spare_px: int = _SPARE_PX) -> Scan:
    """With the object's edge continued until it lies so far beyond every patch."""
    corners = replace(scan, centres_px=all_centres(scan, pool)).corners()
    before = np.maximum(spare_px - corners.min(axis=0), 0)
    after = np.maximum(
        corners.max(axis=0) + scan.probe.shape[1:] + spare_px - scan.obj.shape[1:], 0
    )
    if not (before.any() or after.any()):
        return scan
    return scan.on_part(
        np.pad(scan.obj, [(0, 0), *zip(before, after, strict=True)], "edge"), -before
    )


def emptied(scan: Scan) -> Scan:
    return replace(scan, obj=np.full_like(scan.obj, np.abs(scan.obj).mean()))


def moved(scan: Scan, moves_px: NDArray, pool: WorkerPool) -> Scan:
    """With each of this rank's frames moved over an object that stays."""
    nominal = None if scan.nominal_px is None else scan.nominal_px + moves_px
    return with_room(replace(scan, centres_px=scan.centres_px + moves_px, nominal_px=nominal), pool)


def mapped(scan: Scan, matrix: NDArray, pool: WorkerPool, zoom: float = 1.0) -> Scan:
    """With `matrix` applied to the positions and the object, on pixels `zoom` times as fine.

    The probe stays as it is.
    """
    centres, in_pixels = all_centres(scan, pool), zoom * matrix
    # A whole pixel, so that a half turn needs no interpolation.
    pivot = centres.mean(axis=0).round()
    whole = np.round((centres - pivot) @ in_pixels.T)
    first = whole.min(axis=0) - np.array(scan.probe.shape[1:]) // 2 - _SPARE_PX
    shape = (np.ptp(whole, axis=0) + scan.probe.shape[1:] + 2 * _SPARE_PX).astype(int)
    back = np.linalg.inv(in_pixels)

    def resampled(layer: NDArray) -> NDArray:
        offset = pivot + back @ first
        return ndimage.affine_transform(layer, back, offset, tuple(shape), order=5, mode="nearest")

    def placed(places_px: NDArray) -> NDArray:
        return (np.reshape(places_px, (-1, 2)) - pivot) @ in_pixels.T - first

    pixel_size = scan.pixel_size / zoom
    return replace(
        scan,
        obj=np.array(pool.share(resampled, list(scan.obj))),
        centres_px=placed(scan.centres_px),
        nominal_px=None if scan.nominal_px is None else placed(scan.nominal_px),
        origin=matrix @ (scan.origin + pivot * scan.pixel_size) + first * pixel_size,
        pixel_size=pixel_size,
        instrument=_mapped_terms(scan.instrument, matrix),
    )


def _mapped_terms(instrument: Instrument, matrix: NDArray) -> Instrument:
    terms = instrument.terms
    changed = {
        n: replace(terms[n], value=np.dot(terms[n].value, matrix.T)) for n in _VECTORS if n in terms
    }
    if descan := terms.get("descan"):
        slopes = descan.value[:, :2] @ np.linalg.inv(matrix)
        changed["descan"] = replace(descan, value=np.c_[slopes, descan.value[:, 2]])
    return instrument.copy(**changed)


def twin(scan: Scan, pool: WorkerPool) -> Scan:
    """The negative image, turned by 180 degrees. Only multiple scattering tells the two apart."""
    turned = mapped(scan, -np.eye(2), pool)
    shift = 1 - np.array(scan.probe.shape[1:]) % 2
    probe = np.roll(scan.probe[:, ::-1, ::-1], shift, (1, 2)).conj()
    geometry = scan.instrument.geometry
    aberrations = ("defocus", "astigmatism", "coma", "trefoil", "cs")
    negated = {name: -value for name in aberrations if (value := geometry.value(name))}
    turned.instrument.geometry = replace(geometry.turned(np.pi), **negated)
    return replace(turned, obj=turned.obj[::-1].conj(), probe=probe)


def strained_probe(probe: NDArray, strain: NDArray) -> NDArray:
    """With the defocus and astigmatism that cast the same shadow of an object with this strain."""
    spectrum = fft.fft2(probe)
    weights = power(spectrum).sum(axis=0)
    frequencies = np.array(np.meshgrid(*map(fft.fftfreq, weights.shape), indexing="ij"))
    frequencies -= np.tensordot(frequencies, weights / weights.sum())[:, None, None]
    places = np.indices(weights.shape) - np.array(weights.shape)[:, None, None] // 2
    # Where the ray at each frequency meets the specimen, times its weight.
    rays = (spectrum.conj() * fft.fft2(places[:, None] * probe)).real.sum(axis=1)
    moments = np.einsum("ayx,byx,yx->ab", frequencies, frequencies, weights)
    focus = np.einsum("ayx,byx->ab", rays, frequencies) @ np.linalg.pinv(moments)
    phase = -np.pi * np.einsum("ayx,ab,byx->yx", frequencies, strain @ focus, frequencies)
    return fft.ifft2(spectrum * np.exp(1j * phase)).astype(probe.dtype)
