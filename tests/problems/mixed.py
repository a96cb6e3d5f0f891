"""Seeded problems as users pose them, with their difficulties in combination.

Variances span up to eight orders, with weights and floors to match or not. There are tiny specific
variances, pegged correlations, earlier results as G, foreign warm starts, and loose or tight rtol.
As in general.py, bounds are read off a hidden matrix, so every problem is feasible.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

import lowrank_sdls as sdls

from ..reference import Twin
from .general import (
    FORMS,
    KINDS,
    LOW_RANK,
    SPECTRA,
    Case,
    black_box,
    outer,
    random_bounds,
    random_case,
    random_constraint,
    random_matrix,
)


def in_units(rng, n, form, spectrum, deviations):
    """G as the library takes it, and as an array, with each variable in its own unit."""
    if form.endswith("samples"):
        data = 3 + rng.standard_normal((3 * n if spectrum == "definite" else 2 + n // 5, n))
        data = data * deviations * (rng.random(data.shape) < (1 if form == "samples" else 0.4))
        G = sdls.SampleCovariance(data if form == "samples" else sp.csr_array(data))
        return G, np.cov(data, rowvar=False).reshape(n, n)
    G, array = random_matrix(rng, n, form, spectrum)
    if form == "factor":
        L, C = G.loadings * deviations[:, None], G.factor_covariance
        tiny = np.where(
            rng.random(n) < rng.choice([0, 0.03, 0.3]), 10 ** rng.uniform(-14, -8, n), 1
        )
        specific = G.specific_variance * tiny * deviations**2
        array = L @ C @ L.T + np.diag(specific)
        return sdls.FactorModel(L, specific, C), (array + array.T) / 2
    array = array * np.outer(deviations, deviations)
    convert = {"dense": np.asarray, "scipy": black_box, "pylops": black_box}.get(form, sp.csr_array)
    return convert(array), array


def chained(rng, G, array, deviations):
    """The X of an earlier update."""
    u = rng.standard_normal(len(array)) / deviations
    target = sdls.Variance(u, equal=rng.uniform(0.1, 2) * abs(u @ array @ u) or 1.0)
    options = {"weights": deviations**-2} if rng.random() < 0.5 else {}
    X = Case(G, [target], options, None).solve().X
    return X, X.toarray()


def mixed_case(seed, spreads=(0, 4, 8, 8), forms=FORMS):
    """`spreads` are the orders of magnitude of the variances to draw from."""
    rng = np.random.default_rng([seed, 2])
    large = seed % 25 == 0  # large enough for the automatic choice to have a choice
    n = int(rng.integers(401, 430) if large else rng.choice([2, 3, 5, 8, 12, 20, 40]))
    form, spectrum, orders = rng.choice(forms), rng.choice(SPECTRA), rng.choice(spreads)
    deviations = 10 ** (orders / 2 * rng.random(n) + rng.uniform(-4, 1))
    G, array = in_units(rng, n, form, spectrum, deviations)
    notes = {"n": n, "G": f"{form}, {spectrum}", "orders": int(orders)}
    if rng.random() < 0.15:
        (G, array), notes["chained"] = chained(rng, G, array, deviations), True
    variances = deviations**2 * (np.median(np.abs(np.diag(array)) / deviations**2) or 1.0)

    options = {}
    if rng.random() < 0.4:
        options["weights"] = (1.0, rng.uniform(0.3, 3, n))[rng.integers(2)] / variances
    if rng.random() < 0.4:
        level = rng.choice([1e-2, 1e-4, 1e-8])
        options["floor"] = level * (variances if rng.random() < 0.6 else variances.min())
    twin = Twin(array, np.empty((0, n, n)), np.empty(0), np.empty(0), **options, notes=notes)
    scale = np.sqrt(variances)
    values, vectors = np.linalg.eigh(array / scale / scale[:, None])
    root = vectors * np.sqrt(np.abs(values) + 0.05) * (scale * rng.uniform(0.5, 1.2, n))[:, None]

    makers, rows, null_vectors = [], [(twin.A, twin.lower, twin.upper)], None
    if 3 <= n <= 12 and rng.random() < 0.2:  # one variable is a combination of one or two others
        block = rng.permutation(n)[: rng.integers(2, 4)]
        mix = rng.standard_normal(block.size - 1) * scale[block[0]] / scale[block[1:]]
        root[block[0]], null_vectors = mix @ root[block[1:]], np.zeros((n, 1))
        null_vectors[block, 0], notes["pegged"] = np.append(-1, mix), block.size
        i, j = (block[index] for index in np.triu_indices(block.size))
        fixed = (twin.floor + root @ root.T)[i, j]
        fixed[np.abs(fixed) < 1e-13 * scale[i] * scale[j]] = 0
        makers.append(lambda **bounds: sdls.Entries(i, j, **bounds))
        rows.append((outer(np.eye(n)[:, i], np.eye(n)[:, j]), fixed, fixed))
    hidden = twin.floor + root @ root.T
    kinds = rng.choice([*LOW_RANK, "Trace", "Entries"] if large else KINDS, rng.integers(4))
    for kind in kinds:
        make, A = random_constraint(rng, n, kind, units=deviations if rng.random() < 0.7 else 1.0)
        makers.append(make)
        values = np.einsum("kij,ij->k", A, hidden)
        values[np.abs(values) < 1e-13 * np.einsum("kij,i,j->k", np.abs(A), scale, scale)] = 0
        rows.append((A, *random_bounds(rng, values)))
    twin.A, twin.lower, twin.upper = map(np.concatenate, zip(*rows, strict=True))

    def constraints(factor=1.0):
        pairs = zip(makers, rows[1:], strict=True)
        return [make(lower=factor * low, upper=factor * high) for make, (_, low, high) in pairs]

    options["rtol"] = [None, None, None, None, 1e-2, 1e-4, 1e-8, 1e-9][rng.integers(8)]
    if not large and rng.random() < 0.25:
        options["method"] = "subspace"
    case = Case(G, constraints(), options, twin, null_vectors=null_vectors)
    if rng.random() < 0.2:  # from another matrix, perhaps of another scale
        factor = rng.choice([1e-6, 1, 1, 1e6])
        other = in_units(rng, n, "sparse", "indefinite", deviations * factor**0.5)[0]
        foreign = replace(case, G=other, constraints=constraints(factor))
        options["warm_start"] = foreign.solve(floor=0.0, rtol=1e-3, maxiter=30)
    notes |= {"kinds": list(map(str, kinds)), "options": [k for k in options if k != "rtol"]}
    return case


def model_case(seed):
    """Diagonal plus low rank, on its own route. Every other one has a single difficulty instead."""
    if seed % 2:
        case = random_case(seed, form=["factor", "samples"][seed % 4 // 2])
    else:
        case = mixed_case(seed, forms=("factor", "factor", "samples"))
        case.options.pop("method", None)
    return replace(case, by_structure=True)
