import pytest

from ptypy_lorepie import simulate
from ptypy_lorepie.preparation import prepare
from ptypy_lorepie.settings import Settings


@pytest.fixture(scope="session")
def scan():
    """12 x 10 frames of 32 x 32, with about 25 counts a pixel in the disc."""
    return simulate(scan_shape=(24, 20), every=2, frame_size=32, fluence="80e/A2", rotation="20deg")


@pytest.fixture(scope="session")
def prepared(scan):
    """Prepare `scan`, or other frames with its geometry. A keyword set to None is left out."""

    def run(frames=None, **keywords):
        data = scan.frames if frames is None else frames
        return prepare(data, Settings.from_user(**scan.settings | keywords))

    return run


@pytest.fixture(scope="session")
def clean(prepared):
    return prepared()
