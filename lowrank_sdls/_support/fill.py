"""An order for a sparse factorisation, and its cost, found without factorising."""

import hashlib
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra, minimum_spanning_tree
from scipy.sparse.linalg import spilu

from .deadline import interruptibly
from .types import Array, Matrix

ENTRY_BYTES = 64
"""Peak bytes for each entry of L: SuperLU holds L and U, and SciPy copies both to show one."""

TALLEST = 4000
"""Entries in one column of L. A dense front of this size takes SuperLU about ten seconds."""

_MOST_NONZEROS = 70_000_000  # above this, SuperLU overflows an int32 as it reserves memory
_PANEL = 128  # rows; with fewer, matrix products fall well below their full speed
_CELLS = 600  # a complete graph of this size is ordered in hundredths of a second


class Ordering(NamedTuple):
    order: Array
    entries: float  # in L
    work: float  # the sum of the squares of its column counts: Cholesky's multiplications
    panels: tuple[tuple[slice, int], ...] = ()
    """For a band order: runs of rows that are stored densely, each with its first column."""

    @property
    def nbytes(self) -> float:
        """At the peak of a factorisation."""
        return self.entries * (8 if self.panels else ENTRY_BYTES)


def band_ordering(order: Array, reach: Array) -> Ordering:
    """From the `envelope`. A wider band takes taller panels, for the sake of the products."""
    n, height = order.size, _PANEL * (1 if reach.mean() < 16 * _PANEL else 2)
    starts, firsts = np.arange(0, n, height), np.arange(n) - reach[order].astype(int)
    firsts = np.minimum.reduceat(firsts, starts) // height * height
    stops = np.minimum(starts + height, n)
    widths, heights = (stops - firsts).astype(float), stops - starts
    panels = tuple(zip(map(slice, starts.tolist(), stops.tolist()), firsts.tolist(), strict=True))
    return Ordering(order, float(heights @ widths), float(heights @ widths**2), panels)


def affordable_ordering(pattern: Matrix, memory: float, tallest: int = TALLEST) -> Ordering | None:
    """A fill-reducing order for a symmetric pattern, or None if L would be too large."""
    links = sp.csr_array(pattern, dtype=bool)
    if links.nnz > _MOST_NONZEROS or is_expander(links, tallest):
        return None
    try:
        order, counts = interruptibly(lambda: _remembered(_Links(links)))
    except (MemoryError, RuntimeError):  # SuperLU reports a lack of memory in both ways
        return None
    if counts.max() > tallest or ENTRY_BYTES * counts.sum() > memory:
        return None
    return Ordering(order, float(counts.sum()), float(counts @ counts))


def is_expander(pattern: Matrix, tallest: int) -> bool:
    is_large = pattern.shape[0] > max(tallest, 2 * _CELLS)
    return is_large and _fill_if_expander(sp.csr_array(pattern, dtype=bool)) > tallest


def envelope(pattern: Matrix, order: Array) -> Array:
    """How far back each row reaches in this order. The squares bound Cholesky's multiplications."""
    place, rows, reach = (
        np.argsort(order),
        np.flatnonzero(np.diff(pattern.indptr)),
        np.zeros(order.size),
    )
    reach[rows] = place[rows] - np.minimum.reduceat(place[pattern.indices], pattern.indptr[rows])
    return np.maximum(reach, 0.0)


def for_superlu(matrix: Matrix) -> Any:
    matrix = sp.csc_array(matrix)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
    return matrix


def _fill_if_expander(links: Matrix) -> float:
    """A low estimate of L's tallest column if the graph is like a random one, and else zero.

    Ordering such a graph can take hours, so look first at a few hundred connected cells. If those
    mostly fill in, so will the vertices that link them: 60% of them or more on random graphs of 16
    to 100 links a row, and fewer with fewer links. A few hubs with most of the links count as few
    vertices.
    """
    n, listed = links.shape[0], links.tocoo()
    seeds = np.arange(_CELLS) * n // _CELLS
    lengths = links.astype(float)
    lengths.data += np.random.default_rng(0).random(links.nnz) / 100  # ties would favour one seed
    nearest = dijkstra(lengths, indices=seeds, return_predecessors=True, min_only=True)[2]
    cell = np.searchsorted(seeds, nearest)  # components without a seed join the first cell
    left, right = cell[listed.row], cell[listed.col]
    contracted = np.zeros((_CELLS, _CELLS), bool)
    contracted[left, right] = True
    if _counted(sp.csr_array(contracted))[1].max() < 0.55 * _CELLS:
        return 0.0
    crossings = np.bincount(listed.row, left != right)
    share = np.interp(links.nnz / n, [3, 4, 17], [0.0, 0.12, 0.6])  # the diagonal counts as one
    return float(share * crossings.sum() ** 2 / (crossings @ crossings))


class _Links:
    """A pattern that compares by its nonzeros, and lets go of them once it has been ordered."""

    def __init__(self, links: Matrix) -> None:
        self.links: Any = sp.csr_array(links + sp.eye_array(links.shape[0], dtype=bool))
        self.links.sort_indices()
        arrays = (index.astype(np.int32) for index in (self.links.indptr, self.links.indices))
        self._digest = hashlib.sha256(b"".join(map(np.ndarray.tobytes, arrays))).digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Links) and self._digest == other._digest


@lru_cache(maxsize=1)
def _remembered(pattern: _Links) -> tuple[Array, Array]:
    """X mostly has G's pattern, so its first solve need not find the order again."""
    links, pattern.links = pattern.links, None
    return _counted(links)


def _counted(links: Matrix) -> tuple[Array, Array]:
    """A minimum degree order, and the number of entries in each column of L."""
    order = _minimum_degree(links)
    post, parent = _postordered(_elimination_tree(links[order][:, order]))
    order = order[post]
    return order, column_counts(links[order][:, order], parent)


def _minimum_degree(links: Matrix) -> Array:
    """SuperLU's multiple minimum degree order, with hubs last, as they would make it quadratic.

    SciPy offers it only through a factorisation, so take an incomplete one that drops
    everything, of a diagonally dominant matrix.
    """
    n = links.shape[0]
    is_hub = np.diff(links.indptr) > 16 + 10 * np.sqrt(n)  # as in Amestoy, Davis and Duff (2004)
    rest = np.flatnonzero(~is_hub)
    if rest.size:
        matrix = links[rest][:, rest].astype(float) + 1e3 * n * sp.eye_array(rest.size)
        options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        factors = spilu(for_superlu(matrix), 1.0, 1, permc_spec="MMD_AT_PLUS_A", **options)
        rest = rest[np.argsort(factors.perm_c)]
    return np.concatenate([rest, np.flatnonzero(is_hub)])


def _elimination_tree(links: Matrix) -> list[int]:
    """Each column's parent, or n for a root.

    The tree depends only on which of the leading rows are connected, so a spanning forest that
    prefers early rows has the same one, and leaves at most n links to loop over.
    """
    n, lower = links.shape[0], sp.tril(links, -1, format="coo")
    places = lower.row.astype(np.intc), lower.col.astype(np.intc)
    forest = minimum_spanning_tree(sp.csr_array((1.0 * lower.row, places), shape=(n, n))).tocoo()
    parent, top = [n] * n, list(range(n))
    for row, col in np.sort(forest.coords, axis=0)[::-1].T[np.argsort(forest.data)].tolist():
        while top[col] != col:
            top[col], col = row, top[col]
        parent[col] = top[col] = row
    return parent


def _postordered(parent: list[int]) -> tuple[Array, Array]:
    """An order in which each subtree is a run that ends in its root, and the tree in that order."""
    n = len(parent)
    size, place, last_free = [1] * (n + 1), [n] * (n + 1), [n - 1] * (n + 1)
    for node, above in enumerate(parent):
        size[above] += size[node]
    for node in reversed(range(n)):
        place[node] = last_free[parent[node]]
        last_free[parent[node]] -= size[node]
        last_free[node] = place[node] - 1
    order = np.argsort(place[:n])
    return order, np.array(place)[parent][order]


def column_counts(links: Matrix, parent: Array) -> Array:
    """The entries in each column of L, from a postordered tree (Gilbert, Ng and Peyton, 1994).

    Row i of L is the union of the paths from its entries up to i. Mark +1 at each entry, and −1
    where two successive paths meet and above i. A subtree's marks then add up to its root's count.
    """
    n = links.shape[0]
    lower = sp.tril(links + sp.eye_array(n, dtype=bool), format="csr")
    lower.sort_indices()
    successive = np.delete(np.arange(lower.nnz), lower.indptr[1:] - 1)
    left, right = lower.indices[successive], lower.indices[successive + 1]
    marks = np.bincount(lower.indices, minlength=n + 1) - np.bincount(parent, minlength=n + 1)
    # The paths from u < v meet at the greatest of parent[u:v], which two windows cover.
    levels, windows = np.frexp(right - left)[1] - 1, parent
    for level in range(levels.max(initial=-1) + 1):
        here, width = levels == level, 2**level
        meeting = np.maximum(windows[left[here]], windows[right[here] - width])
        marks -= np.bincount(meeting, minlength=n + 1)
        windows = np.maximum(windows[:-width], windows[width:])
    counts = marks.tolist()
    for node, above in enumerate(parent.tolist()):
        counts[above] += counts[node]
    return np.array(counts[:n], float)
