"""The routes that work on the problem as it stands: dense, subspace and partial."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from .._dual.count import signature
from .._dual.dense import DENSE_BYTES, DenseDual
from .._dual.infeasibility import Infeasible
from .._dual.partial import PartialDual
from .._dual.problem import Problem
from .._dual.subspace import SubspaceDual
from .._memory import require
from .._methods import Newton, Subspace
from .._methods.driver import Outcome, converge, drive
from .._methods.monitor import Monitor
from .._spectrum.eigensolvers import Backend, lanczos, lapack
from .._spectrum.primme_backend import primme
from .._threads import own_threads
from .._types import Array
from .compression import predict
from .request import Request

BACKENDS: dict[str, Backend] = {
    "auto": lanczos,  # faster than PRIMME on every problem in docs/methods.md
    "dense": lapack,
    "lanczos": lanczos,
    "primme": primme,
}

_WORTH_POLISHING = 200


def dense(problem: Problem, request: Request, monitor: Monitor) -> Outcome:
    method = request.method or Newton()
    is_newton = isinstance(method, Newton)
    polish = is_newton and problem.G.n <= _WORTH_POLISHING
    return drive(method, DenseDual(problem, mixed=is_newton), request.start, monitor, polish=polish)


def matrix_free(problem: Problem, request: Request, monitor: Monitor, room: int) -> Outcome:
    problem = replace(problem, A=problem.A.with_few_entries_framed())
    method, backend = request.method or Subspace(), BACKENDS[request.eigensolver]
    if backend is lapack:
        need = DENSE_BYTES * problem.G.n**2
        require(need, problem.memory, "eigensolver='dense'", "Use eigensolver='auto'.")
    clearance = request.clearance
    if clearance is not None and not np.array_equal(clearance.signature, signature(problem.G)):
        clearance = None
    # PRIMME links a BLAS of its own, whose threads would fight NumPy's.
    with own_threads() if problem.G.storage == "sparse" or backend is primme else nullcontext():
        start, vectors = request.start, request.vectors
        dual: SubspaceDual | PartialDual
        if method.spectrum == "subspace":
            start, vectors = predict(problem, start) or (start, vectors)
            dual = SubspaceDual(problem, backend, room, clearance)
        else:
            dual = PartialDual(problem, backend, room, clearance)
        if vectors is not None:
            dual.remember(vectors)
            del vectors
        outcome = drive(method, dual, start, monitor)
    return replace(outcome, clearance=dual.clearance)


def contradiction(problem: Problem) -> Array | None:
    """A proof that low-rank constraints cannot be met, if there is one.

    That is decided on their span, where Newton's method is cheap. A gradient method would take
    hundreds of eigensolves to find it out.
    """
    if problem.A.is_low_rank and problem.A.m > 1:
        try:
            converge(Newton(), SubspaceDual(problem, lanczos, 0).restricted, None, 1.0)
        except Infeasible as proof:
            return proof.ray
    return None
