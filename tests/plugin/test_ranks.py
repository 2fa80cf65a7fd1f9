"""The engine under a real mpiexec."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from toy import relative_error

SCRIPT = Path(__file__).with_name("ranks_script.py")
CASES = ["plain", "merges", "full", "one frame", "modes", "shared object", "late", "refined"]
CASES += ["adaptive and late"]
RANKS = 3


@pytest.fixture(scope="module")
def launch(ptypy, mpiexec, tmp_path_factory):
    def start(ranks, *cases):
        folder = tmp_path_factory.mktemp("ranks")
        launcher = [mpiexec, "-n", str(ranks)] if ranks else []
        command = [*launcher, sys.executable, SCRIPT, folder, *cases]
        job = subprocess.run(command, capture_output=True, text=True, timeout=400)
        return job, {path.stem: dict(np.load(path)) for path in folder.iterdir()}

    return start


def results_of(job, results):
    assert job.returncode == 0, job.stderr
    return results


@pytest.fixture(scope="module")
def serial(launch):
    return results_of(*launch(None, *CASES))


@pytest.fixture(scope="module")
def parallel(launch):
    return results_of(*launch(RANKS, "again", "searched", *CASES))


def test_one_rank_gives_the_serial_bits(launch, serial):
    alone = results_of(*launch(1, "plain"))
    assert np.array_equal(alone["plain-0"]["obj"], serial["plain-0"]["obj"])


@pytest.mark.parametrize("case", CASES)
def test_ranks_agree_share_the_frames_and_follow_the_serial_run(serial, parallel, case):
    expected, (first, *others) = (
        serial[f"{case}-0"],
        (parallel[f"{case}-{n}"] for n in range(RANKS)),
    )
    for other in others:
        for name in ("obj", "probe", "positions"):
            assert np.array_equal(other[name], first[name]), name
    assert sum(rank["held"] for rank in (first, *others)) == expected["held"]
    assert first["held"] <= expected["held"] // RANKS + 1
    assert first["errors"][-1, 0] < 1.5 * expected["errors"][-1, 0] < first["errors"][0, 0]


def test_ranks_with_no_frames_change_nothing(serial, parallel):
    assert relative_error(parallel["one frame-0"]["obj"], serial["one frame-0"]["obj"]) < 1e-4


def test_seed_ranks_and_merges_fix_every_bit(parallel):
    assert np.array_equal(parallel["again-0"]["obj"], parallel["plain-0"]["obj"])
    assert not np.array_equal(parallel["merges-0"]["obj"], parallel["plain-0"]["obj"])


def test_ranks_make_the_same_choice(parallel):
    first, *others = (parallel[f"searched-{n}"] for n in range(RANKS))
    assert first["keep_phase"] > 0.05
    for other in others:
        assert other["keep_phase"] == first["keep_phase"]
        assert np.array_equal(other["obj"], first["obj"])


def test_refinement_does_not_wait_for_a_rank_that_has_no_frames(launch):
    """The first scan's 4 frames leave one of five ranks without any."""
    results = results_of(*launch(5, "refined without frames"))
    assert len({each["obj"].tobytes() for each in results.values()}) == 1 and len(results) == 5


def test_refinement_finds_the_misplaced_frame(parallel):
    found = parallel["refined-0"]["positions"]
    np.testing.assert_allclose(found[5] - found[0], [5, 5], atol=0.01)


@pytest.mark.parametrize(
    ("case", "message"),
    [
        ("failing denoiser", "OSError: the disk is on fire"),
        ("failing loader", "OSError: the disk is on fire"),
        ("scrambled", "disagree about the positions"),
        ("diverging", "The reconstruction diverged"),
    ],
)
def test_an_error_ends_the_job_with_one_message(launch, case, message):
    job, results = launch(2, case)
    assert job.returncode != 0
    assert job.stderr.count(message) == 1
    assert not results
