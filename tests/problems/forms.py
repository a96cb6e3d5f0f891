"""Seeded problems for keep_loadings, factors and rank, and their judges.

Bounds are read off a hidden matrix of the form asked for, so feasibility is known.
"""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.sparse as sp

import lowrank_sdls as sdls

from ..reference import EPS, Twin
from .general import (
    FORMS,
    LOW_RANK,
    SPECTRA,
    Case,
    outer,
    random_bounds,
    random_constraint,
    random_matrix,
    symmetric,
)

KEYWORDS = ("keep_loadings", "factors", "rank")
KINDS = (*LOW_RANK, "Variance", "Trace", "Diagonal")
TWISTS = ("none",) * 6 + ("repeated", "scaled vectors", "hedge", "infeasible")
LOADINGS = ("plain", "plain", "collinear", "one asset", "sparse residual", "wide")


def random_model(rng, n, kind, deviations):
    """A FactorModel, often an invalid one, and its loadings."""
    k = n + 1 if kind == "wide" and n < 9 else int(rng.integers(1, 2 + min(n // 3, 5)))
    L = rng.standard_normal((n, k)) / 2
    L[:, 0] += rng.choice([0, 2])
    if kind == "collinear":  # a market beside a full set of sectors, and a column of zeros
        L = np.column_stack([L, np.ones(n), np.arange(n)[:, None] % 2 == [0, 1], np.zeros(n)])
    if kind == "one asset":
        L = np.column_stack([L, np.eye(n)[:, -1]])
    L, k = deviations[:, None] * L, L.shape[1]
    specific = rng.uniform(0.1, 1, n) * (rng.random(n) > rng.choice([0, 0.3])) * deviations**2
    if kind == "sparse residual":
        links = np.triu(symmetric(rng, n) * (rng.random((n, n)) < 2 / n), 1) / 5
        links = (links + links.T) * np.outer(deviations, deviations)
        specific = sp.csr_array(np.diag(specific) + links)
    return sdls.FactorModel(
        L, specific, np.eye(k) + rng.choice([0.1, 1]) * symmetric(rng, k) / k**0.5
    ), L


def random_entry_weights(rng, n):
    """In any unit, perhaps with gaps, and with a diagonal that counts for nothing or for much."""
    H = np.triu(rng.uniform(0.3, 1, (n, n)) * (rng.random((n, n)) >= rng.choice([0, 0.2])), 1)
    return (H + H.T + rng.choice([0, 1, 1, 10]) * np.eye(n)) * rng.choice([1e-4, 1, 1e3])


def form_case(seed, *, keyword=None, n=None, loadings=None, twist=None, kinds=None, plain=False):
    """Whatever is not given is drawn. `plain` leaves out units, floors, weights and warm starts."""
    rng = np.random.default_rng([seed, 5])
    keyword, n = keyword or KEYWORDS[seed % 3], n or int(rng.choice([3, 5, 8, 12, 20, 35]))
    twist, loadings, eye = twist or rng.choice(TWISTS), loadings or rng.choice(LOADINGS), np.eye(n)

    def drawn(chance):
        return not plain and rng.random() < chance

    unit, orders = rng.choice([1e-12, 1e12]) if drawn(0.3) else 1.0, 0
    if keyword == "keep_loadings" or rng.random() < 0.3:
        orders = rng.choice([2, 6]) if drawn(0.3) else 0
        deviations = np.sqrt(unit * 10 ** (orders * rng.random(n)))
        given, L = random_model(rng, n, loadings, deviations)
        G, described = given.toarray(), loadings
    else:
        form, spectrum = rng.choice(FORMS), rng.choice([s for s in SPECTRA if s != "market"])
        (given, G), described = random_matrix(rng, n, form, spectrum, unit), f"{form}, {spectrum}"
        deviations = np.full(n, np.sqrt(np.abs(np.diag(G)).mean() or unit))
    if keyword == "keep_loadings":
        options, Y = {keyword: True}, L @ rng.standard_normal((L.shape[1],) * 2) / L.shape[1] ** 0.5
    else:
        options = {keyword: int(rng.integers(min(3, n), 1 + min(n, 8)))}
        Y = (
            deviations[:, None]
            * rng.standard_normal((n, options[keyword]))
            / options[keyword] ** 0.5
        )
    specific = rng.uniform(0.1, 1, n) * deviations**2 * (keyword != "rank")
    hedge = rng.standard_normal(n) * (np.arange(n) < rng.choice([1, 2])) / deviations
    if twist == "hedge":
        seen = Y.T @ hedge
        Y, specific = Y - np.outer(Y @ seen, seen) / (seen @ seen), specific * (hedge == 0)

    twin = {}
    if drawn(0.3):
        twin["floor"] = 0.05 * (deviations**2 if rng.random() < 0.5 else deviations.min() ** 2)
    if drawn(0.3):
        twin["weights"] = rng.uniform(0.5, 2, n) / deviations**2
    if keyword == "rank" and not plain and seed % 4 == 1:
        roots = np.eye(n) + np.random.default_rng(seed).standard_normal((2, n, n)) / n**0.5 / 3
        low, weights = roots @ roots.mT
        units = np.outer(deviations, deviations)
        twin |= {"floor": 0.05 * low * units} if seed % 16 < 13 else {}
        twin |= {"weights": weights / units} if seed % 16 > 1 and not orders else {}
    if keyword != "keep_loadings" and not plain and seed % 8 in (2, 6):
        twin["entry_weights"] = random_entry_weights(np.random.default_rng(seed), n)
    options, twin = options | twin, Twin(G, np.empty((0, n, n)), [], [], **twin)
    hidden = twin.floor + Y @ Y.T + np.diag(specific)
    constraints, rows = [], [(twin.A, twin.lower, twin.upper)]

    def append(make, A, bounds=None):
        values = np.einsum("kij,ij->k", A, hidden)
        values[
            np.abs(values) < 1e-14 * np.einsum("kij,i,j->k", np.abs(A), deviations, deviations)
        ] = 0
        lower, upper = (
            (values, values) if bounds == "fixed" else bounds or random_bounds(rng, values)
        )
        constraints.append(make(lower=lower, upper=upper))
        rows.append((A, np.array(lower, float), np.array(upper, float)))

    def variance(vectors, *bounds):
        append(lambda **b: sdls.Variance(vectors, **b), outer(vectors, vectors), bounds)

    if rng.random() < 0.4:
        append(sdls.Diagonal, outer(eye, eye), "fixed")
    if kinds is None and seed % 7 == 4:  # a constraint with nothing on the diagonal
        pair = eye[:, :1], eye[:, -1:]
        append(lambda **b: sdls.Covariance(*pair, **b), outer(*pair), "fixed")
    kinds = rng.choice(KINDS, rng.integers(4)) if kinds is None else kinds
    if not plain and seed % 5 == 3:
        kinds = [*kinds, ("Entries", "Linear")[seed % 2]]
    for kind in kinds:
        append(*random_constraint(rng, n, kind, twist, deviations / unit**0.5))
    if twist == "hedge":
        variance(hedge[:, None], *[[hedge @ twin.floor @ hedge]] * 2)
    if twist == "infeasible":
        u, v = rng.standard_normal((2, n)) / deviations
        a, b = u @ hidden @ u, v @ hidden @ v
        beyond = (1 + 10 ** rng.uniform(-2, 0)) * (a**0.5 + b**0.5) ** 2
        variance(np.column_stack([u, v, u + v]), [-np.inf, 0, beyond], [a, b, np.inf])
    twin.A, twin.lower, twin.upper = map(np.concatenate, zip(*rows, strict=True))
    twin.notes = {"n": n, "G": str(described), "kinds": list(map(str, kinds)), "twist": str(twist)}
    twin.notes |= {"orders": int(orders), "options": list(options)}
    case = FormCase(given, constraints, options, twin, twist != "infeasible", hidden=hidden)
    if drawn(0.15):
        other = {key: value for key, value in options.items() if key in KEYWORDS}
        options["warm_start"] = replace(case, options=other).solve(maxiter=rng.choice([2, 50]))
    return case


@dataclass
class FormCase(Case):
    hidden: np.ndarray | None = None  # feasible, and of the form

    def broken(self, result):
        """What a result that claims success gets wrong, as a list of sentences."""
        twin, X, proof = self.twin, result.X.toarray(), result.certificate
        scale, floor = np.sqrt(twin.sizes(X)), np.diag(twin.floor)
        if np.any(links := twin.floor - np.diag(floor)):  # X − floor must have the rank
            values, vectors = np.linalg.eigh((X - twin.floor) / scale / scale[:, None])
            L = (scale[:, None] * vectors * np.sqrt(values.clip(0)))[:, -self.options["rank"] :]
            F, d = np.eye(L.shape[1]), floor
        else:
            model = result.X.to_factor_model()
            L, F, d = model.loadings, model.factor_covariance, model.specific_variance
        values = twin.values(X)
        nearest = np.clip(values, twin.lower, twin.upper)
        natural = np.einsum("kij,i,j->k", np.abs(twin.A), scale, scale)
        allowed = 1e-6 * np.where(nearest == 0, natural, np.abs(nearest)) + 200 * EPS * natural
        objective, size = twin.objective(X), np.linalg.norm(twin.root @ twin.G @ twin.root)
        size *= 1 if twin.entry_weights is None else twin.entry_weights.max()
        slack = 1e-6 * objective + 1e-14 * size**2
        checks = {
            "X is not the model": np.abs(
                (L @ F @ L.T + np.diag(d) + links - X) / scale / scale[:, None]
            ).max()
            < 1e-10,
            "F is not PSD": np.linalg.eigvalsh(F)[0] >= -1e-13 * np.abs(F).max(),
            "d is below the floor": np.all(d >= floor * (1 - 1e-15)),
            "a constraint is missed": np.all(np.abs(values - nearest) <= allowed),
            "the distance is wrong": abs(result.distance**2 / 2 - objective) <= slack,
            "the bound is above a feasible X": proof.dual_bound
            <= min(objective, twin.objective(self.hidden)) + slack,
        }
        if self.options.get("keep_loadings"):
            checks["the loadings moved"] = np.array_equal(L, self.G.loadings)
            checks["the bound leaves a gap"] = proof.dual_bound >= objective - slack
            checks["CVXPY is nearer"] = objective <= nearest_with_loadings(twin, L) + 2 * slack
        else:
            checks["the factors are too many"] = L.shape[1] == self.options.get(
                "rank", self.options.get("factors")
            )
            checks["the rank is too high"] = "rank" not in self.options or np.all(
                d - floor <= 1e-12 * scale**2
            )
            checks["X is not stationary"] = (
                self._tangent(result, L, d - floor) <= 20e-6 * objective + 1e-14 * size**2
            )
        return [why for why, holds in checks.items() if not holds]

    def _tangent(self, result, Y, d):
        """What a step in Y would gain, by the Lagrangian's gradient at the reported multipliers."""
        twin, y = self.twin, np.concatenate([[], *result.multipliers])
        if not np.isfinite(y).all():
            return 0.0
        inverse, X = np.linalg.inv(twin.root), result.X.toarray()
        S = np.ones(X.shape) if twin.entry_weights is None else twin.entry_weights**2
        typical = np.median(S[S > 0]) if S.any() else 1.0
        N = (
            S * (twin.root @ (X - twin.G) @ twin.root)
            + inverse @ np.einsum("k,kij->ij", y, twin.A) @ inverse
        )
        Y, mu = twin.root @ Y, np.diag(N) * (d <= 1e-12 * twin.sizes(X))
        squares, turn = np.linalg.eigh(Y.T @ Y)
        curvature = typical * squares.clip(0) + np.linalg.norm(N, 2) + 1e-300
        gain = np.sum((N @ Y @ turn) ** 2 / curvature)
        of_specific = np.sum((np.diag(N) - mu.clip(0)) ** 2 / np.maximum(S.diagonal(), typical))
        return gain + ("factors" in self.options) * of_specific / 2


def nearest_with_loadings(twin, L):
    """The objective of the X that CVXPY finds, raised by what that X's misses may have bought it;
    infinite if it finds none. It works in each variable's own units."""
    import cvxpy as cp

    scale = np.sqrt(twin.sizes(twin.floor))
    B = scipy.linalg.orth(L / scale[:, None], 1e-8)
    F, d = cp.Variable((B.shape[1],) * 2, PSD=True), cp.Variable(len(L), nonneg=True)
    units = np.outer(scale, scale)
    X, A = B @ F @ B.T + cp.diag(d), twin.A * units
    norms = np.linalg.norm(A, axis=(1, 2)) + 1e-300
    lower, upper = ((b - twin.values(twin.floor)) / norms for b in (twin.lower, twin.upper))
    A, rules = A / norms[:, None, None], []
    for one, low, high in zip(A, lower, upper, strict=True):
        value = cp.sum(cp.multiply(one, X))
        rules += (
            [value == low] if low == high else [value >= max(low, -1e6), value <= min(high, 1e6)]
        )
    weights = units * np.outer(np.diag(twin.root), np.diag(twin.root))
    change = cp.multiply(weights / weights.max(), X - (twin.G - twin.floor) / units)
    try:
        with warnings.catch_warnings(action="ignore"):
            cp.Problem(cp.Minimize(cp.norm(change, "fro")), rules).solve(
                solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11
            )
    except cp.SolverError:
        return np.inf
    if F.value is None:
        return np.inf
    values, vectors = np.linalg.eigh(F.value)
    found = B @ (vectors * values.clip(0)) @ vectors.T @ B.T + np.diag(d.value.clip(0))
    measured = np.einsum("kij,ij->k", A, found)
    miss = np.abs(measured - measured.clip(lower, upper)).max(initial=0.0)
    doubt = 30 * np.sqrt(miss + 1e-14) if twin.notes["twist"] == "hedge" else 1e4 * miss
    return twin.objective(twin.floor + units * found) * (1 + doubt) if miss < 1e-8 else np.inf
