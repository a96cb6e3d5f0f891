"""Seeded problems in which some views are doubted, judged by CVXPY on the penalised objective."""

import warnings
from dataclasses import dataclass

import numpy as np

from ..reference import Twin, broken_promises
from .general import FORMS, KINDS, Case, random_bounds, random_constraint, random_matrix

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
