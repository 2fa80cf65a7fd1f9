"""Results of formats 1 and 2, and Ptypy's own, which hold neither findings nor an instrument."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from .. import physics
from ..findings import Finding
from ..model.geometry import Geometry
from ..model.instrument import Estimate, Instrument

_WARNING, _VERDICT = "Warning: ", "Validation: "


def findings_of(notes: Sequence[str]) -> dict[str, Any]:
    """A result's `findings` and `sound`. Only the verdict's kind can be told from its words."""
    findings, sound = [], None
    for line in notes:
        if line.startswith(_WARNING):
            findings.append(Finding("warning", line.removeprefix(_WARNING), "warning"))
        elif line.startswith(_VERDICT):
            findings.append(Finding("unchecked" if "not checked" in line else "verdict", line))
            if "That is" in line:
                sound = "That is sound" in line
        else:
            findings.append(Finding("note", line))
    return {"findings": tuple(findings), "sound": sound}


def recorded_instrument(result: Any) -> Instrument:
    """What the result's geometry, settings and report say was given or found."""
    known: dict[str, Any] = {each.name: result.geometry.get(each.name) for each in fields(Geometry)}
    known |= {"origins": result.origins, "errors": {}}
    instrument = Instrument(Geometry(**known), binning=result.settings.get("bin") or 1)
    # An engine's result has no settings to show which of these were given.
    for name, setting in (("thickness", "thickness"), ("blur_px", "detector_blur")):
        if name in result.report and result.settings:
            is_given = result.settings.get(setting, "auto") != "auto"
            instrument.terms[name] = Estimate(
                result.report[name], "given" if is_given else "measured"
            )
    return instrument


def instrument_of(result: Any, frames: NDArray, positions: NDArray) -> Instrument:
    """What it takes to predict `frames`, beside the result's slices and blur."""
    instrument = Instrument(binning=result.settings.get("bin") or 1)
    if wavelength := result.geometry.get("wavelength"):
        instrument.geometry = Geometry(energy_ev=physics.photon_energy_ev(wavelength), xray=True)
    names = [[f"descan_{scan}_{axis}_px" for axis in "yx"] for scan in ("slow", "fast")]
    across = np.array([[result.geometry.get(name, 0) for name in row] for row in names])
    if across.any():
        descan = _descan(result, across, frames, positions) / instrument.binning
        instrument.terms["descan"] = Estimate(descan, "file")
    return instrument


def _descan(result: Any, across: NDArray, frames: NDArray, positions: NDArray) -> NDArray:
    """From the disc's motion `across` the whole scan, along each of its axes."""
    turn = result.geometry.get("rotation", 0.0), result.geometry.get("transpose", False)
    axes = physics.raster_positions(np.eye(2), 1.0, *turn)
    spans = np.ptp(result.positions @ axes.T, axis=0)
    rates = across / np.where(spans > 1e-6 * result.pixel_size, spans, np.inf)[:, None]
    if "region" in result.settings:
        # The whole scan's size was not stored, so the frames must show what share the region is.
        places = (positions - positions.mean(axis=0)) @ axes.T
        moved = np.array([ndimage.center_of_mass(frame) for frame in frames])
        moved = np.nan_to_num(moved - np.nanmean(moved, axis=0)).ravel()
        shares = np.linalg.lstsq((places[:, None] * rates.T).reshape(-1, 2), moved, rcond=None)[0]
        rates = rates * shares.clip(0, 1)[:, None]
    slopes = rates.T @ axes
    return np.c_[slopes, -slopes @ result.positions.mean(axis=0)]
