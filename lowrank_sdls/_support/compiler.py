"""Using compiled code only if it works."""

import logging
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def if_it_works(try_out: Callable[[], T]) -> T | None:
    """`try_out` imports a kernel, calls it on a tiny input and returns it.

    Numba lags behind NumPy at times, and can fail as late as the first call: with its compiler
    turned off, a full disk or a damaged cache. The plain code is only slower.
    """
    try:
        return try_out()
    except Exception as error:
        logging.getLogger("lowrank_sdls").info("Numba failed, so plain code runs: %r", error)
        return None
