"""Specimens made of single atoms, for false_atoms.py. Lengths are in angstroms.

Atoms are rows of (y, x, atomic number, atoms in the column), about the middle of the scan.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ptypy_lorepie import physics, simulate

_DEBYE_WALLER = 0.6
_REACH = 30.0


@dataclass(frozen=True)
class Optics:
    kev: float
    mrad: float
    step: float
    defocus: float
    frames: int = 24
    side: int = 48

    @property
    def wavelength(self) -> float:
        return physics.electron_wavelength(self.kev * 1e3) * 1e10

    @property
    def pixel(self) -> float:
        """The disc fills half of the frame."""
        return self.wavelength / (4e-3 * self.mrad)

    @property
    def width(self) -> float:
        return (self.frames - 1) * self.step

    def phase(self, atoms: NDArray) -> NDArray:
        """Screened Coulomb potentials, with about the right mean for each element."""
        side = 2 * round(_REACH / self.pixel)
        k = fft.fftfreq(side, self.pixel)
        squared, spectrum = k[:, None] ** 2 + k**2, 0j
        for number in np.unique(atoms[:, 2]):
            y, x, _, count = atoms[atoms[:, 2] == number].T
            down, across = (np.exp(-2j * np.pi * np.outer(k, each)) for each in (y, x))
            factor = 0.0957 * number / (squared + 0.23 * (number / 6) ** 0.4)
            spectrum = spectrum + factor * ((down * count) @ across.T)
        spectrum = spectrum * np.exp(-_DEBYE_WALLER * squared / 4)
        scale = self.wavelength * (1 + self.kev / 511) / self.pixel**2
        return scale * fft.fftshift(fft.ifft2(spectrum).real)

    def scan(self, phase: NDArray, dose: float, seed: int = 0, noise: bool = True):
        return simulate(
            specimen=phase,
            scan_shape=(self.frames, self.frames),
            frame_size=self.side,
            energy=f"{self.kev}keV",
            semiangle=f"{self.mrad}mrad",
            detector_pixel=f"{4 * self.mrad / self.side}mrad",
            step=f"{self.step}A",
            defocus=f"{self.defocus}A",
            fluence=f"{dose}e/A2",
            seed=seed,
            noise=noise,
        )


def lattice(cell: NDArray, basis: NDArray, degrees: float, shift: NDArray) -> NDArray:
    """The `basis` at every point of a lattice whose vectors are the rows of `cell`, turned."""
    points = (np.indices((41, 41)).reshape(2, -1).T - 20) @ cell
    atoms = np.tile(np.array(basis, float), (len(points), 1))
    atoms[:, :2] += np.repeat(points, len(basis), axis=0) + shift
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    atoms[:, :2] = atoms[:, :2] @ [[cos, -sin], [sin, cos]]
    return atoms[np.abs(atoms[:, :2]).max(axis=1) < _REACH]


def hexagonal(constant: float) -> NDArray:
    return constant * np.array([[0, 1], [3**0.5 / 2, 0.5]])


def monolayer(kind: str, degrees: float, shift: NDArray) -> NDArray:
    constant, first, second = {
        "graphene": (2.46, (6, 1), (6, 1)),
        "MoS2": (3.16, (42, 1), (16, 2)),
        "WSe2": (3.28, (74, 1), (34, 2)),
    }[kind]
    basis = [(0, 0, *first), (constant / 3**0.5, 0, *second)]
    return lattice(hexagonal(constant), basis, degrees, shift)


def bilayer(kind: str, twist: float, rng: np.random.Generator) -> NDArray:
    start = rng.uniform(0, 60)
    return np.concatenate([monolayer(kind, start + t, rng.uniform(0, 3, 2)) for t in (0, twist)])


def flake(kind: str, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
    """A monolayer over half of the field, and the columns that it lacks: one in 25."""
    atoms = monolayer(kind, rng.uniform(0, 60), rng.uniform(0, 3, 2))
    atoms = atoms[atoms[:, 1] + 0.2 * atoms[:, 0] < 0]
    missing = rng.random(len(atoms)) < 0.04
    return atoms[~missing], atoms[missing]


def framework(kind: str, rng: np.random.Generator) -> NDArray:
    """Nodes joined by benzene rings, four cells deep: a "square" net with zinc, or a "honeycomb"
    of light atoms alone."""
    if kind == "square":
        cell, nodes, bonds = 14.0 * np.eye(2), [(0, 0)], [(14.0, 0), (0, 14.0)]
        node = [(y, x, 30, 4) for y in (-1.1, 1.1) for x in (-1.1, 1.1)] + [(0, 0, 8, 4)]
    else:
        cell, nodes = hexagonal(17.0), [(0, 0), (17 / 3**0.5, 0)]
        bonds = [17 / 3**0.5 * np.array([np.cos(t), np.sin(t)]) for t in np.radians([0, 120, 240])]
        node = [(1.4 * np.cos(t), 1.4 * np.sin(t), 7, 4) for t in np.radians(range(0, 360, 60))]
    basis = [(y + at[0], x + at[1], *rest) for at in nodes for y, x, *rest in node]
    for bond in np.array(bonds):
        length, angle = np.hypot(*bond), np.arctan2(bond[1], bond[0])
        ring = 1.4 * np.exp(1j * np.radians(range(0, 360, 60)))
        chain = [side * far for far in np.arange(2.9, length / 2 - 2, 1.4) for side in (-1, 1)]
        places = (np.append(ring, chain) + length / 2) * np.exp(1j * angle)
        basis += [(each.real, each.imag, 6, 4) for each in places]
    return lattice(cell, basis, rng.uniform(0, 90), rng.uniform(0, 14, 2))


def guests(host: NDArray, width: float, numbers: list[int], rng: np.random.Generator) -> NDArray:
    """Single atoms within a square of `width`, 3 A from the host and 5 A from each other."""
    found = np.zeros((0, 4))
    for place in rng.uniform(-width / 2, width / 2, (2000, 2)):
        gaps = (np.hypot(*(each[:, :2] - place).T).min(initial=np.inf) for each in (host, found))
        if len(found) < len(numbers) and next(gaps) > 3 and next(gaps) > 5:
            found = np.vstack([found, [*place, numbers[len(found)], 1]])
    return found
