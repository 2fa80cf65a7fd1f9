"""The methods paragraph says what the run did, and no more."""

import math
import re
from dataclasses import replace

import h5py
import numpy as np
import pytest

from ptypy_lorepie import Finding, load_result, reconstruct
from ptypy_lorepie.model.geometry import Geometry
from ptypy_lorepie.model.instrument import Estimate, Instrument
from ptypy_lorepie.output.result import HalfSets
from ptypy_lorepie.output.scale import printed_length


def sentence(result, start):
    return next(each for each in re.split(r"(?<=\.) ", result.methods) if each.startswith(start))


def cited(result):
    """The first word of each reference, once each is known to be numbered in the text."""
    text, *references = result.methods.splitlines()
    numbers = list(dict.fromkeys(re.findall(r"\[\d\]", text)))
    assert numbers == [each.split()[0] for each in references]
    return [each.split()[1] for each in references]


def run(scan, **changes):
    return reconstruct(scan.path, progress=False, **scan.keywords | changes)


def test_lorepie_states_its_fractions_and_cites_its_paper(scan):
    result = run(scan, keep_phase=0.2, phase_basis="db4", object_step=0.25, every=2)
    assert "kept 20% of the phase's DB4 terms and" in result.methods
    assert "(chosen by the program) of the amplitude's DCT" in result.methods
    assert "steps were 0.25 for the object" in result.methods
    assert "in 4 sweeps" in result.methods and "16 positions" in result.methods
    assert "thinned by 2" in result.methods and "nfiltered" not in result.methods
    for value in ("300 keV", "1.034 mrad", "scan step 1.5 nm", "rotation -30°"):
        assert value in sentence(result, "Given")
    assert cited(result) == ["ptypy-lorepie", "Moshtaghpour", "Maiden"]


def test_epie_and_a_users_denoiser_claim_no_sparsity(scan):
    epie, own = run(scan, method="epie"), run(scan, denoiser=lambda patch: patch)
    assert "No denoiser acted" in epie.methods and cited(epie) == ["ptypy-lorepie", "Maiden"]
    assert "denoiser of the user's" in own.methods and "DCT" not in own.methods


def test_the_adaptive_method_names_its_priors_and_only_builds_on_the_paper(saved):
    plain = replace(saved.result, settings={"method": "adaptive"}, report={"positivity": 0.0})
    assert "[2] but is not that paper's algorithm" in plain.methods
    assert cited(plain) == ["ptypy-lorepie", "Moshtaghpour"]
    assert "positiv" not in sentence(plain, "The phase was denoised")
    acted = replace(plain, report={"positivity": 1.0, "contrast_kept": 0.6})
    assert "positivity prior" in acted.methods and "faded to 60%" in acted.methods


def test_each_value_stands_under_its_origin(saved):
    geometry = Geometry().with_values("file", energy_ev=2e5, step=1e-10, slow_step=2e-10)
    geometry = geometry.with_values("given", defocus=-5e-9).with_values("assumed", transpose=True)
    geometry = geometry.with_values("measured", rotation=math.radians(80), detector_pixel=1e-3)
    geometry = replace(geometry, errors={"rotation": math.radians(2)}).zoomed(1.1)
    terms = {
        "rotation": Estimate(0.01, "measured", math.radians(0.31)),
        "scale": Estimate(math.log(1.1), "measured", 0.02),
        "thickness": Estimate(1.234e-8, "measured", 5.6e-10),
        "tilt": Estimate((0.008, -0.006), "given"),
        "blur_px": Estimate(0.75, "file"),
        "source_size": Estimate(0.0, "given"),
    }
    result = replace(saved.result, _instrument=Instrument(geometry, binning=2, terms=terms))
    assert sentence(result, "Given") == "Given: defocus -5 nm and specimen tilt (8, -6) mrad."
    assert sentence(result, "Read") == (
        "Read from the file: beam energy 200 keV, scan step 100 pm, step between rows 200 pm and "
        "detector blur (sigma) 1.5 px."
    )
    assert sentence(result, "Fitted") == (
        "Fitted to the frames (± one standard error): detector pixel 1100 ± 22 µrad, scan rotation "
        "80.00 ± 0.31° and thickness 12.34 ± 0.56 nm."
    )
    assert sentence(result, "Assumed") == "Assumed: transposed scan axes."


def test_the_noise_and_the_resolution_are_those_of_the_unfiltered_phase(saved):
    rings = HalfSets(*np.zeros((3, 0)), 1.234e-9, (), 5.6e-11, 0.0713)
    text = replace(saved.result, _rings=rings).methods
    assert re.search(r"unfiltered phase.*0\.071 rad.*1\.234 ± 0\.056 nm.*not those of the", text)
    assert "no resolution" in replace(saved.result, _rings=replace(rings, resolution=None)).methods


def test_the_file_holds_the_paragraph(saved):
    with h5py.File(saved.path) as file:
        assert file["lorepie/methods"].asstr()[()] == saved.result.methods
    assert load_result(saved.path).methods == saved.result.methods


def test_an_unsound_result_says_so(saved):
    result = replace(saved.result, sound=False, findings=(Finding("thick", "", "fault"),))
    assert "NOT SOUND, and the run gave 1 warning." in result.methods
    assert "not checked" in replace(saved.result, sound=None, validation=None).methods


def test_data_without_a_scale_are_given_no_metres(simulation):
    positions = simulation.positions.reshape(-1, 2) / simulation.pixel_size
    frames = simulation.frames.reshape(-1, 32, 32)
    quick = {"method": "epie", "iterations": 2, "workers": 1, "progress": False}
    result = reconstruct(frames, positions=positions, position_unit="px", **quick)
    assert "no length scale" in result.methods
    assert not re.search(r"\d (.?m\b|counts/)", result.methods)
    assert result.upright()[1] == 1


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.28123e-5, 1.5e-7, "12.81 ± 0.15 µm"),
        (-1e-13, 3.4e-11, "0 ± 34 pm"),
        (8.765e-7, 1.23e-7, "880 ± 120 nm"),
        ((2e-9, -3e-10), None, "(2, -0.3) nm"),
    ],
)
def test_a_value_has_the_digits_of_its_error(value, error, text):
    assert printed_length(value, error, False) == text
