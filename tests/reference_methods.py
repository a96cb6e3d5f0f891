"""A judge of what X's methods return, against `X.toarray()` and at each variable's own scale."""

import numpy as np
from numpy.linalg import LinAlgError

from .reference import EPS


def broken_methods(twin, X, rtol, is_singular=False):
    """Each method may err by what X's conditioning and the solve's tolerance explain."""
    array, n, rng = X.toarray(), X.shape[0], np.random.default_rng(0)
    scale = np.sqrt(twin.sizes(array))
    units, broken = np.outer(scale, scale), []
    spectrum = np.linalg.eigvalsh(array / units)
    rounding = 1e4 * n * EPS + rtol / 10  # a sum of factors may cancel, but never near rtol

    def compare(name, found, allowed=rounding):
        if not (error := np.abs((found - array) / units).max()) <= allowed:
            broken.append(f"{name} is off by {error:.1e}")

    compare("the product", X @ np.eye(n))
    compare("block()", np.asarray(X.block(np.arange(n))))
    compare("diagonal()", array + np.diag(X.diagonal() - np.diag(array)))
    R = X.root() @ np.eye(n)
    compare("root()", R @ R.T, rounding + 100 * n * max(-spectrum[0], 0))
    try:
        compare("to_factor_model()", X.to_factor_model().toarray())
    except ValueError as refusal:
        if "factor model" not in str(refusal):
            raise

    own = np.sqrt(np.maximum(np.diag(array), 1e-8 * scale**2))
    least = np.linalg.eigvalsh(array / np.outer(own, own))[0] * np.min(own / scale) ** 2
    allowed = rounding * spectrum[-1] / max(least, 1e-300)
    b = scale * rng.standard_normal(n)
    try:
        x, logdet = X.solve(b), X.logdet()
    except LinAlgError:
        is_definite = 0 <= allowed < 1e-2 and least > 10 * rtol and not is_singular
        return broken + ["solve() refuses a definite X"] * bool(is_definite)
    if is_singular:
        broken.append("solve() inverts a margin")
    if 0 <= allowed < 1:
        right = np.linalg.solve(array / units, b / scale)
        if np.linalg.norm(x * scale - right) > allowed * np.linalg.norm(right):
            broken.append("solve() is off")
        if abs(logdet - np.linalg.slogdet(array / units)[1] - 2 * np.log(scale).sum()) > allowed:
            broken.append("logdet() is off")
    return broken
