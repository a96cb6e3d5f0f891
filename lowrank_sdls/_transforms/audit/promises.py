"""The last check of every answer, on the finished X and in the caller's units.

An engine works on a transformed problem, and knows its objective only through the dual, which
cancels under large multipliers. Here each promise is measured again: the constraints, the floor,
the distance, and the bound against that distance.
"""

from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..._dual.driver import Outcome
from ..._dual.monitor import Halt, Status
from ..._dual.scales import own_rtol, variable_sizes
from ..._inputs.call import Call
from ..._operators import Diag, Factored, Operator, add
from ..._operators.norms import entrywise, frobenius
from ..._operators.sketch import distance, eigenpairs_above
from ..._spectrum.block_lanczos import with_top_lowered
from ..._spectrum.check import Budget, check_psd, has_cholesky
from ..._spectrum.evidence import Verdict
from ..._spectrum.probe import miss_chance
from ..._support.caching import cached_property
from ..._support.limits import FORMABLE
from ..._support.linalg import column_dots, unit_vectors
from ..._support.memory import ProblemTooLargeError
from ..._support.threads import own_threads
from ..._support.types import EPS, Array
from ..standard.form import StandardForm
from .draft import Draft

_IMPLICIT_ROUNDING = 3e-8  # of a variance: a few times the most seen in an implicit X's sums
OUT_OF_TIME = "X had converged, and the last check that it is PSD was not finished."
_COMPARED = 32  # rows
_TRIAL = 200  # steps of an unscaled probe; one that is not graded takes about half as many
_LOOK = 32  # products, which find an eigenvalue a few hundredths of the spectrum's width below zero


@dataclass(frozen=True, eq=False)
class Audit:
    form: StandardForm
    outcome: Outcome
    draft: Draft
    ignored: float | None = None  # if the draft is G itself, the norm of the engine's correction

    @property
    def call(self) -> Call:
        return self.form.call

    @cached_property
    def y(self) -> Array:
        """The finite multipliers, in the caller's scaling."""
        return self.form.to_caller(self.outcome.y) * (self.ignored is None)

    @cached_property
    def relaxation(self) -> Array:
        """How far each soft bound has moved. It is checked where it has moved to."""
        relaxation, constraints = self.form.relaxation(self.outcome.y), self.call.constraints
        is_left_out = constraints.box.is_soft & ~np.isin(np.arange(relaxation.size), self.form.kept)
        if constraints.inactive is not None:
            is_left_out &= ~constraints.inactive
        return np.where(
            is_left_out, self.draft.values - constraints.box.clip(self.draft.values), relaxation
        )

    @cached_property
    def failure(self) -> str | None:
        """A sentence on the first promise that X breaks, if any."""
        checks = self.missed_constraint, self._cancels, self._below_floor, self._off_optimum
        return next((why for check in checks if (why := check())), None)

    @property
    def breaks_inactive_bounds(self) -> bool:
        constraints, rtol = self.call.constraints, self.call.options.rtol
        if constraints.inactive is None or self.outcome.status is not Status.CONVERGED:
            return False
        return bool(
            np.any(constraints.box.violation(self.draft.values)[constraints.inactive] > rtol / 4)
        )

    def missed_constraint(self) -> str:
        call = self.call
        return call.constraints.worst_miss(self.draft.values - self.relaxation, call.options.rtol)

    # The floor

    @cached_property
    def diagonal(self) -> Array:
        if self.draft.array is not None:
            return np.asarray(self.draft.array.diagonal())
        if self.draft.diagonal is not None:
            return self.draft.diagonal
        return np.asarray(self.call.diagonal + self.draft.change.diagonal())

    def _cancels(self) -> str | None:
        """If X is a sum whose terms dwarf it, each use of X would round it differently."""
        draft, sizes = self.draft, self.form.sizes
        share = max(self.call.options.rtol / 10, 1e3 * EPS)
        allowed = share * sizes
        if draft.is_implicit and share < _IMPLICIT_ROUNDING and not self._sums_agree(share):
            return "The rounding errors in X's compact form exceed the tolerance."
        if draft.array is not None or self._rounding_of_w < np.min(
            allowed * self.call.options.least_weights
        ):
            return None
        summands = np.zeros(sizes.size)
        for term in draft.change.terms():
            summands += term.summands() if isinstance(term, Factored) else np.abs(term.diagonal())
        if np.all(2 * EPS * summands <= share * self._sizes):
            return None
        return "In factored form, rounding exceeds the tolerance for the smallest variables."

    def _sums_agree(self, share: float) -> bool:
        """Whether the poles give the same variances one by one as in a product, in the rows
        where they weigh most."""
        poles = add(*(term for term in self.draft.added if term.is_implicit))
        diagonal = poles.diagonal()
        rows = np.argsort(np.abs(diagonal) / self._sizes)[-_COMPARED:]
        by_product = poles.matmat(unit_vectors(poles.n, rows).toarray())[rows].diagonal()
        return bool(np.all(np.abs(by_product - diagonal[rows]) <= share * self._sizes[rows]))

    @cached_property
    def _sizes(self) -> Array:
        return variable_sizes(self.form.sizes, self.diagonal)

    def _below_floor(self) -> str | None:
        try:
            return None if self._clears_floor() else "X is not PSD at each variable's own scale."
        except Halt:
            return OUT_OF_TIME

    def _clears_floor(self) -> bool:
        return self._floor_check[0]

    @property
    def missed_directions(self) -> Array | None:
        """Along which X is below the floor, in the variables of the standard form."""
        if "_floor_check" not in vars(self) or not (found := self._floor_check[1]).size:
            return None
        weighting = self.call.options.weighting
        return found if weighting is None else np.asarray(weighting.inverse_root @ found)

    @cached_property
    def _floor_check(self) -> tuple[bool, Array]:
        """Whether X clears the floor, and any directions along which it does not.

        A short look of our own backs the engine's evidence where that suffices. Otherwise it takes
        a full check of X as a correlation matrix.
        """
        draft, options, floor = self.draft, self.call.options, self.form.floor
        is_plain_sum = draft.diagonal is None and draft.array is None
        X = add(self.call.G, draft.change) if is_plain_sum else draft.operator
        at_hand = X.is_dense or (X.n <= FORMABLE and not X.is_external)
        at_hand &= 16 * X.n**2 <= options.memory
        cheap = at_hand and (draft.array is not None or X.n <= FORMABLE)
        sizes, average, own = self._sizes, abs(self.diagonal.mean()), own_rtol(X, options.rtol)
        if self.ignored and at_hand:  # G comes back as it is only if it is valid to rounding
            own = 0.0
        above = add(X, floor.raised.negated())
        on_average, at_own_scale = floor.tolerances(sizes, average, own)
        promised = np.maximum(on_average, self.noise), at_own_scale
        # A promise that the engine's evidence covers would only lengthen the probe for the other.
        in_doubt = [
            t
            for t in promised
            if cheap or self._slack() > 1.001 * (t * options.least_weights).min()
        ]
        if not in_doubt:
            above, look = add(above, Diag(np.maximum(*promised))), Budget(0, _LOOK, sizes=sizes)
            found = check_psd(above, 0.0, options.rng, look).directions[:, :_LOOK]
            return not (found.size and column_dots(found, above.matmat(found)).min() < 0), found
        tolerance = np.min(in_doubt, axis=0)
        if at_hand and has_cholesky(add(above, Diag(tolerance)), 0.0):
            return True, np.empty((X.n, 0))
        with self.call.monitor.interruptible(), own_threads() if X.is_sparse else nullcontext():
            verdict = self._checked(above, tolerance)
        return verdict.is_psd and not at_hand, verdict.directions

    def _checked(self, above: Operator, tolerance: Array) -> Verdict:
        """With the variables scaled to one size. If it is G's largest eigenvalues that make their
        sizes uneven, then the probe is far shorter unscaled, so that is tried first."""
        options, sizes, flat = self.call.options, self._sizes, self._flat(above)
        if flat is not above and flat.is_external:
            trial = Budget(0, _TRIAL, chance=miss_chance(_TRIAL))
            verdict = check_psd(add(flat, Diag(tolerance)), 0.0, options.rng, trial)
            if not verdict.is_unknown:
                return verdict
        tau, scale = float((tolerance / sizes).min()), sp.diags_array(sizes**-0.5)
        scaled = add(flat, Diag(tolerance - tau * sizes)).congruent(scale)
        if scaled.is_implicit:
            scaled, tau = _written_out(scaled, tau / 10, options.memory), 0.8 * tau
        verdict = check_psd(scaled, tau, options.rng, Budget(options.memory))
        return Verdict.negative(scale @ verdict.directions) if verdict.is_negative else verdict

    def _flat(self, X: Operator) -> Operator:
        """With the largest eigenvalues lowered, if the engine found them. A probe is then shorter,
        and no less strict, as the result is below X."""
        warm, weighting = self.outcome.warm_start, self.call.options.weighting
        if warm.vectors is None or warm.dominant is None:
            return X
        count, level = warm.dominant
        vectors = (
            warm.vectors[:, -count:]
            if weighting is None
            else weighting.root @ warm.vectors[:, -count:]
        )
        return with_top_lowered(X, vectors, X.matmat(vectors), level)

    @property
    def noise(self) -> float:
        """The least PSD tolerance that the errors in G's products allow, in the caller's units."""
        return 2 * self.form.problem.G.noise / float(self.call.options.least_weights.min())

    @property
    def is_limited_by_noise(self) -> bool:
        least = self.form.floor.least
        scale = min(abs(self.call.diagonal.mean()), least if least > 0 else np.inf)
        return self.noise > self.call.options.rtol * scale

    def _slack(self) -> float:
        """How far below zero the engine's evidence lets an eigenvalue be, in standard form."""
        slack = self.outcome.evidence.slack
        if slack is None and not self.ignored:
            return 0.0
        return max(slack or 0.0, self._rounding_of_w) + (self.ignored or 0.0)

    @property
    def _rounding_of_w(self) -> float:
        return self.form.problem.rounding + 16 * EPS * float(np.abs(self.outcome.y).max(initial=0))

    # The distance

    @cached_property
    def _weighted_change(self) -> Operator:
        change, options = self.draft.change, self.call.options
        change = change if options.weighting is None else change.congruent(options.weighting.root)
        return change if options.entry_weights is None else entrywise(options.entry_weights, change)

    @property
    def _unmeasured(self) -> bool:
        """An implicit X has no Gram matrix. Its engine sums the objective from X's own poles."""
        return self.draft.is_implicit and self.call.G.n > FORMABLE

    @cached_property
    def objective(self) -> float:
        draft = self.draft
        if self._unmeasured:
            measured = self.outcome.objective + self.form.problem.offset
        else:
            measured = frobenius(self._weighted_change, self.call.options.rtol / 100) ** 2 / 2
        if draft.unscaled is not None:  # to first order; the iteration has bounded the second
            measured -= float(self.y @ (draft.values - draft.unscaled))
        return max(measured, 0.0)

    @cached_property
    def _tolerance(self) -> float:
        """rtol of the objective, and what rounding does to it in the rows that changed."""
        problem, outcome = self.form.problem, self.outcome
        rounding = np.sqrt(problem.G.n) * problem.rounding
        if self.call.options.entry_weights is not None:
            rounding *= self.call.options.entry_weights.max()
        if problem.sizes is not None and self.objective:
            rows = self._weighted_change.matmat(problem.rng.standard_normal((problem.G.n, 4)))
            shares = column_dots(rows.T, rows.T) + 1e-300
            rounding *= np.sqrt(shares @ (problem.sizes / problem.sizes.max()) ** 2 / shares.sum())
        rtol = max(self.call.options.rtol, outcome.objective_rtol)
        return float(rtol * self.objective + rounding * (np.sqrt(2 * self.objective) + rounding))

    @cached_property
    def _engine_bound(self) -> float:
        """The engine's bound; measured from X's objective instead, if its formula cancelled.

        The engine's gap does not cancel. Its X is exact for a G that is off by a rounding of W,
        and that costs the objective only the square of that rounding.
        """
        outcome, offset = self.outcome, self.form.problem.offset
        if self.ignored is not None:
            return 0.0
        error = abs(self.objective - outcome.objective - offset)
        second_order = self.form.problem.G.n * self._rounding_of_w**2
        if second_order < self._tolerance / 4 < error <= outcome.noise:
            return self.objective - max(outcome.objective - outcome.bound, 0.0) - second_order
        return max(outcome.bound + offset, 0.0)

    def _off_optimum(self) -> str | None:
        if self.draft.is_implicit and self.outcome.noise > self._tolerance:
            return "Its distance from G is too small to be told from rounding."
        excess = abs(self.objective - self._engine_bound)
        if excess <= self._tolerance:
            return None
        return (
            f"Its objective, measured as {self.objective:.9g}, does not agree with the dual "
            f"bound of {self._engine_bound:.9g}."
        )

    @property
    def bound(self) -> float:
        """A lower bound for the caller's own floor, which may be below the one that was met."""
        margin, bound = self.form.floor.margin, self._engine_bound
        if margin.any():
            pull, options = self._weighted_change, self.call.options
            weighting, H = options.weighting, options.entry_weights
            pull = pull if H is None else entrywise(H, pull)
            pull = pull if weighting is None else pull.congruent(weighting.root)
            multiplier = add(pull, self.call.constraints.A.adjoint(self.y))
            bound -= float(margin @ np.abs(multiplier.diagonal()))
        return max(bound, 0.0)


def _written_out(operator: Operator, level: float, memory: float) -> Operator:
    """With explicit factors, for an inertia count. As it is, for a probe, if they won't serve."""
    terms = operator.terms()
    try:
        pairs = [eigenpairs_above(t, level, memory) for t in terms if t.is_implicit]
    except ProblemTooLargeError:
        return operator
    explicit = add(
        *(t for t in terms if not t.is_implicit),
        *(Factored.weighted(*p) for p in pairs),
    )
    return explicit if distance(operator, explicit) <= 1.5 * level else operator
