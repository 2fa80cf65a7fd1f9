"""Checkpoints of formats 1 and 2, which hold no instrument.

They know their run by its cleaned frames and its measured geometry, and by all of its settings,
whether given or not. A later version may clean and measure otherwise.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize

from ..findings.calibration import GEOMETRY_DOUBTS
from ..findings.run import checkpoint_frames_differ
from ..model.geometry import Geometry
from ..model.gradients import NEITHER_HALF
from ..model.instrument import Estimate
from ..pipeline import identity
from ..pipeline.resuming import SavedRun
from ..pipeline.solve import Run
from ..pipeline.thickness import depth_of_field
from ..preparation import Experiment, prepare
from ..readers import FrameSource
from ..settings.geometry import GEOMETRY_FIELDS
from ..solver.gradient_pass import gradient_pass, rounded_shifts
from ..solver.search import EPIE_START, LOREPIE_START
from ..solver.selection import central_part
from ..solver.validation import validate

_FILLED_IN: dict[str, dict[str, float]] = {
    "adaptive": {"iterations": 100},
    "epie": {"iterations": 50, "probe_step": 0.01, "object_step": 0.1},
    "lorepie": {
        "iterations": 50,
        "probe_step": 0.01,
        "object_step": 0.03,
        "keep_amplitude": 0.05,
        "keep_phase": 0.05,
    },
}
"""The defaults that were stored as if they had been given, and that may change. Never edit them."""
_RENAMED = {
    "course_0_age": "control_0_sweeps",
    "course_0_caution": "control_0_step_scale",
    "course_0_settled": "control_0_converged",
    "course_": "control_",
    "response_": "noise_",
    "_marked": "_last_checked",
}
"""What format 1 calls the adaptive method's records and their fields."""
_TERMS = {
    "noise_0_offset": "poisson_offset",
    "noise_0_background": "background",
    "noise_0_blur_px": "blur_px",
    "noise_0_jitter": "jitter",
    "probe_0_incoherence": "incoherence",
}
_SAME = 1e-6
"""Another processor may measure the geometry differently in the last digits."""
_CHECKED_FRAMES, _SURE = 256, 5
_WORSE = 1.1


class FormerRun(SavedRun):
    def compare_settings(self, now: dict[str, Any]) -> None:
        then = self.saved.identity["settings"]
        usual = _FILLED_IN[then["method"]]
        given = {key: value for key, value in then.items() if key in now or value != usual.get(key)}
        self.refuse(identity.settings_differences(given, now))

    def prepare(self, data: Any, identify: Callable[[FrameSource], dict[str, Any]]) -> Experiment:
        """With the framing, the geometry and the number of slices that the saved run had."""
        prepared = partial(
            prepare, data, self.settings, self.pool, keep_blank_rows=True, pad_cut_disc=False
        )
        experiment = prepared(on_open=identify)
        if known := self._geometry(experiment.geometry):
            doubts = [each for each in experiment.findings if each.code in GEOMETRY_DOUBTS]
            experiment = prepared(known=known)
            doubts = [each for each in doubts if each not in experiment.findings]
            experiment = replace(experiment, findings=(*experiment.findings, *doubts))
        self.refuse(self._differences(experiment))
        if not self.settings.thickness:
            return experiment
        slices = Estimate(
            len(self.saved.snapshot.obj), "given" if self.settings.slices else "assumed"
        )
        instrument = experiment.instrument.copy(slices=slices)
        instrument.terms.setdefault("thickness", Estimate(0.0, "assumed"))  # Until `restore`.
        return replace(experiment, instrument=instrument)

    def restore(self, run: Run) -> None:
        state = self.saved.snapshot.method
        for old, new in _RENAMED.items():
            state = {key.replace(old, new): value for key, value in state.items()}
        instrument, method = run.scan.instrument, run.settings.method
        if method == "adaptive":
            # Format 1 fitted all frames of its one scan from the start.
            state.setdefault("held_0_flags", np.zeros(state["layout"][0], bool))
            for key, name in _TERMS.items():
                if key in state and np.max(state[key]) > 0 and not instrument.is_given(name):
                    instrument.measured(name, state[key] if state[key].ndim else float(state[key]))
        elif "choice" not in state:
            # Format 1 had no search, and its defaults are where the search starts.
            state["choice"] = np.array(LOREPIE_START if method == "lorepie" else EPIE_START)
            state["search"] = np.array([np.inf, 0])
        run.restore(replace(self.saved.snapshot, method=state), instrument.terms)
        if self.settings.thickness == "auto":
            run.scan.instrument.terms["thickness"] = self._thickness(run)
        counts = identity.of_all_ranks(run.experiment.frames, run.pool)
        if counts != self.saved.identity["data"]["counts"]:
            if not self._fits_its_frames(run):
                self.refuse(["the data's frames hold other counts"])
            run.add(checkpoint_frames_differ(self.version))

    def _geometry(self, now: Geometry) -> Geometry | None:
        """The saved one, if anything in it is now measured otherwise."""
        then = self.saved.identity["data"]["geometry"]
        changed = {
            key: then.get(key)
            for key in GEOMETRY_FIELDS
            if now.origins.get(key) not in ("given", "file")
            and not np.isclose(then.get(key, 0), now.value(key) or 0, _SAME, 0)
        }
        if not changed:
            return None
        values = {GEOMETRY_FIELDS[key]: value for key, value in changed.items()}
        origins = {key: origin for key, origin in now.origins.items() if key not in changed}
        return replace(now, **values, origins=origins).with_values("measured", **values)

    def _differences(self, experiment: Experiment) -> list[str]:
        then, side = self.saved.identity["data"], len(experiment.mean_frame)
        if then["frames"] != (now := f"{len(experiment.positions)} of {side} x {side} pixels"):
            return [f"the data's frames were {then['frames']} and are now {now}"]
        # Format 1 took a file's two steps as a list of positions. The path vouches for them.
        for key in sorted(then["geometry"].keys() & experiment.geometry.origins.keys()):
            before, after = then["geometry"][key], experiment.geometry.value(key)
            if not np.isclose(before, after, _SAME, 0):
                return [f"the data's {key} was {before:.6g} and is now {after:.6g} (SI)"]
        path_px = np.linalg.norm(np.diff(experiment.centres_px, axis=0), axis=1).sum()
        is_same = np.isclose(then["path_px"], path_px, _SAME, 0)
        return [] if is_same else ["the data's positions have changed"]

    def _thickness(self, run: Run) -> Estimate:
        """A measured one was not stored, but the saved slices fit best with it."""
        middle, pool = central_part(run.scan, run.pool, _CHECKED_FRAMES), run.pool
        if middle.slices == 1:
            return Estimate(0.0, "measured")

        def misfit(depths: float) -> float:
            middle.instrument.measured("thickness", depths * depth)
            return -validate(middle, pool).score

        # Unless their number was given, there were two slices for each depth of field.
        depth, most = depth_of_field(run.experiment), middle.slices / 2
        bounds = (0.25, 32) if self.settings.slices else (most - 0.75, most)
        return Estimate(optimize.minimize_scalar(misfit, bounds=bounds).x * depth, "measured")

    def _fits_its_frames(self, run: Run) -> bool:
        """Frames that are now cleaned otherwise are known by the saved estimate's fitting them."""
        scan, pool, subpixel = run.scan, run.pool, run.method.subpixel
        fit = validate(central_part(scan, pool, _CHECKED_FRAMES), pool, subpixel)
        if not fit.score > _SURE * fit.standard_error:
            return False
        if self.version == "0.1.0":  # It left offsets and shadows in, so its error was another.
            return True
        halves, shifts = np.full(len(scan.frames), NEITHER_HALF), rounded_shifts(scan.shifts_px())
        errors = gradient_pass(scan, pool, halves, shifts * subpixel)[1][:, 0]
        total, frames = pool.sum(np.array([errors.sum(), len(errors)]))
        return total / frames < _WORSE * run.errors[-1][0]
