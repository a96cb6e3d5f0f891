"""The order, the fill and the signs of a sparse factorisation, against dense ones."""

import numpy as np
import pytest
import scipy.sparse as sp

from lowrank_sdls._operators import Sparse
from lowrank_sdls._operators.parts import SparseParts
from lowrank_sdls._spectrum.ldl import factorise, is_definite
from lowrank_sdls._support import fill
from lowrank_sdls._support.fill import affordable_ordering


def random_symmetric(n, degree, seed):
    half = sp.random_array((n, n), density=min(degree / 2 / n, 1), rng=seed)
    return sp.csr_array(half + half.T)


@pytest.mark.parametrize(("n", "degree"), [(1, 0), (9, 0), (5, 9), (200, 1), (200, 3), (400, 6)])
def test_fill_is_counted_exactly(n, degree):
    A = random_symmetric(n, degree, n).tolil()
    if n == 400:
        A[7], A[:, 7] = 1, 1  # a hub
    ordering = affordable_ordering(A, 1e9)
    filled = A.toarray()[np.ix_(ordering.order, ordering.order)] != 0
    for j in range(n):
        filled[j + 1 :, j + 1 :] |= np.outer(filled[j + 1 :, j], filled[j + 1 :, j])
    counts = 1 + np.tril(filled, -1).sum(axis=0)
    assert sorted(ordering.order) == list(range(n))
    assert (ordering.entries, ordering.work) == (counts.sum(), counts @ counts)


def test_what_is_not_affordable():
    assert affordable_ordering(random_symmetric(50_000, 16, 0), 1e12) is None
    assert affordable_ordering(random_symmetric(300, 3, 0), 1e3) is None
    assert affordable_ordering(random_symmetric(300, 16, 0), 1e9, tallest=50) is None


def test_many_leaves_on_a_few_hubs_are_affordable():
    leaves, rng = np.arange(800, 30_000).repeat(3), np.random.default_rng(0)
    half = sp.coo_array(
        (np.ones(leaves.size), (leaves, rng.integers(800, size=leaves.size))), (30_000,) * 2
    )
    assert affordable_ordering(half + half.T, 1e9).entries < 5e5


@pytest.mark.parametrize("shift", [-1e-9, 1e-9])
def test_definiteness_next_to_the_boundary(shift):
    A = random_symmetric(300, 4, 0)
    A = A + (shift - np.linalg.eigvalsh(A.toarray())[0]) * sp.eye_array(300)
    assert is_definite(A, affordable_ordering(A, 1e9)) == (shift > 0)


@pytest.mark.parametrize("height", [1, 7, 128])
@pytest.mark.parametrize(("n", "degree", "negatives"), [(5, 9, 2), (200, 1, 0), (300, 5, 40)])
def test_panels_give_the_inertia_and_the_solution(n, degree, negatives, height, monkeypatch):
    monkeypatch.setattr(fill, "_PANEL", height)
    A, rng = random_symmetric(n, degree, n), np.random.default_rng(0)
    values = np.append(-10, np.linalg.eigvalsh(A.toarray()))
    A = sp.csr_array(A - values[negatives : negatives + 2].mean() * sp.eye_array(n))
    parts, b = SparseParts.of(Sparse(A)), rng.standard_normal((n, 3))
    factors = factorise(parts, parts.sparse.band, 1e-7)
    assert np.count_nonzero(factors.pivots < 0) == negatives
    assert np.allclose(factors.solve(b), np.linalg.solve(A.toarray() + 1e-7 * np.eye(n), b))
    assert sum(panel.entries.size for panel in factors.panels) == parts.sparse.band.entries


@pytest.mark.parametrize("diagonal", [-1e-12, 0.0])
def test_pivots_that_vanish_or_grow_are_not_trusted(diagonal):
    parts = SparseParts.of(Sparse(sp.csr_array([[diagonal, 1.0], [1.0, diagonal]])))
    assert factorise(parts, parts.sparse.band, 1e-12) is None
    assert factorise(parts, affordable_ordering(parts.sparse.matrix, 1e9), 1e-12) is None
