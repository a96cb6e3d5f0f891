"""The norm with W = G⁻¹, which measures a change relative to G.

In the variables G^−½ X G^−½, G is the identity, and the constraint vectors U become G^½U. Nothing
off their span moves. So with Φ such that ΦᵀUᵀGUΦ = I,

    X = G + GUΦ (S − I) ΦᵀUᵀG,

where S is the nearest matrix to I under the same constraints, a problem of the size of U. That
takes one block product, and no inverse. A singular G keeps its null vectors.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from .._dual.constraints import ConstraintMap
from .._dual.monitor import Halt, Status
from .._dual.scales import own_rtol, variable_sizes
from .._dual.warm_start import WarmStart
from .._inputs.call import Call, Earlier
from .._inputs.input_matrix import InputMatrix
from .._inputs.reading.space import Space
from .._operators import Dense, Diag, Factored, Operator, add, is_zero
from .._spectrum.check import Budget, check_psd
from .._spectrum.evidence import UNVERIFIED, Evidence
from .._support.limits import FORMABLE
from .._support.linalg import cross, dense, occurring, symmetrized
from .._support.memory import require
from .._support.threads import own_threads
from .._support.types import EPS, Array
from .answer import FAILED_AUDIT, Answer, Solve
from .audit.draft import Draft
from .audit.promises import OUT_OF_TIME

ROUTE, REASON = "inverse-weights", "weights='inverse' leaves a problem on the constraints' span"

_MOST_VARIABLES = 1500  # under constraints on entries, each of which is a vector here
_DEPENDENT = 1e-9
"""An eigenvalue of the constraint vectors' correlations that counts as zero. X − G is accurate only
to a rounding divided by the least that is kept."""
_NOT_PSD = (
    "weights='inverse' needs a positive semidefinite G, and this one is not. Repair it first, "
    "with nearest_psd."
)


def with_inverse_weights(call: Call, inner: Solve) -> Answer:
    with call.monitor.finishing():
        small, product, whitening = _on_span(call)
    answer = inner(small)
    with call.monitor.finishing():
        S, converged = answer.draft.operator.toarray(), answer.status is Status.CONVERGED
        core = symmetrized(whitening @ (S - np.eye(len(S))) @ whitening.T)
        draft = _draft(call, Factored(product, core), converged)
    draft = replace(draft, singular=answer.draft.singular)
    answer = replace(
        answer, constraints=call.constraints, draft=draft, route=ROUTE, warm_start=WarmStart()
    )
    if answer.status is Status.INFEASIBLE:
        return answer.with_sentence(
            "Under weights='inverse', what has no variance in G keeps none."
        )
    message = f"Converged on the {ROUTE} route, as {REASON}." if converged else answer.message
    return replace(answer, message=message)


def audited_at_full_size(call: Call, inner: Solve) -> Answer:
    """The audit has seen only S. This measures the promises on X, once the last round is over."""
    answer = inner(call)
    if answer.status is not Status.CONVERGED:
        return answer
    worst = answer.constraints.box.worst_violation(answer.draft.values - answer.relaxation)
    try:
        with call.monitor.interruptible():
            holds = worst <= call.options.rtol
            evidence = _evidence(call, answer.draft.change) if holds else FAILED_AUDIT
    except Halt as halt:
        message = f"{halt.status.value} {OUT_OF_TIME}"
        return replace(answer, status=halt.status, message=message, evidence=UNVERIFIED)
    if evidence.level != "unverified":
        return replace(answer, evidence=evidence)
    status, why = Status.UNVERIFIED, "The constraint vectors, or G, may be too close to singular."
    return replace(answer, status=status, message=f"{status.value} {why}", evidence=FAILED_AUDIT)


def constraints_on_vectors(call: Call) -> tuple[ConstraintMap, ConstraintMap, float]:
    """All the constraints with their entries as vectors; the working set; the bytes needed."""
    A, inactive = _on_vectors(call.constraints.A), call.constraints.inactive
    working = A if inactive is None else A.take(np.flatnonzero(~inactive))
    memory = 14.0 * A.n * working.rank + 100.0 * A.rank * working.rank
    remedy = "Use fewer constraint vectors, or raise max_memory."
    require(memory + call.held, call.options.memory, "weights='inverse'", remedy)
    return A, working, memory


def _on_span(call: Call) -> tuple[Call, Array, Array]:
    """The problem for S; GU; and Φ."""
    (A, working, _), share = constraints_on_vectors(call), _share_of_g(call)
    U = working.frames[0] if working.frames else np.zeros((A.n, 1))
    product = call.G.matmat(dense(U))
    noise = 16 * EPS * (abs(call.diagonal) @ (U * U))
    whitening, coordinates = _whitened(symmetrized(cross(U, product)), noise)
    size, rtol = len(coordinates), call.options.rtol
    constraints, identity = call.constraints, Dense(np.eye(size))
    if constraints.inactive is None:
        constraints = replace(constraints, A=A.seen_in(size, lambda _: coordinates))
    else:  # a vector outside the working set has a part off the span, which stays as it is
        seen = whitening.T @ cross(product, A.frames[0])
        constraints = replace(constraints, A=A.seen_in(size, lambda _: seen)).about(identity)
    excludes_zero = constraints.working.hard.violation(np.zeros(A.m)) > rtol / 2
    if (stuck := np.flatnonzero((constraints.A.norms() == 0) & excludes_zero)).size:
        raise ValueError(
            f"{call.constraints.describe(stuck, 3)} cannot be met: under weights='inverse', what "
            "has no variance in G keeps none. Give G specific variances, or use other weights."
        )
    if call.constraints.fixed_diagonal is not None:  # X will be scaled to it
        rtol = max(rtol / 1e3, min(rtol, 1e-12))
    options = replace(call.options, floor=Diag(np.full(size, share)), assume_psd=False, rtol=rtol)
    given, earlier = InputMatrix(Space(size), identity), call.earlier
    earlier = earlier and Earlier(earlier.y, WarmStart())
    small = Call(given, identity, np.ones(size), constraints, options, call.monitor, earlier)
    return small, product, whitening


def _on_vectors(A: ConstraintMap) -> ConstraintMap:
    if (entries := A.on_entries) is None:
        return A
    if (count := occurring(A.n, entries.rows, entries.cols).size) > _MOST_VARIABLES:
        raise ValueError(
            f"weights='inverse' takes constraints of low rank, or on the entries of up to "
            f"{_MOST_VARIABLES:,} variables, and these involve {count:,}. Pass weights=1/variances."
        )
    return ConstraintMap.of(A.n, A.m, [part.low_rank() for part in A.parts])


def _draft(call: Call, change: Factored, converged: bool) -> Draft:
    base, added, constraints = call.given.base, (*call.given.added, change), call.constraints
    if not converged or (diagonal := constraints.fixed_diagonal) is None:
        return Draft(base, added, change, constraints.initial + constraints.A.measure(change))
    found = add(base, *added).diagonal()
    S = sp.diags_array(np.sqrt(np.divide(diagonal, found, out=0 * found, where=found > 0)))
    base, scaled = base.congruent(S), tuple(term.congruent(S) for term in added)
    return Draft(base, scaled, change, constraints.A.measure(add(base, *scaled)), diagonal=diagonal)


def _share_of_g(call: Call) -> float:
    """c, if the floor is c·G."""
    floor = call.options.floor
    if is_zero(floor):
        return 0.0
    scale = np.sqrt(variable_sizes(call.diagonal))[:, None]
    probes = call.options.rng.standard_normal((floor.n, 2)) / scale
    low, whole = (M.matmat(probes) / scale for M in (floor, call.G))
    share = float(np.vdot(low, whole) / (np.vdot(whole, whole) or 1.0))
    if not 0 <= share <= 1 or np.linalg.norm(low - share * whole) > 1e-12 * np.linalg.norm(low):
        raise ValueError(
            "weights='inverse' takes only a fraction of G as its floor, such as floor=0.1 * G. For "
            "any other floor, pass weights=1/variances."
        )
    return share


def _whitened(gram: Array, noise: Array) -> tuple[Array, Array]:
    """Φ, and the vectors' coordinates ΦᵀUᵀGU. There is always one, even if it is zero."""
    is_live = np.abs(gram.diagonal()) > noise
    scale = is_live / np.sqrt(np.where(is_live, np.abs(gram.diagonal()), 1.0))
    values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
    doubt = _DEPENDENT * max(values[-1], 1.0) + float(noise @ scale**2)
    if values[0] < -max(doubt, 1e-6):
        raise ValueError(_NOT_PSD)
    kept = values > doubt
    if not kept.any():
        return np.zeros((len(gram), 1)), np.zeros((1, len(gram)))
    whitening = scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
    return whitening, whitening.T @ gram * is_live


@own_threads()
def _evidence(call: Call, change: Operator) -> Evidence:
    """X − floor is PSD if G is. If that is not known, X itself is checked."""
    G, options = call.G, call.options
    if options.assume_psd or G.negative_bound() == 0:
        return Evidence("proved", "a congruence of G" + ", given assume_psd" * options.assume_psd)
    sizes = variable_sizes(call.diagonal, call.diagonal + change.diagonal())
    tau = min(options.rtol * sizes.mean() / sizes.max(), own_rtol(G, options.rtol)) / 2
    above = add(G, change, options.floor.negated())
    above = Dense(above.toarray()) if G.n <= FORMABLE else above
    scaled = above.congruent(sp.diags_array(sizes**-0.5))
    verdict = check_psd(scaled, max(tau, 16 * G.n * EPS), options.rng, Budget(options.memory))
    if verdict.is_negative:
        raise ValueError(_NOT_PSD)
    return verdict.evidence
