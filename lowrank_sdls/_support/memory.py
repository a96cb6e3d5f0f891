"""How much memory a solve may use, and the refusal when that is too little."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from itertools import product
from pathlib import Path, PurePosixPath

import psutil

_limit: ContextVar[float] = ContextVar("limit", default=math.inf)
_LIMIT_FILES = {"cgroup2": ("memory.max", "memory.high"), "cgroup": ("memory.limit_in_bytes",)}


class ProblemTooLargeError(MemoryError):
    """The work would not fit in memory. The message gives the figures and the ways out.

    It is a `MemoryError`, and is raised before the memory is taken.

    Examples
    --------
    >>> import lowrank_sdls as sdls
    >>> import scipy.sparse as sp
    >>> X = sdls.nearest_psd(sp.eye_array(10_000), max_memory=1e8).X
    >>> try:
    ...     X.toarray()
    ... except sdls.ProblemTooLargeError as error:
    ...     print(str(error).split(" needs")[0])
    toarray() at n = 10,000
    """


def default_limit() -> int:
    """Four fifths of the machine's memory, or of what its control group or `ulimit` allows.

    The total is used rather than what is free, so that the route taken, and with it the
    answer, does not depend on what else happens to be running.
    """
    physical: int = psutil.virtual_memory().total
    return min([physical, *cgroup_limits(Path("/")), *_address_space()]) * 4 // 5


def _address_space() -> Iterator[int]:
    """What `ulimit -v` and `-d` leave on Linux. Libraries have reserved a good part already."""
    if not psutil.LINUX:
        return
    process = psutil.Process()
    used = process.memory_info()
    for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
        if (limit := process.rlimit(kind)[0]) > 0:
            yield max(limit - taken, limit // 10)


def cgroup_limits(root: Path) -> Iterator[int]:
    """The limits of this process's control group and of those above it, in either version.

    A scheduler such as Slurm or systemd sets them on a group of its own, not on the top one.
    """
    try:
        groups, mounts = (
            (root / "proc/self" / name).read_text(errors="replace").splitlines()
            for name in ("cgroup", "mountinfo")
        )
    except OSError:
        return
    own = {}
    for _, controllers, path in (line.split(":", 2) for line in groups if line.count(":") > 1):
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in mounts:
        place, _, source = line.partition(" - ")
        if (kind := source.partition(" ")[0]) not in own:
            continue
        top, folder = place.split()[3:5]
        inside = own[kind].relative_to(top) if own[kind].is_relative_to(top) else PurePosixPath()
        for group, name in product((inside, *inside.parents), _LIMIT_FILES[kind]):
            with suppress(OSError, ValueError):  # no such file, or "max"
                yield int((root / folder.lstrip("/") / group / name).read_text())
        with suppress(OSError, ValueError):  # only here does version 1 show a hidden parent's limit
            words = (root / folder.lstrip("/") / inside / "memory.stat").read_text().split()
            yield int(words[words.index("hierarchical_memory_limit") + 1])


@contextmanager
def limited(memory: float) -> Iterator[None]:
    """A stretch in which work that can be done in pieces sizes them by this limit."""
    token = _limit.set(memory)
    try:
        yield
    finally:
        _limit.reset(token)


def current_limit() -> float:
    return default_limit() if _limit.get() == math.inf else _limit.get()


def spare_entries(most: int = 2**22) -> int:
    """The numbers that one such piece may hold. It has several temporaries of that size."""
    return int(min(most, _limit.get() / 200))


def format_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"


def too_large(needed: float, limit: float, what: str, remedy: str) -> str:
    return (
        f"{what} needs about {format_bytes(needed)}, and the limit is "
        f"{format_bytes(limit)} (max_memory). {remedy}"
    )


def require(needed: float, limit: float, what: str, remedy: str) -> None:
    """Refuse `what` before it allocates, if it needs more than `limit` bytes."""
    if needed > limit:
        raise ProblemTooLargeError(too_large(needed, limit, what, remedy))
