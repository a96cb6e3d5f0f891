"""Make a thresholded sample covariance with n = 10,000 valid, and keep it sparse."""

import time

import numpy as np
import scipy.sparse as sp

import lowrank_sdls as sdls

# Sensors along a line, each averaging over a window, and numbered in no particular order.
samples, n, rng = 300, 10_000, np.random.default_rng(0)
totals = np.cumsum(rng.normal(size=(samples, n + 12)), axis=1)
data = (totals[:, 12:] - totals[:, :-12])[:, rng.permutation(n)] * rng.uniform(0.5, 2, n)
data -= data.mean(axis=0)
deviation = data.std(axis=0, ddof=1)

strips = []
for rows in np.array_split(np.arange(n), 20):
    covariance = data[:, rows].T @ data / (samples - 1)
    strong = np.abs(covariance) > 0.4 * np.outer(deviation[rows], deviation)
    strips.append(sp.csr_array(covariance * strong))
G = sp.vstack(strips)
print(sdls.diagnose(G), end="\n\n")

began = time.perf_counter()
result = sdls.nearest_covariance(G, keep_pattern=True)
print(f"With keep_pattern, solved in {time.perf_counter() - began:.1f} s\n")
print(result)

X = result.X.tosparse()
print(f"\nNonzeros: {G.nnz:,} in G, {X.nnz:,} in X")
assert result.success and np.array_equal(X.diagonal(), G.diagonal()) and X.nnz <= G.nnz
