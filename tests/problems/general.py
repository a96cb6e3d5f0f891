"""Seeded random problems across every kind of G, constraint, option and difficulty.

Bounds are read off a hidden PSD matrix, so feasibility is known by construction.
"""

import warnings
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from unittest import mock

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import lowrank_sdls as sdls
from lowrank_sdls._engines import task as base
from lowrank_sdls._engines.pattern import engine as pattern_route
from lowrank_sdls._engines.pattern import null_space, preconditioned
from lowrank_sdls._operators import sparse_rows
from lowrank_sdls._transforms.standard import form as standard_form

from ..reference import Twin, broken_at_own_scale, broken_promises
from ..reference_methods import broken_methods

FORMS = ("dense", "sparse", "factor", "samples", "sparse samples", "scipy", "pylops", "blocks")
SPECTRA = ("definite", "singular", "clustered", "indefinite", "repeated", "graded", "market")
LOW_RANK = ("Variance", "Covariance", "LowRank")
KINDS = (*LOW_RANK, "Trace", "Diagonal", "Entries", "Linear")
TWISTS = ("none",) * 4 + ("repeated", "barely", "hedge", "infeasible", "tiny", "scaled vectors")


def symmetric(rng, n):
    half = rng.standard_normal((n, n))
    return (half + half.T) / np.sqrt(2)


def with_spectrum(rng, n, spectrum):
    values, few = rng.uniform(0.2, 2, n), max(1, min(n // 3, int(rng.integers(1, 6))))
    if spectrum == "singular":
        values[: n // 2] = 0
    elif spectrum == "clustered":
        values[: n // 2] = 10 ** rng.uniform(-9, -3, n // 2)
        values[:few] *= -1
    elif spectrum == "indefinite":
        values[:few] = -(10 ** rng.uniform(-4, 0, few))
    elif spectrum == "repeated":
        values[:few] = -0.3
    elif spectrum == "market":
        values[0] = 1e5
    basis = np.linalg.qr(rng.standard_normal((n, n)))[0]
    G = basis * values @ basis.T
    if spectrum == "graded":
        scale = 10 ** rng.uniform(-2, 0, n)
        G = (G - 0.3 * np.eye(n)) * scale * scale[:, None]
    return (G + G.T) / 2


def black_box(G):
    return LinearOperator(G.shape, matvec=lambda x: G @ x, matmat=lambda x: G @ x, dtype=float)


def random_matrix(rng, n, form, spectrum, unit=1.0):
    """G as the library takes it, and as an array."""
    if form == "factor":
        k = int(rng.integers(1, 2 + n // 8))
        loadings, specific = rng.standard_normal((n, k)) / 2, rng.uniform(0.1, 1, n)
        covariance = np.eye(k) + (1.0 if spectrum == "indefinite" else 0.1) * symmetric(rng, k) / k
        specific[: n // 2] *= {"singular": 0, "clustered": 1e-7}.get(spectrum, 1)
        specific = np.full(n, 0.5) if spectrum == "repeated" else specific
        loadings[:, 0] *= 100 if spectrum == "market" else 1
        G = unit * (loadings @ covariance @ loadings.T + np.diag(specific))
        return sdls.FactorModel(loadings, unit * specific, unit * covariance), (G + G.T) / 2
    if form.endswith("samples"):
        count = 3 * n if spectrum == "definite" else 2 + n // 5
        data = np.sqrt(unit) * (3 + rng.standard_normal((count, n)))
        if form == "sparse samples":
            data *= rng.random(data.shape) < 0.4
        given = sdls.SampleCovariance(data if form == "samples" else sp.csr_array(data))
        return given, np.cov(data, rowvar=False).reshape(n, n)
    if form == "sparse":
        Z = rng.standard_normal((n, n)) * (rng.random((n, n)) < 3 / n)
        shift = {"definite": 0.5, "indefinite": -0.01, "repeated": -1e-4}.get(spectrum, 0.0)
        G = unit * (Z.T @ Z + shift * np.eye(n))
        return sp.csr_array(G), G
    if form == "blocks":
        sizes = np.bincount(rng.integers(0, 1 + n // 6, n))
        G = scipy.linalg.block_diag(*(with_spectrum(rng, s, spectrum) for s in sizes if s))
        order = rng.permutation(n)
        G = sp.csr_array(unit * G[order][:, order])
        return G, G.toarray()
    G = unit * with_spectrum(rng, n, spectrum)
    if form == "pylops":
        import pylops

        return pylops.MatrixMult(G), G
    return (black_box(G) if form == "scipy" else G), G


def outer(left, right):
    product = np.einsum("ik,jk->kij", left, right)
    return (product + product.transpose(0, 2, 1)) / 2


def random_constraint(rng, n, kind, twist="none", units=1.0):
    """A function from bounds to the constraint, and its matrices. `units` divide its vectors."""
    count, eye, units = int(rng.integers(1, 5)), np.eye(n), np.full((n, 1), np.c_[units])
    U, V = rng.standard_normal((2, n, count)) / units
    if n > 30 and rng.random() < 0.5:
        U, V = (B * (np.argsort(rng.random(B.shape), axis=0) < 3) for B in (U, V))
    if twist == "scaled vectors":
        U = U * 10 ** rng.uniform(-4, 4, count)
    if twist == "repeated":
        U = np.column_stack([U, U[:, 0], -2 * U[:, 0], U[:, 0] + U[:, -1], U[:, 0] - U[:, -1] / 2])
        V = np.column_stack([V, V[:, :1].repeat(4, axis=1)])
    if kind == "Variance":
        given = sp.csc_array(U) if rng.random() < 0.3 else U
        return lambda **b: sdls.Variance(given, **b), outer(U, U)
    if kind == "Covariance":
        return lambda **b: sdls.Covariance(U, V, **b), outer(U, V)
    if kind == "LowRank":
        s = rng.uniform(-1 if rng.random() < 0.5 else 0.1, 1, U.shape[1])
        return lambda **b: sdls.LowRank(U, s, **b), outer(U * s, U).sum(0)[None]
    if kind == "Trace":
        return sdls.Trace, eye[None]
    if kind == "Diagonal":
        index = np.arange(n) if rng.random() < 0.6 else rng.integers(n, size=count)
        return lambda **b: sdls.Diagonal(index, **b), outer(eye[:, index], eye[:, index])
    if kind == "Entries":
        rows, cols = rng.integers(n, size=(2, count * int(rng.integers(1, 5))))
        return lambda **b: sdls.Entries(rows, cols, **b), outer(eye[:, rows], eye[:, cols])
    matrices = rng.standard_normal((count, n, n)) * (rng.random((count, n, n)) < 4 / n)
    matrices /= units * units.T
    given = [sp.csr_array(A) if rng.random() < 0.5 else A for A in matrices]
    return lambda **b: sdls.Linear(given, **b), (matrices + matrices.transpose(0, 2, 1)) / 2


def random_bounds(rng, values):
    """Equalities, one-sided bounds and ranges that `values` satisfy."""
    side = rng.integers(4, size=values.size) * (rng.random() < 0.6)
    width = np.abs(values) * rng.uniform(0, 0.2, values.size)
    lower = np.select([side == 0, side == 1], [values, -np.inf], values - width)
    upper = np.select([side == 0, side == 2], [values, np.inf], values + width)
    return lower, upper


@contextmanager
def structured_route_first():
    """Make that route take whatever it can, however small."""
    rivals = "scalar-plus-low-rank", "components", "subspace", "partial"
    engines = [engine for engine in standard_form.ENGINES if engine.name not in rivals]
    with (
        mock.patch.object(standard_form, "ENGINES", engines),
        mock.patch.object(base, "SMALL", 0),
        mock.patch.object(base.Task, "dense_seconds", np.inf),
    ):
        yield


@dataclass
class Case:
    G: object
    constraints: list
    options: dict
    twin: Twin
    feasible: bool = True
    as_large: bool = False  # treat a small pattern as a large one
    preconditioned: bool = False  # and precondition its steps, whatever that costs
    by_structure: bool = False  # treat a small model with few negative eigenvalues as a large one
    null_vectors: np.ndarray | None = None  # of X − floor, if fixed entries force some

    @property
    def opaque(self):
        """Whether the library knows G by its products alone."""
        return self.twin.notes.get("G", "").startswith(("scipy", "pylops", "sparse samples"))

    def summing(self):
        """Direct sums over the poles, in most structured cases. X's methods need the same setting
        as its solve, or the audit would have measured the rounding of other sums than theirs."""
        saving = 0 if self.by_structure and len(self.twin.G) % 3 else sparse_rows._SAVING
        return mock.patch.object(sparse_rows, "_SAVING", saving)

    def solve(self, **overrides):
        small = 0 if self.as_large else pattern_route.SMALL_PATTERN
        is_thinned = self.as_large and len(self.twin.G) % 2  # as a long null vector would be
        worth = 0 if self.preconditioned else preconditioned._WORTH
        with (
            warnings.catch_warnings(),
            mock.patch.object(pattern_route, "SMALL_PATTERN", small),
            mock.patch.object(preconditioned, "_WORTH", worth),
            mock.patch.object(null_space, "_MOST", 2 if is_thinned else null_space._MOST),
            structured_route_first() if self.by_structure else nullcontext(),
            self.summing(),
        ):
            warnings.simplefilter("ignore", sdls.ConvergenceWarning)
            warnings.simplefilter("ignore", sdls.InputWarning)
            return sdls.solve(self.G, self.constraints, **self.options | overrides)


def random_case(seed, *, n=None, form=None, spectrum=None, kinds=None, twist=None, plain=False):
    """Whatever is not given is drawn. `plain` leaves out floors, weights and units."""
    rng = np.random.default_rng(seed)
    n = n or int(rng.choice([1, 2, 3, 5, 8, 12, 20, 40, 70]))
    form, spectrum = form or rng.choice(FORMS), spectrum or rng.choice(SPECTRA)
    kinds = rng.choice(KINDS, rng.integers(4)) if kinds is None else kinds
    twist = twist or rng.choice(TWISTS)
    unit = 1.0 if plain else rng.choice([1, 1, 1, 1e-12, 1e12])
    given, G = random_matrix(rng, n, form, spectrum, unit)
    typical = np.median(np.abs(np.diag(G))) or unit

    options = {}
    if not plain and rng.random() < 0.3:
        floors = [0.01, 1e-7, rng.uniform(0, 0.05, n), 0.02 * with_spectrum(rng, n, "definite")]
        options["floor"] = typical * floors[rng.integers(4 if n < 100 else 3)]
    if not plain and rng.random() < 0.2:
        weights = [10 ** rng.uniform(-1, 1, n), with_spectrum(rng, n, "definite")]
        options["weights"] = weights[rng.integers(2 if n < 100 else 1)]
    twin = Twin(G, np.empty((0, n, n)), np.empty(0), np.empty(0), **options)

    # The hidden matrix: G's size, but differently shaped.
    values, vectors = np.linalg.eigh(G)
    root = vectors * np.sqrt(np.abs(values) + 0.05 * typical) * rng.uniform(0.5, 1.2, (n, 1))
    hedge = rng.standard_normal(n) * (np.arange(n) < rng.choice([1, 2, n]))
    hedge /= np.linalg.norm(hedge)
    if twist == "barely":
        root = root * np.where(np.arange(n) < n - 2, 1e-2, 1)
    if twist in ("hedge", "tiny"):
        root = root - (1 - 1e-4 * (twist == "tiny")) * np.outer(hedge, hedge @ root)
    hidden = twin.floor + root @ root.T

    constraints, rows = [], [(twin.A, twin.lower, twin.upper)]

    def append(make, A, lower, upper):
        constraints.append(make(lower=lower, upper=upper))
        rows.append((A, lower, upper))

    def variance(vectors, lower, upper):
        bounds = np.array(lower, float), np.array(upper, float)
        append(lambda **b: sdls.Variance(vectors, **b), outer(vectors, vectors), *bounds)

    for kind in kinds:
        make, A = random_constraint(rng, n, kind, twist)
        values = np.einsum("kij,ij->k", A, hidden)
        values[np.abs(values) < 1e-14 * typical * np.abs(A).sum(axis=(1, 2))] = 0
        append(make, A, *random_bounds(rng, values))
    if twist in ("hedge", "tiny"):
        target = hedge @ twin.floor @ hedge + (twist == "tiny") * np.sum((hedge @ root) ** 2)
        variance(hedge[:, None], [target], [target])
    if twist == "infeasible":  # a sum's deviation cannot exceed the sum of the deviations
        u, v = rng.standard_normal((2, n))
        a, b = np.sqrt(u @ hidden @ u), np.sqrt(v @ hidden @ v)
        beyond = (1 + 10 ** rng.uniform(-3, 0)) * (a + b) ** 2
        variance(np.column_stack([u, v, u + v]), [-np.inf, a * 0, beyond], [a * a, b * b, np.inf])
    twin.A, twin.lower, twin.upper = map(np.concatenate, zip(*rows, strict=True))
    twin.notes = {
        "n": n,
        "G": f"{form}, {spectrum}",
        "kinds": list(map(str, kinds)),
        "twist": str(twist),
    }
    twin.notes |= {"unit": float(unit), "options": list(options)}
    return Case(given, constraints, options, twin, feasible=twist != "infeasible")


def large_case(seed):
    """Just above the sizes at which the routes and the audit change, with nothing patched."""
    rng = np.random.default_rng([seed, 9])
    kinds = rng.choice(
        ["Variance", "Covariance", "LowRank", "Trace", "Entries"], rng.integers(1, 3)
    )
    return random_case(seed, n=int(rng.choice([401, 601, 1001, 1025])), kinds=kinds)


def random_pattern_case(seed, n=None, entries=None):
    rng = np.random.default_rng(seed)
    n = n or int(rng.integers(4, 16))
    i, j = np.indices((n, n))
    shapes = [abs(i - j) <= 2, abs(i - j) % (n - 1) <= 1, np.triu(rng.random((n, n)) < 3 / n)]
    order = rng.permutation(n)
    pattern = shapes[seed % 3][np.ix_(order, order)]
    pattern = pattern | pattern.T | (i == j)
    G = np.where(i == j, 1.0, 0.6 * symmetric(rng, n)) * pattern
    eye, constraints, rows = np.eye(n), [], [(np.empty((0, n, n)), np.empty(0), np.empty(0))]
    if rng.random() < 0.7:
        constraints.append(sdls.Diagonal(equal=1.0))
        rows.append((outer(eye, eye), np.ones(n), np.ones(n)))
    if rng.random() < 0.4 if entries is None else entries:
        r, c = (index[:4] for index in np.nonzero(np.triu(pattern, 1)))
        lower, upper = random_bounds(rng, rng.uniform(-0.2, 0.2, r.size))
        constraints.append(sdls.Entries(r, c, lower=lower, upper=upper))
        rows.append((outer(eye[:, r], eye[:, c]), lower, upper))
    options = {"floor": rng.choice([0, 0.05]), "weights": rng.uniform(0.5, 2, n) ** (seed % 2)}
    twin = Twin(G, *map(np.concatenate, zip(*rows, strict=True)), **options, pattern=pattern)
    twin.notes = {"n": n, "pattern": seed % 3, "constraints": len(constraints)}
    return Case(sp.csr_array(G), constraints, options | {"keep_pattern": True}, twin)


def random_entry_weights_case(seed):
    rng = np.random.default_rng(seed)
    n, twist = int(rng.integers(3, 12)), rng.choice(["none", "none", "repeated", "hedge"])
    case = random_case(seed, n=n, form="dense", spectrum="indefinite", twist=twist, plain=True)
    H = np.triu(10 ** rng.uniform(-1, 1, (n, n)) * (rng.random((n, n)) > rng.choice([0, 0.3])))
    case.twin.entry_weights = case.options["entry_weights"] = H + np.triu(H, 1).T
    return case


def verdict(case, result):
    """ "solved", "infeasible", "not converged", or else a sentence on what is wrong."""
    if not case.feasible:
        if result.success:
            return "success on an infeasible problem"
        return "infeasible" if result.status.name == "INFEASIBLE" else "not converged"
    if result.status.name == "INFEASIBLE":
        return "called a feasible problem infeasible"
    if not result.success:
        return "not converged"
    if fault := cholesky_fault(case, result):
        return fault
    if hasattr(case, "broken"):  # it brings its own judge
        return "; ".join(case.broken(result)) or "solved"
    twin, optimum, rtol = case.twin, None, case.options.get("rtol") or 1e-6
    y = np.concatenate([[], *result.multipliers])
    if case.null_vectors is not None:
        optimum = twin.best_on_face(case.null_vectors, twin.objective(result.X.toarray()))
    elif twin.pattern is not None or twin.entry_weights is not None or not np.isfinite(y).all():
        twin, optimum = _without_null_vector(twin, result, y)
    gap = 1e-2 if case.as_large and not case.options.get("rtol") else None
    broken = broken_promises(twin, result, rtol, optimum, gap)
    broken += broken_at_own_scale(twin, result, rtol, rtol**0.5 if case.opaque else rtol, gap)
    with case.summing():
        return (
            "; ".join(broken or broken_methods(twin, result.X, rtol, "singular" in result.message))
            or "solved"
        )


def cholesky_fault(case, result):
    """Without a floor, Cholesky has to accept X, and the message has to say if it is singular."""
    options, X = case.options, result.X.toarray()
    if result.route == "model-update" or options.get("max_condition"):
        return None
    if np.any(case.twin.floor - case.twin.kept):
        return None
    scale = np.sqrt(case.twin.sizes(X))
    least, says_so = np.linalg.eigvalsh(X / scale / scale[:, None])[0], "singular" in result.message
    is_forced = "rank" in options or not all(np.isfinite(y).all() for y in result.multipliers)
    is_forced |= bool(case.constraints) and "allow no other" in result.message
    is_forced |= "no room for the margin" in result.message
    is_large = len(X) > 1000 or (
        getattr(case, "way", "") in ("probes", "strips") and result.X.degree
    )
    if is_large and result.route not in ("dense", "pattern"):
        return None
    # A lone variable has no scale but its own, and a tiny one may be far from its optimum.
    if says_so and least > 0.05 and len(X) > 1 and scale.min() > 1e-3 * scale.max():
        return f"X is called singular, and its least eigenvalue is {least:.1e}"
    if not says_so and least < 1e-15:
        return "X is singular, and the message does not say so"
    try:
        is_forced or np.linalg.cholesky(X)
    except np.linalg.LinAlgError:
        return f"Cholesky fails, at a least eigenvalue of {least:.1e}"
    return None


def _without_null_vector(twin, result, y):
    """The optimum where the multipliers cannot vouch for it.

    An interior-point method loses half its digits on a zero variance. There the problem is
    rewritten on the complement of the null vectors, where the finite multipliers do vouch.
    """
    free = np.isinf(y)
    if not free.any():
        return twin, twin.optimum_near(twin.objective(result.X.toarray()))
    inverse = np.linalg.inv(twin.root)
    A = inverse @ twin.A @ inverse
    G, shift = twin.root @ (twin.G - twin.floor) @ twin.root, twin.values(twin.floor)
    lower, upper = twin.lower - shift, twin.upper - shift
    zero = free & (np.abs(np.where(y > 0, upper, lower)) <= 1e-14 * np.abs(shift))
    B = scipy.linalg.null_space(np.vstack([a / np.linalg.norm(a) for a in A[zero]]), rcond=1e-12)
    offset = np.sum((G - B @ B.T @ G @ B @ B.T) ** 2) / 2
    if twin.entry_weights is not None:
        return twin, _weighted_on_face(twin, B, ~zero)
    if not B.size:
        return twin, offset
    small = Twin(B.T @ G @ B, B.T @ A[~zero] @ B, lower[~zero], upper[~zero])
    if np.array_equal(zero, free):
        return twin, offset + small.dual_bound(y[~zero])[0]
    return twin, offset + small.optimum_near(max(twin.objective(result.X.toarray()) - offset, 0))


def _weighted_on_face(twin, B, kept):
    import cvxpy as cp

    X = B @ cp.Variable((B.shape[1],) * 2, PSD=True) @ B.T
    rules = []
    for A, low, high in zip(twin.A[kept], twin.lower[kept], twin.upper[kept], strict=True):
        value = cp.sum(cp.multiply(A, X))
        rules += (
            [value == low] if low == high else [value >= max(low, -1e6), value <= min(high, 1e6)]
        )
    distance = cp.norm(cp.multiply(twin.entry_weights, X - twin.G), "fro")
    return cp.Problem(cp.Minimize(distance), rules).solve(solver=cp.CLARABEL) ** 2 / 2


ROUTES = (
    *({},) * 4,
    *({"method": "subspace"},) * 5,
    {"method": "quasi-newton"},
    {"method": "quasi-newton", "eigensolver": "lanczos"},
    {"method": "projected-gradient"},
    {"method": "projected-gradient", "eigensolver": "lanczos"},
    {"method": "bfgs-newton"},
    {"method": "smoothing-newton"},
    {"method": "alternating-projections"},
)


def stress_case(seed):
    """The seed's problem, with the options that pick its route."""
    rng = np.random.default_rng([seed, 1])
    family = seed % 20
    if family == 0:
        case = random_pattern_case(seed)
        case.as_large, case.options["rtol"] = seed % 40 > 0, 1e-6
    elif family == 1:
        case = random_entry_weights_case(seed)
    elif family == 2:  # large enough for the automatic choice to have a choice
        kinds = rng.choice([*LOW_RANK, "Variance", "Trace", "Entries"], rng.integers(3))
        case = random_case(seed, n=int(rng.integers(401, 450)), kinds=kinds)
    elif family == 3:
        case = random_case(seed, kinds=[], twist="none")
        n = len(case.twin.G)
        c = rng.standard_normal((n, 1))
        value = (
            abs(c.T @ case.twin.G @ c).ravel() * 10 ** rng.uniform(-3, 0.5)
            + (c.T @ case.twin.floor @ c).ravel()
        )
        case.twin.A, (case.twin.lower, case.twin.upper) = outer(c, c), random_bounds(rng, value)
        case.constraints = [sdls.Variance(c, lower=case.twin.lower, upper=case.twin.upper)]
        case.options["method"] = str(rng.choice(["bisection", "guarded-newton"]))
        case.options["eigensolver"] = str(rng.choice(["dense", "lanczos"]))
    else:
        case = random_case(seed)
        case.options |= ROUTES[rng.integers(len(ROUTES))]
        if case.options.get("method") not in (None, "subspace"):
            case.options["maxiter"] = 100 if "eigensolver" in case.options else 1000
    return case
