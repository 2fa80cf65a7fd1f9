import pytest

from ptypy_lorepie.pipeline import progress


@pytest.fixture
def shown(capsys, monkeypatch):
    """What a run of 10 sweeps prints when they end at these times."""

    def run(seconds, terminal, **options):
        monkeypatch.setattr(progress, "_has_terminal", lambda: terminal)
        reporter = progress.Progress(True, clock=iter([0, *seconds]).__next__)
        with reporter.sweeps("Sweep", options.pop("done", 0), 10, **options) as advance:
            for _ in seconds:
                advance("error 1")
        return "".join(capsys.readouterr())

    return run


@pytest.mark.parametrize("terminal", [False, True])
def test_the_first_sweep_is_left_out_of_the_time_left(shown, terminal):
    after_one = shown([100], terminal)
    assert "1/10" in after_one and "left" not in after_one
    assert " 00:14 left" in shown([100, 102, 104], terminal)
    assert " 00:06 left" in shown([100, 103], terminal, done=6)


def test_a_run_that_may_stop_early_gives_a_bound_and_ends_its_bar(shown):
    assert "01:42, at most 00:16 left" in shown([100, 102], False, may_stop_early=True)
    last = shown([100, 102], True, may_stop_early=True).split("\r")[-1]
    assert "2/2" in last and "00:00 left, error 1" in last
