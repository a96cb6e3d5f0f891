"""Many small symmetric blocks in one flat array, decomposed in batches."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeVar

import numpy as np

from .linalg import chunks
from .threads import parallel_map
from .types import Array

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

    @classmethod
    def of_groups(cls, label: Array, chosen: Array) -> "Batches":
        """`label` gives each index its group, and `chosen` says which groups are blocks."""
        indices = np.flatnonzero(chosen[label])
        return cls.of(
            indices[np.argsort(label[indices], kind="stable")], np.bincount(label)[chosen]
        )

    def positions(self) -> tuple[Array, Array]:
        """The row and column of each entry of a flat array."""
        rows = [np.repeat(batch, batch.shape[1]) for batch in self.members]
        cols = [np.tile(batch, batch.shape[1]).ravel() for batch in self.members]
        return flatten(rows), flatten(cols)

    def stacks(self, flat: Array) -> list[Array]:
        """Views of a flat array, one (count, size, size) stack for each batch."""
        pieces = zip(self.spans(), self.members, strict=True)
        return [flat[span].reshape(*batch.shape, batch.shape[1]) for span, batch in pieces]

    def spans(self) -> list[slice]:
        """Where each batch lies in a flat array."""
        edges = np.cumsum([0, *(batch.size * batch.shape[1] for batch in self.members)])
        return [slice(*pair) for pair in pairwise(edges)]

    def map(self, function: Callable[[Array], R], flat: Array) -> list[R]:
        return parallel_map(function, self.stacks(flat))


def flatten(stacks: list[Array]) -> Array:
    return np.concatenate([stack.ravel() for stack in stacks]) if stacks else np.empty(0, int)


def stacked_eigh(stack: Array) -> tuple[Array, Array]:
    """`eigh`, without a call to LAPACK for each block of size one."""
    return (
        (stack[:, 0].copy(), np.ones(stack.shape)) if stack.shape[1] == 1 else np.linalg.eigh(stack)
    )


def positive_parts(values: Array, vectors: Array) -> Array:
    root = vectors * np.sqrt(np.maximum(values, 0.0))[:, None]
    return np.asarray(root @ root.mT)
