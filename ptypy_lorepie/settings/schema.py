"""The table of settings. Keywords, flags and TOML keys are all made from it."""

# ruff: noqa: RUF009 (every call in the class body makes a dataclasses.field)

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields, replace
from typing import Any

from ..errors import InputError
from ..findings import flag
from ..findings.hosts import running
from ..model.geometry import Geometry, keyword
from . import scan_values, values
from .geometry import GEOMETRY, GEOMETRY_FIELDS
from .option import Option, count, option, switch
from .values import Findable, Pair, Parser, Quantity

METHODS = ("adaptive", "lorepie", "epie")
DEFAULT_METHOD = "adaptive"

_PRIOR = {
    "keep_amplitude": 0.05,
    "keep_phase": 0.05,
    "amplitude_basis": "dct",
    "phase_basis": "dct",
}
_PIE = {"iterations": 50, "probe_step": 0.01, "merges": None}
# A method reads the settings that it has an entry for, and no other method's.
METHOD_DEFAULTS: dict[str, dict[str, Any]] = {
    "adaptive": {"iterations": 100},
    "lorepie": {**_PIE, "object_step": 0.03, **_PRIOR, "denoiser": None},
    "epie": {**_PIE, "object_step": 0.1},
}
SEARCHED = ("keep_amplitude", "keep_phase", "object_step", "probe_step")
"""These are "auto" unless given. Their entries above are where the search starts."""
ADAPTIVE_ONLY = (
    "thickness",
    "slices",
    "tilt",
    "drift",
    "detector_blur",
    "background",
    "refine_aberrations",
    "reduce",
)
FILES = ("positions", "mask", "probe", "object", "dark", "gain")
_MOST_PROBE_MODES = 128
_MOST_WORKERS = 1024
MOST_TILT = 0.1
"""Further, the propagator's small angles no longer hold."""


def ignored_by(method: str) -> list[str]:
    return [name for name in METHOD_DEFAULTS["lorepie"] if name not in METHOD_DEFAULTS[method]]


def _use_or_leave_out(method: str, names: list[str]) -> str:
    return f"Use {flag('method', method)}, or leave {'them' if len(names) > 1 else 'it'} out."


def _file(help: str) -> Any:
    return option("data", values.file_or_array, "FILE", help)


def _searched(parse: Parser, metavar: str, help: str) -> Any:
    return option("method", values.or_auto(parse), metavar, f"{help} (default: auto)")


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings:
    """Checked settings in SI units. None stands for "not given"."""

    dataset: str | None = option(
        "data",
        values.text,
        "NAME",
        "the array or channel to read; for a folder, a pattern like scan_*.tif",
    )
    scan_shape: tuple[int, int] | None = option(
        "data", values.scan_shape, "ROWSxCOLUMNS", "the raster of a flat stack, like 64x64"
    )
    flyback: int = count("data", 0, "extra frames at the end of each scan row (default: 0)", 0)
    serpentine: bool = switch("data", "every second scan row runs backward")
    positions: Any = _file("a table of probe positions (y, x), with a row for each frame")
    position_unit: str | None = option(
        "data",
        values.position_unit,
        "UNIT",
        "like nm, or px for object pixels (default: the table's unit, else m)",
    )
    mask: Any = _file("detector mask, non-zero where a pixel is good")
    mask_marks: str | None = option(
        "data",
        values.one_of("good", "bad"),
        "WHICH",
        "good or bad: the pixels that are non-zero in the mask",
    )
    probe: Any = _file("start probe: an array, an earlier .ptyr, or frames taken through vacuum")
    object: Any = _file("start object: an earlier .ptyr, a complex array, or a phase in radians")
    region: scan_values.Region | None = option(
        "data",
        scan_values.region,
        "ROWS,COLUMNS",
        "use only this part of the scan, like 10:50,20:60",
    )
    every: int = count("data", 1, "use every N-th scan row and column (default: 1)", 1)
    bin: int = count("data", 1, "add up N x N detector pixels (default: 1)", 1)

    dark: Any = _file("frames with no beam, to subtract")
    gain: Any = _file("flat field: frames of even light, to divide by")
    detector_offset: float | None = option(
        "data",
        values.number(0, "2.5"),
        "COUNTS",
        "what a pixel reads in the dark (default: measured)",
    )
    descan: tuple[float, ...] | bool | None = option(
        "data",
        values.descan,
        "Y,X,Y,X",
        "pixels that the disc moves over the whole slow, then fast axis; or on, or off "
        "(default: measured)",
    )
    shadows: bool | None = option(
        "data",
        values.switch,
        "",
        "mask the shadow of a beam stop, skip frames on a grid bar (default: if clear)",
    )
    detector_stretch: float | None = option(
        "data",
        values.number(1, "1.5"),
        "RATIO",
        "long over short axis of an oval disc (default: measured)",
    )
    detector_stretch_angle: float | None = option(
        "data",
        Quantity("angle", "deg", "90deg"),
        "ANGLE",
        "direction of the long axis, from x toward y",
    )

    geometry: Geometry = field(default_factory=Geometry)

    method: str = option(
        "method",
        values.one_of(*METHODS),
        "NAME",
        f"adaptive (tunes itself), lorepie (the paper's) or epie (default: {DEFAULT_METHOD})",
        DEFAULT_METHOD,
    )
    iterations: int | None = count(
        "method",
        1,
        "sweeps over the frames (default: 50; adaptive stops itself, after 100 at most)",
    )
    seed: int = count("method", 0, "seed of every random choice (default: 0)", 0)
    object_step: float | str | None = _searched(
        values.step_size(zero_allowed=False),
        "STEP",
        "lorepie, epie: size of the object's update, like 0.03",
    )
    probe_step: float | str | None = _searched(
        values.step_size(zero_allowed=True),
        "STEP",
        "lorepie, epie: size of the probe's update; 0 holds it fixed",
    )
    keep_amplitude: float | str | None = _searched(
        values.fraction, "FRACTION", "lorepie: share of the amplitude's terms to keep, like 0.05"
    )
    keep_phase: float | str | None = _searched(
        values.fraction, "FRACTION", "lorepie: share of the phase's terms to keep"
    )
    amplitude_basis: str | None = option(
        "method",
        values.lower_case,
        "BASIS",
        "lorepie: dct (default), dft or an orthogonal wavelet such as db4",
    )
    phase_basis: str | None = option(
        "method", values.lower_case, "BASIS", "lorepie: the same choice for the phase"
    )
    denoiser: Callable | None = option("python", values.function, "", "patch -> patch")
    probe_modes: int | None = count(
        "method",
        1,
        f"incoherent probe modes, up to {_MOST_PROBE_MODES} (default: 1, or the start probe's)",
        most=_MOST_PROBE_MODES,
    )
    detector_blur: float | None = option(
        "method",
        values.number(0, "1.5"),
        "PIXELS",
        "adaptive: sigma of the detector's point spread, before binning (default: measured)",
    )
    background: bool | None = option(
        "method",
        values.switch,
        "",
        "adaptive: model any inelastic background (default: on)",
    )
    source_size: float | None = option(
        "method",
        Findable(Quantity("length", "A", "0.8A", True)),
        "LENGTH",
        "full width at half maximum of an incoherent source, like 0.8A, or off "
        "(default: adaptive measures it)",
    )
    refine_aberrations: bool | None = option(
        "method", values.switch, "", "adaptive: fit the probe's aberrations (default: on)"
    )
    thickness: float | str | None = option(
        "method",
        Findable(Quantity("length", "nm", "20nm", True), "auto"),
        "LENGTH",
        "adaptive: the specimen's thickness, like 20nm, or auto, or off (default: measured)",
    )
    slices: int | None = count(
        "method",
        1,
        "adaptive: slices of that thickness, up to 64 (default: from the depth of field)",
    )
    tilt: Any = option(
        "method",
        Findable(Pair("angle", "mrad", "8mrad,6mrad"), most=MOST_TILT),
        "Y,X",
        "adaptive: tilt of a thick specimen, like 8mrad,6mrad, or off (default: measured)",
    )
    drift: Any = option(
        "method",
        Findable(Pair("length", "A", "2A,3A")),
        "Y,X",
        "adaptive: steady drift over the scan, like 2A,3A, or off for no drift of any kind "
        "(default: measured)",
    )
    refine_positions: bool = switch("method", "let every probe position move on its own")
    positivity: bool = option(
        "method",
        values.switch,
        "",
        "adaptive: treat the phase as peaks on a floor, if held-out frames agree (default: on)",
        True,
    )
    reduce: bool | None = option(
        "method",
        values.switch,
        "",
        "adaptive: crop, bin and start on subsets, as the data allow (default: on large scans)",
    )
    half_sets: bool = switch(
        "method", "measure the resolution; only the adaptive method always does"
    )
    merges: int | None = count(
        "method",
        1,
        "lorepie, epie: times in a sweep that workers merge their images (default: automatic)",
    )

    workers: int | None = count(
        "running",
        1,
        f"threads, up to {_MOST_WORKERS} (default: all cores that the scan can use; under MPI, 1)",
        most=_MOST_WORKERS,
    )
    checkpoint_every: int | None = count(
        "running",
        0,
        "sweeps between checkpoints; 0 saves only when stopped (default: once a minute)",
    )

    @classmethod
    def from_user(cls, **keywords: Any) -> "Settings":
        """Parse and check `keywords`, in which None means "not given"."""
        refuse_unknown(keywords)
        parsed = {
            name: OPTIONS[name].parse(value, name)
            for name, value in keywords.items()
            if value is not None
        }
        given = {name: parsed.pop(key, None) for key, name in GEOMETRY_FIELDS.items()}
        if isinstance(given["step"], tuple):
            given["slow_step"], given["step"] = given["step"]
        return cls(**parsed, geometry=Geometry().with_values("given", **given))

    def value(self, key: str) -> Any:
        if key == "step" and self.geometry.slow_step:
            return self.geometry.steps
        return self.geometry.value(key) if key in GEOMETRY_FIELDS else getattr(self, key)

    def to_user(self) -> dict[str, Any]:
        """The keywords from which `from_user` rebuilds these settings exactly."""
        given = {name: self.value(name) for name in OPTIONS if self.value(name) is not None}
        for name, value in given.items():
            parse = OPTIONS[name].parse
            if isinstance(parse, Quantity | Findable):
                given[name] = parse.exact_text(value)
            elif name == "step":
                given[name] = scan_values.steps_text(value)
            elif name == "region":
                given[name] = str(value)
        return given

    def for_method(self) -> "Settings":
        """Fill in the method's defaults, and refuse what the method would ignore."""
        given = {name for name in OPTIONS if self.value(name) is not None}
        if ignored := [name for name in ignored_by(self.method) if name in given]:
            default = ", the default" if self.method == DEFAULT_METHOD else ""
            raise InputError(
                f"{' and '.join(ignored)} would have no effect on the method {self.method}"
                f"{default}. {_use_or_leave_out('lorepie', ignored)}"
            )
        if not self.positivity and self.method != "adaptive":
            raise InputError(
                f"positivity is a part of the adaptive method, and {self.method} has none to turn "
                "off. Leave it out."
            )
        if self.method != "adaptive" and (asked := [n for n in ADAPTIVE_ONLY if self.value(n)]):
            raise InputError(
                f"The method {self.method} cannot use {' or '.join(asked)}. "
                + _use_or_leave_out("adaptive", asked)
            )
        if (self.slices or 1) > 1 and not self.thickness:
            raise InputError(
                f"slices needs a thickness to divide. Add {flag('thickness', '20nm')}, or auto."
            )
        if self.denoiser is not None:
            if clashing := [name for name in _PRIOR if name in given]:
                raise InputError(f"{clashing[0]} has no effect beside a denoiser of your own.")
            given |= _PRIOR.keys()
        defaults: dict[str, Any] = {
            name: "auto" if name in SEARCHED else value
            for name, value in METHOD_DEFAULTS[self.method].items()
        }
        return replace(self, **{name: defaults[name] for name in defaults.keys() - given})


OPTIONS: dict[str, Option] = {}
for _entry in fields(Settings):
    if _entry.name == "geometry":
        OPTIONS |= {keyword(name): each for name, each in GEOMETRY.items()}
    else:
        OPTIONS[_entry.name] = _entry.metadata["option"]


def refuse_unknown(names: Iterable[str], also_known: Iterable[str] = ()) -> None:
    known = [*OPTIONS, *also_known]
    for name in names:
        if name not in known:
            where = "help(electron_scan)" if running().in_ptypy else "lorepie reconstruct --help"
            mend = values.suggestion(name, known) or f" See {where}."
            raise InputError(f"There is no setting '{name}'.{mend}")
