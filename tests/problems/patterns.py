"""Seeded problems for keep_pattern, with every kind of constraint, option and difficulty.

Bounds are read off a hidden PSD matrix on the pattern. Two problems in three are sent to the
method for large patterns, though they are small enough for CVXPY to judge.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

import lowrank_sdls as sdls

from ..reference import Twin
from .general import KINDS, Case, outer, random_bounds, random_constraint, symmetric

TWISTS = ("none",) * 6 + ("repeated", "hedge", "pegged", "infeasible", "unlinked")


def random_pattern(rng, n):
    """A band, a cycle, a random graph, a band with a hub, or blocks; in a random order."""
    (i, j), block = np.indices((n, n)), rng.integers(1 + n // 3, size=n)
    shapes = [
        abs(i - j) <= 2,
        abs(i - j) % (n - 1) <= 1,
        np.triu(rng.random((n, n)) < 4 / n),
        (abs(i - j) <= 1) | (i == 0),
        block[i] == block[j],
    ]
    order = rng.permutation(n)
    pattern = shapes[rng.integers(len(shapes))][np.ix_(order, order)]
    pattern[0, 1] = True
    return pattern | pattern.T | (i == j)


def hidden_on(rng, pattern, null):
    """A sum of squares on the links and on the diagonal, each orthogonal to `null`."""
    n, (rows, cols) = len(pattern), np.nonzero(np.triu(pattern, 1))
    vectors = np.zeros((rows.size, n))
    for vector, i, j in zip(vectors, rows, cols, strict=True):
        touches = null[[i, j]].any()
        vector[[i, j]] = (null[j], -null[i]) if touches else rng.standard_normal(2) / 2
    return vectors.T @ vectors + np.diag(rng.uniform(0.1, 0.5, n) * (null == 0))


def pattern_case(seed, *, kinds=None, twist=None, plain=False):
    """Whatever is not given is drawn. `plain` leaves out units, factors and options."""
    rng = np.random.default_rng([seed, 3])
    n, twist = int(rng.integers(4, 17)), twist or rng.choice(TWISTS)
    pattern, eye, null = random_pattern(rng, n), np.eye(n), np.zeros(n)
    if twist in ("hedge", "pegged"):
        size = 2 if twist == "pegged" else rng.integers(1, 5)
        null[:size] = rng.uniform(0.5, 1, size) * rng.choice([-1, 1], size)
    hidden = hidden_on(rng, pattern, null)
    orders = 0 if plain else rng.choice([0, 0, 0, 2, 6])
    deviations = 10 ** (orders / 2 * rng.random(n) + (0 if plain else rng.choice([0, 0, -6, 6])))
    units, null = np.outer(deviations, deviations), null / deviations
    sparse = units * np.where(eye, np.diag(hidden) + 0.2, 0.7 * symmetric(rng, n)) * pattern

    def drawn(chance):
        return not plain and rng.random() < chance

    options, G, kept = {}, sp.csr_array(sparse), np.zeros((n, n))
    if drawn(0.25):
        loadings = deviations[:, None] * rng.standard_normal((n, 2)) / 2
        G, kept = sdls.FactorModel(loadings, G), loadings @ loadings.T
    if drawn(0.3):
        options["floor"] = 0.05 * (deviations**2 if rng.random() < 0.5 else units.min())
    if drawn(0.3):
        options["weights"] = rng.uniform(0.5, 2, n) / deviations**2
    elif drawn(0.3):
        H = np.triu(10 ** rng.uniform(-0.5, 0.5, (n, n)))
        H *= (rng.random((n, n)) > rng.choice([0, 0.2])) | (eye > 0)
        options["entry_weights"] = (H + np.triu(H, 1).T) * pattern / units
    if not plain and seed % 7 == 0:
        options["floor"] = 0.05 * units * hidden_on(rng, pattern, 0 * null)
    if "entry_weights" in options and seed % 2:
        options["weights"] = rng.uniform(0.5, 2, n)
    twin = Twin(sparse + kept, np.empty((0, n, n)), [], [], **options, pattern=pattern, kept=kept)
    twin.floor = twin.floor + kept
    hidden = twin.floor + units * hidden

    constraints, rows = [], [(twin.A, twin.lower, twin.upper)]

    def append(make, A, lower=None, upper=None):
        values = np.einsum("kij,ij->k", A, hidden)
        values[np.abs(values) < 1e-14 * np.einsum("kij,ij->k", np.abs(A), units)] = 0
        if lower is None:
            lower, upper = random_bounds(rng, values)
        elif isinstance(lower, str):
            lower = upper = values
        constraints.append(make(lower=lower, upper=upper))
        rows.append((A, np.array(lower, float), np.array(upper, float)))

    def variance(vectors, *bounds):
        append(lambda **b: sdls.Variance(vectors, **b), outer(vectors, vectors), *bounds)

    if rng.random() < 0.5:
        append(sdls.Diagonal, outer(eye, eye), "fixed")
    kinds = rng.choice(KINDS, rng.integers(4)) if kinds is None else kinds
    for kind in kinds:
        append(*random_constraint(rng, n, kind, twist, deviations))
    if twist == "hedge":
        variance(null[:, None], *[[null @ twin.floor @ null]] * 2)
    if twist == "pegged":
        i, j = np.array([0, 0, 1]), np.array([0, 1, 1])
        append(lambda **b: sdls.Entries(i, j, **b), outer(eye[:, i], eye[:, j]), "fixed")
    is_unlinked = twist == "unlinked" and not pattern.all()
    if twist == "infeasible" or is_unlinked:
        u, v = rng.standard_normal((2, n)) / deviations
        if is_unlinked:  # two variables that the pattern keeps apart, asked to move together
            u, v = (eye / deviations)[np.argwhere(~pattern)[0]]
        a, b = u @ hidden @ u, v @ hidden @ v
        most = a + b + 2 * (u @ kept @ v if is_unlinked else np.sqrt(a * b))
        beyond = most * (1 + 10 ** rng.uniform(-2, 0))
        variance(np.column_stack([u, v, u + v]), [-np.inf, 0, beyond], [a, b, np.inf])
    twin.A, twin.lower, twin.upper = map(np.concatenate, zip(*rows, strict=True))

    if "entry_weights" in options:
        options["entry_weights"] = sp.csr_array(options["entry_weights"])
    if np.ndim(options.get("floor")) == 2:
        options["floor"] = sp.csr_array(options["floor"])
    twin.notes = {"n": n, "kinds": list(map(str, kinds)), "twist": str(twist)}
    twin.notes |= {"orders": int(orders), "factors": bool(kept.any()), "options": list(options)}
    options |= {"keep_pattern": True, "rtol": 1e-4 if drawn(0.2) else None}
    case = Case(G, constraints, options, twin, twist != "infeasible" and not is_unlinked)
    case.as_large, case.preconditioned = seed % 3 > 0, seed % 3 == 2
    if null.any() or not plain:  # CVXPY is then asked in each variable's own units
        # Each part of the null vector that the pattern keeps apart from the rest is one too.
        part = connected_components(pattern & np.outer(null != 0, null != 0))[1]
        case.null_vectors = null[:, None] * (part[:, None] == np.unique(part[null != 0]))
    if drawn(0.15):  # from a matrix that is near, or of another scale
        other = sp.csr_array(sparse * (1 + 0.01 * symmetric(rng, n)) * rng.choice([1, 1, 100]))
        other = sdls.FactorModel(loadings, other) if kept.any() else other
        options["warm_start"] = replace(case, G=other).solve(maxiter=30)
    return case
