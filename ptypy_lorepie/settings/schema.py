"""The table of settings. Keywords, flags and TOML keys are all made from it."""

# ruff: noqa: RUF009 (every call in the class body makes a dataclasses.field)

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields, replace
from typing import Any

from .. import units
from ..errors import InputError
from ..model.geometry import Geometry, keyword
from . import values
from .values import Parser, Quantity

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
    "detector_blur",
    "background",
    "refine_aberrations",
    "reduce",
)
FILES = ("positions", "mask", "probe", "object", "dark", "gain")


def ignored_by(method: str) -> list[str]:
    return [name for name in METHOD_DEFAULTS["lorepie"] if name not in METHOD_DEFAULTS[method]]


@dataclass(frozen=True)
class Option:
    """How users give one setting."""

    group: str
    parse: Parser
    metavar: str
    help: str


def _option(group: str, parse: Parser, metavar: str, help: str, default: Any = None) -> Any:
    return field(default=default, metadata={"option": Option(group, parse, metavar, help)})


def _switch(group: str, help: str) -> Any:
    return _option(group, values.switch, "", help, False)


def _searched(parse: Parser, metavar: str, help: str) -> Any:
    return _option("method", values.or_auto(parse), metavar, f"{help} (auto)")


def _file(help: str) -> Any:
    return _option("data", values.file_or_array, "FILE", help)


def _quantity(kind: units.Kind, unit: str, like: str, help: str, positive: bool = False) -> Option:
    parse = Quantity(kind, unit, like, positive)
    return Option("geometry", parse, kind.upper(), f"{help}, like {like}")


def _count(group: str, least: int, help: str, default: int | None = None) -> Any:
    return _option(group, values.whole_number(least), "N", help, default)


_GEOMETRY = {
    "xray": Option("data", values.switch, "", "the energy is a photon's, not an electron's"),
    "energy_ev": _quantity("energy", "keV", "300keV", "beam energy", True),
    "semiangle": _quantity("angle", "mrad", "1.03mrad", "convergence semi-angle", True),
    "step": _quantity("length", "nm", "3.125nm", "scan step in the file", True),
    "detector_pixel": _quantity(
        "angle", "urad", "16.54urad", "angle of one detector pixel before binning", True
    ),
    "defocus": _quantity("length", "um", "13.3um", "positive for underfocus"),
    "astigmatism": _quantity("length", "um", "250nm", "twofold astigmatism"),
    "astigmatism_angle": _quantity("angle", "deg", "30deg", "its direction"),
    "coma": _quantity("length", "nm", "200nm", "axial coma, C21"),
    "coma_angle": _quantity("angle", "deg", "40deg", "its direction"),
    "trefoil": _quantity("length", "nm", "100nm", "threefold astigmatism, C23"),
    "trefoil_angle": _quantity("angle", "deg", "10deg", "its direction"),
    "cs": _quantity("length", "um", "20um", "spherical aberration, C30"),
    "focus_distance": _quantity("length", "mm", "3.65mm", "near field: from focus to specimen"),
    "rotation": _quantity("angle", "deg", "-120.5deg", "scan against detector"),
    "transpose": Option("geometry", values.switch, "", "swap the scan's axes before rotating"),
}
_GEOMETRY_FIELDS = {keyword(name): name for name in _GEOMETRY}


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings:
    """Checked settings in SI units. None stands for "not given"."""

    dataset: str | None = _option(
        "data", values.text, "NAME", "which array to read; for a folder, a pattern like scan_*.tif"
    )
    scan_shape: tuple[int, int] | None = _option(
        "data", values.scan_shape, "ROWSxCOLUMNS", "the raster of a flat stack, like 64x64"
    )
    flyback: int = _count("data", 0, "extra frames at the end of each scan row", 0)
    serpentine: bool = _switch("data", "every second scan row runs backward")
    positions: Any = _file("probe positions (y, x), one row a frame: .npy, .csv or .txt")
    position_unit: str | None = _option(
        "data", values.position_unit, "UNIT", "unit of the positions: nm, um..., or px"
    )
    mask: Any = _file("detector mask, non-zero where a pixel is good")
    probe: Any = _file("start probe: an array or an earlier .ptyr")
    object: Any = _file("start object: an array or an earlier .ptyr")
    every: int = _count("data", 1, "use every N-th scan row and column", 1)
    bin: int = _count("data", 1, "add up N x N detector pixels", 1)

    dark: Any = _file("frames with no beam, to subtract")
    gain: Any = _file("frames of even light, to divide by")
    detector_offset: float | None = _option(
        "data", values.number(0, "2.5"), "COUNTS", "what a pixel reads in the dark (measured)"
    )
    descan: tuple[float, ...] | bool | None = _option(
        "data",
        values.descan,
        "Y,X,Y,X",
        "pixels that the disc moves along the scan's slow and fast axis, or off (measured)",
    )
    shadows: bool | None = _option(
        "data", values.switch, "", "mask a beam stop or other shadow; --no-shadows does not"
    )
    detector_stretch: float | None = _option(
        "data",
        values.number(1, "1.5"),
        "RATIO",
        "long over short axis of what should be round (measured)",
    )
    detector_stretch_angle: float | None = _option(
        "data",
        Quantity("angle", "deg", "90deg"),
        "ANGLE",
        "the long axis, from x toward y, like 90deg",
    )

    geometry: Geometry = field(default_factory=Geometry)

    method: str = _option(
        "method",
        values.one_of(*METHODS),
        "NAME",
        f"adaptive (tunes itself), lorepie (the paper's) or epie; default {DEFAULT_METHOD}",
        DEFAULT_METHOD,
    )
    iterations: int | None = _count("method", 1, "sweeps (50; adaptive stops itself, by 100)")
    seed: int = _count("method", 0, "seed of the random order (0)", 0)
    object_step: float | str | None = _searched(
        values.step_size(zero_allowed=False), "STEP", "of lorepie and epie, like 0.03"
    )
    probe_step: float | str | None = _searched(
        values.step_size(zero_allowed=True), "STEP", "like 0.01; 0 holds the probe fixed"
    )
    keep_amplitude: float | str | None = _searched(
        values.fraction, "FRACTION", "amplitude terms that lorepie keeps, like 0.05"
    )
    keep_phase: float | str | None = _searched(
        values.fraction, "FRACTION", "phase terms that lorepie keeps, like 0.05"
    )
    amplitude_basis: str | None = _option(
        "method", values.lower_case, "BASIS", "dct (default), dft or a wavelet such as db4"
    )
    phase_basis: str | None = _option("method", values.lower_case, "BASIS", "as above")
    denoiser: Callable | None = _option("python", values.function, "", "patch -> patch")
    probe_modes: int | None = _count("method", 1, "incoherent probe modes (1)")
    detector_blur: float | None = _option(
        "method",
        values.number(0, "1.5"),
        "PIXELS",
        "adaptive: the point spread's deviation (measured)",
    )
    background: bool | None = _option(
        "method",
        values.switch,
        "",
        "adaptive: model inelastic scattering; --no-background does not",
    )
    source_size: float | None = _option(
        "method",
        Quantity("length", "A", "0.8A", True),
        "LENGTH",
        "full width at half maximum of an incoherent source, like 0.8A",
    )
    refine_aberrations: bool | None = _option(
        "method", values.switch, "", "adaptive: find them; --no-refine-aberrations does not"
    )
    thickness: float | str | None = _option(
        "method",
        values.or_auto(Quantity("length", "nm", "20nm", True)),
        "LENGTH",
        "adaptive: of a thick specimen, like 20nm, or auto",
    )
    slices: int | None = _count("method", 1, "of that thickness (by the depth of field)")
    refine_positions: bool = _switch("method", "correct the probe positions during the run")
    positivity: bool = _option(
        "method",
        values.switch,
        "",
        "adaptive: take the phase as sparse and above a floor where held-out frames agree; "
        "--no-positivity never does",
        True,
    )
    reduce: bool | None = _option(
        "method",
        values.switch,
        "",
        "adaptive: crop and bin the frames as far as the data allow; --no-reduce does not",
    )
    half_sets: bool = _switch("method", "also measure the resolution, from two halves of the data")
    merges: int | None = _count(
        "method", 1, "merges of ranks and workers in a sweep of lorepie or epie"
    )

    workers: int | None = _count("running", 1, "threads (all allowed cores; 1 a rank under MPI)")
    checkpoint_every: int | None = _count(
        "running", 0, "sweeps between checkpoints (by default, one a minute; 0 for none)"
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
        given = {name: parsed.pop(key, None) for key, name in _GEOMETRY_FIELDS.items()}
        return cls(**parsed, geometry=Geometry().with_values("given", **given))

    def value(self, key: str) -> Any:
        return self.geometry.value(key) if key in _GEOMETRY_FIELDS else getattr(self, key)

    def to_user(self) -> dict[str, Any]:
        """The keywords from which `from_user` rebuilds these settings exactly."""
        given = {name: self.value(name) for name in OPTIONS if self.value(name) is not None}
        for name, value in given.items():
            parse = OPTIONS[name].parse
            if isinstance(parse, Quantity):
                given[name] = parse.exact_text(value)
        return given

    def for_method(self) -> "Settings":
        """Fill in the method's defaults, and refuse what the method would ignore."""
        given = {name for name in OPTIONS if self.value(name) is not None}
        if ignored := [name for name in ignored_by(self.method) if name in given]:
            default = ", the default" * (self.method == DEFAULT_METHOD)
            raise InputError(
                f"{' and '.join(ignored)} would have no effect on the method {self.method}"
                f"{default}. Use --method lorepie, or leave {'them' if ignored[1:] else 'it'} out."
            )
        if not self.positivity and self.method != "adaptive":
            raise InputError(
                f"positivity is a part of the adaptive method, and {self.method} has none to turn "
                "off. Leave it out."
            )
        if self.method != "adaptive" and (asked := [n for n in ADAPTIVE_ONLY if self.value(n)]):
            raise InputError(
                f"The method {self.method} cannot use {' or '.join(asked)}. Use --method adaptive, "
                f"or leave {'them' if asked[1:] else 'it'} out."
            )
        if (self.slices or 1) > 1 and self.thickness is None:
            raise InputError("slices needs a thickness to divide. Add --thickness 20nm, or auto.")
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
        OPTIONS |= {keyword(name): option for name, option in _GEOMETRY.items()}
    else:
        OPTIONS[_entry.name] = _entry.metadata["option"]


def refuse_unknown(names: Iterable[str], also_known: Iterable[str] = ()) -> None:
    known = [*OPTIONS, *also_known]
    for name in names:
        if name not in known:
            raise InputError(
                f"There is no setting '{name}'."
                + (values.suggestion(name, known) or " See lorepie reconstruct --help.")
            )
