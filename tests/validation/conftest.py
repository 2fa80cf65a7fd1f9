import numpy as np
import pytest

from ptypy_lorepie import reconstruct, simulate
from ptypy_lorepie.model.scan import FarField, Scan


@pytest.fixture(scope="session")
def film():
    """16 x 16 frames of a defocused probe."""
    return simulate(
        specimen="film", scan_shape=(32, 32), every=2, frame_size=32, fluence="20000e/A2",
        step="0.6nm", rotation="40deg",
    )  # fmt: skip


@pytest.fixture(scope="session")
def run(film):
    def run(frames=film.frames, **changes):
        return reconstruct(frames, **{"workers": 1, "progress": False} | film.settings | changes)

    return run


@pytest.fixture(scope="session")
def sound(run, tmp_path_factory):
    """The default run, and where it was written."""
    path = tmp_path_factory.mktemp("sound") / "out.ptyr"
    return run(output=path), path


@pytest.fixture(scope="session")
def truth():
    def truth(simulation, frames=None):
        """The solver's scan, with the true object and probe."""
        frames = simulation.frames if frames is None else frames
        return Scan(
            frames.reshape(-1, *frames.shape[-2:]),
            (simulation.positions - simulation.origin) / simulation.pixel_size,
            simulation.probe[None],
            simulation.obj[None].astype(np.complex64),
            FarField.centred(simulation.probe.shape),
        )

    return truth
