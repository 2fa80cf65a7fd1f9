"""Partial coherence as incoherent modes.

A Gaussian source of deviation s moves the probe at random, which multiplies the mutual intensity
of two points k and k' of its far field by exp(-2 pi^2 s^2 |k - k'|^2).
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from .scan import FarField, Propagator, Scan

FWHM_PER_DEVIATION = math.sqrt(8 * math.log(2))
_NODES, _SIZES = 13, 16
_MODES = 6
"""They end an order of the source's modes, so that the blur is the same in all directions."""
_WIDEST = 2.5
"""In widths of the focused probe. There the occupancy of a few modes has levelled off."""


def principal_modes(modes: NDArray) -> tuple[NDArray, NDArray]:
    """The occupancies, falling, and the unitary matrix that makes `modes` orthogonal in that order.

    Mixing modes by a unitary matrix changes no frame.
    """
    flat = modes.reshape(len(modes), -1).astype(complex)
    powers, vectors = np.linalg.eigh(flat @ flat.conj().T)
    mixing = vectors[:, ::-1].conj().T
    # A mode that was orthogonal already keeps its phase.
    largest = np.take_along_axis(mixing, np.abs(mixing).argmax(axis=1)[:, None], axis=1)
    return powers[::-1].clip(0) / powers.sum(), mixing * np.abs(largest) / largest


def mixed(mixing: NDArray, modes: NDArray) -> NDArray:
    return np.tensordot(mixing.astype(modes.dtype), modes, 1)


def source_modes(far_field: NDArray, fwhm_px: float, count: int) -> tuple[NDArray, NDArray]:
    """The far fields of the `count` strongest modes, and the occupancies of all that there are.

    `far_field` is the coherent one, with zero frequency at `shape // 2`.
    """
    factors, occupancies = _factors(far_field, fwhm_px, count)
    modes = far_field * factors
    return mixed(principal_modes(modes)[1], modes), occupancies


def _factors(far_field: NDArray, fwhm_px: float, count: int) -> tuple[NDArray, NDArray]:
    """The source is summed by Gauss and Hermite's rule. Each pixel keeps its intensity."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    shifts = nodes * fwhm_px / FWHM_PER_DEVIATION
    down, across = (
        np.sqrt(weights)[:, None]
        * np.exp(-2j * np.pi * np.outer(shifts, np.arange(side) - side // 2) / side)
        for side in far_field.shape
    )
    rows, columns = (
        (each[:, None] * each.conj()).reshape(_NODES**2, -1) for each in (down, across)
    )
    overlaps = (rows @ np.abs(far_field) ** 2 @ columns.T).reshape((_NODES,) * 4)
    powers, vectors = np.linalg.eigh(overlaps.swapaxes(1, 2).reshape(_NODES**2, -1))
    strongest = vectors[:, ::-1][:, :count].conj().T.reshape(-1, _NODES, _NODES)
    factors = down.T @ strongest @ across
    return factors / (np.linalg.norm(factors, axis=0) + 1e-300), powers[::-1] / powers.sum()


@dataclass(frozen=True)
class Source:
    """Makes modes of a scan's lone probe, so that its size can be fitted like any other number."""

    path: Propagator
    factors: NDArray

    @classmethod
    def of(cls, scan: Scan) -> "Source | None":
        size = scan.instrument.value("source_size")
        if not size or len(scan.probe) > 1 or not isinstance(scan.optics, FarField):
            return None
        path, count = scan.optics.propagator(), scan.instrument.value("source_modes", _MODES)
        factors = _factors(path.forward(scan.probe[0]), size / scan.pixel_size, count)[0]
        return cls(path, factors.astype(scan.probe.dtype))

    def spread(self, scan: Scan) -> Scan:
        modes = self.path.backward(self.path.forward(scan.probe) * self.factors)
        return replace(scan, probe=modes, exits=None)

    def gathered(self, modes: NDArray) -> NDArray:
        """The adjoint."""
        fields = self.path.forward(modes) * self.factors.conj()
        return self.path.backward(fields.sum(axis=-3, keepdims=True))


def with_source_modes(scan: Scan) -> Scan:
    source = Source.of(scan)
    return source.spread(scan) if source else scan


def with_modes_merged(scan: Scan) -> Scan:
    """With one coherent probe, whose far field has their intensity and the strongest's phase."""
    if len(scan.probe) == 1 or not isinstance(scan.optics, FarField):
        return scan
    fields = (path := scan.optics.propagator()).forward(scan.probe)
    strongest = fields[[np.linalg.norm(fields, axis=(1, 2)).argmax()]]
    probe = path.backward(np.linalg.norm(fields, axis=0) * np.exp(1j * np.angle(strongest)))
    instrument = scan.instrument.without("source_size")
    return replace(scan, probe=probe.astype(scan.probe.dtype), exits=None, instrument=instrument)


def source_size_px(far_fields: NDArray) -> float:
    """The FWHM of the source whose first so many modes leave the strongest the same occupancy."""
    modulus = np.linalg.norm(far_fields, axis=0)

    def strongest(fwhm_px: float) -> float:
        return float(principal_modes(source_modes(modulus, fwhm_px, len(far_fields))[0])[0][0])

    widest = _WIDEST * len(modulus) * np.linalg.norm(modulus) / modulus.sum()
    target = principal_modes(far_fields)[0][0]
    sizes = np.linspace(0, widest, _SIZES)
    # The root of the other modes' share is nearly linear in the size.
    roots = np.maximum.accumulate([0.0, *(math.sqrt(1 - strongest(size)) for size in sizes[1:])])
    return float(np.interp(math.sqrt(max(1 - target, 0)), roots, sizes))
