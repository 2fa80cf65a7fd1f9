import threading

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptypy_lorepie.parallel.pool import WorkerPool


@given(st.lists(st.integers()), st.integers(1, 4))
def test_outcomes_keep_the_order_of_the_items(items, workers):
    assert WorkerPool(workers=workers).map(str, iter(items)) == list(map(str, items))


@pytest.mark.parametrize("failing", ["caller", "helper"])
def test_all_workers_run_at_once_and_a_failure_of_any_is_raised(failing):
    pool, meeting = WorkerPool(workers=3), threading.Barrier(3, timeout=60)

    def task(_):
        meeting.wait()
        if (threading.current_thread() is threading.main_thread()) == (failing == "caller"):
            raise KeyError(failing)

    with pytest.raises(KeyError, match=failing):
        pool.map(task, range(3))
    assert pool.map(abs, [-1, -2]) == [1, 2]
