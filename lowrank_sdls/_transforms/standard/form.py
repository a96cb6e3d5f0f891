"""From the caller's problem to the standard form, and back.

The standard variable is X̃ = W^½ (X − floor) W^½, confined to a face of the cone if the
constraints force null vectors on it. Each remaining constraint is scaled to unit norm.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp

from ..._dual.constraints import ConstraintMap
from ..._dual.face import Face
from ..._dual.problem import Problem, Solution
from ..._dual.scales import own_rtol, rounding_of, variable_sizes
from ..._dual.warm_start import WarmStart
from ..._engines.table import ENGINES, check_method
from ..._engines.task import Preparation, Task
from ..._inputs.call import Call
from ..._inputs.constraint_set import ConstraintSet
from ..._inputs.options import Options, Weighting
from ..._operators import Dense, Diag, Operator, add, with_shared_factors
from ..._spectrum.estimates import spectral_norm
from ..._support.eigen import is_graded
from ..._support.linalg import symmetrized
from ..._support.memory import require
from ..._support.types import EPS, Array
from .faces import Restriction, restricted_to_face
from .findings import FLOOR_TAKES_PART, Contradiction, Presolved
from .floor import Floor
from .presolve import presolve, without_parallel
from .softness import with_scaled_softness

_TALL = 20_000  # variables, from which a model's norm dwarfs its variances


@dataclass(frozen=True, eq=False)
class StandardForm:
    """The standard problem, and the way back from its solution to the caller's variables."""

    task: Task
    floor: Floor
    sizes: Array  # of the variables, in the caller's units
    onto_face: Operator  # PGP − G
    presolved: Presolved
    kept: Array  # the number of each remaining constraint; implied ones follow the caller's
    norms: Array  # what each was divided by
    diagonal: Array | None  # X's whole diagonal, if the constraints fix it
    at_floor: Array  # the floor's share in each remaining constraint's value

    @property
    def call(self) -> Call:
        return self.task.call

    @property
    def problem(self) -> Problem:
        return self.task.problem

    @property
    def weighting(self) -> Weighting | None:
        return self.task.options.weighting

    def with_task(self, **changes: Any) -> "StandardForm":
        return replace(self, task=replace(self.task, **changes))

    def started_from(self, y: Array, earlier: WarmStart) -> "StandardForm":
        """`y` is in the caller's scaling."""
        return self.with_task(warm_start=replace(earlier, y=self.to_standard(y)))

    def relaxation(self, y: Array) -> Array:
        """How far each of the caller's bounds has moved, by being soft."""
        m = self.presolved.unbounded.size
        return np.bincount(self.kept, self.problem.box.softness * y * self.norms, m)[:m].astype(
            float
        )

    def needs_floor(self, ray: Array) -> bool:
        """Whether this proof of infeasibility would fail without the floor."""
        return self.problem.box.shifted(self.at_floor).support(ray) >= 0

    def to_standard(self, multipliers: Array) -> Array:
        finite = np.nan_to_num(multipliers, posinf=0, neginf=0)
        (lower, upper), found = self.presolved.sources, self.presolved
        below, above = finite[found.sources] / found.factors
        y = np.where(lower == upper, below, below + above)
        y = np.pad(y, (0, self.presolved.combination.shape[0]))
        return self.problem.box.admissible(y[self.kept] * self.norms)

    def to_caller(self, y: Array) -> Array:
        """Multipliers in the caller's scaling, each on the constraint whose bound is active."""
        m, combination = self.presolved.unbounded.size, self.presolved.combination
        whole = np.bincount(self.kept, y / self.norms, m + combination.shape[0]).astype(float)
        own = whole[:m] + whole[m:] @ combination
        active = (own > 0).astype(int), np.arange(m)
        own = own * self.presolved.factors[active]
        return np.bincount(self.presolved.sources[active], own, m).astype(float)

    def correction(self, solution: Solution) -> Operator:
        """X − G."""
        change = add(self.onto_face, solution.correction)
        return change if self.weighting is None else change.congruent(self.weighting.inverse_root)

    def array(self, solution: Solution) -> Array | None:
        if (array := solution.array) is None:
            return None
        if (face := self.task.preparation.face) is not None:
            array = symmetrized(face.project(face.project(array).T))
        if self.weighting is not None:
            array = Dense(array).congruent(self.weighting.inverse_root).toarray()
        self.floor.raised.add_to(array)
        return array if isinstance(self.floor.raised, Diag) else symmetrized(array)


def standardize(call: Call, failed: Array | None = None) -> StandardForm:
    """It raises `Contradiction` if the presolve finds one.

    `failed` is the diagonal of an X that failed its audit. The problem is then made careful: it
    takes its rounding levels from the smallest variable, which is slower and rarely needed.
    """
    G, diagonal, constraints = call.G, call.diagonal, call.constraints
    options = replace(call.options, memory=max(call.options.memory - call.held, 1.0))
    n, rtol, weighting, A = G.n, options.rtol, options.weighting, constraints.A
    fixed_diagonal, careful = constraints.fixed_diagonal, failed is not None
    sizes = variable_sizes(diagonal, options.floor.diagonal(), fixed_diagonal, failed)
    floor = Floor.of(options.floor, _rounding(sizes, options, careful), constraints, rtol)
    at_floor = np.zeros(A.m) if floor.is_zero else A.measure(floor.raised)
    try:
        presolved = presolve(constraints, at_floor, rtol)
    except Contradiction as error:
        if not at_floor[error.indices].any():
            raise
        presolve(constraints, 0 * at_floor, rtol)  # which raises if the floor is not to blame
        raise Contradiction(
            error.indices, f"{error.why.rstrip('.')}, in X - floor. {FLOOR_TAKES_PART}"
        ) from None
    G, initial = with_shared_factors(G, floor.raised.negated()), constraints.initial - at_floor
    diagonal, null_vectors = diagonal - floor.raised.diagonal(), presolved.null_vectors
    if presolved.implied:
        A = ConstraintMap.stack(n, [A, *(implied.terms for implied in presolved.implied)])
        initial = np.append(initial, presolved.combination @ initial)
    if weighting is not None:
        G, A = G.congruent(weighting.root), A.congruent(weighting.inverse_root)
        null_vectors = [weighting.inverse_root @ block for block in null_vectors]
        root = weighting.root
        diagonal = diagonal * root.diagonal() ** 2 if sp.issparse(root) else G.diagonal()
    unprojected, negatives = G, 0 if options.assume_psd else G.negative_bound()
    weighted_sizes = _weighted(sizes, weighting)
    if null_vectors and not options.form.keyword:  # a form's engine keeps the variables apart
        A = without_parallel(
            A, Face.of(null_vectors, weighted_sizes, options.memory), presolved, rtol
        )
    left = Restriction(G, A, diagonal, initial, A.norms(), weighted_sizes, Diag(np.zeros(n)))
    whole_norms = left.norms
    if null_vectors:
        left = restricted_to_face(left, null_vectors, call.options)
    G, A, diagonal, initial, norms = left[:5]
    live, face = norms > 0, left.face
    _check_vanished(constraints, presolved, ~live[: constraints.A.m], rtol)
    box = presolved.whole_box
    kept = np.flatnonzero(live & (np.isfinite(box.lower) | np.isfinite(box.upper)))
    A, norms = A if kept.size == A.m else A.take(kept), norms[kept]
    remedy = "Constraints on single entries are cheaper as Diagonal or Entries."
    rank = sum(part.width for part in A.parts if part.frame is not None and constraints.A.frames)
    require(40 * rank**2, options.memory, f"Working with {rank:,} constraint vectors", remedy)
    box, initial = box.take(kept).scaled(1 / norms), initial[kept] / norms
    # A soft bound's penalty is in units of its whole norm, of which a face keeps only a part.
    box = replace(box, softness=box.softness * (whole_norms[kept] / norms) ** 2)
    needed = np.abs(box.clip(initial) - initial).max(initial=0.0)
    norm = max(spectral_norm(unprojected, options.rng), np.abs(diagonal).max(), needed) or 1.0
    if not 1e-100 < norm < 1e100:
        raise ValueError(f"G and the bounds have magnitude {norm:.1e}; scale them into 1e±100")

    own = own_rtol(G, rtol)
    cap = float(np.min(np.minimum(*floor.tolerances(sizes, np.inf, own)) * options.least_weights))
    if not careful and floor.least <= 0:  # aim for it only where that is free; the audit will tell
        # A tall model's norm grows with n, and its route can count more finely than the audit.
        is_tall = G.is_factored and n > _TALL
        cap = max(cap, (500 if is_tall else 1e4) * EPS * norm) if own == rtol else np.inf
    rescaled: Literal["no", "alone", "with others"] = "no"
    if fixed_diagonal is not None:
        plain = face is None and A.m == n and A.on_entries is not None
        rescaled = "alone" if plain else "with others"
    problem = Problem(
        G=G,
        A=A.scaled(1 / norms),
        box=box,
        initial=initial,
        rtol=rtol,
        norm=float(norm),
        trace=float(diagonal.sum()),
        rng=options.rng,
        memory=options.memory,
        negatives=negatives,
        assumed=options.assume_psd,
        offset=left.offset,
        psd_ratio=float(options.least_weights.min() * sizes.sum() / weighted_sizes.sum()),
        psd_cap=cap,
        rescaled=rescaled,
        sizes=weighted_sizes if is_graded(weighted_sizes) else None,
        null_vectors=None if face is None else face.basis,
        resolution=float(weighted_sizes.min() / weighted_sizes.max()) if careful else 1.0,
    )
    at_floor = np.append(at_floor, presolved.combination @ at_floor)[kept] / norms
    preparation = Preparation(floor.raised, weighted_sizes, unprojected, face, left.null_vectors)
    task = with_scaled_softness(Task(call, preparation, problem, tuple(ENGINES), WarmStart()))
    check_method(task)
    back = left.change, presolved, kept, norms, fixed_diagonal, at_floor
    form = StandardForm(task, floor, sizes, *back)
    earlier = call.earlier
    return form if earlier is None else form.started_from(earlier.y, earlier.warm_start)


def _weighted(sizes: Array, weighting: Weighting | None) -> Array:
    return sizes if weighting is None else np.asarray((weighting.root * weighting.root) @ sizes)


def _rounding(sizes: Array, options: Options, careful: bool) -> Array:
    """Each variable's own; if careful, that of the largest too, as far as that does no harm."""
    if not careful:
        return rounding_of(sizes)
    shared = 64 * EPS * _weighted(sizes, options.weighting).sum() / options.least_weights
    return np.asarray(np.maximum(rounding_of(sizes), np.minimum(shared, options.rtol * sizes / 16)))


def _check_vanished(
    constraints: ConstraintSet, presolved: Presolved, vanished: Array, rtol: float
) -> None:
    """A constraint whose matrix is zero, or has become so on the face, must allow zero."""
    excludes_zero = presolved.box.violation(np.zeros(vanished.size)) > rtol / 2
    broken = np.flatnonzero(vanished & excludes_zero)
    if not broken.size:
        return
    if constraints.A.norms()[broken[0]] == 0:
        raise ValueError(
            f"{constraints.describe(broken[:1])} is zero for every X, and its bounds exclude zero"
        )
    involved = np.append(broken[0], np.setdiff1d(np.flatnonzero(presolved.unbounded), broken[0]))
    raise Contradiction(involved, "The first is zero in every X that the others allow.")
