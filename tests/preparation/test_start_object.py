"""A real start object is a phase, and a result's own TIFF lands where it came from."""

import h5py
import numpy as np
import pytest
import tifffile

from ptypy_lorepie import InputError, Result
from ptypy_lorepie.output import tiff
from ptypy_lorepie.pipeline import record


def true_phase(indices):
    """As a function of the raster's (slow, fast), so the same specimen under any rotation."""
    slow, fast = np.moveaxis(indices, -1, 0)
    return np.sin(0.9 * slow) + 0.7 * np.cos(0.6 * fast + 1)


def result_of(experiment):
    affine = np.c_[experiment.centres_px, np.ones(len(experiment.positions))]
    to_raster = np.linalg.lstsq(affine, experiment.raster_indices, rcond=None)[0]
    pixels = np.moveaxis(np.indices(experiment.object_shape), 0, -1)
    return Result(
        obj=np.exp(1j * true_phase(pixels @ to_raster[:2] + to_raster[2])).astype("c8"),
        probe=experiment.probe,
        positions=experiment.positions,
        pixel_size=experiment.pixel_size,
        origin=experiment.origin,
        geometry=record.geometry(experiment),
    )


def as_now(result, path):
    path.write_bytes(tiff.encode(result, result.phase))
    return path


def as_first_release(result, path):
    scale = {"resolution": (1e-6 / result.pixel_size,) * 2, "metadata": {"unit": "micron"}}
    tifffile.imwrite(path, result.phase, imagej=True, **scale)
    return path


def as_array(result, _):
    return result.phase


FINER = {"detector_pixel": "170urad", "semiangle": None}
TURNED = {"rotation": "-130deg", "transpose": True}


@pytest.mark.parametrize(
    ("save", "then", "now"),
    [
        (as_now, {}, {"bin": 2, "every": 2}),
        (as_now, {"region": "3:,2:"}, {"region": "4:10,4:9"} | FINER),
        (as_now, {}, TURNED),
        (as_first_release, TURNED | {"every": 4}, TURNED | {"region": "1:8,2:8"}),
        (as_first_release, {}, {"every": 4} | FINER),
        (as_array, {}, {"region": "5:,:6"}),
    ],
)
def test_a_cropped_phase_lands_under_the_same_frames(prepared, tmp_path, save, then, now):
    found = prepared(object=save(result_of(prepared(**then)), tmp_path / "a_phase.tif"), **now)
    rows, columns = np.rint(found.centres_px).astype(int).T
    ratio = (found.start_object / result_of(found).obj)[rows, columns]
    # A shift by one pixel would leave 0.1 to 0.2.
    assert np.angle(ratio / ratio.mean()).std() < 0.03
    assert np.allclose(np.abs(found.start_object), 1)


def test_a_real_array_is_a_phase(prepared, clean):
    phase = np.linspace(0, 1, np.prod(clean.object_shape)).reshape(clean.object_shape)
    found = prepared(object=phase)
    assert np.allclose(found.start_object, np.exp(1j * phase), atol=1e-6)
    assert "phase in radians" in " ".join(found.notes)
    with pytest.raises(InputError, match="grey levels"):
        prepared(object=(255 * phase).astype("u1"))


def test_a_ptyr_may_hold_only_a_probe_or_only_an_object(scan, prepared, clean, tmp_path):
    def lone(kind, values, **grid):
        with h5py.File(tmp_path / f"{kind}.ptyr", "w") as file:
            for name, value in {"data": values[None], **grid}.items():
                file[f"content/{kind}/S00G00/{name}"] = value
        return tmp_path / f"{kind}.ptyr"

    whole = result_of(clean)
    obj = lone(
        "obj",
        whole.obj[2:],
        _psize=whole.pixel_size,
        _origin=whole.origin + np.array([2 * whole.pixel_size, 0]),
    )
    found = prepared(probe=lone("probe", scan.probe), object=obj)
    assert np.array_equal(found.start_object[2:], whole.obj[2:])
    assert np.abs(np.corrcoef(found.probe.ravel(), scan.probe.ravel())[0, 1]) > 0.999
    other = lone("probe", scan.probe, _psize=2 * scan.pixel_size)
    assert "2 times this scan's" in " ".join(prepared(probe=other).warnings)
    with pytest.raises(InputError, match="no probe, only the object"):
        prepared(probe=obj)
