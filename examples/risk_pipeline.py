"""From a vendor's labelled tables to a stressed model, a saved result and an optimised portfolio.

Needs pandas and CVXPY. By default it makes up the tables for 5,000 assets. Given a .npz file with
the arrays `loadings`, `specific_variance` and `sector`, it starts from that model instead.
"""

import sys
import tempfile
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd

import lowrank_sdls as sdls


def made_up_tables(n=5000):
    """Loadings, factor covariance, specific variances and sectors."""
    rng = np.random.default_rng(0)
    tickers = pd.Index([f"A{i:04}" for i in range(n)], name="ticker")
    names = ["Energy", "Finance", "Health Care", "Industrials", "Technology", "Utilities"]
    sector = pd.Series(rng.choice(names, n), tickers)
    styles = pd.DataFrame(
        rng.normal([1, 0, 0], [0.3, 1, 1], (n, 3)), tickers, ["Market", "Size", "Momentum"]
    )
    loadings = styles.join(pd.get_dummies(sector, dtype=float))
    deviations = np.r_[0.16, 0.03, 0.05, np.full(len(names), 0.1)]
    correlations = np.corrcoef(rng.normal(size=(deviations.size, 60)))
    covariance = pd.DataFrame(
        correlations * np.outer(deviations, deviations), loadings.columns, loadings.columns
    )
    return loadings, covariance, pd.Series(rng.uniform(0.15, 0.45, n) ** 2, tickers), sector


def tables_in(path):
    with np.load(path) as file:
        loadings = pd.DataFrame(file["loadings"]).add_prefix("PC")
        return loadings, None, pd.Series(file["specific_variance"]), pd.Series(file["sector"])


def minimum_variance(model, cap=0.01):
    """Long-only weights, as a risk system finds them: from loadings, a Cholesky factor of the
    factor covariance, and specific variances."""
    weights = cp.Variable(model.shape[0], nonneg=True)
    exposure = cp.Variable(model.loadings.shape[1])
    common = cp.sum_squares(np.linalg.cholesky(model.factor_covariance).T @ exposure)
    risk = common + model.specific_variance @ cp.square(weights)
    rules = [exposure == model.loadings.T @ weights, cp.sum(weights) == 1, weights <= cap]
    cp.Problem(cp.Minimize(1e3 * risk), rules).solve(solver=cp.CLARABEL)
    return pd.Series(weights.value, model.labels), risk.value


loadings, covariance, specific, sector = (
    tables_in(sys.argv[1]) if sys.argv[1:] else made_up_tables()
)
model = sdls.FactorModel(loadings, specific, covariance)

indices = pd.get_dummies(sector) / sector.value_counts()  # one equally weighted index a sector
shock = pd.Series({"Finance": 2.0, "Energy": 2.0})
views = [
    sdls.Variance(indices[shock.index], equal=shock, relative=True),
    sdls.Variance(indices.drop(columns=shock.index), upper=1.5, relative=True),
    sdls.Variance(sdls.Factor(loadings.columns[2]), equal=1.2, relative=True),
]
result = sdls.update_model(model, views)
print(result, result.summary(), sep="\n\n")

with tempfile.TemporaryDirectory() as folder:
    result.save(Path(folder) / "stressed.npz")
    X = sdls.load(Path(folder) / "stressed.npz").X
stressed = X.to_factor_model()

weights, risk = minimum_variance(stressed)
print(f"\nMinimum-variance portfolio, volatility {np.sqrt(risk):.2%}, by sector:")
print(weights.groupby(sector).sum().round(3).to_string())
assert result.success and np.isclose(risk, weights @ (X @ weights))
assert stressed.factor_labels.equals(loadings.columns)
