"""Tasks in lockstep get their own answers, from as few services as the longest of them needs."""

import threading
from functools import cached_property

import pytest

from emstats.engine.lockstep import in_lockstep, jointly


class Squares:
    def __init__(self):
        self.services = []

    def __call__(self, requests):
        self.services.append(requests)
        if -1 in requests:
            raise ValueError("negative")
        if 999 in requests:
            raise KeyboardInterrupt
        return [request**2 for request in requests]


def test_requests_are_served_together():
    serve = Squares()
    sums = in_lockstep(lambda n: sum(jointly(serve, j) for j in range(n)), [3, 0, 5], False, "")
    assert sums == [5, 0, 30]
    assert serve.services == [[0, 0], [1, 1], [2, 2], [3], [4]]


def test_an_error_goes_to_the_task_that_caused_it():
    serve = Squares()

    def work(number):
        try:
            return jointly(serve, number)
        except ValueError:
            return "failed"

    assert in_lockstep(work, [2, -1, 3], False, "") == [4, "failed", 9]


@pytest.mark.parametrize(("bad", "error"), [(-1, ValueError), (999, KeyboardInterrupt)])
def test_an_error_or_an_interrupt_ends_every_task(bad, error):
    serve, threads = Squares(), []

    def work(number):
        threads.append(threading.current_thread())
        while True:
            jointly(serve, number)

    with pytest.raises(error):
        in_lockstep(work, [1, bad, 2], False, "")
    for thread in threads:
        thread.join(10)
    assert len(threads) == 3 and not any(thread.is_alive() for thread in threads)


def test_a_request_from_a_cached_property_does_not_block_the_others():
    serve = Squares()

    class Lazy:
        @cached_property
        def value(self):
            return jointly(serve, 3)

    assert in_lockstep(lambda lazy: lazy.value, [Lazy(), Lazy()], False, "") == [9, 9]
