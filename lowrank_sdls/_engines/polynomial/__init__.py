"""The engine for thousands of negative eigenvalues: X as a polynomial in W.

The optimum is W₊, and t ↦ t₊ is close to the square of a polynomial q. So X = q(W)² is near the
optimum, is PSD by its form, and needs only products with G.

A short run of block Lanczos finds the multipliers y, and the eigenpairs of W that lie far out,
which are then treated exactly (`outliers.py`). Random probes give the density of the other
eigenvalues. q is fitted to that, at the least degree that is near enough (`fit.py`). A term of low
rank makes X meet the constraints (`iteration.py`).
"""
