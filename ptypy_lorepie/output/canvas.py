"""What the pictures share. Matplotlib is used without pyplot, and loaded only when it is needed."""

import io
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DOTS_PER_INCH = 110
_MODULES = (
    "matplotlib.figure",
    "matplotlib.backends.backend_agg",
    "mpl_toolkits.axes_grid1.anchored_artists",
)
# Matplotlib's settings are the whole process's, so only one picture is drawn at a time.
_drawing = threading.Lock()


def load_meanwhile() -> None:
    """Start to load Matplotlib, so that a run need not wait for it at its end."""

    def load() -> None:
        # Whatever is wrong will show again when the picture is drawn.
        with suppress(Exception):
            for module in _MODULES:
                import_module(module)

    threading.Thread(target=load, name="matplotlib").start()


@contextmanager
def own_style() -> Iterator[None]:
    """Matplotlib's defaults and ours, whatever style the user has set for their own figures."""
    import matplotlib

    style: Any = {
        key: value for key, value in matplotlib.rcParamsDefault.items() if key != "backend"
    }
    # A file's name may hold dollar signs, or be in a script that the font lacks.
    style["text.parse_math"] = False
    style["axes.formatter.useoffset"] = False
    # Resampling one plane of values is quicker than resampling four of colours.
    style["image.interpolation_stage"] = "data"
    with _drawing, matplotlib.rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        yield


def encode(draw: Callable[[], "Figure"], kind: str = "png") -> bytes:
    """The file of the figure that `draw` makes."""
    options: Any = {"pil_kwargs": {"compress_level": 1}} if kind == "png" else {}
    buffer = io.BytesIO()
    with own_style():
        draw().savefig(buffer, format=kind, dpi=DOTS_PER_INCH, **options)
    return buffer.getvalue()


def printable(name: str, longest: int) -> str:
    """The end of a file's name, on one line, and without the bytes that are no letters."""
    name = " ".join(name.encode(errors="replace").decode().splitlines())
    return name if len(name) <= longest else f"...{name[3 - longest :]}"
