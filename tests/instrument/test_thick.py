"""Slices, against the simulator's own multislice."""

import numpy as np
import pytest
from scipy import ndimage

from ptypy_lorepie import InputError, reconstruct, simulate
from ptypy_lorepie.parallel.pool import WorkerPool
from ptypy_lorepie.pipeline.solve import Run
from ptypy_lorepie.preparation import prepare
from ptypy_lorepie.settings import Settings

OPTICS = {"semiangle": "21mrad", "step": "0.5A", "defocus": "4nm", "fluence": "3e4e/A2"}
SMALL = {"scan_shape": (18, 18), "frame_size": 48, **OPTICS}


def atoms(seed, height):
    """Columns at random places, so that no two layers are alike."""
    sites = np.random.default_rng(seed).random((110, 110)) < 0.012
    peaks = ndimage.gaussian_filter(sites.astype(float), 1.3)
    return peaks * height * 2 * np.pi * 1.3**2


def run(scan, **settings):
    return reconstruct(scan.frames, **scan.settings | settings, workers=1, progress=False)


def under_the_scan(scan, result, phase):
    """The true `phase` and what samples the result there."""
    weights = np.random.default_rng(0).dirichlet([0.3] * 4, 3000)
    corners = [0, 17, -18, -1]
    truth = ((scan.positions - scan.origin) / scan.pixel_size)[corners]
    low = np.floor(result.centres_px.min(axis=0) + 1e-6)
    found = weights @ result.centres_px[corners]
    return ndimage.map_coordinates(phase, (weights @ truth).T), found, low


@pytest.fixture(scope="module")
def heavy():
    layers = np.repeat(atoms(0, 0.7)[None], 10, axis=0)
    return simulate(specimen=layers, thickness="10nm", **SMALL), layers.sum(axis=0)


def test_columns_of_more_than_two_pi_come_out_whole(heavy):
    scan, phase = heavy
    slopes = []
    for result in (thick := run(scan, thickness="10nm"), thin := run(scan, thickness="off")):
        true, places, low = under_the_scan(scan, result, phase)
        slopes.append(
            np.polyfit(true, ndimage.map_coordinates(result.phase, (places - low).T), 1)[0]
        )
    assert phase.max() > 2 * np.pi and 0.85 < slopes[0] < 1.15 and slopes[1] < 0.7
    np.testing.assert_allclose(thick.obj, thick.slices.prod(axis=0), atol=1e-5)
    assert any("--thickness" in note for note in thin.notes)
    assert not any("Warning" in note for note in thick.notes)


def test_the_negative_geometry_is_still_named(heavy):
    twin = run(heavy[0], thickness="10nm", defocus="-4nm", rotation="180deg", iterations=12)
    assert any("negative image" in note for note in twin.notes)


def test_the_thickness_is_found(heavy):
    found = run(heavy[0], thickness="auto", iterations=2)
    assert found.report["thickness"] == pytest.approx(10e-9, rel=0.35)


def test_a_thin_specimen_gets_one_slice_and_no_warning():
    result = run(simulate(specimen=atoms(0, 0.4), **SMALL), thickness="auto")
    assert result.slices is None and not any("thicker" in note for note in result.notes)


def test_two_layers_appear_at_their_own_depths():
    layers = np.zeros((6, 110, 110))
    layers[0], layers[-1] = atoms(1, 0.5), atoms(2, 0.5)
    scan = simulate(specimen=layers, thickness="12nm", **SMALL)
    result = run(scan, thickness="12nm", slices=6)
    for depth in (0, 5):
        true, places, _ = under_the_scan(scan, result, layers[depth])
        found = [ndimage.map_coordinates(np.angle(each), places.T) for each in result.slices]
        shares = [np.polyfit(true, each, 1)[0] for each in found]
        assert np.argmax(shares) == depth and shares[5 - depth] < 0.2 * shares[depth]


def test_modes_and_moving_positions_resume_bit_for_bit(heavy):
    given = {"thickness": "10nm", "slices": 3, "probe_modes": 2, "refine_positions": True}
    settings = Settings.from_user(**heavy[0].settings, **given, iterations=8)
    experiment = prepare(heavy[0].frames, settings)
    first, second = (Run(experiment, settings, WorkerPool()) for _ in range(2))
    for _ in range(5):
        first.sweep()
    saved = first.snapshot()
    second.restore(saved, first.scan.instrument.terms)
    for each in (second, first):
        while not each.finished:
            each.sweep()
    np.testing.assert_array_equal(first.result().slices, second.result().slices)


def test_wrong_positions_are_mended_on_slices(heavy):
    scan = heavy[0]
    errors = np.random.default_rng(0).normal(0, 0.6 * scan.pixel_size, scan.positions.shape)
    told = {name: value for name, value in scan.settings.items() if name != "step"}
    result = reconstruct(
        scan.frames.reshape(-1, 48, 48),
        **told,
        positions=scan.positions + errors,
        position_unit="m",
        thickness="10nm",
        refine_positions=True,
        iterations=30,
        progress=False,
    )
    assert (result.positions - scan.positions).std(axis=0).max() < 0.5 * errors.std()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"thickness": "10nm", "method": "lorepie"}, "lorepie cannot use thickness"),
        ({"slices": 3}, "needs a thickness"),
        ({"thickness": "10um"}, "the limit is 64"),
    ],
)
def test_refusals(heavy, settings, words):
    with pytest.raises(InputError, match=words):
        run(heavy[0], **settings)
