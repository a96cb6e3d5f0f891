"""What a method is."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar, Generic, Literal, TypeAlias, TypeVar

from .._support.types import Array
from .problem import Dual, Point, Problem

D = TypeVar("D", bound=Dual)


class MethodOn(ABC, Generic[D]):
    """A frozen value holding a method's settings, for duals of type D."""

    name: ClassVar[str]
    maxiter: ClassVar[int] = 200
    patience: ClassVar[int] = 20  # steps without progress before the run counts as stalled
    spectrum: ClassVar[Literal["full", "negative", "subspace"]] = "full"
    """What it needs of W: all eigenpairs, the negative ones, or a subspace to grow."""
    yields_start: ClassVar[bool] = True  # whether its first point comes before any step

    @abstractmethod
    def iterate(self, dual: D, start: Array | None) -> Iterator[Point]:
        """Yield points for as long as progress is possible, from `start` if there is one."""

    def objection(self, problem: Problem) -> str | None:
        """Why the method does not apply, if it does not."""
        return None


Method: TypeAlias = MethodOn[Any]
