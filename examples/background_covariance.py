"""Adjust a background covariance, known only as a PyLops operator, to observed variances.

The field is 320 × 320, so n = 102,400 and the matrix would take 84 GB. It is stationary, and
applied through a real FFT. Each instrument sees the mean of the field over a patch.
"""

import numpy as np
import pylops
import scipy.sparse as sp

import lowrank_sdls as sdls

SIDE, PATCH, INSTRUMENTS = 320, 12, 8
rng = np.random.default_rng(0)

fft = pylops.signalprocessing.FFT2D((SIDE, SIDE), real=True)
waves = np.hypot(np.fft.fftfreq(SIDE)[:, None], np.fft.rfftfreq(SIDE))
spectrum = 0.2 + 20 / (1 + (12 * waves) ** 2) ** 2
B = fft.H @ pylops.Diagonal(spectrum) @ fft

cells = np.arange(SIDE**2).reshape(SIDE, SIDE)
corners = rng.integers(SIDE - PATCH, size=(INSTRUMENTS, 2))
seen = np.array([cells[i : i + PATCH, j : j + PATCH].ravel() for i, j in corners])
means = sp.kron(sp.eye_array(INSTRUMENTS), np.full((1, PATCH**2), PATCH**-2), format="csr")
H = pylops.MatrixMult(means) @ pylops.Restriction(SIDE**2, seen.ravel())

# The variance of what each instrument sees is the diagonal of H B Hᵀ.
observed = rng.uniform(0.01, 0.2, INSTRUMENTS)
result = sdls.solve(B, sdls.Variance(H.T, equal=observed))
print(result, result.summary(), sep="\n\n")

X = result.X.aspylops()
impulse = 1.0 * (cells == seen[0, 0])
print(
    f"\nB + {result.X.factors.shape[1]} factors takes an image to one of {(X @ impulse).shape}.\n"
)
assert result.success and np.allclose((H @ X @ H.T).todense().diagonal(), observed, rtol=1e-5)

# One constraint of rank one, by each method of Boyd and Xiao (2005).
first = pylops.Restriction(INSTRUMENTS, [0]) @ H
view = sdls.Linear([first.T @ first], equal=0.05, relative=True)
distances = []
for method in ("projected-gradient", "bisection", "guarded-newton"):
    one = sdls.solve(B, view, method=method, assume_psd=True)
    print(f"{method:>18}: {one.nit:3} steps, {one.nmatvec:4} products, distance {one.distance:.6f}")
    distances.append(one.distance)
assert np.allclose(distances, distances[0], rtol=1e-5)
