"""Many small symmetric blocks in one flat array, decomposed in batches."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ..._support.linalg import chunks
from ..._support.threads import parallel_map
from ..._support.types import Array

R = TypeVar("R")


@dataclass(frozen=True, eq=False)
class Batches:
    """Each batch is a (count, size) array: the indices of `count` blocks of one size.

    A flat array holds the blocks' entries row by row, batch after batch.
    """

    members: tuple[Array, ...]

    @classmethod
    def of(cls, indices: Array, sizes: Array) -> "Batches":
        """`indices` lists the members of each block in turn, and `sizes` their numbers."""
        starts = np.cumsum(sizes) - sizes
        members: list[Array] = []
        for size in np.flatnonzero(np.bincount(sizes))[::-1]:
            alike = indices[starts[sizes == size, None] + np.arange(size)]
            members += [alike[part] for part in chunks(len(alike), size**2, 2**17)]
        return cls(tuple(members))

    def positions(self) -> tuple[Array, Array]:
        """The row and column of each entry of a flat array."""
        rows = [np.repeat(batch, batch.shape[1]) for batch in self.members]
        cols = [np.tile(batch, batch.shape[1]).ravel() for batch in self.members]
        return np.concatenate(rows), np.concatenate(cols)

    def stacks(self, flat: Array) -> list[Array]:
        """Views of a flat array, one (count, size, size) stack for each batch."""
        edges = np.cumsum([batch.size * batch.shape[1] for batch in self.members])[:-1]
        pieces = zip(np.split(flat, edges), self.members, strict=True)
        return [piece.reshape(*batch.shape, -1) for piece, batch in pieces]

    def map(self, function: Callable[[Array], R], flat: Array) -> list[R]:
        return parallel_map(function, self.stacks(flat))


def flatten(stacks: list[Array]) -> Array:
    return np.concatenate([stack.ravel() for stack in stacks])


def positive_parts(values: Array, vectors: Array) -> Array:
    root = vectors * np.sqrt(np.maximum(values, 0.0))[:, None]
    return np.asarray(root @ root.mT)
