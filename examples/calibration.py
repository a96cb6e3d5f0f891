"""The volatility calibration of Malick (2001), with far more variables than samples.

The sample covariance is singular. X keeps its trace, has no eigenvalue under a floor, and gives
some portfolios their realised variances. Nearly all n eigenvalues must move, and yet the problem
reduces exactly to one of about the size of the sample.
"""

import numpy as np

import lowrank_sdls as sdls

rng = np.random.default_rng(0)
samples, n = 120, 50_000
data = rng.normal(size=(samples, 5)) @ rng.normal(0.2, 0.3, (5, n)) + rng.normal(size=(samples, n))
G = sdls.SampleCovariance(data)

portfolios = rng.dirichlet(np.full(n, 0.01), 8).T
realised = (data @ portfolios).var(axis=0, ddof=1) * rng.uniform(1.0, 1.4, 8)
result = sdls.solve(
    G, [sdls.Trace(equal=G.trace()), sdls.Variance(portfolios, equal=realised)], floor=0.1
)
print(result, result.summary(), sep="\n\n")
print(f"\nlog det X = {result.X.logdet():.1f}")
assert result.success and np.isclose(result.X.trace(), G.trace())
