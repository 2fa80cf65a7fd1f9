import math
from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import ndimage

from ptypy_lorepie.calibration.calibrate import calibrate
from ptypy_lorepie.cleaning.disc import fit_disc
from ptypy_lorepie.findings import Finding, codes
from ptypy_lorepie.model.geometry import Geometry

WAVELENGTH = 1.9687e-12
SIDE = 48
RADIUS_PX = 11.0
DETECTOR_PIXEL = 1e-3 / RADIUS_PX
PIXEL = WAVELENGTH / (DETECTOR_PIXEL * SIDE)
OBJECT_SIDE = 320


@dataclass(frozen=True)
class Calibrated:
    geometry: Geometry
    findings: list[Finding]

    @property
    def notes(self):
        return [each.message for each in self.findings if each.level == "note"]

    @property
    def warnings(self):
        return [each.message for each in self.findings if each.level != "note"]

    @property
    def measured(self):
        return tuple(name for name, origin in self.geometry.origins.items() if origin == "measured")

    @property
    def ambiguous(self):
        return "sign_ambiguous" in codes(self.findings)


@dataclass(frozen=True)
class Recorded:
    """Frames, and their positions in metres before any rotation."""

    frames: np.ndarray
    positions: np.ndarray
    detector_pixel: float = DETECTOR_PIXEL

    def calibrate(self, mask=None, xray=False, **given):
        sample = np.nan_to_num(self.frames[:: max(1, len(self.frames) // 200)], posinf=0)
        disc = fit_disc(sample.mean(0), mask)
        energy_ev = 1.239842e-6 / WAVELENGTH if xray else 300e3
        known = Geometry(energy_ev, xray, detector_pixel=self.detector_pixel, **given)
        return Calibrated(*calibrate(self.frames.__getitem__, self.positions, disc, known, mask))

    def with_frames(self, frames):
        return replace(self, frames=frames)


def make_specimen(name, rng):
    y, x = np.indices((OBJECT_SIDE, OBJECT_SIDE))
    grain = ndimage.gaussian_filter(rng.standard_normal(y.shape), 1.3)
    grain /= grain.std()
    dots = ndimage.gaussian_filter(1.0 * (rng.random(y.shape) < 0.004), 1.5) * 2 * np.pi * 1.5**2
    lattice = np.cos(0.7 * x + 0.15 * y) + np.cos(0.7 * y - 0.15 * x)
    exponents = {
        "dots": 0.5j * dots,
        "film": 0.1j * grain,
        "thick film": 1j * grain,
        "absorbing film": (1j - 0.25) * 0.1 * grain,
        "absorbing film with holes": -(1j - 0.25) * 0.5 * dots,
        "lattice": 0.3j * lattice,
        "lattice on a film": 0.3j * lattice + 0.1j * grain,
        "stripes": 0.2j * grain[:1] + 0 * y,
        "empty": 0j * y,
    }
    return np.exp(exponents[name])


def record(
    specimen="dots",
    *,
    defocus=6e-6,
    rotation_deg=37.0,
    transpose=False,
    astigmatism=0.0,
    angle_deg=0.0,
    step=1.6e-9,
    shape=(26, 26),
    jitter=0.0,
    counts=2e4,
    seed=0,
):
    """The stated conventions written out plainly, sharing no code with the package."""
    rng = np.random.default_rng(seed)
    obj = make_specimen(specimen, rng)
    unturned = step * np.indices(shape).reshape(2, -1).T
    unturned = unturned + jitter * step * rng.uniform(-1, 1, unturned.shape)
    y, x = unturned.T[::-1] if transpose else unturned.T
    cos, sin = math.cos(math.radians(rotation_deg)), math.sin(math.radians(rotation_deg))
    centres = np.stack([y * cos + x * sin, -y * sin + x * cos], axis=1) / PIXEL
    centres += OBJECT_SIDE / 2 - centres.mean(0)
    ky, kx = np.meshgrid(*[np.fft.fftfreq(SIDE, PIXEL)] * 2, indexing="ij")
    focus = defocus + astigmatism * np.cos(2 * (np.arctan2(ky, kx) - math.radians(angle_deg)))
    lit = np.clip(RADIUS_PX + 0.5 - np.hypot(ky, kx) * PIXEL * SIDE, 0, 1)
    spectrum = np.sqrt(lit / lit.sum()) * np.exp(1j * np.pi * WAVELENGTH * focus * (ky**2 + kx**2))
    frames = []
    for centre in centres:
        row, column = np.round(centre).astype(int)
        dy, dx = (centre - (row, column)) * PIXEL
        probe = np.fft.fftshift(np.fft.ifft2(spectrum * np.exp(-2j * np.pi * (ky * dy + kx * dx))))
        patch = obj[row - SIDE // 2 : row + SIDE // 2, column - SIDE // 2 : column + SIDE // 2]
        frames.append(np.fft.fftshift(np.abs(np.fft.fft2(probe * patch)) ** 2))
    return Recorded(rng.poisson(counts * np.array(frames)).astype(np.uint16), unturned)


@pytest.fixture(scope="session", name="record")
def record_fixture():
    return record


@pytest.fixture(scope="session")
def dots():
    """Rotation 37 degrees, not transposed, 6 um of underfocus."""
    return record()


@pytest.fixture(scope="session")
def dots_flags():
    return ["--energy", "300keV", "--semiangle", "1mrad", "--step", "1.6nm"]


@pytest.fixture(scope="session")
def rotavirus(real_data):
    """Reads the part of the scan that two slices select."""
    import h5py

    def read(rows, columns):
        with h5py.File(real_data / "rotavirus" / "scan.h5") as file:
            frames = file["data"][rows, columns]
        positions = 3.125e-9 * np.indices((64, 64))[:, rows, columns].reshape(2, -1).T
        return Recorded(frames.reshape(-1, 256, 256), positions, 16.54e-6)

    return read
