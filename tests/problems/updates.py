"""Seeded calls of `update_model`, with every kind of model, view and prior."""

import warnings
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

import lowrank_sdls as sdls

from ..reference import EPS
from ..reference_updates import Family, arrays_of, half_powers, joint, linked_groups
from .general import KINDS, outer, random_bounds, random_constraint

TRAITS = ("plain", "links", "collinear", "singular", "zero specific", "chain", "twins", "units")
TWISTS = ("none", "variance", "covariance", "correlation", "contradiction", "soft", "beta")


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
    soft: tuple = ()  # a soft variance: its matrix, its target and its confidence

    @property
    def model(self):
        is_linked = np.any(np.triu(self.S, 1))
        specific = sp.csr_array(self.S) if is_linked else self.S.diagonal()
        loadings = sp.csr_array(self.L) if self.sparse_loadings else self.L
        return sdls.FactorModel(loadings, specific, self.F)

    def solve(self, **overrides):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sdls.ConvergenceWarning)
            return sdls.update_model(self.model, self.constraints, **self.options | overrides)

    def broken(self, result):
        L, F, S = arrays_of(result.X.to_factor_model())
        after, before, n = joint(L, F, S), joint(self.L, self.F, self.S), len(L)
        spread, broken = np.sqrt(np.maximum(after, before).diagonal()), []
        units = np.outer(spread, spread)
        if np.any(np.abs(result.X.toarray() - after[:n, :n]) > 1e-9 * units[:n, :n]):
            broken.append("X is not its model")
        values, natural = np.tensordot(self.A, after), np.tensordot(np.abs(self.A), units)
        nearest = np.clip(values, self.lower, self.upper)
        allowed = 1e-6 * np.where(nearest == 0, natural, np.abs(nearest)) + 200 * EPS * natural
        for i in np.flatnonzero(np.abs(values - nearest) > allowed)[:1]:
            broken.append(f"view {i} is {values[i]:.10g}, not {nearest[i]:.10g}")

        prior, is_kept, share = (
            self.options[key] for key in ("prior", "keep_specific", "min_share")
        )
        rescaled = np.flatnonzero((L != self.L).any(axis=1) | bool(prior.assets and not is_kept))
        if rescaled.size and (is_kept or prior.assets == 0):
            broken.append("the loadings changed")
        groups = [] if is_kept else linked_groups(np.abs(S) + np.abs(self.S))
        family = Family(self.L, self.F, self.S, prior, groups, rescaled, share is not None)
        floor = np.log(0.01 if share is None else max(share, 1e-11))
        x = family.point_of(L, F, S, floor)
        if np.any(np.abs(joint(*family.model(x)) - after) > 1e-7 * units):
            return [*broken, "the model moved where it may not"]
        if min(np.linalg.eigvalsh(M)[0] for M in family.above_floor(x, floor)) < -1e-6:
            broken.append("a logarithm is below its floor")
        if (
            abs((distance := np.sqrt(2 * family.cost(x))) - result.distance)
            > 1e-4 * distance + 1e-6
        ):
            broken.append(f"distance is {distance:.10g}, reported {result.distance:.10g}")
        penalty = self.penalty(family)
        gradient = family.jacobian(lambda x: family.cost(x) + penalty(x), x)
        gain = family.gain_nearby(x, gradient, self.A, self.lower, self.upper, floor)
        return broken + [f"a step would gain {gain:.2g}"] * bool(gain > 1e-5 * distance**2 + 1e-6)

    def penalty(self, family):
        if not self.soft:
            return lambda x: 0.0
        (A, target, confidence), start = self.soft, np.zeros(family.size)
        slopes = family.jacobian(lambda x: np.log(family.values(A, x)), start)
        noise = np.sum(slopes**2) * (1 - confidence) / confidence

        def charge(x):
            ratio = target / family.values(A, x)[0]
            return (ratio - np.log(ratio) - 1) / noise

        return charge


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
    case.options = {
        "min_share": None if seed % 3 and share == 0.01 else share,
        "keep_specific": bool(rng.random() < 0.25),
    }
    spreads = [0.3, 0.3, 0, 1], [0.3, 0.3, 1], [None, None, None, 0, 0.5], [1, 1, 0.3]
    case.options["prior"] = sdls.Prior(*(own[rng.integers(len(own))] for own in spreads))
    strength = rng.choice([0.3, 1, 3])

    def shaken(block):
        root = half_powers(block)[0]
        if (size := root.shape[1]) > 32:
            return block * rng.uniform(0.5, 2)
        turn = np.eye(size) + strength * rng.normal(size=(size, size)) / (size or 1) ** 0.5
        return (share + 1e-3) * block + root @ turn @ turn.T @ root.T * rng.choice([0.1, 0.7])

    S = case.S.copy()
    for group in [] if case.options["keep_specific"] else linked_groups(case.S):
        S[np.ix_(group, group)] = shaken(S[np.ix_(group, group)])
    hidden, before = joint(case.L, shaken(case.F), S), joint(case.L, case.F, case.S)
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
    twist = rng.choice(TWISTS)
    if twist == "soft" and (variance := book @ before @ book) > 0:
        ratio, confidence = 2 ** rng.uniform(-1, 2), rng.choice([0.1, 0.5, 0.95])
        view = sdls.Volatility(book[:n], equal=ratio**0.5, relative=True, confidence=confidence)
        case.constraints.append(view)
        case.soft = np.outer(book, book)[None], ratio * variance, confidence
    if twist == "beta" and (variance := book @ hidden @ book) > 0.011 * book @ before @ book > 0:
        beta, ends = hidden[0] @ book / variance, np.c_[eye[0], book]
        case.constraints.append(sdls.Beta(eye[0, :n], book[:n], equal=beta))
        covariance, own = outer(ends, ends[:, [1, 1]])
        least = 0.01 * book @ before @ book
        rows.append((np.array([covariance - beta * own, own]), [0, least], [0, np.inf]))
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
