"""One scan of a batch, reconstructed with what the others have shown of the microscope."""

import math
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..atomic import remove_stale_scratch, write_all
from ..calibration.result import CalibrationResult
from ..cleaning.frames import CleanFrames
from ..errors import EmptyField, InputError
from ..findings import Finding, codes
from ..findings import batch as say
from ..model.geometry import Geometry
from ..output.destination import Destination
from ..output.result import Result
from ..parallel.memory import release_freed_memory
from ..pipeline.job import Part, carry_out
from ..preparation.guide import Calibration
from ..readers import open_frames
from ..settings import Settings
from .layout import Layout
from .micrographs import images_of
from .microscope import FLAWS, SAME_PIXEL, SAME_TURN, Microscope, rounded_pixel

_OTHER_ORIENTATION = {"rotation_contradicted", "scan_mirrored"}


@dataclass
class _Member(Part):
    microscope: Microscope
    shared: dict[str, Any]
    """The settings that come from the microscope, and not from the user."""
    differences: tuple[Finding, ...] = ()

    def optics(self, own: Geometry, cleaned: CleanFrames) -> Geometry:
        usual = self.microscope.values.get("detector_pixel")
        if not (usual and own.detector_pixel and own.origins["detector_pixel"] == "measured"):
            return own
        if math.isclose(own.detector_pixel, usual, rel_tol=SAME_PIXEL):
            return own.with_values("measured", detector_pixel=usual)
        self.differences = (say.differs_from_batch("detector_pixel", own.detector_pixel, usual),)
        return own

    def calibrated(self, known: Geometry, calibration: Calibration) -> CalibrationResult:
        """With the microscope's orientation, unless the frames show another."""
        values = {name: self.microscope.values.get(name) for name in ("rotation", "transpose")}
        shared = known.filled("measured", **values)
        try:
            found, said = calibration(shared)
        except InputError as error:
            if isinstance(error, EmptyField) or shared == known:
                raise
            return self._alone(shared, *calibration(known))
        if codes(said) & _OTHER_ORIENTATION and shared != known:
            return self._alone(shared, *calibration(known))
        if known.rotation is None and shared.rotation is not None:
            found.errors["rotation"] = self.microscope.rotation_error
            said = [each for each in said if each.code != "sign_given"]
            said = [_of_the_batch(each) for each in said]
        return found, [*self.microscope.findings, *self.differences, *said]

    def _alone(self, usual: Geometry, own: Geometry, said: list[Finding]) -> CalibrationResult:
        (rotation, transpose), (turn, is_transposed) = usual.orientation, own.orientation
        if is_transposed != transpose:
            said.append(say.mirrored_against_batch())
        elif abs(math.remainder(turn - rotation, math.tau)) > SAME_TURN:
            said.append(say.differs_from_batch("rotation", turn, rotation))
        return own, [*self.differences, *said]

    def amended(self, result: Result) -> Result:
        """What was handed to the run as settings was measured, and not given."""
        instrument = result._instrument
        assert instrument
        for table in (instrument.corrections, instrument.terms):
            for name in table:
                if {"blur_px": "detector_blur"}.get(name, name) in self.shared:
                    table[name] = replace(table[name], origin="measured")
        settings = {name: v for name, v in result.settings.items() if name not in self.shared}
        return replace(result, settings=settings)


def _of_the_batch(finding: Finding) -> Finding:
    """The same doubt, under the same code, but of a sign that the user has not given."""
    if finding.code != "negative_geometry":
        return finding
    return replace(finding, message=say.sign_against_batch())


def reconstructed(
    data: Path,
    settings: Settings,
    name: str,
    layout: Layout,
    microscope: Microscope | None,
    pixel_size: float | None,
) -> dict[str, Any]:
    """Write the scan's result and its micrographs, and return the fields of its `Outcome`."""
    start, member = time.monotonic(), Part()
    if microscope is not None:
        member = _Member(microscope, _shared_settings(microscope, data, settings))
        settings = replace(settings, **member.shared)
    try:
        result = _result(data, settings, layout.result(name), member)
    except EmptyField:
        return {
            "status": "unsound",
            "findings": (say.empty_field(),),
            "seconds": time.monotonic() - start,
        }
    pixel_size = pixel_size or rounded_pixel(result.pixel_size)
    images = images_of(result, layout, name, pixel_size)
    for path in images:
        remove_stale_scratch(path)
    write_all(images)
    release_freed_memory()
    return _figures(result) | {"pixel_size": pixel_size, "seconds": time.monotonic() - start}


def _shared_settings(microscope: Microscope, data: Path, settings: Settings) -> dict[str, Any]:
    """The detector's flaws, if this scan's is the same detector."""
    with open_frames(data, dataset=settings.dataset) as source:
        if list(source.frame_shape) != microscope.frame_shape:
            return {}
    shared = {name: value for name, value in microscope.values.items() if name in FLAWS}
    if microscope.bad_pixels:
        mask = np.ones(microscope.frame_shape, bool)
        mask.flat[microscope.bad_pixels] = False
        shared |= {"mask": mask, "mask_marks": "good"}
    return shared


def _result(data: Path, settings: Settings, path: Path, member: Part) -> Result:
    anew = Destination.at(path, overwrite=True)
    if anew.checkpoint.exists():
        # It may be of other frames or settings, and is then of no use.
        with suppress(InputError):
            return carry_out(data, settings, replace(anew, resume=True), None, False, part=member)
    return carry_out(data, settings, anew, None, False, part=member)


def _figures(result: Result) -> dict[str, Any]:
    geometry, instrument = result.geometry, result._instrument
    assert instrument
    moved = np.add(*(instrument.value(name, np.zeros(2)) for name in ("drift", "jump")))
    findings = tuple(each for each in result.findings if each.level != "note")
    return {
        "status": "sound" if result.sound else "unsound",
        # The verdict says why a result with no fault is not called sound.
        "findings": findings + result.findings[-1:] * (result.sound is None),
        "score": result.validation and float(result.validation.score),
        "resolution": result.resolution or (result.half_sets and result.half_sets.resolution),
        "resolution_error": result.resolution_error,
        "defocus": geometry.get("defocus"),
        "drift": float(np.linalg.norm(moved)) if instrument.value("surveyed") else None,
        "thickness": result.report.get("thickness") if result.slices is not None else None,
        "counts": geometry["fluence"] * geometry["used_step"] ** 2,
        "energy_ev": geometry.get("energy_ev"),
    }
