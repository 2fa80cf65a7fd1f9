"""How the simulator reads its keywords. Most are read as the settings of the same name."""

from typing import Any

from .. import numerals, units
from ..errors import InputError
from ..settings import values
from ..settings.schema import OPTIONS


def _share(low: float, high: float, example: str) -> values.Parser:
    def parse(value: Any, name: str) -> float:
        share = numerals.read(numerals.plain(value), name, value)
        if not low < share < high:
            raise InputError(
                f"{name} '{value}' must be a share between {low} and {high}, like {example}."
            )
        return share

    return parse


PARSERS: dict[str, values.Parser] = {name: option.parse for name, option in OPTIONS.items()} | {
    "step": values.Quantity("length", "nm", "3.125nm", True),
    "frame_size": values.whole_number(8),
    "fluence": lambda value, _: units.parse_fluence(value),
    "background": values.number(0, "0.2"),
    "thickness": values.Quantity("length", "nm", "20nm", True),
    "focus_distance": values.Quantity("length", "mm", "3.65mm", True),
    "source_size": values.Quantity("length", "A", "0.8A", True),
    "tilt": values.Pair("angle", "mrad", "8mrad,6mrad"),
    "drift": values.Pair("length", "A", "2A,3A"),
    "jump": values.Pair("length", "A", "2A,3A"),
    "jump_at": _share(0, 1, "0.5"),
    "row_offsets": values.Quantity("length", "A", "0.3A", True),
    "position_errors": values.Quantity("length", "A", "0.2A", True),
    "scale_error": _share(-1, 1, "0.1"),
}
