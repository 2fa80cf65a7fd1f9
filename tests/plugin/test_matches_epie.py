"""With the denoiser off and EPIE's order of updates, the engine is Ptypy's own EPIE."""

from itertools import count

import numpy as np
import pytest
from toy import relative_error

AS_EPIE = {
    "name": "LoRePIE",
    "keep_amplitude": 1.0,
    "keep_phase": 1.0,
    "update_object_first": True,
    "random_seed": 5,
}
ROUNDING = 1e-4


@pytest.fixture
def both(xray, monkeypatch):
    """Run EPIE and LoRePIE alike. EPIE has no seed, so NumPy hands it LoRePIE's generators."""
    default_rng, sweeps = np.random.default_rng, count()

    def seeded(seed=None):
        return default_rng((5, next(sweeps), 0, 0) if seed is None else seed)

    def run(engine=(), change=lambda ptycho: None, tolerance=ROUNDING, **options):
        common = {"numiter": 3, "alpha": 0.4, "beta": 0.8, **dict(engine)}
        runs = [xray.build(common | kind, **options) for kind in ({"name": "EPIE"}, AS_EPIE)]
        monkeypatch.setattr(np.random, "default_rng", seeded)
        for ptycho in runs:
            change(ptycho)
            ptycho.run()
        theirs, ours = runs
        for name in ("obj", "probe", "exit"):
            found, expected = (xray.values(getattr(ptycho, name)) for ptycho in (ours, theirs))
            assert relative_error(found, expected) < tolerance, name
        np.testing.assert_allclose(xray.errors(ours), xray.errors(theirs), rtol=tolerance)
        return ours

    return run


def is_compiled(ptycho):
    from ptypy_lorepie.model.compiled.frames import frame_table
    from ptypy_lorepie.plugin.views import view_scans

    scans = view_scans(ptycho.diff.views, ptycho.engines["e0"].pool)
    return all(frame_table(viewed.scan) is not None for viewed in scans)


@pytest.mark.parametrize("model", ["Full", "BlockFull", "GradFull", "BlockGradFull"])
@pytest.mark.parametrize("masked", [False, True])
def test_models_and_masks(both, xray, model, masked):
    def clear_single_exit_wave(ptycho):
        # Ptypy fills it from whichever pod comes last in a set, which differs from run to run.
        if "Grad" in model:
            ptycho.exit.fill(0)

    scans = [xray.scan(model, masked=masked)]
    assert is_compiled(both(change=clear_single_exit_wave, scans=scans, frames_per_block=7))


@pytest.mark.parametrize("model", ["Vanilla", "BlockVanilla"])
def test_vanilla_models(both, xray, model):
    def start_from_a_speckled_probe(ptycho):
        # The default disc has dark fringes, whose phase is rounding noise.
        ptycho.probe.storages["Ss0"].data[:] = xray.true_probe()

    assert is_compiled(both(change=start_from_a_speckled_probe, scans=[xray.scan(model)]))


@pytest.mark.parametrize(("probes", "objects"), [(3, 1), (1, 2), (2, 2)])
def test_modes(both, xray, probes, objects):
    ours = both(scans=[xray.scan(probe_modes=probes, object_modes=objects)])
    assert is_compiled(ours) == (objects == 1)


@pytest.mark.parametrize("options", [{"near": True}, {"resample": 2}])
def test_near_field_and_resampling(both, xray, options):
    both(scans=[xray.scan(**options)])


def test_several_energies(both, xray):
    scan = xray.scan()
    scan.coherence.energies = [1.0, 1.07]
    both(scans=[scan])


def test_double_precision(both):
    both(data_type="double", tolerance=1e-9)


@pytest.mark.parametrize("shared", [(), ("obj",), ("probe",), ("obj", "probe")])
def test_several_scans(both, xray, shared):
    def share(ptycho):
        for name in shared:
            xray.share(ptycho, getattr(ptycho, name))

    ours = both(change=share, scans=[xray.scan(), xray.scan(side=3, masked=True)])
    assert len(ours.obj.storages) == 2 - ("obj" in shared)


def test_data_arriving_during_the_run(both, xray):
    ours = both(scans=[xray.scan(trickle=5)])
    assert len(ours.diff.views) == 16
    assert len(ours.runtime.iter_info) > 3


@pytest.mark.parametrize(
    "engine",
    [
        {"probe_update_start": 2},
        {"object_norm_is_global": True},
        {"compute_log_likelihood": False},
        {"probe_center_tol": 0.01},
    ],
)
def test_inherited_parameters(both, engine):
    both(engine)


def test_position_refinement(both, xray):
    refinement = {"method": "GridSearch", "start": 2, "amplitude_decay": False}
    refinement |= {"amplitude": 2.5 * xray.PIXEL, "max_shift": 3.5 * xray.PIXEL}
    engine = {"position_refinement": xray.u.Param(refinement), "numiter": 5}
    ours = both(engine, scans=[xray.scan(misplaced=True)])
    found = xray.positions_px(ours)
    np.testing.assert_allclose(found[5] - found[0], [5, 5], atol=0.01)


def test_a_forced_resolution_and_the_tag_empty(both, xray):
    scans = [xray.scan(), xray.scan(side=2)]
    scans[0].resolution, scans[1].tags = 0.9 * xray.PIXEL, ["empty"]
    both(scans=scans)


def replace_masks_and_frames(ptycho):
    (masks,), (frames,) = ptycho.mask.storages.values(), ptycho.diff.storages.values()
    masks.fill(np.roll(masks.data, 1, axis=-1) & masks.data)
    frames.fill(frames.data * 1.1)


def move_the_detector(ptycho):
    next(iter(ptycho.pods.values())).geometry.propagator.update(center=(17, 15))


def give_some_frames_another_geometry(ptycho):
    pods = list(ptycho.pods.values())
    other = type(pods[0].geometry)(pars=pods[0].geometry.p)
    other.propagator.update(center=(17, 15))
    for pod in pods[10:]:
        pod.geometry = other


def move_a_view(ptycho):
    view = next(iter(ptycho.obj.views.values()))
    view.coord = view.coord - 3 * view.psize
    ptycho.obj.reformat()


@pytest.mark.parametrize(
    "event",
    [replace_masks_and_frames, move_the_detector, give_some_frames_another_geometry, move_a_view],
)
def test_what_a_script_changes_between_iterations(both, xray, event):
    def change(ptycho):
        engine = ptycho.engines["e0"]
        iterate = engine.iterate
        engine.iterate = lambda: (engine.curiter == 1 and event(ptycho), iterate())

    both(change=change, scans=[xray.scan(masked=True)])


def test_steps_set_on_the_engine_itself(both):
    def change(ptycho):
        ptycho.engines["e0"].alpha, ptycho.engines["e0"].beta = 0.1, 0.3

    both(change=change)
