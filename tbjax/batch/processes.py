"""Running tasks in several processes of this machine, for work that is largely Python's."""

import collections
import contextlib
import gc
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

from tbjax.batch.mapping import cores

Item = TypeVar("Item")
_MOST_PROCESSES = 4  # Each needs about 1 GB. Further cores become their threads.


def _prepare(threads: int) -> None:
    def leave_with_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    os.environ["TBJAX_THREADS"] = str(threads)
    gc.set_threshold(200_000)  # As in the command itself.
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to act on.
    threading.Thread(target=leave_with_parent, daemon=True).start()


def in_processes(
    function: Callable[[Item], Any], items: Sequence[Item]
) -> Iterator[tuple[Item, Any]]:
    """Each item with its result, or the exception that it ended in, as they finish."""
    count = min(cores(), len(items), _MOST_PROCESSES)
    if count <= 1:
        for item in items:
            try:
                yield item, function(item)
            except Exception as error:
                yield item, error
        return
    waiting = collections.deque(items)
    while waiting:  # A process that is killed takes the pool with it, and the tasks under way.
        yield from _in_one_pool(function, waiting, count)


def _in_one_pool(
    function: Callable[[Item], Any], waiting: collections.deque[Item], count: int
) -> Iterator[tuple[Item, Any]]:
    context, others = multiprocessing.get_context("spawn"), multiprocessing.active_children()
    pool = ProcessPoolExecutor(count, context, _prepare, (cores() // count,))
    owners: dict[Future[Any], Item] = {}
    try:
        while True:
            with contextlib.suppress(BrokenProcessPool):
                while waiting and len(owners) <= count:
                    future = pool.submit(function, waiting[0])
                    owners[future] = waiting.popleft()
            if not owners:
                return
            future = next(as_completed(owners))
            yield owners.pop(future), future.exception() or future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        for process in set(multiprocessing.active_children()) - set(others):
            process.terminate()
