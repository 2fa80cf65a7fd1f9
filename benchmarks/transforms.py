"""The package's own 2-D transforms with nothing around them, for the floor in speed.py."""

from collections.abc import Callable

import numba
import numpy as np

from ptypy_lorepie.model.compiled import transforms as lines
from ptypy_lorepie.model.compiled.memory import POINT, pointer
from ptypy_lorepie.model.compiled.vectors import LANES
from ptypy_lorepie.model.compiled.workspace import Workspace, make_workspace
from ptypy_lorepie.model.scan import FarField, Scan


def our_transforms(size: int, dct: bool) -> Callable[[], None]:
    """A forward and an inverse transform of a complex image, which for the DCT is two real ones."""
    forward, inverse = (lines.dct, lines.inverse_dct) if dct else (lines.fft, lines.inverse_fft)

    @numba.njit(_nrt=False)
    def there_and_back(space: Workspace) -> None:
        waves, line, slots = pointer(space.waves), pointer(space.lines), pointer(space.x.fft_slots)
        for strip in range(size // LANES):
            forward(waves + strip * space.strip_size, space.y)
        for row in range(0, size, LANES):
            lines.rows_to_line(space, waves + row * POINT, line, slots)
            forward(line, space.x)
            inverse(line, space.x)
            lines.line_to_rows(space, line, slots, waves + row * POINT)
        for strip in range(size // LANES):
            inverse(waves + strip * space.strip_size, space.y)

    wave = np.ones((1, size, size), np.complex64)
    space = make_workspace(Scan([], np.zeros((0, 2)), wave, wave, FarField.centred(wave.shape)))
    return lambda: there_and_back(space)
