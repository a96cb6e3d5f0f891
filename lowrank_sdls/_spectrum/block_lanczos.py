"""Thick-restart block Lanczos on a basis, and the largest eigenpairs that it reveals.

The residuals of all Ritz pairs of a Krylov space lie in its next block. So a run can be taken up
again from any residuals, after a thick restart (Wu and Simon, 2000) or a change in y. It need
follow only those directions of the block that the unconverged pairs still have a part in.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._operators import Factored, Operator, add
from .._support.caching import cached_property
from .._support.linalg import column_norms, cross, symmetrized, times
from .._support.orthonormal import orthonormalize
from .._support.types import EPS, Array
from .basis import Basis

# Tuned on `python -m benchmarks spectra`. None affects a promise.
LEAST_STEPS, _GROWTH = 8, 0.35  # the vectors added at a time: at least, and as a share of the basis
_FOLLOWED = 1e-3  # of the leading direction's square; a narrower block reaches a higher degree
_SHARED = 3  # pairs for each direction of the block, for a restart to beat corrections by CG
_CONVERGED = 1e-3  # of a large eigenvalue: with this residual, taking it out leaves a millionth
_WORTH_TAKING_OUT = 4  # the factor by which the largest eigenvalue must fall, to halve CG's steps


class Dominant(NamedTuple):
    """Orthonormal V for the largest eigenpairs of G, and GV. The others are below `level`."""

    vectors: Array
    products: Array
    level: float


class LanczosRun:
    """It may add `length` vectors to the basis before a restart. A product with G costs as much as
    taking `product_cost` vectors out of it."""

    def __init__(self, basis: Basis, length: int, product_cost: float) -> None:
        self._basis, self._length, self._product_cost = basis, length, product_cost
        self._room, self.is_active = basis.size + length, length > 0
        self._found: int | None = None  # negative pairs, at the last restart
        self._has_missed = False  # since then

    def advance(
        self, change: Operator, residuals: Array, unconverged: int, count: int, coordinates: Array
    ) -> bool:
        """Go on from the `residuals` of G + `change`, each scaled by its target. Of the `count`
        negative pairs, some are `unconverged`. `coordinates` are those of all the Ritz vectors.

        A full basis is restarted only while a long run finds more pairs, or a few directions serve
        many. Otherwise the run ends, and the result is False.
        """
        basis, (squares, rotation) = self._basis, np.linalg.eigh(cross(residuals, residuals))
        block = times(residuals, rotation[:, squares > max(0.1, _FOLLOWED * squares[-1])])
        width = block.shape[1]
        steps = max(int(_GROWTH * basis.size), LEAST_STEPS, 2 * width)
        if basis.size + 2 * width > self._room:
            is_finding = basis.products is not None and count > max(self._found or 0, width)
            self.is_active = is_finding or _SHARED * width <= unconverged or self._has_missed
            if not self.is_active:
                return False
            kept = coordinates[:, : count + max(count // 4, self._length // 8)]
            basis.restart(kept, self.dominant and self.dominant.vectors, with_previous=False)
            self._room = steps = max(self._room, basis.size + max(count, self._length // 2))
            self._found, self._has_missed = count, False
        if self._found is None:  # after a restart, the top of the spectrum has nothing more to show
            vars(self).pop("dominant", None)
        steps = min(steps, self._room - basis.size)
        self.is_active = lanczos_steps_on(basis, change, block, steps) > 0
        return True

    def resume(self) -> None:
        """A direction that a check has found may lead the run to others like it."""
        self.is_active = self._has_missed = self._basis.products is not None

    @cached_property
    def dominant(self) -> Dominant | None:
        """As many converged pairs as make CG cheapest."""
        basis, G = self._basis, self._basis.operator
        if not self._length:
            return None
        values, coordinates = (each[..., ::-1] for each in np.linalg.eigh(basis.projected))
        # What is left must stand clear of the errors in products with the largest.
        error = max(1e3 * EPS * values.max(initial=0.0), 10 * np.sqrt(G.n) * G.noise)
        tops = values[values > error][: basis.size // 2 + 1]
        costs = np.sqrt(tops) * (1 + np.arange(tops.size) / self._product_cost)
        if not tops.size or tops[0] < _WORTH_TAKING_OUT * tops[count := costs.argmin()]:
            return None
        vectors = basis.expand(coordinates[:, :count])
        products = basis.product(coordinates[:, :count], vectors)
        has_converged = column_norms(products - vectors * tops[:count]) < _CONVERGED * tops[:count]
        count = costs[: np.append(has_converged, False).argmin() + 1].argmin()
        found = Dominant(vectors[:, :count].copy(), products[:, :count].copy(), float(tops[count]))
        return found if tops[0] >= _WORTH_TAKING_OUT * found.level else None

    def flat(self, change: Operator) -> Operator:
        """G + change, with its largest eigenvalues lowered."""
        A = add(self._basis.operator, change)
        if self.dominant is None:
            return A
        vectors, products, level = self.dominant
        return with_top_lowered(A, vectors, products + change.matmat(vectors), level)


def with_top_lowered(A: Operator, vectors: Array, products: Array, level: float) -> Operator:
    """A with its Ritz values on some vectors V lowered to `level`, given V and AV.

    What is taken off is part of the Nyström approximation AV(VᵀAV)⁻¹VᵀA. That leaves the Schur
    complement of VᵀAV as it was, and so the signs of all eigenvalues, however rough V is.
    """
    values, rotation = np.linalg.eigh(symmetrized(cross(vectors, products)))
    values, rotation = values[values > level], rotation[:, values > level]
    return add(A, Factored.weighted(times(products, rotation / values), level - values))


def lanczos_steps_on(basis: Basis, change: Operator, start: Array, count: int) -> int:
    """Add up to `count` vectors of the Krylov space of G + `change`, and return how many."""
    G, size = basis.operator, basis.size
    rows = np.empty((min(size + count, G.n), G.n))  # narrow products are fastest in this layout
    rows[:size] = basis.coordinates(None)
    products: list[Array] = []
    block, before, last, end = start, size, size, size
    while end < len(rows):
        # Taking out the three-term part first leaves so little that one full pass is enough.
        block = orthonormalize(block, partial(_inside, rows[before:end]))
        block = orthonormalize(block, partial(_inside, rows[:end]), 0.5)
        if not block.size or (products and end + block.shape[1] > len(rows)):
            break
        block = block[:, : len(rows) - end]
        before, last, end = last, end, end + block.shape[1]
        rows[last:end] = block.T
        products.append(G.matmat(block))
        block = products[-1] + change.matmat(block)
    new = np.ascontiguousarray(rows[size:end].T)
    del rows
    return basis.append(new, np.hstack(products)) if products else 0


def _inside(rows: Array, block: Array) -> Array:
    return np.asarray((block.T @ rows.T @ rows).T)
