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

from .._api.job import Job
from .._constraints import ConstraintMap
from .._core.monitor import Status
from .._core.warm_start import WarmStart
from .._input.input_matrix import InputMatrix
from .._matrices.adjusted import AdjustedMatrix
from .._operators import Dense, Diag, Factored, Operator, add
from .._pipeline.call import Call
from .._presolve.scales import LARGEST_CHOLESKY, own_rtol, variable_sizes
from .._reading.space import Space
from .._results.report import Summary
from .._results.result import Result
from .._spectrum.certify import Evidence, certify
from .._support.linalg import cross, dense, occurring, symmetrized
from .._support.memory import require
from .._support.threads import own_threads
from .._support.types import EPS, Array

ROUTE, REASON = "inverse-weights", "weights='inverse' leaves a problem on the constraints' span"

_MOST_VARIABLES = 1500  # under constraints on entries, each of which is a vector here
_DEPENDENT = 1e-9
"""An eigenvalue of the constraint vectors' correlations that counts as zero. X − G is accurate only
to a rounding divided by the least that is kept."""
_NOT_PSD = (
    "weights='inverse' needs a positive semidefinite G, and this one is not. Repair it first, "
    "with nearest_psd."
)


def framed(call: Call) -> ConstraintMap:
    """The constraints on one frame. Raises if the call does not suit these weights."""
    A = call.constraints.A
    if (entries := A.on_entries) is not None:
        if (count := occurring(A.n, entries.rows, entries.cols).size) > _MOST_VARIABLES:
            raise ValueError(
                f"weights='inverse' takes constraints of low rank, or on the entries of up to "
                f"{_MOST_VARIABLES:,} variables, and these involve {count:,}. Pass "
                "weights=1/variances."
            )
        A = ConstraintMap.of(A.n, A.m, [part.framed() for part in A.parts])
    remedy = "Use fewer constraint vectors, or raise max_memory."
    require(memory_for(A), call.options.memory, "weights='inverse'", remedy)
    return A


def memory_for(A: ConstraintMap) -> float:
    return 24.0 * A.n * A.rank + 100.0 * A.rank**2


def solve_inverse(call: Call) -> Result:
    A, share, n = framed(call), _share_of_g(call), call.G.n
    U = A.frames[0] if A.frames else np.zeros((n, 1))
    product = call.G.matmat(dense(U))
    gram = symmetrized(cross(U, product))
    whitening, coordinates = _whitened(gram, 16 * EPS * (abs(call.diagonal) @ (U * U)))
    size, rtol = len(coordinates), call.options.rtol
    A, box = A.seen_in(size, lambda _: coordinates), call.constraints.box
    if (stuck := np.flatnonzero((A.norms() == 0) & (box.violation(np.zeros(A.m)) > rtol / 2))).size:
        raise ValueError(
            f"{call.constraints.describe(stuck, 3)} cannot be met: under weights='inverse', what "
            "has no variance in G keeps none. Give G specific variances, or use other weights."
        )
    if call.constraints.fixed_diagonal is not None:  # X will be scaled to it
        rtol = max(rtol / 1e3, min(rtol, 1e-12))
    identity = Dense(np.eye(size))
    small = Call(
        InputMatrix(Space(size), identity),
        identity,
        np.ones(size),
        replace(call.constraints, A=A),
        replace(call.options, floor=Diag(np.full(size, share)), assume_psd=False, rtol=rtol),
        call.monitor,
        call.earlier,
    )
    result = Job(small).run()
    core = symmetrized(whitening @ (result.X.toarray() - identity.array) @ whitening.T)
    return _lifted(call, result, Factored(product, core))


def _share_of_g(call: Call) -> float:
    """c, if the floor is c·G."""
    floor = call.options.floor
    if isinstance(floor, Diag) and not floor.values.any():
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
    """Φ, and the vectors' coordinates ΦᵀUᵀGU. There is always one, be it idle."""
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


def _lifted(call: Call, small: Result, change: Factored) -> Result:
    """The small problem's result at full size, with its promises measured again."""
    given, constraints, rtol = call.given, call.constraints, call.options.rtol
    base, added = given.base, (*given.added, change)
    values = constraints.initial + constraints.A.measure(change)
    diagonal = constraints.fixed_diagonal if small.success else None
    if diagonal is not None:
        found = add(base, *added).diagonal()
        S = sp.diags_array(np.sqrt(np.divide(diagonal, found, out=0 * found, where=found > 0)))
        base, added = base.congruent(S), tuple(term.congruent(S) for term in added)
        values = constraints.A.measure(add(base, *added))
    violation = constraints.box.worst_violation(values)
    status, message = small.status, f"Converged on the {ROUTE} route, as {REASON}."
    evidence = Evidence(small.certificate.psd, small.certificate.evidence)
    if not small.success:
        message = small.message
        if status is Status.INFEASIBLE:
            message += " Under weights='inverse', what has no variance in G keeps none."
    elif violation > rtol or (evidence := _evidence(call, change)).level == "unverified":
        status, evidence = Status.UNVERIFIED, Evidence("unverified", "X failed the final check")
        message = f"{status.value} The constraint vectors, or G, may be too close to singular."
    X = AdjustedMatrix(
        base,
        added,
        given.space.labels,
        diagonal=diagonal,
        valid=status is Status.CONVERGED,
        skew=given.skew,
        memory=call.options.memory,
    )
    y = np.pad(small.summary().multiplier, (0, values.size - len(small.summary())))
    return replace(
        small,
        X=X,
        status=status,
        message=message,
        route=ROUTE,
        nmatvec=call.monitor.nmatvec,
        certificate=replace(
            small.certificate, psd=evidence.level, evidence=evidence.how, violation=violation
        ),
        _summary=Summary.of(constraints, values, y / constraints.units, rtol),
        _warm_start=WarmStart(),
    )


@own_threads()
def _evidence(call: Call, change: Factored) -> Evidence:
    """X − floor is PSD if G is. If that is not known, X itself is checked."""
    G, options = call.G, call.options
    if options.assume_psd or G.negative_bound() == 0:
        return Evidence("proved", "a congruence of G" + ", given assume_psd" * options.assume_psd)
    sizes = variable_sizes(call.diagonal, call.diagonal + change.diagonal())
    tau = min(options.rtol * sizes.mean() / sizes.max(), own_rtol(G, options.rtol)) / 2
    above: Operator = add(G, change, options.floor.negated()).congruent(sp.diags_array(sizes**-0.5))
    if G.n <= LARGEST_CHOLESKY:
        above = Dense(above.toarray())
    verdict = certify(above, max(tau, 16 * G.n * EPS), options.rng, options.memory)
    if not isinstance(verdict, Evidence):
        raise ValueError(_NOT_PSD)
    return verdict
