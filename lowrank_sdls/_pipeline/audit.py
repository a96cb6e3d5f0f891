"""The last check of every answer, on the finished X and in the caller's units.

A route works on a transformed problem, and knows its objective only through the dual, which
cancels under large multipliers. Here each promise is measured again: the constraints, the floor,
the distance, and the bound against that distance.
"""

from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._core.driver import Outcome
from .._core.monitor import Halt, Status
from .._operators import Diag, Factored, Operator, Resolvents, add
from .._operators.norms import entrywise, frobenius
from .._presolve.scales import own_rtol, variable_sizes
from .._presolve.standard_form import StandardForm
from .._spectrum.certify import certify_scaled, has_cholesky, shows_negative
from .._support.limits import FORMABLE
from .._support.linalg import column_dots, unit_vectors
from .._support.threads import own_threads
from .._support.types import EPS, Array
from .call import Call
from .draft import Draft

_VALID = 1e-11  # a correlation matrix with a lower eigenvalue than minus this was not valid
_IMPLICIT_ROUNDING = 3e-8  # of a variance: a few times the most seen in an implicit X's sums
OUT_OF_TIME = "X had converged, and the last check that it is PSD was not finished."
_COMPARED = 32  # rows


@dataclass(frozen=True, eq=False)
class Audit:
    call: Call
    form: StandardForm
    outcome: Outcome
    draft: Draft
    ignored: float | None = None  # if the draft is G itself, the norm of the route's correction

    @cached_property
    def y(self) -> Array:
        """The finite multipliers, in the caller's scaling."""
        return self.form.to_caller(self.outcome.y) * (self.ignored is None)

    @cached_property
    def give(self) -> Array:
        """X is audited as the answer to hard bounds, at the places that the soft ones moved to."""
        give, constraints = self.form.give(self.outcome.y), self.call.constraints
        is_left_out = constraints.box.is_soft & ~np.isin(np.arange(give.size), self.form.kept)
        if constraints.idle is not None:
            is_left_out &= ~constraints.idle
        return np.where(
            is_left_out, self.draft.values - constraints.box.clip(self.draft.values), give
        )

    @cached_property
    def failure(self) -> str | None:
        """A sentence on the first promise that X breaks, if any."""
        checks = self.missed_constraint, self._cancels, self._below_floor, self._off_optimum
        return next((why for check in checks if (why := check())), None)

    @property
    def breaks_idle_bounds(self) -> bool:
        constraints, rtol = self.call.constraints, self.call.options.rtol
        if constraints.idle is None or self.outcome.status is not Status.CONVERGED:
            return False
        return bool(
            np.any(constraints.box.violation(self.draft.values)[constraints.idle] > rtol / 4)
        )

    def missed_constraint(self) -> str | None:
        violations = self.call.constraints.box.violation(self.draft.values - self.give)
        if violations.max(initial=0.0) <= self.call.options.rtol:
            return None
        worst = self.call.constraints.describe([violations.argmax()])
        return f"The worst miss is a relative {violations.max():.1e}, in {worst}."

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
            return "In implicit form, rounding exceeds the tolerance."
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
        poles = add(*(term for term in self.draft.added if isinstance(term, Resolvents)))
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
        """By a factorisation where that is cheap, by the route's evidence and a short look of our
        own where that suffices, and otherwise by a count or probe of X as a correlation matrix."""
        draft, options, floor = self.draft, self.call.options, self.form.floor
        is_plain_sum = draft.diagonal is None and draft.array is None
        X = add(self.call.G, draft.change) if is_plain_sum else draft.operator
        at_hand = X.is_dense or (X.n <= FORMABLE and not X.is_external)
        at_hand &= 16 * X.n**2 <= options.memory
        cheap = at_hand and (draft.array is not None or X.n <= FORMABLE)
        sizes, average, own = self._sizes, abs(self.diagonal.mean()), own_rtol(X, options.rtol)
        if self.ignored and at_hand:
            own = min(own, _VALID)
        above, promised = add(X, floor.raised.negated()), floor.tolerances(sizes, average, own)
        # A promise that the route's evidence covers would only lengthen the probe for the other.
        in_doubt = [
            t
            for t in promised
            if cheap or self._slack() > 1.001 * (t * options.least_weights).min()
        ]
        if not in_doubt:
            return not shows_negative(add(above, Diag(np.maximum(*promised))), sizes, options.rng)
        tolerance = np.min(in_doubt, axis=0)
        if at_hand:
            return has_cholesky(add(above, Diag(tolerance)), 0.0)
        tau = float((tolerance / sizes).min())
        above = add(above, Diag(tolerance - tau * sizes))
        with self.call.monitor.interruptible(), own_threads() if X.is_sparse else nullcontext():
            evidence = certify_scaled(above, sizes, tau, options.rng, options.memory)
        return evidence is not None and evidence.level != "unverified"

    def _slack(self) -> float:
        """How far below zero the route's evidence lets an eigenvalue be, in standard form."""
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
        """An implicit X has no Gram matrix. Its route sums the objective from X's own poles."""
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
    def _route_bound(self) -> float:
        """The route's bound; measured from X's objective instead, if its formula cancelled.

        The route's gap does not cancel. Its X is exact for a G that is off by a rounding of W,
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
        excess = abs(self.objective - self._route_bound)
        if excess <= self._tolerance:
            return None
        return (
            f"Its objective, measured as {self.objective:.9g}, does not agree with the dual "
            f"bound of {self._route_bound:.9g}."
        )

    @property
    def bound(self) -> float:
        """A lower bound for the caller's own floor, which may be below the one that was met."""
        margin, bound = self.form.floor.margin, self._route_bound
        if margin.any():
            pull, options = self._weighted_change, self.call.options
            weighting, H = options.weighting, options.entry_weights
            pull = pull if H is None else entrywise(H, pull)
            pull = pull if weighting is None else pull.congruent(weighting.root)
            multiplier = add(pull, self.call.constraints.A.adjoint(self.y))
            bound -= float(margin @ np.abs(multiplier.diagonal()))
        return max(bound, 0.0)
