"""Repair a correlation matrix estimated from returns with gaps. Needs pandas."""

import numpy as np
import pandas as pd

import lowrank_sdls as sdls

rng = np.random.default_rng(0)
days, n = 250, 300
returns = rng.normal(size=(days, 3)) @ rng.normal(0.4, 0.3, (3, n)) + rng.normal(size=(days, n))
listed_on = rng.integers(0, 200, n)
returns[np.arange(days)[:, None] < listed_on] = np.nan
G = pd.DataFrame(returns, columns=[f"S{i:03}" for i in range(n)]).corr()
print(sdls.diagnose(G), end="\n\n")

# Trust long histories more, and leave room for a Cholesky factorisation.
history = pd.Series((days - listed_on) / days, index=G.index)
result = sdls.nearest_correlation(G, weights=history, floor=1e-4)
print(result)

X = result.X.to_frame()
np.linalg.cholesky(X)
print(f"\nLargest change in a correlation: {(X - G).abs().max().max():.3f}")
assert result.success and (np.diag(X) == 1).all()
