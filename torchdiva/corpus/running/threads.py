"""Iterators that do their work on other threads. Its errors are raised where an item is taken."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import torch

T = TypeVar("T")
R = TypeVar("R")


def pool(workers: int = 1, initializer: Callable[[], None] | None = None) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, "torchdiva", initializer)


@contextmanager
def one_ahead(items: Iterable[T]) -> Iterator[Iterator[T]]:
    """Iterate `items`, while a thread already makes the next one."""
    iterator = iter(items)

    def hand_over(thread: ThreadPoolExecutor) -> Iterator[T]:
        upcoming = thread.submit(next, iterator)
        while not isinstance(upcoming.exception(), StopIteration):
            item = upcoming.result()
            upcoming = thread.submit(next, iterator)
            yield item

    with pool() as thread:
        yield hand_over(thread)


@contextmanager
def parallel_map(
    function: Callable[[T], R], items: Iterable[T], workers: int
) -> Iterator[Iterator[R]]:
    """Like `map`, on workers that divide torch's threads between them.

    A single worker is the calling thread, which is the only one that Ctrl-C reaches. Others finish
    the item in hand.
    """
    if workers == 1:
        yield map(function, items)
        return
    total = torch.get_num_threads()
    threads = pool(workers, lambda: torch.set_num_threads(total // workers))

    def in_order() -> Iterator[R]:
        started = deque[Future[R]]()
        for item in items:
            started.append(threads.submit(function, item))
            if len(started) > workers:  # One more waits for whichever worker is free first.
                yield started.popleft().result()
        yield from (future.result() for future in started)

    try:
        yield in_order()
    finally:
        threads.shutdown(cancel_futures=True)
        torch.set_num_threads(total)  # A worker's count is also that of all later threads.
