"""The nearest PSD matrix on a sparsity pattern, in time and memory that follow its nonzeros.

The constraint X ⪰ 0 has a multiplier Z = RRᵀ. Given Z, the best X is a small problem over the
entries (`pattern_program.py`), and only Z's entries on the pattern matter. So eigenvectors that lie
far apart can share a column of R (`panels.py`). Every R gives a lower bound, with the gradient
−2XR (`ascent.py`). X is not PSD by construction, so the iteration aims a little inside the cone and
stops when X is shown to be in it (`iteration.py`).
"""
