import pytest

from ptypy_lorepie.pipeline import progress


@pytest.fixture
def shown(capsys, monkeypatch):
    """What a run prints when its sweeps end at these times."""

    def run(seconds, terminal, done=0, total=10, **options):
        now = 0
        monkeypatch.setattr(progress, "_has_terminal", lambda: terminal)
        monkeypatch.setattr("tqdm.std.time", lambda: now)
        with progress.Progress(True).sweeps("Sweep", done, total, **options) as advance:
            for end in seconds:
                now = end
                advance("error 1")
        return "".join(capsys.readouterr())

    return run


@pytest.mark.parametrize("terminal", [False, True])
def test_the_time_left_counts_only_the_sweeps_of_this_run(shown, terminal):
    assert " 00:14 left" in shown([2.01, 4.02, 6.03], terminal)
    assert " 00:06 left" in shown([3.01, 6.02], terminal, done=6)


@pytest.mark.parametrize("terminal", [False, True])
def test_a_first_sweep_that_compiles_is_soon_forgotten(shown, terminal):
    assert " 01:20 left" in shown(range(30, 50), terminal, total=100)


def test_a_run_that_may_stop_early_gives_a_bound_and_ends_its_bar(shown):
    line = shown([2.01, 4.02], False, may_stop_early=True).splitlines()[-1]
    assert line == "Sweep [####................]  2/10  00:04, at most 00:16 left  error 1"
    last = shown([2, 4], True, may_stop_early=True).split("\r")[-1]
    assert "2/2" in last and "00:00 left, error 1" in last


@pytest.mark.parametrize(
    ("pace_s", "total", "lines"), [(1, 100, 11), (61, 100, 100), (1, None, 11)]
)
def test_a_log_gets_few_lines_but_one_a_minute(shown, pace_s, total, lines):
    ends = [pace_s * sweep for sweep in range(1, 101)]
    assert len(shown(ends, False, total=total).splitlines()) == lines
