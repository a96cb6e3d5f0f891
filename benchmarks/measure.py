"""Timing, memory, and a fresh process for each measurement."""

import multiprocessing
import os
import platform
import re
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy


class Run(NamedTuple):
    value: Any
    seconds: float
    peak: float  # resident bytes of the whole process
    added: float  # the same, less what was resident at the start


def _resident(key):
    status = Path("/proc/self/status")
    return (
        1024.0 * int(re.search(rf"{key}:\s*(\d+)", status.read_text())[1])
        if status.exists()
        else np.nan
    )


def measure(function):
    """Memory is measured on Linux only."""
    if (reset := Path("/proc/self/clear_refs")).exists():
        reset.write_text("5")
    before, began = _resident("VmRSS"), time.perf_counter()
    value = function()
    seconds, peak = time.perf_counter() - began, _resident("VmHWM")
    return Run(value, seconds, peak, peak - before)


def eigh_seconds():
    """The unit of most tables: one eigendecomposition at n = 4,000."""
    half = np.random.default_rng(0).random((4000, 4000))
    return measure(lambda: np.linalg.eigh(half)).seconds


def solved(function):
    run = measure(function)
    if not run.value.success:
        raise RuntimeError(run.value.message)
    return run


def side_by_side(solve, baseline, repeats):
    """Median seconds of each, run in turn so that both see the same load; and the first solve."""
    pairs = [
        (solved(solve)._replace(value=None), measure(baseline).seconds) for _ in range(repeats)
    ]
    return (
        np.median([run.seconds for run, _ in pairs]),
        np.median([s for _, s in pairs]),
        pairs[0][0],
    )


def isolated(function, *arguments):
    """Call a function in a new process, so that no measurement inherits caches or memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def seconds(value):
    return f"{value:.2g} s" if value < 10 else f"{value:.0f} s"


def megabytes(value):
    return f"{value / 1e6:,.0f} MB"


def machine():
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return (
        f"{named[1] if named else platform.processor()}, {os.cpu_count()} cores; Python "
        f"{platform.python_version()}, NumPy {np.__version__}, SciPy {scipy.__version__}"
    )
