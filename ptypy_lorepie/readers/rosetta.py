"""Whatever else RosettaSciIO reads as frames, through its list of plugins and `file_reader`."""

import importlib
import inspect
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..reading import import_extra, quiet
from .container import Container
from .header import Header
from .scales import HIGHEST_BEAM_EV, Axis, electron_beam, positive
from .source import FrameSource
from .stored import Stored

ROSETTA_SUFFIXES = (".blo", ".emi", ".ser", ".tvips", ".mrcz", ".prz", ".rpl", ".unf", ".app5")
"""These are known to hold frames. Any other is looked up too, if the package is there."""
_EVALUATES_ITS_FILE = "netCDF"
_UNPICKLED_BEFORE = {"PantaRhei": (0, 16)}
"""From these versions on, the plugins are known to refuse pickles."""
# One chunk of a mapped file costs nothing, whatever size a damaged header claims.
_OPTIONS = {"show_progressbar": False, "chunks": -1, "rechunking": False}
_UNCALIBRATED = ("TVIPS", "MRCZ")
"""Their scales are the size of the camera's pixel, and of a crystal's cell."""
_BEAM = "Acquisition_instrument.TEM."


class _Signal(Stored):
    """An array of dask or NumPy, with the navigation axes first."""

    def __init__(self, file: str, name: str, signal: dict[str, Any]) -> None:
        data, axes = signal["data"], list(signal.get("axes") or [])
        if len(axes) != data.ndim:
            axes = [{}] * data.ndim
        if {axis.get("index_in_array") for axis in axes} == set(range(data.ndim)):
            axes.sort(key=lambda axis: axis["index_in_array"])
        order = sorted(range(data.ndim), key=lambda k: not axes[k].get("navigate"))
        self.data, self.axes, self.signal = data.transpose(order), [axes[k] for k in order], signal
        super().__init__(file, name, self.data.shape, data.dtype, column_major=False)
        self.signal_axes = [axis for axis in self.axes if not axis.get("navigate")]

    @property
    def is_spectrum(self) -> bool:
        has_energy = any(_axis(axis).kind == "energy" for axis in self.signal_axes)
        return has_energy or len(self.signal_axes) < 2

    def check(self) -> None:
        """A file that was cut short fails on its last frame."""
        if self.data.size and self.data.ndim > 2:
            self.rows(self.data.ndim - 2, np.array([np.prod(self.layout[:-2]) - 1]))

    def rows(self, split: int, indices: NDArray[np.intp]) -> NDArray:
        is_lazy = hasattr(self.data, "compute")
        values = self.data
        if split:
            places = np.unravel_index(indices, self.layout[:split])
            values = (self.data.vindex if is_lazy else self.data)[places]
        if is_lazy:
            values = values.compute(scheduler="synchronous")
        return np.array(values, self.dtype.newbyteorder("=")).reshape(len(indices), -1)

    def stated(self, key: str) -> float | None:
        """A number in HyperSpy's metadata, which the plugin may have left to its `mapping`."""
        found = _at(self.signal.get("metadata"), key)
        for origin, (target, convert) in (self.signal.get("mapping") or {}).items():
            own = _at(self.signal.get("original_metadata"), origin) if target == key else None
            if own is not None:
                found = convert(own) if convert else own
        return positive(found)


class RosettaFile(Container):
    def axes(self, array: Stored) -> list[Axis]:
        assert isinstance(array, _Signal)
        return [Axis() if self.kind.startswith(_UNCALIBRATED) else _axis(a) for a in array.axes]

    def stated_order(self, array: Stored, axes: Sequence[Axis]) -> bool:
        return False

    def header(self, array: Stored, source: FrameSource) -> Header:
        assert isinstance(array, _Signal)
        energy_ev = positive(array.stated(_BEAM + "beam_energy"), 1e3)
        if energy_ev and energy_ev > HIGHEST_BEAM_EV:  # Volts, passed on as kilovolts.
            energy_ev /= 1e3
        semiangle = positive(array.stated(_BEAM + "convergence_angle"), 1e-3)
        series = _at(array.signal, "original_metadata.ser_header_parameters") or {}
        taken, planned = (positive(series.get(f"{k}NumberElements")) for k in ("Valid", "Total"))
        if taken and planned and taken < source.count:
            raise InputError(
                f"{self.name} holds {taken:,.0f} of its {planned:,.0f} frames: the scan was "
                "stopped early. Export the rows that are whole."
            )
        header = electron_beam(energy_ev, semiangle)
        return header.naming_unread([("rotation", array.stated(_BEAM + "rotation"))])


def plugin_for(name: str, path: Path) -> dict[str, Any] | None:
    suffix = path.suffix.lower()
    try:
        plugins = import_extra("rsciio", name).IO_PLUGINS
    except InputError:
        if suffix in ROSETTA_SUFFIXES:
            raise
        return None
    suffix = ".mrcz" if suffix == ".mrc" else suffix  # Plain MRC is read without it.
    fitting = [p for p in plugins if suffix[1:] in map(str.lower, p["file_extensions"])]
    return min(fitting, key=lambda plugin: plugin["name"], default=None)


def open_rosetta(name: str, path: Path, plugin: dict[str, Any]) -> Container:
    kind = plugin["name"]
    if kind == _EVALUATES_ITS_FILE:
        raise InputError(
            f"{name} is not read: RosettaSciIO's {kind} reader runs text in the file as Python, "
            "which is unsafe. Save the frames as HDF5 or .npy."
        )
    if not is_safe(kind):
        raise InputError(
            f"{name} is not read: this RosettaSciIO may unpickle it, which is unsafe. "
            "Run: pip install --upgrade rosettasciio"
        )
    if kind == "TVIPS":  # Only the first file of a stream has a header.
        path = path.with_name(re.sub(r"\d{3}(?=\.tvips$)", "000", path.name, flags=re.IGNORECASE))
    with _failures_named(name, kind), quiet("rsciio"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        read = importlib.import_module(plugin["api"]).file_reader
        taken = inspect.signature(read).parameters
        options = {key: setting for key, setting in _OPTIONS.items() if key in taken}
        try:
            signals = read(str(path), lazy=_can_be_lazy(kind, path), **options)
        except NotImplementedError:
            signals = read(str(path), lazy=False, **options)
    titles = [str(_at(signal, "metadata.General.title") or "") for signal in signals]
    arrays = [
        _Signal(name, title if titles.count(title) == 1 else f"{title}#{number}", signal)
        for number, (title, signal) in enumerate(zip(titles, signals, strict=True))
    ]
    images = [array for array in arrays if not array.is_spectrum]
    if not images:
        raise InputError(
            f"{name} holds {'spectra' if arrays else 'nothing'} by RosettaSciIO's {kind} reader, "
            "and no diffraction frames. Is it the right file?"
        )
    return RosettaFile(name, f"{kind}, by RosettaSciIO", images)


def is_safe(kind: str) -> bool:
    try:
        version = importlib.import_module("rsciio").__version__
    except ImportError:
        return False
    return tuple(map(int, re.findall(r"\d+", version)[:2])) >= _UNPICKLED_BEFORE.get(kind, ())


def _can_be_lazy(kind: str, path: Path) -> bool:
    if kind == "PantaRhei":  # Its lazy reader would take compressed bytes for the values.
        with zipfile.ZipFile(path) as archive:
            return archive.getinfo("data.npy").compress_type == zipfile.ZIP_STORED
    return kind not in ("MRCZ", "Image")  # Compressed, and so not to be mapped.


@contextmanager
def _failures_named(name: str, kind: str) -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        package = (error.name or "").partition(".")[0]
        wanted = f'"rosettasciio[{kind.lower()}]"' if kind == "MRCZ" else package
        raise InputError(
            f"To read {name}, RosettaSciIO's {kind} reader needs {package or 'another package'}. "
            f"Run: pip install {wanted or 'rosettasciio[all]'}"
        ) from error
    except MemoryError as error:
        raise InputError(
            f"{name} is damaged, or too large for RosettaSciIO's {kind} reader, which ran out of "
            "memory. Copy it again, or export it as HDF5."
        ) from error


def _axis(axis: dict[str, Any]) -> Axis:
    return Axis(float(axis.get("scale") or 0), str(axis.get("units") or ""))


def _at(tree: Any, path: str) -> Any:
    """HyperSpy takes a blank in a key for an underscore, and the plugins rely on that."""
    for key in path.replace(" ", "_").split("."):
        items = tree.items() if isinstance(tree, dict) else ()
        tree = next((item for name, item in items if str(name).replace(" ", "_") == key), None)
    return tree
