"""A look at a problem before solving it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._engines.choose import choose
from .._engines.negatives import Negatives, count_negatives
from .._engines.task import Task
from .._inputs.call import Call
from .._inputs.options import read_memory, read_monitor
from .._inputs.reading.labels import listed
from .._operators import Diag, Operator
from .._spectrum.basis import Basis
from .._spectrum.block_lanczos import lanczos_steps_on
from .._support.eigen import graded_eigh
from .._support.limits import SMALL
from .._support.memory import format_bytes, limited
from .._support.types import EPS, Array
from .._transforms import inverse_weights
from .._transforms.kept_factors import on_sparse_part
from .._transforms.max_condition import first_floor, with_floor
from .._transforms.standard.findings import Contradiction
from .._transforms.standard.form import standardize
from .run import read_call
from .solve import with_defaults

_LANCZOS_STEPS, _LANCZOS_BYTES = 200, 1e9  # at most, so that a look stays cheaper than a solve
_SAME = 1e-6  # eigenvalues this close are one that is repeated


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """What `diagnose` found.

    Attributes
    ----------
    n : int
    structure : str
        How G is held.
    least_eigenvalue : float
        Of G − floor, after weighting. Unless `exact`, it is an estimate from above.
    negative_eigenvalues : int
        How many are negative. Unless `exact`, there may be more, but not fewer.
    exact : bool
    route : str or None
        The route that `solve` would take, or None if it would refuse.
    reason : str
    memory : float
        The bytes that the call would add at its peak, as a rule to a factor of 1.5.
    variables : tuple
        The labels or positions that carry most of the eigenvector of a negative least eigenvalue:
        those with nine tenths of its weight, or the first ten.

    Examples
    --------
    >>> import lowrank_sdls as sdls
    >>> sdls.diagnose([[1.0, 3.0], [3.0, 1.0]]).negative_eigenvalues
    1
    """

    n: int
    structure: str
    least_eigenvalue: float
    negative_eigenvalues: int
    exact: bool
    route: str | None
    reason: str
    memory: float
    variables: tuple[Any, ...] = ()

    def __repr__(self) -> str:
        about, at_least = ("", "") if self.exact else ("about ", "at least ")
        where = f", mostly on {listed(self.variables, 10)}" * bool(self.variables)
        return (
            f"{self.n:,} × {self.n:,}, {self.structure}\n"
            f"least eigenvalue: {about}{self.least_eigenvalue:.6g}{where}\n"
            f"negative eigenvalues: {at_least}{self.negative_eigenvalues:,}\n"
            f"route: {self.route or 'none fits'} ({self.reason})\n"
            f"memory: about {format_bytes(self.memory)}"
        )


def diagnose(G: Any, constraints: Any = (), **options: Any) -> Diagnosis:
    """Describe G, and say how `solve` would treat it given the same arguments.

    This takes a few hundred products with G, and forms no n×n array unless n is small.

    Examples
    --------
    >>> found = diagnose([[1.0, 3.0], [3.0, 1.0]])
    >>> round(found.least_eigenvalue, 6), found.negative_eigenvalues, found.route
    (-2.0, 1, 'dense')
    """
    named = with_defaults(options)
    named["max_memory"] = memory = read_memory(named)
    with limited(memory):
        call = read_call(G, constraints, named | {"time_limit": None})
        limit = read_monitor(named).time_limit  # which may decide the route
        return _diagnosis(replace(call, options=replace(call.options, time_limit=limit)))


def _diagnosis(call: Call) -> Diagnosis:
    if (held := call.constraints.held) is not None:  # plan for the correlations that G breaks
        broken = held.after(call.constraints.initial, call.options.rtol)
        call = replace(call, constraints=call.constraints.holding(broken))
    if call.options.max_condition:
        call = with_floor(call, first_floor(call)[0])
    try:
        task = standardize(on_sparse_part(call) if call.options.form.is_pattern else call).task
    except Contradiction as error:
        raise ValueError(f"{call.constraints.describe(error.indices)}: {error.why}") from None
    vars(task).update(negatives=Negatives(task.low_rank, thorough=True))
    route: str | None
    if call.options.inverse_weights:
        route, reason = inverse_weights.ROUTE, inverse_weights.REASON
        memory = inverse_weights.constraints_on_vectors(call)[2]
    else:
        plan = choose(task)
        route, reason = (None, plan.refusal) if plan.refusal else (plan.route, plan.reason)
        memory = plan.memory
    n, structure = call.G.n, _structure(task.call.given.operator)
    look = _exactly if n <= SMALL else _roughly
    least, negatives, vectors = look(task.preparation.unprojected, task)
    is_definite = not negatives and least > task.problem.G.n**0.5 * task.problem.rounding
    variables = () if is_definite else _carriers(vectors, call)
    return Diagnosis(
        n,
        structure,
        least,
        negatives,
        n <= SMALL,
        route,
        reason,
        memory + call.held,
        variables,
    )


def _carriers(vectors: Array, call: Call) -> tuple[Any, ...]:
    shares = np.sum(vectors**2, axis=1) / np.sum(vectors**2)
    order = np.argsort(-shares, kind="stable")[:10]
    order, labels = (
        order[: np.searchsorted(np.cumsum(shares[order]), 0.9) + 1],
        call.given.space.labels,
    )
    return tuple((order if labels is None else labels[order]).tolist())


def _exactly(G: Operator, task: Task) -> tuple[float, int, Array]:
    """The least eigenvalue; how many are negative beyond each variable's own rounding; and the
    least one's eigenvectors, of which there may be several."""
    array, problem = G.toarray(), task.problem
    if problem.sizes is None:
        (values, vectors), rounding = np.linalg.eigh(array), np.array(problem.rounding)
    else:
        values, vectors = graded_eigh(array, problem.sizes)
        rounding = 16 * G.n * EPS * (problem.sizes @ vectors**2)
    is_least = values <= values[0] + _SAME * abs(values[0]) + 2 * G.n**0.5 * rounding
    return float(values[0]), int(np.count_nonzero(values < -rounding)), vectors[:, is_least]


def _roughly(G: Operator, task: Task) -> tuple[float, int, Array]:
    """The same from a run of Lanczos. The count is exact, or else the best lower bound."""
    problem, basis = task.problem, Basis(G)
    count = task.negatives.in_g if G is problem.G else count_negatives(G, problem, True)
    steps = int(np.clip(min(problem.memory / 4, _LANCZOS_BYTES) / (32 * G.n), 4, _LANCZOS_STEPS))
    lanczos_steps_on(basis, Diag(np.zeros(G.n)), problem.rng.standard_normal((G.n, 1)), steps)
    values, coordinates = np.linalg.eigh(basis.projected)
    tau = problem.psd_tolerance(abs(problem.trace))
    least = min(values[0], np.inf if G.is_black_box else G.diagonal().min())
    negatives = max(count.least, int(np.count_nonzero(values < -tau)), int(least < -tau))
    least = min(least, -tau) if negatives else least
    return float(least), negatives, basis.expand(coordinates[:, :1])


def _structure(G: Operator) -> str:
    if G.is_sparse:
        matrix = G.tosparse()
        return "sparse plus low rank" if matrix is None else f"sparse with {matrix.nnz:,} nonzeros"
    if G.is_factored:
        return "diagonal plus low rank" if G.rank() is None else f"diagonal plus rank {G.rank():,}"
    if G.is_external:
        return "data held in place" if G.is_data else "black-box operator"
    return "dense" if G.is_dense else "diagonal"
