"""A fit holds torch and NumPy to one thread, and gives back what it found."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from threadpoolctl import threadpool_info, threadpool_limits

import opinion_torch as ot
from opinion_torch._support.threads import allowed_threads, one_thread


def counts():
    numpy = {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}
    return torch.get_num_threads(), allowed_threads(), max(numpy, default=None)


@pytest.fixture
def three():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    with threadpool_limits(2, "blas"):
        yield counts()
    torch.set_num_threads(before)


@pytest.mark.filterwarnings("ignore:.*grid is too coarse")
def test_only_the_compiled_solver_keeps_its_threads_during_a_fit(three, small):
    seen = set()
    ot.fit(small(), starts=1, callbacks=[lambda now: seen.add(counts())])
    assert seen == {(1, 3, three[2] and 1)}
    assert counts() == three
    with pytest.raises(ValueError, match="starts"):
        ot.fit(small(), starts=0)
    assert counts() == three


def test_a_worker_holds_the_solver_too(three):
    with one_thread():
        with one_thread(solver_too=True):
            assert allowed_threads() == 1
        assert counts()[:2] == (1, 3)


def test_holds_that_overlap_leave_every_thread_as_it_was(three):
    entered, left = threading.Event(), threading.Event()

    def later():
        with one_thread():
            entered.set()
            left.wait()
            inside = counts()[:2]
        return inside, counts()

    with ThreadPoolExecutor(1) as pool:
        with one_thread():
            future = pool.submit(later)
            entered.wait()
        left.set()
        assert future.result() == ((1, 3), three)
    assert counts() == three


def test_a_thread_that_first_uses_torch_during_a_hold_gets_the_user_s_count(three):
    with ThreadPoolExecutor(1) as pool:
        with one_thread():
            assert pool.submit(torch.get_num_threads).result() == 3
            assert torch.get_num_threads() == 1
        assert pool.submit(torch.get_num_threads).result() == 3
