"""Where a fit starts: principal components, or an earlier model."""

import numpy as np

from ...._operators import Diag, Factored, Operator, Split, add, compress
from ...._spectrum.basis import Basis
from ...._support.types import Array
from .lagrangian import Target

_FORMED, _SPARE, _PASSES = 300, 4, 4
_NUDGE = 1e-3  # of a row's length: enough to leave a saddle that symmetry would keep


def principal_start(target: Target, y: Array, count: int) -> Array:
    """From G − A*(y), with the specific variances taken out where there are to be any."""
    program, problem = target.program, target.program.problem
    W, (on_rows, _) = problem.shifted(y), program.parted(y)
    if not target.pinned.all():
        split, w = problem.G.split(), target.diagonal - program.diagonals @ program.parted(y)[1]
        is_model = split is not None and split.diagonal.any()
        specific = split.diagonal if split is not None and is_model else w
        W = add(W, Diag(on_rows - specific))
    Y = _scaled(*leading_eigenpairs(W, count, problem.rng), count)
    room = program.rows.clip(np.where(target.pinned, np.sum(Y**2, axis=1), np.inf))
    Y += _NUDGE * np.sqrt(program.sizes / count)[:, None] * problem.rng.standard_normal(Y.shape)
    lengths = np.sum(Y**2, axis=1)
    wanted = np.where(target.pinned, room, np.minimum(lengths, room))
    return program.off_null(Y * np.sqrt(np.maximum(wanted, 0.0) / lengths)[:, None])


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
