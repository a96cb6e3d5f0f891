"""Seeded problems in a practitioner's words: relative bounds, correlations, volatilities, betas, a
share of G as the floor, inverse weights, a greatest condition number and missing entries. Each twin
restates them."""

from dataclasses import dataclass, replace

import numpy as np

import lowrank_sdls as sdls

from ..reference import Twin, broken_promises
from .general import (
    FORMS,
    KINDS,
    Case,
    outer,
    random_bounds,
    random_constraint,
    random_matrix,
    symmetric,
)

OPTIONS = ("none", "share of G", "inverse", "inverse and share", "max_condition", "missing")


def view_case(seed):
    rng = np.random.default_rng([seed, 6])
    n, option, form = int(rng.choice([4, 7, 12])), OPTIONS[seed % 6], rng.choice(FORMS)
    spectrum = (
        rng.choice(["definite", "singular", "indefinite"])
        if option == "max_condition"
        else "definite"
    )
    given, G = random_matrix(rng, n, form, spectrum, unit := rng.choice([1, 1, 1e-12, 1e12]))
    if option != "max_condition" and np.linalg.cond(G) > 1e8:  # sparse data with an empty column
        given, G = random_matrix(rng, n, "samples", spectrum, unit)
    options, own, eye = {}, {}, np.eye(n)
    if "share" in option:
        is_model = isinstance(given, sdls.FactorModel | sdls.SampleCovariance)
        options["floor"], own["floor"] = 0.25 * (given if is_model else G), 0.25 * G
    if "inverse" in option:
        options["weights"], own["weights"] = "inverse", np.linalg.inv(G)
    if option == "max_condition":
        options["max_condition"] = float(rng.choice([10, 100, 1e6]))
    if option == "missing":  # some of what is known may be invalid
        gaps = np.triu(rng.random((n, n)) < 0.3, 1)
        G = G + rng.choice([0, 0.3]) * np.abs(G).max() * symmetric(rng, n) * (1 - eye)
        given = np.where(gaps | gaps.T, np.nan, G)
        options["entry_weights"] = own["entry_weights"] = 1.0 * ~np.isnan(given)
    twin = Twin(G, np.empty((0, n, n)), [], [], **own)
    values, vectors = np.linalg.eigh(G)
    root = vectors * np.sqrt(np.abs(values) + 0.5 * (np.abs(values).mean() or unit))
    root = root @ (eye + 0.3 * rng.standard_normal((n, n)) / n**0.5)
    hidden, constraints, rows = twin.floor + 0.7 * root @ root.T, [], [(twin.A, [], [])]

    def state(make, A, lower, upper, before):
        """As multiples, wherever that is allowed."""
        rows.append((A, lower, upper))
        ratios = np.sort(np.array([lower, upper]) / np.where(before == 0, 1, before), axis=0)
        is_plain = (before > 1e-6 * unit) | (
            np.isfinite(ratios).all(axis=0) & (abs(before) > 1e-6 * unit)
        )
        if is_plain.all() and option != "missing":
            constraints.append(make(lower=ratios[0], upper=ratios[1], relative=True))
        else:
            constraints.append(make(lower=lower, upper=upper))

    if option == "missing":
        constraints.append(sdls.Diagonal(equal=np.diag(hidden)))
        rows.append((outer(eye, eye), np.diag(hidden), np.diag(hidden)))
    for kind in rng.choice(KINDS, rng.integers(3)):
        make, A = random_constraint(rng, n, kind)
        wanted, before = (np.einsum("kij,ij->k", A, M) for M in (hidden, G))
        state(make, A, *random_bounds(rng, wanted), before)
    if "inverse" not in option and seed // 6 % 2:
        book, benchmark = np.random.default_rng([seed, 8]).standard_normal((2, n, 1))
        covariance, own, variance = outer(
            np.c_[book, benchmark, book], np.c_[benchmark, benchmark, book]
        )
        beta, volatility = (
            np.sum(covariance * hidden) / np.sum(own * hidden),
            np.sum(variance * hidden) ** 0.5,
        )
        least = 0.01 * np.sum(own * (G if twin.entry_weights is None else np.nan_to_num(given)))
        if 0 < least < np.sum(own * hidden):
            constraints.append(sdls.Beta(book, benchmark, lower=beta, upper=beta + 0.1))
            ends = [covariance - beta * own, covariance - (beta + 0.1) * own, own]
            rows.append((np.array(ends), [0, -np.inf, least], [np.inf, 0, np.inf]))
        constraints.append(sdls.Volatility(book, upper=volatility))
        rows.append((variance[None], [-np.inf], [volatility**2]))
    if rng.random() < 0.7:
        pair = rng.choice(n, 2, replace=False)
        are_assets = rng.random(2) < 0.5
        U = np.where(are_assets, eye[:, pair], rng.standard_normal((n, 2)))
        covariance = U.T @ hidden @ U
        variances = covariance.diagonal()
        constraints.append(sdls.Variance(3 * U, equal=9 * variances))
        rho = np.array([covariance[0, 1] / np.sqrt(variances.prod())])
        lower, upper = random_bounds(rng, rho)
        sides = (
            int(i) if is_asset else u for i, is_asset, u in zip(pair, are_assets, U.T, strict=True)
        )
        constraints.append(sdls.Correlation(*sides, lower=lower, upper=upper))
        rows.append((outer(U, U), variances, variances))
        rows.append(
            (outer(U[:, :1], U[:, 1:]), *(b * np.sqrt(variances.prod()) for b in (lower, upper)))
        )
    twin.A, twin.lower, twin.upper = map(np.concatenate, zip(*rows, strict=True))
    twin.notes = {"n": n, "G": f"{form}, {spectrum}", "option": option, "stated": constraints}
    return ViewCase(given, constraints, options, twin)


@dataclass
class ViewCase(Case):
    def broken(self, result):
        twin, X, broken = self.twin, result.X.toarray(), []
        if condition := self.options.get("max_condition"):
            values = np.linalg.eigvalsh(X)
            floor = float(result.message.split()[-1].rstrip("."))
            if not values[-1] <= condition * values[0]:
                broken.append("the condition number is too large")
            if floor > max(1.003 * values[-1] / condition, 1e-10 * np.abs(twin.G).max()):
                broken.append("the floor is higher than it need be")
            # The message rounds the floor, so hold X against the optima on either side of it.
            low, high = (replace(twin, floor=floor * side) for side in (1 - 1e-5, 1 + 1e-5))
            objective = twin.objective(X)
            optimum = np.clip(objective, low.optimum_near(objective), high.optimum_near(objective))
            return broken + broken_promises(low, result, optimum=optimum)
        if twin.entry_weights is not None and not self.constraints[1:]:
            inverse = np.linalg.pinv(X / np.sqrt(np.outer(X.diagonal(), X.diagonal())))
            if (
                np.linalg.cond(X) < 1e4
                and np.abs(inverse[twin.entry_weights == 0]).max(initial=0) > 1e-5
            ):
                return ["the determinant is not the greatest"]
        # CVXPY's accuracy is judged in the units of G, which these weights take away.
        if twin.weights is not None:
            optimum = twin.dual_bound(self._multipliers(result))[0]
            return broken_promises(twin, result, optimum=max(optimum, 0.0))
        return broken_promises(twin, result, optimum=twin.optimum_near(twin.objective(X)))

    def _multipliers(self, result):
        """For the twin, whose last three rows may be two variances and a covariance."""
        y = np.concatenate([[], *result.multipliers])
        if self.constraints and isinstance(self.constraints[-1], sdls.Correlation):
            y[-3:] *= [9, 9, 1 / np.sqrt(self.twin.upper[-3:-1].prod())]
        return y
