from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptypy_lorepie.metrics.half_sets import split
from ptypy_lorepie.parallel.pool import WorkerPool
from ptypy_lorepie.pipeline.half_sets import measure_resolution


def resolution(scan_case, experiment=None):
    found = measure_resolution(experiment or scan_case.experiment, scan_case.settings, WorkerPool())
    return found.resolution


@given(st.integers(2, 9), st.integers(2, 9))
def test_halves_are_equal_and_share_no_frame(rows, columns):
    centres = np.indices((rows, columns)).reshape(2, -1).T * 5.0
    first, second = split(centres, np.random.default_rng(0))
    assert len(first) == len(second) == len(centres) // 2
    assert len({*first, *second}) == 2 * len(first)


def test_resolution_improves_with_dose_and_is_borne_out_by_the_truth(case):
    dim, bright = (case(specimen="film", every=2, fluence=f"{dose}e/A2") for dose in (10, 300))
    coarse, fine = resolution(dim), resolution(bright)
    assert fine < 0.75 * coarse
    for each, claimed in ((dim, coarse), (bright, fine)):
        rings = each.judge.score(*each.judge.align(each.run().obj[0])).rings
        at_limit = np.interp(
            each.experiment.pixel_size / claimed, rings.frequency, rings.correlation
        )
        assert at_limit > 0.4


@pytest.mark.parametrize("seed", range(3))
def test_an_empty_field_has_no_resolution(case, seed):
    assert resolution(case(specimen="empty", every=2, seed=seed)) is None


def test_a_shared_wrong_probe_and_start_object_make_no_agreement(case, particles):
    empty = case(specimen="empty", fluence="1000e/A2")
    ripple = 1 + 0.2 * np.cos(np.arange(64) * 0.9)
    misled = replace(
        empty.experiment,
        probe=(empty.experiment.probe * ripple).astype(np.complex64),
        start_object=particles.run(sweeps=range(4)).obj[0],
    )
    assert resolution(empty, misled) is None


@pytest.mark.parametrize("rows", [[0, 1, 11, 12], range(11)])
def test_a_few_frames_or_a_line_scan_are_declined(particles, rows):
    found = measure_resolution(particles.experiment.subset(rows), particles.settings, WorkerPool())
    assert found.resolution is None and "too small" in found.notes[0]
