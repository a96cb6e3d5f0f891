"""A run's limits, history and progress, shared by all the solves within it."""

import enum
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .._support.deadline import checking


class Status(enum.Enum):
    """Why a run ended. The value says what to do about it.

    Attributes
    ----------
    CONVERGED
        X keeps every promise. This is the only status with `success`.
    INFEASIBLE
        It is proved that no PSD matrix meets the constraints.
    MAX_ITERATIONS, TIME_LIMIT, STOPPED
        The run was ended by `maxiter`, by `time_limit`, or by the callback.
    STALLED
        The method made no more progress.
    UNVERIFIED
        The method converged, and its X failed the final check.

    Examples
    --------
    >>> import lowrank_sdls as sdls
    >>> result = sdls.nearest_psd([[1.0, 3.0], [3.0, 1.0]])
    >>> result.status
    Status.CONVERGED
    """

    CONVERGED = "Converged."
    INFEASIBLE = "No positive semidefinite matrix meets the constraints."
    MAX_ITERATIONS = "The iteration limit was reached. Raise maxiter."
    TIME_LIMIT = "The time limit was reached. Raise time_limit."
    STOPPED = "The callback raised StopIteration."
    STALLED = (
        "Progress stopped short of the tolerance. The constraints may be barely feasible, or "
        "rtol too small for double precision; loosen one of them, or try another method."
    )
    UNVERIFIED = "The iteration converged, but its answer did not pass the final check."

    def __repr__(self) -> str:
        return f"Status.{self.name}"


@dataclass(frozen=True)
class Step:
    """One iteration, as `Result.history` holds it and `callback` receives it.

    Attributes
    ----------
    nit : int
        The iteration's number, from 1.
    residual : float
        The Euclidean norm of the constraint violations, with each A_i scaled to unit norm.
    violation : float
        The worst violation, relative to the size of its own bound.
    objective : float
        ½‖X − G‖² at this iterate.
    dual_bound : float
        A lower bound on the optimal objective.
    nmatvec : int
        Columns multiplied by G so far.
    time : float
        Seconds since the solve began.

    Examples
    --------
    >>> import lowrank_sdls as sdls
    >>> result = sdls.nearest_correlation([[1, 1, 0], [1, 1, 1], [0, 1, 1]])
    >>> result.history[0].nit, bool(result.history[-1].violation < 1e-6)
    (1, True)
    """

    nit: int
    residual: float
    violation: float
    objective: float
    dual_bound: float
    nmatvec: int
    time: float


class Progress(NamedTuple):
    """The part of a `Step` that an iteration knows."""

    residual: float
    violation: float
    objective: float
    bound: float


class Halt(Exception):
    """Unwinds a run from any depth. `why` says what the time went on, if there is no iterate."""

    def __init__(self, status: Status, why: str = "") -> None:
        super().__init__(status)
        self.status, self.why = status, why


@dataclass
class Monitor:
    maxiter: int | None = None
    time_limit: float | None = None
    callback: Callable[[Step], object] | None = None
    progress: bool = False
    nmatvec: int = 0
    history: list[Step] = field(default_factory=list)
    _began: float = field(default_factory=time.perf_counter)
    _running: bool = False
    _timed_out: bool = False
    _most_products: float = math.inf
    _bar: Any = None

    @contextmanager
    def running(self) -> Iterator[None]:
        """The stretch that the time limit may interrupt, and in which the bar is shown."""
        if self.progress:
            from tqdm.auto import tqdm

            self._bar = tqdm(total=self.maxiter, desc="lowrank_sdls", unit="step")
        try:
            with (
                self.interruptible(),
                checking(None if self.time_limit is None else self._check_once),
            ):
                yield
        finally:
            if self._bar is not None:
                self._bar.close()

    @contextmanager
    def finishing(self) -> Iterator[None]:
        """A short stretch within a run, that hands back its answer whatever the time."""
        running, self._running = self._running, False
        try:
            yield
        finally:
            self._running = running

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """A stretch that the time limit may end, even within one that is finishing."""
        running, self._running = self._running, True
        try:
            with checking(self.check_time if self.time_limit is not None else None):
                yield
        finally:
            self._running = running

    def _check_once(self) -> None:
        """After the first halt, the work that is left is to hand back the last iterate."""
        if not self._timed_out:
            self.check_time()

    @contextmanager
    def allowing(self, products: float) -> Iterator[None]:
        """A stretch that counts as stalled once it has taken this many products."""
        self._most_products = self.nmatvec + products
        try:
            yield
        finally:
            self._most_products = math.inf

    def count(self, columns: int) -> None:
        self.check_time()
        if self.nmatvec > self._most_products:
            raise Halt(Status.STALLED)
        self.nmatvec += columns

    def check_time(self) -> None:
        if self._running:
            self.halt_if_late()

    def halt_if_late(self) -> None:
        if self.time_limit is not None and self._elapsed > self.time_limit:
            self._timed_out = True
            raise Halt(Status.TIME_LIMIT)

    @property
    def _elapsed(self) -> float:
        return time.perf_counter() - self._began

    def gave_up(self, status: Status) -> bool:
        """Whether the method ran out of progress, rather than the caller out of patience."""
        ran_out = status is Status.MAX_ITERATIONS and self.maxiter is None
        return ran_out or status in (Status.STALLED, Status.UNVERIFIED)

    def check_limits(self, steps: int, default: int) -> None:
        """`maxiter` bounds the whole run; a method's default bounds its own `steps`."""
        if steps >= default if self.maxiter is None else len(self.history) >= self.maxiter:
            raise Halt(Status.MAX_ITERATIONS)
        self.check_time()

    def record(self, progress: Progress) -> None:
        step = Step(len(self.history) + 1, *progress, self.nmatvec, self._elapsed)
        self.history.append(step)
        if self._bar is not None:
            gap = abs(step.objective - step.dual_bound) / (step.objective or 1.0)
            self._bar.set_postfix(
                violation=f"{step.violation:.1e}", gap=f"{gap:.1e}", refresh=False
            )
            self._bar.update()
        if self.callback is not None:
            try:
                self.callback(step)
            except StopIteration:
                raise Halt(Status.STOPPED) from None
