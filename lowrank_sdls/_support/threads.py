"""Sharing the cores between BLAS and this library's own threads.

Sparse products and batches of small eigenproblems run on one thread each, so they are split
over a pool. Idle BLAS workers spin and would take those cores, hence BLAS is held to one
thread meanwhile.

That setting belongs to the process, and threadpoolctl lets only the thread that changed it change
it back. So the first solve to arrive sets it and restores it as it leaves. One that overlaps it
touches nothing, and at worst runs a little slower once the first has gone.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from itertools import pairwise
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from .types import Array

T = TypeVar("T")
R = TypeVar("R")

_MOST_WORKERS = 8  # sparse products are bound by memory traffic beyond this
_PIECE = 2**16  # entries, which are half a megabyte in float64


def cores() -> int:
    """Those at hand. This serves a BLAS that threadpoolctl cannot see, such as Accelerate."""
    for name in ("VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS"):
        if os.environ.get(name, "").isdigit():
            return max(int(os.environ[name]), 1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _BlasLimit:
    def __init__(self) -> None:
        self._owner = threading.Lock()
        self._allowed = 1

    @contextmanager
    def held(self) -> Iterator[int]:
        """Hold BLAS to one thread, and yield how many threads the caller had allowed it."""
        blas = self.libraries = ThreadpoolController().select(user_api="blas")

        def threads() -> int:
            """The greatest count, since a package such as SCS may bundle a serial BLAS."""
            return max((pool["num_threads"] for pool in blas.info()), default=cores())

        with ExitStack() as stack:
            if self._owner.acquire(blocking=False):
                stack.callback(self._owner.release)
                self._allowed = threads()
                if self._allowed > 1 and blas.info():
                    stack.enter_context(blas.limit(limits=1))
                    if threads() > 1:  # another thread owns the setting, and will restore it
                        stack.close()
            yield self._allowed


_blas = _BlasLimit()
_team: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar("team", default=None)


def _serial() -> None:
    """An OpenMP BLAS takes its limit from the calling thread, so each worker sets its own."""
    _blas.libraries.select(threading_layer="openmp").limit(limits=1)


@contextmanager
def own_threads() -> Iterator[None]:
    """Give the cores to `parallel_map` instead of BLAS."""
    with _blas.held() as allowed, ThreadPoolExecutor(_MOST_WORKERS, initializer=_serial) as pool:
        token = _team.set((pool, min(allowed, _MOST_WORKERS)))
        try:
            yield
        finally:
            _team.reset(token)


def workers() -> int:
    """The threads at hand, or zero outside `own_threads`."""
    team = _team.get()
    return 0 if team is None else team[1]


def bands(starts: Array) -> list[tuple[int, int]]:
    """Runs of a CSR matrix's rows with equal shares of its entries, one for each thread."""
    shares = np.linspace(0, starts[-1], max(workers(), 1) + 1)[1:-1]
    return list(pairwise([0, *np.searchsorted(starts, shares).tolist(), starts.size - 1]))


def parallel_map(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """`map`, spread over the cores inside `own_threads` and serial outside it."""
    team = _team.get()
    if team is None or min(team[1], len(items)) < 2:
        return [function(item) for item in items]
    pool, count = team[0], min(team[1], len(items))
    waiting, results = deque(enumerate(items)), {}

    def work() -> None:
        while True:
            try:
                index, item = waiting.popleft()
            except IndexError:
                return
            results[index] = function(item)

    helpers: list[Future[None]] = []
    with suppress(RuntimeError):  # the pool refuses work once the main thread has ended
        helpers.extend(pool.submit(work) for _ in range(count - 1))
    try:
        work()
    finally:
        waiting.clear()
    for helper in helpers:
        if not helper.cancel():  # in a forked child, the pool has no threads to start it
            helper.result()
    return [results[index] for index in range(len(items))]


def in_pieces(function: Callable[[slice], object], size: int) -> None:
    """Call a function on slices of range(size) so short that its temporaries stay in cache."""
    parallel_map(function, [slice(start, start + _PIECE) for start in range(0, size, _PIECE)])
