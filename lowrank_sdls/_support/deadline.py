"""A place in any long loop where a time limit can take effect, without being passed down to it."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")
_check: ContextVar[Callable[[], None] | None] = ContextVar("check", default=None)


@contextmanager
def checking(check: Callable[[], None] | None) -> Iterator[None]:
    token = _check.set(check)
    try:
        yield
    finally:
        _check.reset(token)


def checkpoint() -> None:
    """Raises when time is up."""
    if (check := _check.get()) is not None:
        check()


def interruptibly(function: Callable[[], T]) -> T:
    """Make one long call to compiled code. Under a time limit it runs in a thread of its own,
    which is left to finish alone when time is up."""
    if _check.get() is None:
        return function()
    checkpoint()
    future: Future[T] = Future()

    def work() -> None:
        try:
            future.set_result(function())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    while not wait([future], 0.02).done:
        checkpoint()
    return future.result()
