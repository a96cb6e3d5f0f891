"""The steps of an update: choosing what may move, running the iteration, and auditing the model."""

from dataclasses import replace
from math import log
from typing import NamedTuple

import numpy as np

from .._dual.constraints import Box, ConstraintMap
from .._dual.monitor import Halt, Status
from .._engines.update.blocks import NO_VARIANCE, Blocks, Groups, Roots, links_are_psd
from .._engines.update.contradictions import contradictory
from .._engines.update.curvature import NYSTROM_RANK
from .._engines.update.iteration import Estimate, Targets, stationary_point, warm_started
from .._engines.update.joint import Joint
from .._engines.update.logarithms import Logarithms
from .._engines.update.parts import Parts
from .._engines.update.single_assets import SingleAssets, assets_in
from .._inputs.call import Call
from .._inputs.constraint_set import ConstraintSet
from .._inputs.input_matrix import InputMatrix
from .._inputs.reading.space import Space
from .._operators import Diag, Factored, add
from .._spectrum.evidence import BY_FORM
from .._support.limits import LARGEST_GROUP
from .._support.memory import require
from .._support.types import Array
from .._transforms.answer import FAILED_AUDIT, Answer, confidence_hint
from .._transforms.audit.draft import Draft
from .._transforms.rounds import in_rounds
from .._transforms.standard.findings import Contradiction

_EXACT = 1e-10  # of a variance: a diagonal this near to the one asked for is given as that
_STORED, _UNNOTICED = 1e-2, 1e-4
"""How far below zero rounding may have put an eigenvalue of the factors' correlations: as two
stored digits do, and as four do, which needs no warning."""


class Round(NamedTuple):
    """How one solve ended."""

    views: ConstraintSet
    iterate: Estimate
    status: Status
    model: Joint
    values: Array  # measured on the model

    @property
    def y(self) -> Array:
        """The multipliers, for the views as they were stated."""
        return np.asarray(self.iterate.y / self.iterate.slopes)


def with_its_factors(given: InputMatrix) -> InputMatrix:
    """The covariance of the assets and the factors together, of which the views speak."""
    none = Factored(np.empty((given.space.n, 0)), np.empty((0, 0)))
    common = next((term for term in given.base.terms() if isinstance(term, Factored)), none)
    own = add(Diag(np.zeros(common.n)), *(t for t in given.base.terms() if t is not common))
    factors = Space(len(common.core), given.factor_labels, "the model's factors")
    space = replace(given.space, owner="the model", factors=factors)
    covariance, cautions = _without_rounding(common.core)
    base = Joint(common.factor, covariance, own)
    return replace(given, space=space, base=base, whole=given.operator, cautions=cautions)


def updated(call: Call) -> Answer:
    try:
        return in_rounds(call, _Update(call).solve)
    except Halt as halt:
        raise Halt(halt.status, "The time was spent preparing the first step.") from None


class _Update:
    def __init__(self, call: Call) -> None:
        assert isinstance(call.given.base, Joint) and call.options.update is not None
        self._model, self._update = call.given.base, call.options.update
        self.call, self._groups = call, Groups.of(self._model.specific)
        self._is_in = np.zeros(call.constraints.A.m, bool)  # which views may single out assets
        self._last: Round | None = None
        self._require_memory(call.constraints.A, self._groups, is_rescaled=False)
        if not links_are_psd(self._model.specific, self._groups, call.options):
            raise ValueError(
                "update_model needs a positive semidefinite specific covariance, and the links in "
                "this one are too strong. Repair the model first, with "
                "nearest_covariance(model, keep_pattern=True)."
            )

    def solve(self, call: Call) -> Answer:
        """A bound on single assets rescales or links them only once an answer has broken it, so
        that a slack one changes nothing."""
        views, rtol, last = call.constraints, call.options.rtol, self._last
        y = call.earlier.y if call.earlier else None
        values = views.initial if last is None else views.A.measure(last.model)
        while True:
            self._is_in |= views.box.equality | (views.box.room(values) < -rtol / 4)
            try:
                self._last = last = self._round(views, self._is_in, y)
            except Contradiction as error:
                return Answer.infeasible(call, error)
            except Halt as halt:
                if last is None:
                    raise
                return self._answer(last._replace(status=halt.status))
            values, y = last.values, last.y
            has_waited = ~self._is_in & ~last.iterate.targets.stated.is_bounded
            is_broken = np.any(views.box.room(values)[has_waited] < -rtol / 4)
            if last.status is not Status.CONVERGED or not is_broken:
                return self._answer(last)

    def _round(self, views: ConstraintSet, is_in: Array, y: Array | None) -> Round:
        parts, box = self._parts(views, is_in)
        start = Logarithms(parts, np.zeros(parts.spreads.size))
        is_variance, rtol = views.A.signs() > 0, self.call.options.rtol
        is_live = np.sqrt(start.prior_variances()) > 16 * views.noise
        is_live &= parts.views.norms() > 16 * views.noise
        box = self._within_reach(views, box, parts, is_live)
        targets = Targets(box, is_variance & is_live, start, rtol)
        cold = Estimate(targets, start, np.zeros(views.A.m))
        polish = _EXACT / 10 if views.fixed_diagonal is not None else rtol
        first = cold if y is None else warm_started(cold, y)
        iterate, status = stationary_point(first, self.call.monitor, polish)
        with self.call.monitor.finishing():
            model = iterate.point.model()
            return Round(views, iterate, status, model, views.A.measure(model))

    def _parts(self, views: ConstraintSet, is_in: Array) -> tuple[Parts, Box]:
        """What may move; and the bounds, without those on single assets that have to wait."""
        prior, keeps_specific, share, bounds_assets = self._update
        n, groups, box = self._model.specific.n, self._groups, views.box
        moving = assets_in(views.A, n)[: 0 if keeps_specific else n]
        rescaled = moving[: n if prior.assets else 0]
        single, counts = SingleAssets.by(views.A, n), np.flatnonzero(is_in & box.is_bounded)
        if prior.assets is None and not keeps_specific:
            rescaled = np.unique(single.narrow[counts].indices)
            box = box.without(~is_in & (np.diff(single.narrow.indptr) > 0))
        if prior.specific and not keeps_specific:
            groups = groups.linked(single.pairs[counts].indices.reshape(-1, 2).T)
            box = box.without(~is_in & (np.diff(single.pairs.indptr) > 0))
        self._require_memory(views.A, groups, is_rescaled=bool(rescaled.size))
        blocks, floor = Blocks.of(self._model, groups, moving), log(max(share, NO_VARIANCE))
        parts = Parts(blocks, views.A, rescaled, prior, floor, bounds_assets, keeps_specific)
        return parts, box

    def _within_reach(self, views: ConstraintSet, box: Box, parts: Parts, is_live: Array) -> Box:
        """The bounds that the iteration can work on. A hard one that is impossible alone raises."""
        share = self._update.min_share * (parts.bounds_assets | ~parts.sees_rescaled)
        signs = views.A.signs()
        least = np.where(is_live, share * (views.initial - parts.kept) + parts.kept, views.initial)
        excess = least - box.clip(least)
        is_wrong = box.hard.violation(least) > self.call.options.rtol / 2
        for i in np.flatnonzero(is_wrong & (~is_live | (signs * excess > 0)))[:1]:
            if signs[i] * (asked := box.active(excess)[i]) < 0:
                raise ValueError(
                    f"{views.describe([i])} cannot be {asked:g}: a variance is never negative"
                )
            why = f"Its {'variance' if signs[i] > 0 else 'value'} cannot go beyond {least[i]:g}."
            if not is_live[i]:
                why = "It cannot move, as an update gives no variance to what has none."
            raise Contradiction(np.array([i]), f"{why} {self._limits}".rstrip())
        return box.without(~is_live)

    @property
    def _limits(self) -> str:
        prior, keeps_specific, share, _ = self._update
        limits = [f"min_share={share:g} keeps that much of every variance."] * (share > 0)
        limits += ["keep_specific=True holds the specific risk."] * keeps_specific
        fixed = [f"{name}=0" for name, spread in vars(prior).items() if spread == 0]
        return " ".join(limits + [f"The prior has {' and '.join(fixed)}."] * bool(fixed))

    def _require_memory(self, A: ConstraintMap, groups: Groups, *, is_rescaled: bool) -> None:
        needed = _memory(self._model, A, groups, is_rescaled) + self.call.held
        remedy = "Use fewer views, or raise max_memory."
        require(needed, self.call.options.memory, "update_model", remedy)

    # The audit and the message

    def _answer(self, last: Round) -> Answer:
        """The views are measured again, on the finished model."""
        views, status, values = last.views, last.status, last.values
        draft = Draft(last.model.of_assets, (), Diag(np.zeros(views.A.n)), values)
        exact = views.fixed_diagonal
        if exact is not None and np.allclose(last.model.of_assets.diagonal(), exact, _EXACT, 0):
            draft = replace(draft, diagonal=exact)
        relaxation = np.where(
            views.box.is_soft, values - views.box.active(last.y, views.box.clip(values)), 0.0
        )
        miss, evidence = views.worst_miss(values - relaxation, self.call.options.rtol), BY_FORM
        if status is Status.CONVERGED and miss:
            status, evidence = Status.UNVERIFIED, FAILED_AUDIT
        if status is Status.CONVERGED:
            message = "Converged on the model-update route, at a stationary point."
        elif (blamed := self._contradictory(last)) is not None:
            status, names = Status.INFEASIBLE, views.statement.describe_conflict(blamed)
            message = f"No update of this model meets the views. These cannot all hold: {names}."
            message = " ".join(filter(None, [message, confidence_hint(blamed), self._limits]))
        else:
            message = self._unfinished(status, miss)
        return Answer(
            draft=draft,
            status=status,
            message=message,
            method="gauss-newton",
            route="model-update",
            has_converged=last.status is Status.CONVERGED,
            y=last.y,
            relaxation=relaxation,
            objective=last.iterate.point.objective,
            evidence=evidence,
            constraints=views,
            notes=self._on_floor(last.iterate.point),
        )

    def _contradictory(self, last: Round) -> Array | None:
        if not self.call.monitor.gave_up(last.status):
            return None
        iterate = last.iterate
        suspicion = np.abs(iterate.y) + np.abs(iterate.ascent)
        try:
            return contradictory(
                iterate.point.parts, iterate.targets.stated, suspicion, self.call.options
            )
        except Halt:
            return None

    def _unfinished(self, status: Status, miss: str) -> str:
        sentences = [status.value]
        if status is Status.STALLED:
            sentences = [
                "No update was found that meets the views, though there may be one. Loosen them, "
                "or give some a confidence below 1.",
                self._limits,
            ]
        return " ".join(filter(None, [*sentences, miss]))

    def _on_floor(self, point: Logarithms) -> tuple[str, ...]:
        """A sentence for the summary, if `min_share` binds."""
        k, space = len(self._model.covariance), self.call.given.space
        assets = point.parts.blocks.assets[np.flatnonzero(point.eigenvalue_binds)].indices
        assets = np.union1d(assets, point.parts.rescaled[point.asset_binds])
        names = ", ".join(space.name(i) for i in assets[:5])
        names += f" and {assets.size - 5:,} more" * (assets.size > 5)
        where = ["the level of all variances"] * point.level_binds
        where += ["the factor covariance"] * bool(point.eigenvalue_binds[:k].any())
        where += [f"the risk of {names}"] * bool(assets.size)
        sentence = f"min_share={self._update.min_share:g} binds, on {'; '.join(where)}."
        return (sentence,) if where else ()


def _without_rounding(covariance: Array) -> tuple[Array, tuple[str, ...]]:
    """A singular factor covariance that was stored with few digits is PSD only to those."""
    found = Roots.of(covariance[None])
    if found.are_psd:
        return covariance, ()
    if (least := found.least[0]) < -_STORED:
        raise ValueError(
            "update_model needs a positive semidefinite factor covariance, and this one is "
            "not. Build the model with nearest_psd(model.factor_covariance).X.toarray()."
        )
    caution = (
        f"The factors' correlation matrix has an eigenvalue of {least:.1g}, as if it had been "
        "rounded. Its negative eigenvalues are taken to be zero."
    )
    return found.roots[0] @ found.roots[0].T, (caution,) * bool(least < -_UNNOTICED)


def _memory(model: Joint, A: ConstraintMap, groups: Groups, is_rescaled: bool) -> float:
    """Peak bytes, as measured."""
    n, k = model.loadings.shape
    terms = sum(np.minimum(np.diff(part.coefficients.indptr), k).sum() for part in A.parts)
    # A holding meets each asset in its group, and the loadings are copied if any is rescaled.
    sizes = np.where(groups.sizes <= LARGEST_GROUP, groups.sizes, 1)[groups.label]
    holdings = sum(
        sizes[part.rows].sum() if part.frame is None else sizes @ (part.frame != 0).sum(axis=1)[:n]
        for part in A.parts
    )
    of_views = terms * (64 * k + 24 * min(terms, NYSTROM_RANK))
    return float(
        100 * (sizes.sum() + holdings)
        + 300 * k**2
        + of_views
        + 8 * model.loadings.size * is_rescaled
    )
