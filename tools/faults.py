"""The faults of docs/troubleshooting.md: how each is made, what it is called, and its mend.

tools/fault_pictures.py draws them, and tests/docs/test_troubleshooting.py follows each mend.
"""

import pickle
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ptypy_lorepie import Result, metrics, reconstruct, simulate
from ptypy_lorepie.simulation.scan import Simulation

PARTICLE = {"scan_shape": (16, 16), "frame_size": 48, "step": "2.5nm", "fluence": "200e/A2"}
PARTICLE |= {"seed": 3}
CRYSTAL = PARTICLE | {"specimen": "crystal", "step": "0.6A", "defocus": "5nm"}
CRYSTAL |= {"fluence": "5e4e/A2"}
HOLOGRAM = {"focus_distance": "3.65mm", "energy": "12.7keV", "xray": True}
HOLOGRAM |= {"scan_shape": (6, 6), "frame_size": 64}

_SIMULATIONS: dict[bytes, Simulation] = {}
_RESULTS: dict[bytes, Result] = {}


def simulated(scan: dict[str, Any]) -> Simulation:
    key = pickle.dumps(scan)
    if key not in _SIMULATIONS:
        _SIMULATIONS[key] = simulate(**scan)
    return _SIMULATIONS[key]


def run(frames: NDArray, settings: dict[str, Any]) -> Result:
    """Many mends lead back to the same sound scan, which is reconstructed once."""
    settings = {name: value for name, value in sorted(settings.items()) if value is not None}
    key = pickle.dumps((frames.astype(np.float32).tobytes(), frames.shape, settings))
    if key not in _RESULTS:
        _RESULTS[key] = reconstruct(frames, **settings, workers=1, progress=False)
    return _RESULTS[key]


@dataclass(frozen=True)
class Fault:
    code: str | None
    """Of the finding that names it."""
    scan: dict[str, Any]
    """The keywords of `simulate`."""
    stored: Callable[[NDArray], NDArray] = np.asarray
    """What has happened to the frames on their way into the file."""
    given: dict[str, Any] = field(default_factory=dict)
    """What the user gives in place of the true settings. None leaves one out."""

    give: dict[str, Any] = field(default_factory=dict)
    """The settings that mend it. None leaves one out."""
    repair: str = ""
    """Or the line of Python that mends the stored `frames`."""
    record: dict[str, Any] | None = None
    """Or what to change at the microscope, for a new scan whose frames are stored as they are."""

    sweeps: int | None = 8
    """The limit of both runs. It keeps the tests quick, and only the survey needs many."""
    title: str = ""
    """Of the mended image, unless the settings say it."""
    same_greys: bool = False

    @property
    def truth(self) -> Simulation:
        return simulated(self.scan)

    @property
    def mended_truth(self) -> Simulation:
        return simulated(self.scan | (self.record or {}))

    def wrong(self) -> Result:
        return run(self.stored(self.truth.frames), self._settings(self.truth))

    def mended(self) -> Result:
        truth = self.mended_truth
        frames = self.stored(truth.frames) if self.record is None else truth.frames
        variables = {"frames": frames, "numpy": np}
        exec(self.repair, variables)
        return run(variables["frames"], self._settings(truth) | self.give)

    def _settings(self, truth: Simulation) -> dict[str, Any]:
        return truth.settings | {"iterations": self.sweeps} | self.given


def likeness(truth: Simulation, result: Result) -> metrics.Scores:
    """A wrong geometry also moves the scan, so its middle is laid on the true one."""
    shift = result.positions.mean(axis=0) - truth.positions.mean(axis=0)
    moved = replace(truth, positions=truth.positions + shift, origin=truth.origin + shift)
    return metrics.compare(moved, result)


def flat(frames: NDArray) -> NDArray:
    return frames.reshape(-1, *frames.shape[2:])


def snaking(frames: NDArray) -> NDArray:
    return np.array([row[::-1] if number % 2 else row for number, row in enumerate(frames)])


def some_lost(frames: NDArray) -> NDArray:
    """The detector records on until it has its number of frames, by then with the beam off."""
    stack = np.delete(flat(frames), np.s_[120:123], axis=0)
    return np.concatenate([stack, 0 * stack[:3]])


def started_early(frames: NDArray) -> NDArray:
    """The first frames are of the parked beam, and the last ones are missing."""
    stack = flat(frames)
    parked = np.random.default_rng(0).poisson([stack.mean(axis=0)] * 6)
    return np.concatenate([parked, stack[:-6]])


def twice_each(frames: NDArray) -> NDArray:
    first = np.random.default_rng(0).binomial(frames, 0.5)
    return np.stack([first, frames - first], axis=2).reshape(len(frames), -1, *frames.shape[2:])


def read_late(frames: NDArray) -> NDArray:
    return np.roll(frames, -20 * frames.shape[-1])


def shuffled(frames: NDArray) -> NDArray:
    return np.random.default_rng(0).permutation(flat(frames))


def roots(frames: NDArray) -> NDArray:
    return np.sqrt(frames, dtype=np.float32)


def centred(frames: NDArray) -> NDArray:
    stack = flat(frames).astype(np.float32)
    middle = np.array(ndimage.center_of_mass(stack.mean(axis=0)))
    return np.array([ndimage.shift(f, middle - ndimage.center_of_mass(f), order=1) for f in stack])


FAULTS = {
    "negative": Fault(
        "negative_geometry",
        PARTICLE,
        given={"defocus": "-4.9um", "rotation": None},
        give={"defocus": None},
    ),
    "hologram": Fault(
        "image_moves_backward",
        HOLOGRAM,
        given={"focus_distance": "-3.65mm", "rotation": None},
        give={"focus_distance": "3.65mm"},
    ),
    "bowl": Fault(
        "descan_left_in",
        PARTICLE | {"descan": (1, 0, 0, 1)},
        given={"descan": "off"},
        give={"descan": None},
    ),
    "ghosts": Fault(
        "serpentine_missed",
        PARTICLE | {"defocus": "1.5um", "step": "1.9nm", "scan_shape": (18, 18)},
        snaking,
        give={"serpentine": True},
        same_greys=True,
    ),
    "stripes": Fault(
        "scan_mirrored",
        PARTICLE | {"transpose": True},
        given={"transpose": False},
        give={"transpose": True},
    ),
    "turned": Fault(
        "rotation_contradicted", PARTICLE, given={"rotation": "25deg"}, give={"rotation": None}
    ),
    "streaks": Fault(
        "rows_sheared",
        PARTICLE | {"scan_shape": (14, 18)},
        flat,
        given={"scan_shape": "18x14"},
        give={"scan_shape": "14x18"},
    ),
    "tear": Fault(
        "frames_slipped",
        PARTICLE,
        some_lost,
        repair="frames = numpy.insert(frames, [120] * 3, 0, axis=0)[:-3]",
        title="blank frames inserted",
        same_greys=True,
    ),
    "strip": Fault(
        "rows_start_late",
        PARTICLE,
        started_early,
        repair="frames = numpy.concatenate([frames[6:], 0 * frames[:6]])",
        title="the first frames dropped",
        same_greys=True,
    ),
    "stretched": Fault(
        "frames_repeated",
        PARTICLE,
        twice_each,
        repair="frames = frames[:, 0::2] + frames[:, 1::2]",
        title="pairs of frames summed",
    ),
    "split": Fault(
        "frames_split",
        PARTICLE,
        read_late,
        repair="frames = numpy.roll(frames, 20 * frames.shape[-1])",
        title="cut at the right place",
    ),
    "squeezed": Fault(
        "counts_not_linear",
        PARTICLE,
        roots,
        repair="frames = numpy.rint(frames**2)",
        title="squared",
        same_greys=True,
    ),
    "centred": Fault(
        "centre_of_mass_still",
        PARTICLE,
        centred,
        record={},
        title="the raw frames",
        same_greys=True,
    ),
    "shuffled": Fault(
        "frames_unrelated", PARTICLE, shuffled, record={}, title="in the order of the scan"
    ),
    "binned": Fault(
        "binned_too_far", PARTICLE, given={"bin": 2}, give={"bin": None}, same_greys=True
    ),
    "unsettled": Fault(
        "not_settled",
        PARTICLE,
        given={"iterations": 2},
        give={"iterations": 8},
        title="more sweeps",
        same_greys=True,
    ),
    "thick": Fault(
        "thick",
        CRYSTAL | {"thickness": "12nm"},
        given={"thickness": "off"},
        give={"thickness": "12nm"},
        sweeps=12,
        same_greys=True,
    ),
    "tilted": Fault(
        "tilt_left",
        CRYSTAL | {"thickness": "10nm", "tilt": "9mrad,-12mrad"},
        given={"thickness": "10nm", "tilt": "off"},
        give={"tilt": None},
        sweeps=28,
        same_greys=True,
    ),
    "drifted": Fault(
        "drift_left",
        CRYSTAL | {"row_offsets": "0.2A"},
        given={"drift": "off"},
        give={"drift": None},
        sweeps=28,
        same_greys=True,
    ),
    "blurred": Fault(
        "incoherent_source",
        PARTICLE | {"source_size": "1.7nm"},
        given={"source_size": "off"},
        give={"source_size": "1.7nm"},
        sweeps=28,
        same_greys=True,
    ),
    "erased": Fault(
        "detail_erased",
        CRYSTAL,
        given={"method": "lorepie", "keep_phase": 0.05},
        sweeps=15,
        give={"keep_phase": "auto"},
        same_greys=True,
    ),
    "apart": Fault(
        "low_overlap",
        PARTICLE,
        given={"every": 4},
        give={"every": None},
        same_greys=True,
    ),
    "faded": Fault(
        "faded",
        PARTICLE | {"fluence": "0.1e/A2"},
        record={"fluence": "200e/A2"},
        title="2,000 times the dose",
    ),
    "edges": Fault(
        None,
        PARTICLE | {"step": "7nm", "scan_shape": (9, 9), "fluence": "10e/A2"},
        given={"method": "epie"},
        give={"method": "adaptive"},
        sweeps=None,
    ),
}
