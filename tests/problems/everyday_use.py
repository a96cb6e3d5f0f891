"""Seeded problems that are judged as their user would judge them.

A labelled problem is solved twice. The second time, G's rows and labels are in another order, and
there are more constraints, all of which the first answer meets. Neither may change X. And on a kept
pattern with mixed variances, every variable's correlations must be near the optimum's.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy.sparse as sp

import lowrank_sdls as sdls

from ..reference import Twin
from .general import Case, outer, symmetric
from .patterns import hidden_on, random_pattern

OPTIONS = (
    {},
    {"method": "subspace"},
    {"keep_pattern": True},
    {"floor": 0.01},
    {"weights": "inverse"},
    {"max_condition": 50},
)


def correlations(X):
    return X / np.sqrt(np.outer(X.diagonal(), X.diagonal()))


def user_case(seed):
    rng = np.random.default_rng([seed, 14])
    return mixed_variances(rng) if seed % 3 == 0 else labelled(rng, OPTIONS[rng.integers(6)])


def labelled(rng, options):
    n = int(rng.choice([5, 12, 30]))
    pattern, names = random_pattern(rng, n), pd.Index([f"v{i}" for i in range(n)])
    own = hidden_on(rng, pattern, np.zeros(n))
    if "weights" not in options:
        own += rng.choice([0, 0.5]) * symmetric(rng, n) * pattern * (1 - np.eye(n))
    G = sdls.FactorModel(pd.DataFrame(rng.normal(0.3, 0.2, (n, 2)), names), sp.csr_array(own))
    books = pd.DataFrame(rng.random((n, 2)), names)
    common = np.sum((np.asarray(G.loadings).T @ books) ** 2, axis=0)
    views = [sdls.Variance(books, equal=common + rng.uniform(1, 4) * np.sum(books**2, axis=0))]
    if rng.random() < 0.5 and "keep_pattern" not in options:
        views.append(sdls.Correlation("v0", "v1", equal=rng.uniform(-0.5, 0.8)))
    twin = Twin(G.toarray(), np.empty((0, n, n)), [], [], notes={"n": n} | options)
    return Reordered(G, views, dict(options), twin, order=rng.permutation(n), rng=rng)


@dataclass
class Reordered(Case):
    order: np.ndarray = None
    rng: np.random.Generator = None

    def broken(self, result):
        X, names, rng = result.X.to_frame(), self.G.labels, self.rng
        (i, j), book = rng.choice(names[2:], 2, replace=False), pd.Series(rng.random(len(X)), names)
        rho = X.loc[i, j] / np.sqrt(X.loc[i, i] * X.loc[j, j])
        slack = [
            sdls.Correlation(i, j, lower=max(rho - 0.05, -1), upper=min(rho + 0.05, 1)),
            sdls.Correlation(book, book**2, lower=-0.99),
            sdls.Variance(book, upper=10 * (book @ X @ book)),  # slack without the correlation too
        ]
        G = self.G.select(names[self.order])
        G = G.to_frame() if rng.random() < 0.3 and "keep_pattern" not in self.options else G
        again = replace(self, G=G, constraints=[*slack, *self.constraints]).solve()
        if not again.success:
            return ["slack constraints made it infeasible"] * (again.status.name == "INFEASIBLE")
        # Each is within √rtol of the optimum, and max_condition's floor has a window of its own.
        error = np.linalg.norm(again.X.to_frame().loc[names, names] - X)
        allowed = (2e-2 if "max_condition" in self.options else 3e-3) * np.linalg.norm(
            X - self.twin.G
        )
        return [f"another order and slack constraints move X by {error:.1e}"] * bool(
            error > allowed + 1e-9
        )


def mixed_variances(rng):
    """Two blocks on a pattern, whose variances are far apart. Either may be valid already."""
    blocks, sizes = [], rng.integers(6, 14, 2)
    for size, is_valid in zip(sizes, rng.permutation([False, rng.random() < 0.7]), strict=True):
        pattern = random_pattern(rng, size)
        noise = np.eye(size) + 0.8 * np.tanh(symmetric(rng, size)) * pattern * (1 - np.eye(size))
        blocks.append(correlations(hidden_on(rng, pattern, np.zeros(size))) if is_valid else noise)
    scales = [1.0, 10 ** -rng.uniform(1, 5)]
    G = sp.block_diag(
        [sp.csr_array(s * block) for s, block in zip(scales, blocks, strict=True)], "csr"
    )
    is_kept, n = bool(rng.random() < 0.6), G.shape[0]
    twin = Twin(G.toarray(), np.empty((0, n, n)), [], [], notes={"scales": scales, "kept": is_kept})
    views = [sdls.Diagonal(equal=1, relative=True)] * is_kept
    return MixedVariances(G, views, {"keep_pattern": True}, twin, as_large=True, blocks=blocks)


@dataclass
class MixedVariances(Case):
    blocks: list = None

    def broken(self, result):
        """The blocks do not interact, so CVXPY can solve each at its own scale."""
        found, start, broken = correlations(result.X.toarray()), 0, []
        for block in self.blocks:
            kept = np.eye(size := len(block))[:, : size * len(self.constraints)]
            ones, own = np.ones(kept.shape[1]), slice(start, start := start + size)
            least = np.linalg.eigvalsh(block)[0]  # a margin is 2% of a variance at most
            best = Twin(block, outer(kept, kept), ones, ones, pattern=block != 0).by_cvxpy()[0]
            error = np.abs(found[own, own] - correlations(best)).max()
            if error > (1e-3 if least > 0.05 else 0.02 if least > 0 else 0.1):
                broken.append(f"a correlation is {error:.2g} from the optimum's")
        return broken
