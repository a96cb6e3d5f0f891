"""Seeded problems for the polynomial route: many negative eigenvalues, or a few, or none.

They are small enough for dense eigenvalues to judge. Most are treated as large, so that the
density comes from random probes and X's methods from polynomials.
"""

from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from unittest import mock

import numpy as np
import scipy.sparse as sp

import lowrank_sdls as sdls
from lowrank_sdls._engines.polynomial import iteration
from lowrank_sdls._inputs.matrices import matrix
from lowrank_sdls._operators import strips
from lowrank_sdls._transforms import definite
from lowrank_sdls._transforms.audit import of_polynomial

from ..reference import Twin
from .general import LOW_RANK, Case, black_box, random_bounds, random_constraint, symmetric
from .spectra import SHAPES, as_operator, eigenvalues

KINDS = ("cut off", "rounded", "thresholded", "graph", "Wigner", "few values", "few negatives")


def indefinite(rng, n, kind):
    """G as the library takes it, and as an array."""
    lags = np.abs(np.arange(n) - np.arange(n)[:, None])
    if kind == "cut off":
        G = rng.uniform(0.7, 0.95) ** lags * (lags <= rng.integers(1, 12))
    elif kind == "rounded":
        places = rng.random((n, 2))
        G = np.exp(-np.sum((places - places[:, None]) ** 2, axis=2) / 0.005).round(1)
    elif kind == "thresholded":
        G = np.corrcoef(rng.normal(size=(n, 30)) + rng.choice([0, 0.5]) * rng.normal(size=30))
        G = (G + G.T) / 2 * (np.abs(G + G.T) > 0.6)
    elif kind == "graph":
        hubs = (np.arange(n) + 3.0) ** -0.6
        links = np.triu(rng.random((n, n)) < 6 * n * np.outer(hubs, hubs) / hubs.sum() ** 2, 1)
        G = np.eye(n) + rng.choice([0.15, 0.5]) * (links + links.T)
    elif kind == "Wigner":
        G = symmetric(rng, n) / np.sqrt(n) + rng.choice([-3, 0, 1, 1.8]) * np.eye(n)
        return black_box(G), G
    else:
        values = rng.choice(rng.uniform(-1, 3, 4), n)
        if kind == "few negatives":
            values = eigenvalues(rng, n, rng.choice(SHAPES), rng.choice([0, 1, 3, 12]), 1.0)
        G = (operator := as_operator(values)) @ np.eye(n)
        return operator, (G + G.T) / 2
    return sp.csr_array(G), G


@contextmanager
def by_products(on_strips=False):
    """Treat any size as too large to form."""
    limits = [(iteration, "QUICK_EIGENVALUES"), (iteration, "_CHEAP"), (matrix, "DECOMPOSABLE")]
    limits += [(of_polynomial, "FORMABLE"), (definite, "FORMABLE")]
    limits += [(strips, "_WORTH_COMPILING"), (strips, "_WORTH_A_STRIP")] * on_strips
    with ExitStack() as stack:
        for module, name in limits:
            stack.enter_context(mock.patch.object(module, name, 0))
        yield


@dataclass
class PolynomialCase(Case):
    way: str = "formed"

    def sized(self):
        return nullcontext() if self.way == "formed" else by_products(self.way == "strips")

    def solve(self, **overrides):
        with self.sized():
            return super().solve(**overrides)

    def broken(self, result):
        twin, X, rtol = self.twin, result.X.toarray(), self.options.get("rtol")
        scale, objective = np.linalg.norm(X, 2) + np.linalg.norm(twin.G, 2), twin.objective(X)
        slack = 1e-12 * scale if result.X.degree > 1 else (rtol or 1e-6) * np.trace(X) / len(X)
        if (least := np.linalg.eigvalsh(X - twin.floor)[0]) < -slack - 1e-12 * scale:
            yield f"the least eigenvalue is {least:.3g}"
        values = twin.values(X)
        nearest = values.clip(twin.lower, twin.upper)
        rounding = 1e-12 * scale * np.linalg.norm(twin.A, axis=(1, 2))
        sizes = np.where(nearest == 0, np.abs(twin.A).sum(axis=(1, 2)) * X.max(), np.abs(nearest))
        if np.any(np.abs(values - nearest) > (rtol or 1e-6) * sizes + rounding):
            yield "a constraint is missed"
        y = np.concatenate([[], *result.multipliers])
        if np.isfinite(y).all():
            bound, noise = twin.dual_bound(y)
        else:
            exact = super().solve(method="newton", rtol=None)
            bound, noise = twin.objective(exact.X.toarray()), 0.0
        blur = noise + len(X) * (1e-10 * scale * np.linalg.norm(twin.root, 2) ** 2) ** 2
        if objective > (1 + (rtol or 1e-2)) * max(bound, 0) + blur:
            yield f"the objective is {objective:.6g}, and the bound {bound:.6g}"
        stated = result.certificate.evidence.partition("error of ")[2].partition("%")[0]
        error = 5 * (float(stated) + 0.05) / 100 if stated else 1e-3
        if abs(np.sqrt(2 * objective) - result.distance) > error * result.distance + blur**0.5:
            yield f"the distance is {np.sqrt(2 * objective):.6g}, reported {result.distance:.6g}"
        if result.X.degree > 1 and self.way != "formed":
            with self.sized():
                yield from _broken_methods(result.X, X, twin.floor[0, 0] > 0)


def _broken_methods(X, array, has_floor):
    b, R = np.random.default_rng(0).standard_normal(len(array)), X.root()
    if np.linalg.norm(R @ (R.T @ b) - array @ b) > 1e-9 * np.linalg.norm(array):
        yield "root() is off"
    if has_floor and np.linalg.norm(array @ X.solve(b, rtol=1e-6) - b) > 2e-6 * np.linalg.norm(b):
        yield "solve() is off"


def polynomial_case(seed):
    rng = np.random.default_rng([seed, 12])
    n, kind = int(rng.choice([40, 150, 400])), KINDS[seed % len(KINDS)]
    G, array = indefinite(rng, n, kind)
    unit, options = rng.choice([1, 1, 1e-9, 1e9]), {}
    typical = unit * np.abs(array.diagonal()).mean()
    if rng.random() < 0.4:
        options["floor"] = typical * rng.choice([1e-3, 0.1]) * rng.uniform(1, 2, rng.choice([1, n]))
    if rng.random() < 0.25:
        options["weights"] = 10 ** rng.uniform(-0.5, 0.5, n)
    twin = Twin(unit * array, np.empty((0, n, n)), np.empty(0), np.empty(0), **options)

    values, vectors = np.linalg.eigh(twin.G)
    root = vectors * np.sqrt(np.abs(values) + 0.05 * typical) * rng.uniform(0.5, 1.2, (n, 1))
    twist = rng.choice(["none"] * 5 + ["repeated", "hedge", "tiny", "infeasible"])
    book = rng.standard_normal(n) / np.sqrt(n)
    if twist in ("hedge", "tiny"):
        root -= (1 - 1e-2 * (twist == "tiny")) * np.outer(book, book @ root) / (book @ book)
    hidden, constraints, rows = twin.floor + root @ root.T, [], [(twin.A, twin.lower, twin.upper)]

    def append(make, A, lower, upper):
        constraints.append(make(lower=lower, upper=upper))
        rows.append((A, lower, upper))

    for name in rng.choice([*LOW_RANK, "Entries"], rng.choice([0, 0, 1, 2])):
        make, A = random_constraint(rng, n, name, twist)
        values = np.einsum("kij,ij->k", A, hidden)
        values[np.abs(values) < 1e-13 * typical * np.abs(A).sum(axis=(1, 2))] = 0
        append(make, A, *random_bounds(rng, values))
    if twist in ("hedge", "tiny", "infeasible"):
        target = np.array([book @ (twin.floor if twist == "hedge" else hidden) @ book])
        for factor in (1, 2)[: 1 + (twist == "infeasible")]:
            make = lambda v=factor * book, **bounds: sdls.Variance(v, **bounds)  # noqa: E731
            append(make, factor**2 * np.outer(book, book)[None], target, target)
    twin.A, twin.lower, twin.upper = map(np.concatenate, zip(*rows, strict=True))

    way = str(rng.choice(["formed", "probes", "probes", "strips"]))
    twin.notes = {"n": n, "G": kind, "twist": str(twist), "way": way, "options": list(options)}
    options |= {"method": "polynomial", "rtol": rng.choice([None] * 4 + [0.05, 1e-3]), "rng": seed}
    return PolynomialCase(G * unit, constraints, options, twin, twist != "infeasible", way=way)
