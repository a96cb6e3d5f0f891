"""Seeded problems in which some views are doubted, judged by CVXPY on the penalised objective."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from ..reference import Twin, broken_promises
from .forms import form_case
from .general import FORMS, KINDS, Case, random_bounds, random_constraint, random_matrix, verdict
from .patterns import pattern_case
from .views import view_case

OPTIONS = (
    {},
    {"method": "subspace"},
    {"weights": "inverse"},
    {"method": "quasi-newton"},
    {"method": "projected-gradient"},
    {"floor": 0.05},
    {"weights": "vector"},
    {"structure": True},
)


def soft_case(seed):
    """The hard views can be met, and the soft ones contradict them and each other at will."""
    rng, options = np.random.default_rng([seed, 11]), dict(OPTIONS[seed % len(OPTIONS)])
    n, by_structure = int(rng.choice([4, 7, 12])), options.pop("structure", False)
    is_inverse = options.get("weights") == "inverse"
    form = "factor" if by_structure else "dense" if is_inverse else rng.choice(FORMS)
    given, G = random_matrix(rng, n, form, "definite" if is_inverse else "indefinite", 1.0)
    if options.get("weights") == "vector":
        options["weights"] = rng.uniform(0.2, 5, n)
    weights = np.linalg.inv(G) if is_inverse else options.get("weights")
    constraints, rows, hidden = [], [], rng.normal(size=(2, n, 2 * n)) / n**0.5
    for k, kind in enumerate(rng.choice(KINDS, rng.integers(1, 4))):
        make, A = random_constraint(rng, n, kind)
        confidence = (
            rng.choice([0.0, 0.1, 0.5, 0.9, 0.999, 1, 1], len(A)) if k else np.full(len(A), 0.7)
        )
        values = np.einsum("kij,lij->lk", A, 0.1 * np.eye(n) + hidden @ hidden.mT)
        lower, upper = random_bounds(rng, np.where(confidence == 1, *values))
        constraints.append(make(lower=lower, upper=upper, confidence=confidence))
        rows.append((A, lower, upper, confidence))
    *stated, confidence = map(np.concatenate, zip(*rows, strict=True))
    twin = Twin(G, *stated, floor=options.get("floor", 0.0), weights=weights)
    return SoftCase(
        given, constraints, options, twin, by_structure=by_structure, confidence=confidence
    )


@dataclass
class SoftCase(Case):
    confidence: np.ndarray = None

    def by_cvxpy(self):
        import cvxpy as cp

        twin, X = self.twin, cp.Variable(self.twin.G.shape, symmetric=True)
        inverse = np.linalg.inv(twin.root)
        total, rules = cp.sum_squares(twin.root @ (X - twin.G) @ twin.root), [X >> twin.floor]
        for A, low, high, c in zip(twin.A, twin.lower, twin.upper, self.confidence, strict=True):
            if c and (size := np.linalg.norm(inverse @ A @ inverse)):
                miss = cp.Variable() if c < 1 else 0
                value = cp.sum(cp.multiply(A / size, X)) - miss
                rules += [value >= low / size] * bool(low > -np.inf) + [
                    value <= high / size
                ] * bool(high < np.inf)
                total += c / (1 - c) * miss**2 if c < 1 else 0
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            cp.Problem(cp.Minimize(total), rules).solve(
                cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11
            )
        return X.value

    def broken(self, result):
        twin, right, is_hard = self.twin, self.by_cvxpy(), self.confidence == 1
        hard = Twin(
            twin.G,
            twin.A[is_hard],
            twin.lower[is_hard],
            twin.upper[is_hard],
            twin.floor,
            twin.weights,
        )
        broken = broken_promises(hard, result, optimum=result.distance**2 / 2)
        error = np.linalg.norm(twin.root @ (result.X.toarray() - right) @ twin.root)
        if error > 3e-3 * result.distance + 1e-5:
            broken.append(f"X is {error:.1e} from the optimum")
        if (
            abs(result.distance - np.sqrt(2 * twin.objective(right)))
            > 1e-4 * result.distance + 1e-5
        ):
            broken.append("the distance is not the optimum's")
        return broken + ["the certificate has a gap"] * (
            result.certificate.gap > 1e-6 and result.distance > 1e-6
        )


SOFT_FORMS = ("keep_pattern", "keep_loadings", "factors", "rank", "entry_weights")


def soft_form_case(seed):
    """A feasible problem under one of these options, and some soft views that disagree."""
    rng, option = np.random.default_rng([seed, 12]), SOFT_FORMS[seed % 5]
    if option == "keep_pattern":
        cases = (pattern_case(100 * seed + k) for k in range(100))
    elif option == "entry_weights":
        cases = (view_case(600 * seed + 6 * k + 5) for k in range(100))
    else:
        cases = (form_case(100 * seed + k, keyword=option) for k in range(100))
    case = next(case for case in cases if case.feasible)
    twin, views = case.twin, []
    deviations = np.sqrt(twin.sizes(twin.G))
    for kind in rng.choice(("Variance", "Covariance", "Trace", "Diagonal"), rng.integers(1, 3)):
        make, A = random_constraint(rng, len(twin.G), kind, "none", deviations / deviations.mean())
        for _ in range(rng.integers(1, 3)):
            values = np.einsum("kij,ij->k", A, twin.G + np.diag(deviations**2) / 2)
            lower, upper = random_bounds(rng, values * rng.uniform(0.5, 1.5))
            confidence = rng.choice([0.1, 0.5, 0.95])
            views.append((make(lower=lower, upper=upper, confidence=confidence), A, lower, upper))
    return SoftFormCase(case, views)


@dataclass
class SoftFormCase:
    """X must be the answer to hard views at the places where the soft ones ended. Each of those
    must have given way on the side that its multiplier pulls to."""

    hard: Case
    views: list
    feasible = True

    def __getattr__(self, name):
        return getattr(self.hard, name)

    def solve(self):
        return self._with([view[0] for view in self.views]).solve()

    def _with(self, views, **changes):
        return replace(self.hard, constraints=[*self.hard.constraints, *views], **changes)

    def broken(self, result):
        twin, X = self.hard.twin, result.X.toarray()
        views, A, lower, upper = zip(*self.views, strict=True)
        A, lower, upper = map(np.concatenate, (A, lower, upper))
        values, y = np.einsum("kij,ij->k", A, X), np.concatenate(result.multipliers[-len(views) :])
        miss = values - np.clip(values, lower, upper)
        natural = np.einsum("kij,i,j->k", np.abs(A), *[np.sqrt(twin.sizes(X))] * 2)
        if np.any((np.abs(miss) > 1e-5 * natural) & (miss * y < 0)):
            return ["a soft view gave way against its multiplier"]
        moved = (A, lower + miss, upper + miss)
        rows = (
            np.concatenate(pair)
            for pair in zip((twin.A, twin.lower, twin.upper), moved, strict=True)
        )
        twin = replace(twin, **dict(zip(("A", "lower", "upper"), rows, strict=True)))
        changes = {"hidden": X} if hasattr(self.hard, "hidden") else {}
        found = verdict(self._with(views, twin=twin, **changes), result)
        return [found] * (found != "solved")
