"""Reading beside keeping, and the garbage collector around imports."""

import gc
import threading

import pytest

from yt_tessvel._runtime.garbage import importing
from yt_tessvel._runtime.thread_pool import Threads


@pytest.mark.parametrize("workers", [1, 2])
def test_items_are_made_on_the_calling_thread_and_consumed_in_order(workers):
    makers, found = set(), []

    def items():
        for item in (None, 0, 1, 2):
            makers.add(threading.current_thread())
            yield item

    Threads(workers).consume(found.append, items())
    assert found == [None, 0, 1, 2] and makers == {threading.current_thread()}


@pytest.mark.parametrize("workers", [1, 2])
def test_an_error_on_either_side_reaches_the_caller(workers):
    with pytest.raises(ZeroDivisionError):
        Threads(workers).consume(lambda item: [].append(1 / item), [1, 0, 1])
    with pytest.raises(ZeroDivisionError):
        Threads(workers).consume([].append, (1 / item for item in [1, 0, 1]))


def test_an_import_leaves_the_collector_as_it_was():
    frozen = gc.get_freeze_count()
    with importing():
        assert not gc.isenabled()
    assert gc.isenabled() and gc.get_freeze_count() == frozen
    gc.freeze()
    try:
        with importing():
            pass
        assert gc.get_freeze_count() > frozen
    finally:
        gc.unfreeze()
