"""What a user would pick instead, at sizes that it can finish.

Each answer is measured from outside, so the table shows the accuracy reached beside the time.
"""

import warnings

import numpy as np

import lowrank_sdls as sdls
from tests.reference_data import variance_arguments

from . import problems
from .measure import isolated, measure, seconds


def _scs(G, rules):
    import cvxpy as cp

    X = cp.Variable(G.shape, PSD=True)
    cp.Problem(cp.Minimize(cp.sum_squares(X - G)), rules(X)).solve(solver=cp.SCS, eps=1e-6)
    return X.value


def _rows(name, G, violation, solvers):
    """The first solver is the default route, which the others are compared with."""
    rows, runs = [], {label: measure(solver) for label, solver in solvers.items()}
    first = next(iter(runs.values()))
    for label, run in runs.items():
        X = run.value.X.toarray() if isinstance(run.value, sdls.Result) else run.value
        errors = (
            abs(np.linalg.norm(X - G) / first.value.distance - 1),
            violation(X),
            max(-np.linalg.eigvalsh(X)[0] / X.diagonal().mean(), 0),
        )
        rows.append(
            (
                name,
                label,
                seconds(run.seconds),
                f"{run.seconds / first.seconds:.3g}",
                f"{max(errors):.0e}",
            )
        )
    return rows


def _sparse(n, m):
    import cvxpy as cp

    G, U, targets, is_upper = problem = problems.boyd_xiao(n, m)
    arguments = variance_arguments(problem)

    def ours(**options):
        return lambda: sdls.solve(*arguments, assume_psd=True, **options)

    def rules(X):
        variances = cp.sum(cp.multiply(U, X @ U), axis=0)
        return [variances <= targets, variances[~is_upper] >= targets[~is_upper]]

    def violation(X):
        miss = np.sum(U * (X @ U), axis=0) / targets - 1
        return max(miss.max(), -miss[~is_upper].min())

    solvers = {"default": ours()}
    if n <= 400:
        solvers["CVXPY with SCS"] = lambda: _scs(G.toarray(), rules)
    else:
        solvers["dense route"] = ours(method="newton")
        solvers["the paper's method, step 1"] = ours(method=sdls.ProjectedGradient(step=1.0))
    return _rows(f"Boyd–Xiao, n = {n:,}, m = {m}", G.toarray(), violation, solvers)


def _correlation(n):
    import cvxpy as cp
    from statsmodels.stats.correlation_tools import corr_nearest

    G = problems.pairwise_correlation(n)
    warnings.simplefilter("ignore")
    solvers = {
        "default": lambda: sdls.nearest_correlation(G),
        "CVXPY with SCS": lambda: _scs(G, lambda X: [cp.diag(X) == 1]),
        # Its own test of convergence rarely passes, so it gets 200 steps instead of 100n.
        "statsmodels, 200 steps": lambda: corr_nearest(G, n_fact=200 / n),
    }
    return _rows(f"correlations, n = {n}", G, lambda X: np.abs(X.diagonal() - 1).max(), solvers)


def table():
    yield "problem", "solver", "time", "ratio", "worst error"
    yield from isolated(_sparse, 300, 20)
    yield from isolated(_sparse, 3000, 100)
    yield from isolated(_correlation, 400)
