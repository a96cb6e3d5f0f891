"""Seeded calls of `update_model`, and a judge of them that shares no code with the library."""

import warnings
from dataclasses import dataclass, field

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

import lowrank_sdls as sdls

from ..reference import EPS
from .general import KINDS, outer, random_bounds, random_constraint

TRAITS = ("plain", "links", "collinear", "singular", "zero specific", "chain", "twins", "units")


def half_powers(block):
    """B^½ and B^-½ on B's range, in each variable's own units."""
    scale = np.sqrt(np.where(block.diagonal() > 0, block.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(block / scale / scale[:, None])
    kept = values > 1e-10
    roots, vectors = np.sqrt(values[kept]), vectors[:, kept]
    return scale[:, None] * vectors * roots, (vectors / roots).T / scale


@dataclass
class UpdateCase:
    """`A` holds the views as matrices on the assets and then the factors."""

    L: np.ndarray
    F: np.ndarray
    S: np.ndarray
    constraints: list = field(default_factory=list)
    A: np.ndarray = None
    lower: np.ndarray = None
    upper: np.ndarray = None
    options: dict = field(default_factory=dict)
    feasible: bool = True
    sparse_loadings: bool = False

    @property
    def model(self):
        is_linked = np.any(np.triu(self.S, 1))
        specific = sp.csr_array(self.S) if is_linked else self.S.diagonal()
        loadings = sp.csr_array(self.L) if self.sparse_loadings else self.L
        return sdls.FactorModel(loadings, specific, self.F)

    @property
    def groups(self):
        count, label = connected_components(sp.csr_array(self.S != 0))
        return [np.flatnonzero(label == each) for each in range(count)]

    def joint(self, F, S):
        tall = np.vstack([self.L, np.eye(len(F))])
        return tall @ F @ tall.T + scipy.linalg.block_diag(S, 0 * F)

    def solve(self, **overrides):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sdls.ConvergenceWarning)
            return sdls.update_model(self.model, self.constraints, **self.options | overrides)

    def by_cvxpy(self):
        """The least distance."""
        import cvxpy as cp

        n, share = len(self.L), self.options.get("min_share", 0.01)
        tall, before = np.vstack([self.L, np.eye(len(self.F))]), self.joint(self.F, self.S)
        frames = [(tall @ half_powers(self.F)[0], False)]
        for group in [] if self.options.get("keep_specific") else self.groups:
            root = half_powers(self.S[np.ix_(group, group)])[0]
            frames.append((np.eye(len(tall), n)[:, group] @ root, group.size > 32))
        changes, rules, moved, norms = [np.zeros(1)], [], 0, np.zeros(len(self.A))
        for frame, is_scaled in frames:
            if size := frame.shape[1]:
                change = cp.Variable((size, size), symmetric=True)
                change = cp.Variable() * np.eye(size) if is_scaled else change
                seen = (frame.T @ self.A @ frame).reshape(len(self.A), size**2)
                rules.append(
                    change[0, 0] >= share - 1 if is_scaled else change >> (share - 1) * np.eye(size)
                )
                changes.append(cp.vec(change, "C"))
                moved, norms = moved + seen @ changes[-1], norms + np.linalg.norm(seen, axis=1)
        values = np.einsum("kij,ij->k", self.A, before)
        natural = np.einsum("kij,i,j->k", np.abs(self.A), *[np.sqrt(before.diagonal())] * 2)
        for i in np.flatnonzero(norms > 1e-12 * natural):
            low, high = ((bound[i] - values[i]) / norms[i] for bound in (self.lower, self.upper))
            rules += [moved[i] / norms[i] >= low - 1e-11] if low > -np.inf else []
            rules += [moved[i] / norms[i] <= high + 1e-11] if high < np.inf else []
        problem = cp.Problem(cp.Minimize(cp.norm(cp.hstack(changes))), rules)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            try:
                problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
            except cp.SolverError:
                problem.solve(cp.SCS, eps=1e-10, max_iters=100_000)
        return problem.value

    def broken(self, result):
        found, broken = result.X.to_factor_model(), []
        F, S = found.factor_covariance, found.specific_variance
        S, L = S.toarray() if sp.issparse(S) else np.diag(S), sp.csr_array(found.loadings).toarray()
        joint, n, share = self.joint(F, S), len(L), self.options.get("min_share", 0.01)
        if not np.array_equal(L, self.L):
            return ["the loadings changed"]
        spread = np.sqrt(np.maximum(joint, self.joint(self.F, self.S)).diagonal())
        if np.any(
            np.abs(result.X.toarray() - joint[:n, :n]) > 1e-9 * np.outer(spread, spread)[:n, :n]
        ):
            broken.append("X is not its model")
        values = np.einsum("kij,ij->k", self.A, joint)
        nearest = np.clip(values, self.lower, self.upper)
        natural = np.einsum("kij,i,j->k", np.abs(self.A), spread, spread)
        allowed = 1e-6 * np.where(nearest == 0, natural, np.abs(nearest)) + 200 * EPS * natural
        for i in np.flatnonzero(np.abs(values - nearest) > allowed)[:1]:
            broken.append(f"view {i} is {values[i]:.10g}, not {nearest[i]:.10g}")
        square, outside = 0.0, S.copy()
        blocks = [(F, self.F)] + [(S[np.ix_(g, g)], self.S[np.ix_(g, g)]) for g in self.groups]
        for new, old in blocks:
            root, inverse = half_powers(old)
            T = inverse @ new @ inverse.T
            square += np.sum((T - np.eye(len(T))) ** 2)
            if np.linalg.eigvalsh(T).min(initial=1) < share - 1e-8:
                broken.append("a block is below its floor")
            if np.abs(root @ T @ root.T - new).max() > 1e-9 * np.abs([new, old]).max():
                broken.append("what had no variance has some")
        for group in self.groups:
            outside[np.ix_(group, group)] = 0
        if outside.any() or (self.options.get("keep_specific") and not np.array_equal(S, self.S)):
            broken.append("specific risk moved where it may not")
        if abs(np.sqrt(square) - result.distance) > 1e-6 * result.distance + 1e-8:
            broken.append(f"distance is {np.sqrt(square):.10g}, reported {result.distance:.10g}")
        if abs((least := self.by_cvxpy()) - result.distance) > 1e-5 * least + 1e-6:
            broken.append(f"distance is {result.distance:.10g}, against {least:.10g}")
        if np.sqrt(2 * result.certificate.dual_bound) > least * (1 + 1e-5) + 1e-6:
            broken.append("the bound is above the optimum")
        return broken


def random_model(rng, trait):
    n, k = 40 if trait == "chain" else int(rng.choice([3, 6, 12])), int(rng.integers(1, 5))
    L, root = rng.normal(0.3, 1, (n, k)), rng.normal(size=(k, 2 * k)) / k**0.5
    C, deviations = np.eye(n), rng.lognormal(0, 0.5, n)
    if trait == "collinear":  # a market beside dummies that add up to it
        L = np.c_[L, np.ones(n), np.eye(2)[rng.integers(2, size=n)]]
        root = rng.normal(size=(k + 3, 2 * k + 6)) / k**0.5
    if trait == "singular":
        root = root[:, : max(k - 1, 1)] * (np.arange(k) < rng.choice([k - 1, k, k]))[:, None]
    if trait in ("links", "twins", "units", "zero specific"):
        for group in np.array_split(rng.permutation(n), max(n // 3, 1))[: rng.integers(1, 4)]:
            C[np.ix_(group, group)] = 1.0 if trait == "twins" else rng.uniform(0.5, 0.98)
    if trait == "chain":
        C += 0.4 * (np.eye(n, k=1) + np.eye(n, k=-1)) * np.outer(*[np.arange(n) < 35] * 2)
    if trait == "zero specific":
        deviations[rng.random(n) < 0.4] = 0
    if trait == "units":
        assets, factors = 10 ** rng.uniform(-2, 2, n), 10 ** rng.uniform(-5, 5, k)
        L, root, deviations = (
            assets[:, None] * L / factors,
            factors[:, None] * root,
            assets * deviations,
        )
    np.fill_diagonal(C, 1.0)
    unit = rng.choice([1, 1, 1e-8, 1e8])
    F, S = unit * root @ root.T, unit * C * np.outer(deviations, deviations)
    return UpdateCase(L, (F + F.T) / 2, S, sparse_loadings=rng.random() < 0.2)


def update_case(seed, trait=None):
    """The views hold in a hidden model, unless two are made to contradict each other."""
    rng = np.random.default_rng([seed, 7])
    case = random_model(rng, trait or TRAITS[seed % len(TRAITS)])
    (n, k), share = case.L.shape, float(rng.choice([0.01, 0.01, 0.0, 0.4]))
    case.options = {"min_share": share, "keep_specific": bool(rng.random() < 0.25)}
    strength = rng.choice([0.3, 1, 3])

    def shaken(block):
        root = half_powers(block)[0]
        if (size := root.shape[1]) > 32:
            return block * rng.uniform(0.5, 2)
        turn = np.eye(size) + strength * rng.normal(size=(size, size)) / (size or 1) ** 0.5
        return (share + 1e-3) * block + root @ turn @ turn.T @ root.T * rng.choice([0.1, 0.7])

    S = case.S.copy()
    for group in [] if case.options["keep_specific"] else case.groups:
        S[np.ix_(group, group)] = shaken(S[np.ix_(group, group)])
    hidden, before = case.joint(shaken(case.F), S), case.joint(case.F, case.S)
    eye, rows = np.eye(n + k), [(np.empty((0, n + k, n + k)), [], [])]

    def state(make, A):
        A = np.pad(A, [(0, 0), *[(0, n + k - A.shape[1])] * 2])
        wanted, old = (np.einsum("kij,ij->k", A, M) for M in (hidden, before))
        natural = np.einsum("kij,i,j->k", np.abs(A), *[np.sqrt(before.diagonal())] * 2)
        lower, upper = random_bounds(rng, np.where(abs(wanted) > 1e-13 * natural, wanted, 0))
        rows.append((A, lower, upper))
        if np.all(old > 1e-3 * natural) and rng.random() < 0.5:
            case.constraints.append(make(lower=lower / old, upper=upper / old, relative=True))
        else:
            case.constraints.append(make(lower=lower, upper=upper))

    for kind in rng.choice(KINDS, rng.integers(1, 4)):
        state(*random_constraint(rng, n, kind))
    j, book = int(rng.integers(k)), np.append(rng.normal(size=n), np.zeros(k))
    factor, pair = sdls.Factor(j), np.c_[eye[n + j], book]
    twist = rng.choice(["none", "variance", "covariance", "correlation", "contradiction"])
    if twist == "variance":
        state(lambda **b: sdls.Variance(sdls.Factor(range(k)), **b), outer(eye[:, n:], eye[:, n:]))
    if twist == "covariance":
        state(lambda **b: sdls.Covariance(factor, book[:n], **b), outer(pair[:, :1], pair[:, 1:]))
    if twist == "correlation" and case.F[j, j] > 0:
        both = pair.T @ hidden @ pair
        rho = np.clip(both[0, 1] / np.sqrt(both[0, 0] * both[1, 1]), -1, 1)
        case.constraints += [
            sdls.Variance(factor, equal=both[0, 0]),
            sdls.Variance(book[:n], equal=both[1, 1]),
            sdls.Correlation(factor, book[:n], equal=rho),
        ]
        rows.append(
            (outer(pair[:, [0, 1, 0]], pair[:, [0, 1, 1]]), *[both[[0, 1, 0], [0, 1, 1]]] * 2)
        )
    if twist == "contradiction":  # a sum's deviation cannot exceed the sum of the deviations
        u, v = rng.normal(size=(2, n))
        caps = [w @ hidden[:n, :n] @ w for w in (u, v)]
        least = rng.choice([1.01, 2]) * np.sqrt(caps).sum() ** 2
        case.constraints += [
            sdls.Variance(np.c_[u, v], upper=caps),
            sdls.Variance(u + v, lower=least),
        ]
        case.feasible = not least
    case.A, case.lower, case.upper = map(np.concatenate, zip(*rows, strict=True))
    return case
