"""Repair a field's covariance that was cut off, with n = 102,400, and draw a sample from it."""

import time

import numpy as np
from scipy.fft import irfft2, rfft2
from scipy.sparse.linalg import LinearOperator

import lowrank_sdls as sdls

# A Gaussian correlation on a periodic grid, set to zero beyond three length scales.
side, length = 320, 4.0
wrapped = np.minimum(np.arange(side), side - np.arange(side))
lags = np.hypot(wrapped, wrapped[:, None]) / length
spectrum = rfft2(np.exp(-(lags**2) / 2) * (lags <= 3)).real


def times(block):
    fields = block.T.reshape(-1, side, side)
    return irfft2(spectrum * rfft2(fields), (side, side)).reshape(block.T.shape).T


G = LinearOperator((side**2, side**2), times, matmat=times, dtype=float)
print(f"{np.mean(spectrum < 0):.0%} of the eigenvalues are negative.\n")

began = time.perf_counter()
result = sdls.nearest_psd(G)
print(result, f"\nSolved in {time.perf_counter() - began:.1f} s", sep="\n")

field = result.X.sample(1, rng=0).reshape(side, side)
near = np.mean(field * np.roll(field, 2, axis=0)) / field.var()
print(
    f"In one sample, cells two apart have a correlation of {near:.2f}; G has {np.exp(-1 / 8):.2f}."
)
assert result.success and result.route == "polynomial" and abs(near - np.exp(-1 / 8)) < 0.05
