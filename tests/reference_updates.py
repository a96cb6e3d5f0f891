"""A judge of `update_model` that shares no code with the library.

It reads the logarithms off the finished model, and differentiates the views by finite differences.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components


def half_powers(block):
    """B^½ and B^-½ on B's range, in each variable's own units."""
    scale = np.sqrt(np.where(block.diagonal() > 0, block.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(block / scale / scale[:, None])
    kept = values > 1e-10
    roots, vectors = np.sqrt(values[kept]), vectors[:, kept]
    return scale[:, None] * vectors * roots, (vectors / roots).T / scale


def of_eigenvalues(function, block):
    values, vectors = np.linalg.eigh(block)
    return vectors * function(values) @ vectors.T


def linked_groups(S):
    count, label = connected_components(sp.csr_array(S != 0))
    return [np.flatnonzero(label == each) for each in range(count)]


def joint(L, F, S):
    """The covariance of the assets and then the factors."""
    tall = np.vstack([L, np.eye(len(F))])
    return tall @ F @ tall.T + scipy.linalg.block_diag(S, 0 * F)


def arrays_of(model):
    S = model.specific_variance
    S = S.toarray() if sp.issparse(S) else np.diag(S)
    return sp.csr_array(model.loadings).toarray(), np.array(model.factor_covariance), S


@dataclass
class Family:
    """The models that an update may give. A point is c, the ds, and each H's upper triangle, all
    over their spreads and with the entries off the diagonal times √2."""

    L: np.ndarray
    F: np.ndarray
    S: np.ndarray
    prior: object
    groups: list  # the specific blocks that move
    rescaled: np.ndarray
    bounds_assets: bool = True  # whether the floor applies after rescaling too

    def __post_init__(self):
        olds = [self.F, *(self.S[np.ix_(g, g)] for g in self.groups)]
        self.roots, self.inverses = zip(*map(half_powers, olds), strict=True)
        self.asset_spread, start = self.prior.assets or 1.0, 1 + self.rescaled.size
        self.bases, self.spans = [], []  # each H is its basis times a span of the point
        for place, (old, root) in enumerate(zip(olds, self.roots, strict=True)):
            eye = np.eye(size := root.shape[1])
            pairs = zip(*np.triu_indices(size), strict=True)
            basis = [np.outer(eye[i], eye[j]) + np.outer(eye[j], eye[i]) for i, j in pairs]
            basis = [eye] if place and len(old) > 32 else basis
            spread = self.prior.specific if place else self.prior.factors
            basis = [spread * each / np.linalg.norm(each) for each in basis]
            self.bases.append(np.reshape(basis, (len(basis), size, size)))
            self.spans.append(slice(start, start := start + len(basis)))
        self.size = start

    def logarithms(self, x):
        d = np.zeros(len(self.L))
        d[self.rescaled] = self.asset_spread * x[1 : 1 + self.rescaled.size]
        pairs = zip(self.spans, self.bases, strict=True)
        return self.prior.level * x[0], d, [np.tensordot(x[own], basis, 1) for own, basis in pairs]

    def model(self, x):
        c, d, logs = self.logarithms(x)
        pairs = zip(self.roots, logs, strict=True)
        F, *blocks = (np.exp(c) * R @ of_eigenvalues(np.exp, H) @ R.T for R, H in pairs)
        S, D = self.S.copy(), np.exp(d / 2)
        for group, block in zip(self.groups, blocks, strict=True):
            S[np.ix_(group, group)] = block
        return D[:, None] * self.L, F, S * np.outer(D, D)

    def cost(self, x):
        d = np.abs(x[1 : 1 + self.rescaled.size])
        return (x @ x - np.sum(np.maximum(d - 1, 0) ** 2)) / 2

    def point_of(self, L, F, S, floor):
        """The cheapest one that gives this model, if any does."""
        D = np.linalg.norm(L, axis=1) / np.linalg.norm(self.L, axis=1)
        S, d = S / np.outer(D, D), 2 * np.log(D)
        news = [F, *(S[np.ix_(g, g)] for g in self.groups)]
        pairs = zip(self.inverses, news, strict=True)
        logs = [of_eigenvalues(np.log, inverse @ new @ inverse.T) for inverse, new in pairs]
        spreads = np.array([self.prior.factors] + [self.prior.specific] * len(self.groups))
        weights = 1 / np.maximum(spreads, 1e-9) ** 2
        c = weights @ list(map(np.trace, logs))
        c /= weights @ list(map(len, logs)) + 1 / max(self.prior.level, 1e-15) ** 2
        c = max(c, floor - min(d.min(), 0) * self.bounds_assets)
        x = [[c / (self.prior.level or np.inf)], d[self.rescaled] / self.asset_spread]
        for H, basis, spread in zip(logs, self.bases, spreads, strict=True):
            x.append(np.tensordot(basis, H - c * np.eye(len(H))) / (spread or np.inf) ** 2)
        return np.concatenate(x)

    def values(self, A, x):
        return np.tensordot(A, joint(*self.model(x)))

    def jacobian(self, function, x):
        """To fourth order, since views that are nearly dependent magnify any error."""

        def central(h):
            steps = h * np.eye(self.size)
            return np.transpose([function(x + step) - function(x - step) for step in steps]) / 2 / h

        return (4 * central(1e-3) - central(2e-3)) / 3

    def above_floor(self, x, floor):
        """Symmetric matrices that have to be PSD. `x` may be a CVXPY expression."""
        c = self.prior.level * x[0]
        d = {asset: self.asset_spread * x[1 + i] for i, asset in enumerate(self.rescaled)}
        d = d if self.bounds_assets else {}
        yield from ((c + own - floor) * np.eye(1) for own in (0, *d.values()))
        for group, own, basis in zip([[-1], *self.groups], self.spans, self.bases, strict=True):
            if size := basis.shape[1]:
                H = (x[own] @ basis.reshape(len(basis), -1)).reshape((size, size), order="C")
                shifts = [d[i] for i in group if i in d] + [0] * any(i not in d for i in group)
                yield from (H + (c + shift - floor) * np.eye(size) for shift in shifts)

    def gain_nearby(self, x, gradient, A, lower, upper, floor):
        """The most that a step along the tangents gains, at a cost of half its squared length.

        That is zero just at a stationary point.
        """
        import cvxpy as cp

        values, J = self.values(A, x), self.jacobian(lambda x: self.values(A, x), x)
        spread = np.sqrt(joint(*self.model(x)).diagonal())
        norms, p = np.linalg.norm(J, axis=1), cp.Variable(self.size)
        live = norms > 1e-7 * np.einsum("kij,i,j->k", np.abs(A), spread, spread)
        rules = [(M + M.T) / 2 >> -1e-9 for M in self.above_floor(x + p, floor) if M.size > 1]
        rules += [M >= -1e-9 for M in self.above_floor(x + p, floor) if M.size == 1]
        # Equalities may be more nearly dependent than the solver's tolerance can tell.
        if (fixed := live & (lower == upper)).any():
            rules += [scipy.linalg.orth(J[fixed].T / norms[fixed], 1e-9).T @ p == 0]
        for i in np.flatnonzero(live & ~fixed):
            low, high = min(lower[i] - values[i], 0), max(upper[i] - values[i], 0)
            rules += [J[i] / norms[i] @ p >= low / norms[i] - 1e-9] if low > -np.inf else []
            rules += [J[i] / norms[i] @ p <= high / norms[i] + 1e-9] if high < np.inf else []
        problem = cp.Problem(cp.Minimize(gradient @ p + cp.sum_squares(p) / 2), rules)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            try:
                problem.solve(cp.CLARABEL)
            except cp.SolverError:
                problem.solve(cp.SCS, eps=1e-9, max_iters=100_000)
        return -problem.value

    def by_slsqp(self, A, targets):
        """The point that a general solver finds for some equalities, with no floor."""
        rule = {"type": "eq", "fun": lambda x: self.values(A, x) / targets - 1}
        start, options = np.zeros(self.size), {"ftol": 1e-13, "maxiter": 500}
        found = scipy.optimize.minimize(self.cost, start, constraints=rule, options=options)
        assert found.success, found.message
        return found.x
