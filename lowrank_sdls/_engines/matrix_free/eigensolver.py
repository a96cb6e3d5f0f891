"""The partial eigensolve: one basis that holds W's negative eigenvectors ever more closely.

The basis starts from the constraint vectors U and a few random ones, and grows by block Lanczos.
As W = G − U C(y) Uᵀ, that is the same Krylov space for every y. The run gets past G's largest
eigenvalues once, and then takes them out of every later iteration.

Where the run ends, or G's structure offers more, each pair gets a correction of its own: from G's
diagonal, from a factorisation of its sparse part, or by CG.
"""

from functools import cache

import numpy as np

from ..._dual.problem import Problem
from ..._dual.warm_start import WarmStart
from ..._operators import Diag, Operator, add
from ..._operators.parts import SparseParts
from ..._spectrum.backends import Backend
from ..._spectrum.basis import Basis
from ..._spectrum.block_lanczos import LEAST_STEPS, LanczosRun, lanczos_steps_on
from ..._spectrum.inertia import countable, factorable
from ..._spectrum.ldl import ShiftedSolver
from ..._spectrum.ritz import Ritz, davidson, jacobi_davidson
from ..._support.types import Array, fits_float32

# Tuned on `python -m benchmarks spectra everyday`. None affects a promise.
_MOST_FIXED = 500  # factors in the basis, unless a count needs them
_LONG_RUN, _SHORT_RUN = 400, 32  # Lanczos vectors, where products are dear and where they are not
_RUN_BYTES, _USUAL_BYTES = 32, 5e8  # for each entry of those vectors, and for a long run in all
_STARTS = 2  # random ones; a second shows whether an eigenvalue is repeated
_FIRST_CG_STEPS, _CG_GROWTH, FULL_SWEEP = 6, 1.45, 17  # CG's limit grows until this sweep
WARM_SWEEP = 10  # where a warm start enters in that schedule
_CG_REDUCTION = 0.1, 0.4  # the range of the factor by which one sweep cuts a residual
_FLOAT32_SWEEPS = 30  # a run longer than this may be held back by float32
_FLOAT32_SPREAD = 1e4  # of ‖G‖₂ over a typical variance; float32 then keeps three digits of that


def factors_join_basis(problem: Problem) -> bool:
    """Whether G's factors, if it has any, belong in the basis. Too many cost more than products,
    and are not needed for the count if G is known to be PSD."""
    return problem.negatives != 0 or (problem.G.rank() or 0) <= _MOST_FIXED


def _run_length(problem: Problem) -> int:
    """How many vectors the Lanczos run may hold, beside the constraint vectors."""
    G, each = problem.G, _RUN_BYTES * problem.G.n
    room = (
        int(min(problem.memory / 4, max(_USUAL_BYTES, _SHORT_RUN * each)) / each) - problem.A.rank
    )
    length = min(room, _LONG_RUN if problem.A.is_low_rank and not G.is_sparse else _SHORT_RUN)
    return length if length >= LEAST_STEPS else 0


class Eigensolver:
    """It starts from the eigenvectors of a nearby problem if there are any, and else at random."""

    def __init__(self, problem: Problem, backend: Backend | None, warm: WarmStart) -> None:
        G, start, self._problem, self._backend = problem.G, warm.vectors, problem, backend
        self.tau = problem.psd_tolerance(abs(problem.trace) or problem.norm)
        typical = abs(problem.trace) / G.n
        self.single = fits_float32(problem.norm) and problem.norm < _FLOAT32_SPREAD * typical
        self.split = countable(G, self.tau) if factors_join_basis(problem) else None
        known = warm.solver_of(G, self.tau) if problem.A.is_low_rank else None
        self.solver = known or self._factorised(0)
        low_rank = self.split or ((parts := SparseParts.of(G)) and parts.rest)
        is_held = low_rank and (self.is_counted or low_rank.columns.count <= _MOST_FIXED)
        fixed = (*(low_rank.factors if low_rank and is_held else ()), *problem.A.frames)
        length = 0 if self.is_counted else _run_length(problem)
        self.basis = Basis(
            G, fixed, keep_products=length > _SHORT_RUN or (length > 0 and G.is_external)
        )
        self.run = LanczosRun(self.basis, length, G.nbytes / (8 * G.n) or _LONG_RUN)
        self.sweeps, self.has_used_backend = 0 if start is None else WARM_SWEEP, False
        if start is not None:
            self.basis.extend(start)
        elif length:
            starts, steps = problem.rng.standard_normal((G.n, _STARTS)), _STARTS * LEAST_STEPS
            lanczos_steps_on(self.basis, Diag(np.zeros(G.n)), starts, min(steps, length))

    @property
    def is_counted(self) -> bool:
        """Whether an inertia count can tell what the basis lacks."""
        return self.split is not None or self.solver is not None

    @property
    def cg_steps(self) -> int:
        """Early on y is still moving, and an accurate correction would be wasted."""
        return int(_FIRST_CG_STEPS * _CG_GROWTH ** min(self.sweeps - 1, FULL_SWEEP))

    def factorise(self, spent: int) -> None:
        """Turn to a factorisation, now that it costs no more than the products `spent`."""
        self.solver, self.run.is_active = self.solver or self._factorised(spent), False

    def _factorised(self, spent: int) -> ShiftedSolver | None:
        """Under low-rank constraints W has G's sparse part, so one factorisation serves every y."""
        problem = self._problem
        found = problem.A.is_low_rank and factorable(problem.G, self.tau, problem.memory, spent)
        return ShiftedSolver.of(*found, self.tau) if found else None

    def restart(self, kept: Array) -> None:
        """Shrink the basis to these Ritz vectors, given by their coordinates, and the dominant."""
        self.basis.restart(kept, self.run.dominant and self.run.dominant.vectors)

    def refine(self, y: Array, ritz: Ritz, coordinates: Array, targets: Array) -> bool:
        """Work on the pairs whose residuals exceed their `targets`. False if nothing was added.

        `coordinates` are those of all the Ritz vectors of W(y), in ascending order.
        """
        problem, run, count = self._problem, self.run, ritz.count
        chosen, change = np.flatnonzero(ritz.errors > targets), problem.A.adjoint(-y)
        unconverged, self.sweeps = int(np.count_nonzero(chosen < count)), self.sweeps + 1
        if 8 * _RUN_BYTES * problem.G.n * count > problem.memory:  # the pairs need the run's memory
            self.basis.products, run.is_active = None, False
        if not chosen.size:
            return False
        if self._backend is not None and unconverged:
            self.has_used_backend, run.is_active = True, False
            wanted = max(0.1 * ritz.errors[:count].max(), targets[:count].min())
            norm = problem.norm + np.abs(y).max(initial=0)
            new = self._backend(add(problem.G, change), ritz.vectors[:, :count], wanted, norm)
        elif run.is_active and run.advance(
            change, ritz.residuals[:, chosen] / targets[chosen], unconverged, count, coordinates
        ):
            return True
        else:
            new = self._corrections(change, ritz, coordinates, chosen, targets)
        self.restart(coordinates[:, : ritz.values.size])
        return self.basis.extend(new) > 0

    def _corrections(
        self, change: Operator, ritz: Ritz, coordinates: Array, chosen: Array, targets: Array
    ) -> Array:
        problem, solver, solved = self._problem, self.solver, []
        if self.split is not None and (split := add(problem.G, change).split()) is not None:
            return davidson(split.without_negatives(self.tau / 2).diagonal, ritz, chosen, self.tau)
        if solver is not None:
            # A rough pair's eigenvalue lies deeper than its Ritz value. Too small a shift would
            # drown its correction in the directions that G all but annihilates.
            shifts = np.maximum(-ritz.values, ritz.errors / 3)[chosen]
            pays = solver.pays_for(shifts, problem.norm) | (self.sweeps > FULL_SWEEP)
            aside = cache(lambda: self.basis.with_fixed(coordinates[:, : ritz.values.size]))
            solved = [solver.solve(ritz.residuals[:, chosen[pays]], shifts[pays], aside)]
            if not (chosen := chosen[~pays]).size:
                return solved[0]
        reduction = np.clip(0.5 * targets[chosen] / ritz.errors[chosen], *_CG_REDUCTION)
        W, single = self.run.flat(change), self.single and self.sweeps <= _FLOAT32_SWEEPS
        by_cg = jacobi_davidson(W, ritz, chosen, reduction, self.cg_steps, single)
        return np.hstack([*solved, by_cg]) if solved else by_cg
