"""The engine for `keep_loadings`: a convex problem, solved by an interior-point method."""
