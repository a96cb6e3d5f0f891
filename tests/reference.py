"""Dense statements of problems, and judges of answers that share no code with the library."""

import warnings
from dataclasses import dataclass, field

import numpy as np
import scipy.linalg

EPS = np.finfo(float).eps


@dataclass
class Twin:
    """A problem written out in full. `A` is an (m, n, n) array of symmetric matrices."""

    G: np.ndarray
    A: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    floor: np.ndarray | float = 0.0
    weights: np.ndarray | None = None
    entry_weights: np.ndarray | None = None
    pattern: np.ndarray | None = None
    kept: np.ndarray | float = 0.0  # X − kept lies on the pattern
    notes: dict = field(default_factory=dict)  # how it was drawn, shown when a test fails

    def __post_init__(self):
        n = len(self.G)
        self.A = np.reshape(self.A, (-1, n, n))
        self.floor = as_matrix(self.floor, n)
        self.root = np.eye(n)
        if self.weights is not None:
            values, vectors = np.linalg.eigh(as_matrix(self.weights, n))
            self.root = vectors * np.sqrt(values) @ vectors.T

    def values(self, X):
        return np.einsum("kij,ij->k", self.A, X)

    def objective(self, X):
        change = self.root @ (X - self.G) @ self.root
        H = 1.0 if self.entry_weights is None else self.entry_weights
        return np.sum((H * change) ** 2) / 2

    def dual_bound(self, y):
        """A lower bound on the objective from any multipliers, and its rounding error."""
        inverse = np.linalg.inv(self.root)
        G = self.root @ (self.G - self.floor) @ self.root
        pushed = inverse @ np.einsum("k,kij->ij", y, self.A) @ inverse
        spectrum = np.linalg.eigvalsh(G - pushed)
        pressed = np.where(y > 0, self.upper, np.where(y < 0, self.lower, 0.0))
        linear = y * (self.values(self.G) - pressed)
        negative = np.minimum(spectrum, 0)
        bound = linear.sum() - np.sum(pushed**2) / 2 + negative @ negative / 2
        size = (
            np.abs(y) @ np.abs(pressed)
            + np.sum(pushed**2)
            - negative.sum() * np.abs(spectrum).max()
        )
        return bound, 100 * EPS * size

    def by_cvxpy(self):
        """The optimal X and objective by an interior-point method; (None, inf) if infeasible."""
        import cvxpy as cp

        n, unit = len(self.G), np.abs(self.G).max() or 1.0
        X = cp.Variable((n, n), symmetric=True)
        rules = [X - self.floor / unit >> 0]
        for A, low, high in zip(self.A, self.lower / unit, self.upper / unit, strict=True):
            size = np.linalg.norm(A) or 1.0
            value = cp.sum(cp.multiply(A / size, X))
            if low == high:
                rules.append(value == low / size)
                continue
            rules += [value >= low / size] if low > -np.inf else []
            rules += [value <= high / size] if high < np.inf else []
        if self.pattern is not None and not self.pattern.all():
            rules.append((X - self.kept / unit)[np.nonzero(np.triu(~self.pattern))] == 0)
        H = np.ones((n, n)) if self.entry_weights is None else self.entry_weights
        change = cp.multiply(H, self.root @ (X - self.G / unit) @ self.root)
        problem = cp.Problem(cp.Minimize(cp.norm(change, "fro")), rules)
        try:
            with warnings.catch_warnings():  # two digits more are asked for than are relied on
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
        except cp.SolverError:  # it can lose its way in the last digits
            problem.solve(solver=cp.SCS, eps=1e-11, max_iters=100_000)
        if X.value is None:
            return None, np.inf
        return unit * X.value, (unit * problem.value) ** 2 / 2

    def optimum_near(self, objective):
        """The value nearest to `objective` that CVXPY's own accuracy allows the optimum."""
        distance, accuracy = np.sqrt(2 * self.by_cvxpy()[1]), 1e-8 * np.linalg.norm(self.G)
        return np.clip(np.sqrt(2 * objective), distance - accuracy, distance + accuracy) ** 2 / 2

    def best_on_face(self, null_vectors, objective):
        """`objective`, unless CVXPY finds a better X for which (X − floor) @ null_vectors = 0.

        It works in each variable's own units, and its answer counts only if that is feasible.
        """
        import cvxpy as cp

        scale = np.sqrt(self.sizes(self.floor))
        B = scale[:, None] * scipy.linalg.null_space((scale[:, None] * null_vectors).T)
        Y, rules = cp.Variable((B.shape[1],) * 2, PSD=True), []
        norms = np.linalg.norm(self.A * np.outer(scale, scale), axis=(1, 2)) + 1e-300
        lower, upper = ((b - self.values(self.floor)) / norms for b in (self.lower, self.upper))
        seen = B.T @ self.A @ B / norms[:, None, None]
        for A, low, high in zip(seen, lower, upper, strict=True):
            value = cp.sum(cp.multiply(A, Y))
            rules += [value >= max(low, -1e6) - 1e-10, value <= min(high, 1e6) + 1e-10]
        if self.pattern is not None and not self.pattern.all():
            unscaled = B / scale[:, None]
            rules.append((unscaled @ Y @ unscaled.T)[np.nonzero(np.triu(~self.pattern))] == 0)
        unit, C = np.sqrt(2 * objective) or 1.0, self.root @ B
        change = (C @ Y @ C.T - self.root @ (self.G - self.floor) @ self.root) / unit
        if self.entry_weights is not None:
            change = cp.multiply(self.entry_weights, change)
        try:
            cp.Problem(cp.Minimize(cp.norm(change, "fro")), rules).solve(solver=cp.CLARABEL)
        except cp.SolverError:
            return objective
        if Y.value is None:
            return objective
        values, vectors = np.linalg.eigh(Y.value)
        found = vectors * values.clip(0) @ vectors.T
        measured = np.einsum("kij,ij->k", seen, found)
        miss = np.abs(measured - measured.clip(lower, upper)).max(initial=0.0)
        better = self.objective(self.floor + B @ found @ B.T) * (1 + 1e-5 + 1e4 * miss)
        return min(objective, better) if miss < 1e-8 else objective

    def sizes(self, X):
        """Each variable's own scale, as a variance."""
        sizes = np.max(np.abs([np.diag(self.G), np.diag(X), np.diag(self.floor)]), axis=0)
        given = np.abs(np.diag(self.G))
        typical = np.median(given[given > 0]) if given.any() else sizes.max() or 1.0
        return np.where(given > 0, sizes, np.maximum(sizes, typical))


def as_matrix(value, n):
    value = np.asarray(value, float)
    return value if value.ndim == 2 else np.diag(np.full(n, value))


def broken_promises(twin, result, rtol=1e-6, optimum=None, gap=None):
    """What a result that claims success gets wrong, as a list of sentences.

    `gap` is the tolerance on the objective, if that is not rtol.
    """
    X, G, n = result.X.toarray(), twin.G, len(twin.G)
    broken = []
    if not np.array_equal(X, X.T):
        broken.append("X is not exactly symmetric")

    values = twin.values(X)
    nearest = np.clip(values, twin.lower, twin.upper)
    spread = np.sqrt(np.maximum(np.abs(np.diag(G)), np.diag(X).clip(0)))
    natural = np.einsum("kij,i,j->k", np.abs(twin.A), spread, spread)
    scale = max(np.abs(G).max(), np.abs(X).max())
    rounding = 30 * EPS * scale * np.abs(twin.A).sum(axis=(1, 2))
    allowed = np.where(nearest == 0, rtol * natural, rtol * np.abs(nearest)) + rounding
    for i in np.flatnonzero(np.abs(values - nearest) > allowed)[:1]:
        broken.append(f"constraint {i} is {values[i]:.10g}, not {nearest[i]:.10g}")

    least, least_floor = np.linalg.eigvalsh(X - twin.floor)[0], np.linalg.eigvalsh(twin.floor)[0]
    allowed = rtol * abs(np.trace(X)) / n + 30 * n * EPS * scale
    if least_floor > 0:
        measurable = EPS * max(30 * scale, 4 * np.linalg.norm(X, 2))  # by eigvalsh
        allowed = min(allowed, rtol * least_floor + measurable)
        if scipy.linalg.lapack.dpotrf(X)[1]:
            broken.append("Cholesky fails")
    if least < -allowed:
        broken.append(f"least eigenvalue {least:.3g}, where {-allowed:.3g} is allowed")
    if twin.pattern is not None:
        rounding = 8 * EPS * np.abs(twin.kept).max()
        if np.abs(X - twin.kept)[~twin.pattern].max(initial=0.0) > rounding:
            broken.append("X leaves the pattern")

    objective = twin.objective(X)
    largest_weight = np.linalg.norm(twin.root, 2) ** 2
    if twin.entry_weights is not None:
        largest_weight = twin.entry_weights.max()
    blur = 100 * n * EPS * max(np.linalg.norm(G), np.linalg.norm(X)) * largest_weight
    if abs(np.sqrt(2 * objective) - result.distance) > rtol * result.distance + blur:
        broken.append(f"distance is {np.sqrt(2 * objective):.10g}, reported {result.distance:.10g}")
    slack = 0.0
    if optimum is None:
        optimum, slack = twin.dual_bound(np.concatenate([[], *result.multipliers]))
    slack += rtol * objective + blur * (np.sqrt(2 * objective) + blur)
    if not -slack <= objective - max(optimum, 0.0) <= slack + (gap or 0.0) * objective:
        broken.append(f"objective {objective:.10g}, against {optimum:.10g}")
    if gap and result.certificate.dual_bound > optimum + slack:
        broken.append(f"the bound {result.certificate.dual_bound:.10g} is above {optimum:.10g}")
    return broken


def broken_at_own_scale(twin, result, rtol, psd_rtol, gap=None):
    """The same promises with rounding at each variable's own scale, and those on the bound."""
    X, n, proof = result.X.toarray(), len(twin.G), result.certificate
    scale, broken = np.sqrt(twin.sizes(X)), []
    values = twin.values(X)
    nearest = np.clip(values, twin.lower, twin.upper)
    natural = np.einsum("kij,i,j->k", np.abs(twin.A), scale, scale)
    allowed = rtol * np.where(nearest == 0, natural, np.abs(nearest)) + 200 * EPS * natural
    for i in np.flatnonzero(np.abs(values - nearest) > allowed)[:1]:
        broken.append(
            f"at its own scale, constraint {i} is {values[i]:.10g}, not {nearest[i]:.10g}"
        )
    least = np.linalg.eigvalsh((X - twin.floor) / scale / scale[:, None])[0]
    if least < -psd_rtol - 50 * n * EPS:
        broken.append(f"as a correlation matrix, X has the eigenvalue {least:.3g}")

    objective = twin.objective(X)
    weighted = (twin.root**2 @ scale**2).sum() * (
        1 if twin.entry_weights is None else twin.entry_weights.max()
    )
    blur = 100 * np.sqrt(n) * EPS * weighted
    slack = rtol * objective + blur * (np.sqrt(2 * objective) + blur)
    if proof.dual_bound > min(proof.objective, objective + slack):
        broken.append(f"the bound {proof.dual_bound:.10g} is above the objective {objective:.10g}")
    if proof.dual_bound < objective * (1 - (gap or 0.0)) - slack:
        broken.append(f"the bound {proof.dual_bound:.10g} leaves a gap to {objective:.10g}")
    return broken


def assert_promises(twin, result, rtol=1e-6, optimum=None):
    assert result.success, result.message
    assert broken_promises(twin, result, rtol, optimum) == []
