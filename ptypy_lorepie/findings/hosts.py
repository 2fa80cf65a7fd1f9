"""How each host spells a setting. Findings and refusals name settings only through `flag`."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Host:
    in_ptypy: bool = False
    """Whether a setting is written as name=value, and not as a flag."""
    renamed: Mapping[str, str] = field(default_factory=dict)
    """What takes the place of a setting that the host lacks. No value carries over to it."""


_ON_THE_ENGINE = {
    "iterations": "numiter",
    "method": "the engine's name",
    "refine_positions": "position_refinement",
    "seed": "random_seed",
    "slices": "number_of_slices",
    "thickness": "number_of_slices with slice_thickness",
}
_POSITIONS = "the loader's positions"

COMMAND = Host()
"""Also `reconstruct`, whose keywords are the flags."""
OUR_LOADER = Host(True, _ON_THE_ENGINE)
"""A Ptypy script whose scan is from `electron_scan` or `LoRePIELoader`."""
OTHER_LOADER = Host(
    True,
    _ON_THE_ENGINE
    | dict.fromkeys(("positions", "rotation", "scan_shape", "serpentine"), _POSITIONS)
    | dict.fromkeys(("defocus", "focus_distance"), "illumination.propagation")
    | {"probe_modes": "coherence.num_probe_modes"}
    | {"step": "data.distance, data.psize", "transpose": "data.orientation"},
)

_RUNNING = ContextVar("host", default=COMMAND)


@contextmanager
def speaking_to(host: Host) -> Iterator[None]:
    token = _RUNNING.set(host)
    try:
        yield
    finally:
        _RUNNING.reset(token)


def running() -> Host:
    return _RUNNING.get()


def flag(setting: str, value: Any = None) -> str:
    """A keyword of `reconstruct`, with any value, as the user of the running host would type it."""
    host = running()
    if setting in host.renamed:
        return host.renamed[setting]
    if host.in_ptypy:
        if value is None:
            return setting
        return f'{setting}="{value}"' if isinstance(value, str) else f"{setting}={value}"
    name = setting.replace("_", "-")
    if value is False:
        return f"--no-{name}"
    return f"--{name}" if value is None or value is True else f"--{name} {value}"


def flags(values: Mapping[str, Any]) -> str:
    """Several settings with their values, ready to be pasted."""
    separator = ", " if running().in_ptypy else " "
    return separator.join(dict.fromkeys(flag(*entry) for entry in values.items()))


def listed(*settings: str, last: str = "and") -> str:
    """Settings as a sentence lists them. Those that the host does not tell apart come once."""
    *others, final = dict.fromkeys(map(flag, settings))
    return f"{', '.join(others)} {last} {final}" if others else final
