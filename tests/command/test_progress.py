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
def test_the_first_sweep_is_left_out_of_the_time_left(shown, terminal):
    after_one = shown([100], terminal)
    assert "1/10" in after_one and "01:40, ? left" in after_one
    assert " 00:14 left" in shown([100, 102.01, 104.02], terminal)
    assert " 00:06 left" in shown([100, 103.01], terminal, done=6)


def test_a_run_that_may_stop_early_gives_a_bound_and_ends_its_bar(shown):
    line = shown([100, 102.01], False, may_stop_early=True).splitlines()[-1]
    assert line == "Sweep [####................]  2/10  01:42, at most 00:16 left  error 1"
    last = shown([2, 4], True, may_stop_early=True).split("\r")[-1]
    assert "2/2" in last and "00:00 left, error 1" in last


@pytest.mark.parametrize(
    ("pace_s", "total", "lines"), [(1, 100, 11), (61, 100, 100), (1, None, 11)]
)
def test_a_log_gets_few_lines_but_one_a_minute(shown, pace_s, total, lines):
    ends = [pace_s * sweep for sweep in range(1, 101)]
    assert len(shown(ends, False, total=total).splitlines()) == lines
