"""Where a fit starts: principal components, or an earlier model."""

import numpy as np
import scipy.sparse as sp

from ...._operators import Diag, Factored, Operator, Sparse, Split, add, compress
from ...._spectrum.basis import Basis
from ...._support.deadline import checkpoint
from ...._support.types import Array
from .target import Target, WeightedTarget, on_entries_times

_FORMED = 300  # up to this size, a full eigendecomposition takes milliseconds
_SPARE, _PASSES = 4, 4  # columns and steps of LOBPCG; the fit itself refines what they find
_RIDGE, _STEPS = 0.01, 100
"""A share of the greatest eigenvalue, and steps. On bands and on overlapping blocks, a third of
this ridge and three times as much led to the same fits."""
_NUDGE = 1e-3  # of a row's length: enough to leave a saddle that symmetry would keep


def principal_start(target: Target, y: Array, count: int) -> Array:
    """From G − A*(y), with the specific variances taken out where there are to be any."""
    program, problem = target.program, target.program.problem
    W, (on_rows, _) = problem.shifted(y), program.parted(y)
    if isinstance(target, WeightedTarget) and target.S.nnz < W.n**2:
        W = add(_filled_in(target, count), problem.A.adjoint(-y))
    if not target.pinned.all():
        split, w = problem.G.split(), target.diagonal - program.diagonals @ program.parted(y)[1]
        is_model = split is not None and split.diagonal.any()
        specific = split.diagonal if split is not None and is_model else w
        W = add(W, Diag(on_rows - specific))
    Y = _scaled(*leading_eigenpairs(W, count, problem.rng), count)
    lengths = np.sum(Y**2, axis=1)
    if isinstance(target, WeightedTarget):  # a row that is linked to none would stay at zero
        lengths = np.where(np.diff(target.S.indptr) == 1, target.diagonal, lengths)
    room = program.rows.clip(np.where(target.pinned, lengths, np.inf))
    Y += _NUDGE * np.sqrt(program.sizes / count)[:, None] * problem.rng.standard_normal(Y.shape)
    lengths = np.sum(Y**2, axis=1)
    wanted = np.where(target.pinned, room, np.minimum(lengths, room))
    return program.off_null(Y * np.sqrt(np.maximum(wanted, 0.0) / lengths)[:, None])


def _filled_in(target: WeightedTarget, count: int) -> Operator:
    """G, with a guess at the entries that have no weight.

    A fit to overlapping blocks has poor local minima, in which a factor changes its sign from one
    block to the next. Spare columns let it pass them, and a ridge keeps those columns small.
    """
    from scipy.optimize import minimize  # kept off the package's import time

    n, rng = target.program.n, target.program.problem.rng
    mask = sp.csr_array(target.S.sign() - sp.eye_array(n))
    known = Sparse(sp.csr_array(mask * target.known))
    values, vectors = leading_eigenpairs(known, min(2 * count + 2, n), rng)
    unit = values.max(initial=0.0) or 1.0

    def misfit(flat: Array) -> tuple[float, Array]:
        checkpoint()
        Y = flat.reshape(vectors.shape)
        fitted, wanted = on_entries_times(mask, Y), known.matmat(Y) / unit - _RIDGE * Y
        return float(np.vdot(fitted / 2 - wanted, Y)), 2 * (fitted - wanted).ravel()

    first = _scaled(values / unit, vectors, values.size).ravel()
    found = minimize(misfit, first, jac=True, method="L-BFGS-B", options={"maxiter": _STEPS}).x
    common = Factored.weighted(found.reshape(vectors.shape), unit)
    return add(common, Diag(target.diagonal - common.diagonal()))


def earlier_start(target: Target, model: Split, count: int) -> Array:
    program = target.program
    vectors, values = compress(program.n, list(map(Factored, model.factors, model.cores)))
    Y = _scaled(values[:count], vectors[:, :count], count)
    missing = Y[:, values.size :]
    noise = program.problem.rng.standard_normal(missing.shape)
    missing += _NUDGE * np.sqrt(program.sizes)[:, None] * noise
    return program.off_null(Y)


def _scaled(values: Array, vectors: Array, count: int) -> Array:
    Y = np.zeros((len(vectors), count))
    Y[:, : values.size] = vectors * np.sqrt(np.maximum(values, 0.0))
    return signed(Y)


def signed(Y: Array) -> Array:
    """With columns that sum to a positive number, whatever signs an eigensolver chose."""
    return np.where(Y.sum(axis=0) < 0, -Y, Y)


def leading_eigenpairs(W: Operator, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """The greatest eigenpairs, roughly, by a few passes of LOBPCG (Knyazev, 2001)."""
    if W.n <= max(_FORMED, 4 * count):
        values, vectors = np.linalg.eigh(W.toarray())
        return values[-count:], vectors[:, -count:]
    basis, width = Basis(W), count + _SPARE
    block = rng.standard_normal((W.n, width))
    for _ in range(_PASSES):
        basis.extend(W.matmat(block))
        if not basis.size:
            return np.empty(0), block[:, :0]
        values, coordinates = np.linalg.eigh(basis.projected)
        block = basis.expand(coordinates[:, -width:])
        basis.restart(coordinates[:, -width:])
    return values[-count:], block[:, -count:]
